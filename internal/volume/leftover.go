package volume

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"

	"coalesced/internal/bufferfile"
	"coalesced/internal/volume/continuity"
)

// leaveBuffer is for a read-only disk, which leaves the file to the next that may write.
func (v *Volume) leaveBuffer() error {
	if !v.buffer.Leftover().Empty() {
		v.spec.logger().Warn("a crash left unflushed writes that a read-only disk does not show; to save them, serve it once with writing allowed")
	}
	return v.buffer.Close()
}

func (v *Volume) lineage(found continuity.Store) (id, gap string) {
	if v.spec.ReadOnly { // nothing can be lost, so only the store's state counts
		sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %d", v.StoreID(), v.spec.Client, cmp.Or(found.Reading, *cmp.Or(found.Run, new(int64)))))
		return fmt.Sprintf("%x", sum[:16]), "the backing store has changed, or was not served read-only before"
	}
	id, why := v.buffer.Lineage()
	if why != nil {
		gap = why.Error()
	}
	return id, gap
}

// SurvivesCrash reports whether the buffer is in a file that the next process would find.
func (v *Volume) SurvivesCrash() bool {
	_, err := os.Lstat(v.buffer.Path())
	return err == nil && !v.spec.ReadOnly
}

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
