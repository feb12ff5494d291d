package volume

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"

	"coalesced/internal/bufferfile"
	"coalesced/internal/volume/continuity"
)

func (v *Volume) lineage(found continuity.Store) (id string, gap error) {
	if v.spec.ReadOnly { // nothing can be lost, so only the store's state counts
		sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %d", v.StoreID(), v.spec.Client, cmp.Or(found.Reading, *cmp.Or(found.Run, new(int64)))))
		return fmt.Sprintf("%x", sum[:16]), errors.New("the backing store has changed, or was not served read-only before")
	}
	return v.buffer.Lineage()
}

// SurvivesCrash reports whether the buffer is in a file that the next process would find.
func (v *Volume) SurvivesCrash() bool { return v.buffer.Survives() }

// StoreID tells the backing store from every other, in this boot.
func (v *Volume) StoreID() string { return v.store.Identity() + " " + v.store.place }

// ForgetClient says that no client waits any more, so that Close leaves no record.
func (v *Volume) ForgetClient() { v.forgot.Store(true) }

// ReplayBuffer writes a buffer file that no daemon uses to its own disk, and removes it.
// Another disk takes it only by force, and the file is then kept.
func ReplayBuffer(ctx context.Context, path string, spec Spec, force bool) (kept bool, err error) {
	err = bufferfile.Dispose(path, func(file *bufferfile.File, unreadable error) error {
		if unreadable != nil {
			return fmt.Errorf("%q cannot be replayed: %w", path, unreadable)
		}
		left, quiet := file.Leftover(), func(int64, int64) {}
		spec.Size, spec.ReadOnly, spec.BufferDirs, spec.Buffer.Logger = 0, false, nil, nil
		v, err := openIf(ctx, spec, func(v *Volume) error {
			if v.store.size < left.StoreSize {
				return fmt.Errorf("%q is for a disk of %d bytes, and this one has only %d", path, left.StoreSize, v.store.size)
			}
			if kept = !file.IsFor(v.StoreID(), v.store.identity); kept && !force {
				return fmt.Errorf("%q was left for another backing store; if this one is a copy of that, add --force", path)
			}
			v.narrow(file)
			return nil
		})
		if err != nil {
			return err
		}
		if err = left.Erase(ctx, v, quiet); err == nil {
			err = left.Write(ctx, v, quiet)
		}
		if err = errors.Join(err, v.Close()); err == nil && kept {
			return bufferfile.ErrKeep
		}
		return err
	})
	return kept, err
}
