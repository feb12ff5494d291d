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

// ReplayBuffer writes a buffer file that no daemon uses to spec's disk, and removes it.
func ReplayBuffer(ctx context.Context, path string, spec Spec) error {
	return bufferfile.Dispose(path, func(left bufferfile.Leftover, unreadable error) error {
		if unreadable != nil {
			return fmt.Errorf("%q cannot be replayed: %w", path, unreadable)
		}
		spec.Size, spec.ReadOnly, spec.BufferDirs, spec.Buffer.Logger = 0, false, nil, nil
		v, err := Open(ctx, spec)
		if err != nil {
			return err
		}
		quiet := func(int64, int64) {}
		if v.store.size < left.StoreSize {
			err = fmt.Errorf("%q is for a disk of %d bytes, and this one has only %d", path, left.StoreSize, v.store.size)
		} else if err = left.Erase(ctx, v, quiet); err == nil {
			err = left.Write(ctx, v, quiet)
		}
		return errors.Join(err, v.Close())
	})
}
