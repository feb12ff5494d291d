package volume

import (
	"context"
	"errors"
	"fmt"
	"time"

	"coalesced/internal/volume/continuity"
)

// State says whether a side file is needed.
type State string

// The states of a side file.
const (
	Clean   State = "clean"
	Dirty   State = "dirty"
	Damaged State = "damaged"
)

// Range is a part of the disk.
type Range struct {
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
}

// Guards are those that a command may lift to write a side file's data to the store.
type Guards struct {
	Salvage bool // write what can be read of a damaged one
	Force   bool // write to a store that it does not name, or is older than
}

// overrule comes before a command changes what the last run left. The new token sets
// that run's buffer aside, as the evidence does where no marker can be kept.
func (s *store) overrule(ctx context.Context) error {
	err := s.start(ctx)
	if err == nil && s.marks.Marker() != nil {
		_ = s.mark(func(*continuity.Marker) {})
	}
	return err
}

// Fallout is what a discard would do to the backing store.
type Fallout struct {
	// Awaited is the path of another side file that it waits for, and whose contents are unknown.
	Awaited string
	// Spared says that it goes on waiting for that, since the one to be emptied is not its own.
	Spared bool
	// BackTo is the moment of the consistent state to which it goes back, or zero.
	BackTo time.Time
}

// fallout is for a store that waits for a side file. given has been read, or is nil.
func (s *store) fallout(given *continuity.Side) (f Fallout) {
	m := s.marks.Marker()
	if !given.Is(m) {
		f.Awaited = m.Path
	}
	switch disowned := given != nil && given.ID == m.ID && m.Sequence == disownedSequence; {
	case s.history == nil:
	case given.Is(m) && !given.Dirty && !given.Damaged && !given.Closed: // the store is whole
	case given != nil && given.ID != "" && !given.Closed && !given.Is(m) && !disowned:
		f.Spared = true
	default:
		f.BackTo, _ = s.states.LastConsistent()
	}
	return f
}

// discard empties given, and lets spec's backing store start without a side file of kind k.
// Either may be left out.
func discard(ctx context.Context, spec Spec, k *sideKind, given side, confirm func(Fallout) error) (err error) {
	var s *store
	var m *continuity.Marker
	if spec.Backing != "" {
		spec.Size, spec.ReadOnly = 0, false
		if s, err = connect(ctx, spec, nil); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, s.Close()) }()
		m = s.marks.Marker()
	}
	awaits := m != nil && m.InUse
	if other := kindOf(m); awaits && other != k {
		return fmt.Errorf("the backing store waits for the %s %q, and for no %s: see `coalesced %[1]s --help`", other.noun, m.Path, k.noun)
	}
	var fallout Fallout
	if awaits && given != nil {
		fallout = s.fallout(given.describe("", 0))
	} else if awaits {
		fallout = s.fallout(nil)
	}
	if err := confirm(fallout); err != nil {
		return err
	}
	if s != nil && !fallout.Spared {
		err = s.overrule(ctx)
	}
	// The store comes first, since an empty side file would let it start as it is.
	if err == nil && !fallout.BackTo.IsZero() {
		err = s.goBack("")
	} else if err == nil && awaits && !fallout.Spared && s.history != nil {
		err = s.release(false) // an emptied side file would no longer show that the store is whole
	}
	if err == nil && given != nil {
		err = given.explain(given.discard())
	}
	if err == nil && awaits && !fallout.Spared {
		err = s.release(false)
	}
	return err
}
