package volume

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"coalesced/backend"
	"coalesced/internal/poll"
)

const (
	// lockName is an empty file in the state folder. Each remote store is locked as one
	// byte of it, so a crash leaves nothing to clean up.
	lockName = "upstream.lock"
	// lockPatience is for a process that is exiting or being forked.
	lockPatience = 250 * time.Millisecond
	redialPause  = 500 * time.Millisecond
)

// remote is what an export and a bucket have in common.
type remote struct {
	connection io.Closer
	lock       *os.File // nil if the state folder cannot be used
}

// reach tries a server that is out of reach again, for spec.UpstreamWait.
func reach(ctx context.Context, spec Spec, server string, outOfReach func(error) bool, dial func() error) error {
	deadline, err := time.Now().Add(spec.UpstreamWait), dial()
	if outOfReach(err) && time.Now().Before(deadline) {
		spec.logger().Warn("waiting for the "+server, "limit", spec.UpstreamWait, "error", err)
	}
	for ; outOfReach(err) && time.Now().Before(deadline); err = dial() {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(redialPause):
		}
	}
	return err
}

// own locks a store against everyone who shares the state folder, or else closes it.
func (r *remote) own(spec Spec, connection io.Closer, identity string) (err error) {
	r.connection = connection
	if r.lock, err = lockIdentity(spec.stateDir(), identity, spec.ReadOnly); errors.Is(err, unix.EAGAIN) {
		return errors.Join(fmt.Errorf("%q is in use: another daemon or journal command has it open; stop that first: %w", spec.Backing, unix.EBUSY), r.Close())
	} else if err != nil {
		spec.logger().Warn("no lock can be kept, so a second daemon on this export will not be refused", "error", err)
	}
	return nil
}

func (r *remote) local() *backend.File { return nil }

// Close lets others have the store only when it is closed.
func (r *remote) Close() error {
	defer r.lock.Close() //nolint:errcheck // nothing was written
	return r.connection.Close()
}

// lockIdentity returns the file that holds the lock, or EAGAIN if another does.
func lockIdentity(dir, identity string, shared bool) (*os.File, error) {
	sum := sha256.Sum256([]byte(identity))
	mode, region := os.O_RDWR, unix.Flock_t{Type: unix.F_WRLCK, Start: int64(binary.BigEndian.Uint64(sum[:]) >> 2), Len: 1}
	if shared {
		mode, region.Type = os.O_RDONLY, unix.F_RDLCK
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	file, err := os.OpenFile(filepath.Join(dir, lockName), mode|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	if _, err := poll.Lock(lockPatience, func() error { return unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &region) }); err != nil {
		return nil, errors.Join(&os.PathError{Op: "lock", Path: file.Name(), Err: err}, file.Close())
	}
	return file, nil
}
