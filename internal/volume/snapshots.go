package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"coalesced/backend/s3"
	"coalesced/internal/volume/continuity"
)

var errNoSnapshots = errors.New("only a disk in a bucket has snapshots of its own; for any other, see `coalesced snapshot run --help`")

// Snapshots returns those of the backing store.
func (v *Volume) Snapshots() (*s3.Snapshots, error) {
	if v.store.history == nil {
		return nil, errNoSnapshots
	}
	return v.store.history.Snapshots(), nil
}

// OpenSnapshots takes no lock and leaves no token, so a daemon may run beside it or go on after it.
func OpenSnapshots(ctx context.Context, spec Spec) (*s3.Snapshots, error) {
	if !s3.IsURI(spec.Backing) {
		return nil, errNoSnapshots
	}
	return s3.OpenSnapshots(ctx, spec.Backing, spec.objectOptions())
}

// Restore makes a disk that no daemon serves one of its snapshots again. Nothing changes
// unless confirm returns nil. That is told the path of a side file that the store waits for.
func Restore(ctx context.Context, spec Spec, name string, confirm func(snapshot s3.Snapshot, awaited string) error) (err error) {
	spec.Size, spec.ReadOnly = 0, false
	s, err := connect(ctx, spec, nil)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	if s.history == nil {
		return errNoSnapshots
	}
	list, err := s.history.Snapshots().List(ctx)
	at := slices.IndexFunc(list, func(s s3.Snapshot) bool { return s.Name == name })
	if at < 0 {
		return cmp.Or(err, fmt.Errorf("there is no snapshot %.80q: %w", name, fs.ErrNotExist))
	}
	awaited := ""
	if m := s.marks.Marker(); m != nil && m.InUse {
		awaited = m.Path
	}
	if err := confirm(list[at], awaited); err != nil {
		return err
	}
	if err := s.overrule(ctx); err != nil {
		return err
	}
	return s.goBack(name)
}

// Hold makes a consistent state, calls held, and keeps the backing store as it is until ctx
// ends. An error says that it has not. A copy that is made meanwhile needs no side file.
func (v *Volume) Hold(ctx context.Context, held func() error) error {
	if v.store.history != nil {
		return errors.New("a disk in a bucket has snapshots of its own: use `coalesced snapshot create`")
	}
	if !v.holding.TryLock() {
		return errors.New("the backing store is held already, by another `coalesced snapshot run`")
	}
	defer v.holding.Unlock()
	return v.store.states.Hold(ctx, v, func(ctx context.Context) error {
		defer func() {
			if err := v.noteHold(false); err != nil {
				v.spec.logger().Error("the marker still says that the backing store is held, so until the next start a copy of it is wrongly taken for whole", "error", err)
			}
		}()
		if err := v.noteHold(true); err != nil {
			return err
		}
		if err := held(); err != nil {
			return err
		}
		<-ctx.Done()
		return nil
	})
}

// Held reports whether write-back waits for the end of a Hold.
func (v *Volume) Held() bool { return v.store.states.Held() }

func (v *Volume) noteHold(held bool) error {
	if m := v.store.marks.Marker(); m == nil || v.side == nil {
		return nil
	}
	return v.store.marks.Amend(func(m *continuity.Marker) { m.Held = held })
}
