package volume

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"coalesced/internal/poll"
)

// lockName is an empty file in the state folder. Each upstream export is locked
// as one byte of it, so a crash leaves nothing to clean up.
const lockName = "upstream.lock"

// lockPatience is for a process that is exiting or being forked.
const lockPatience = 250 * time.Millisecond

// lockRemote locks an export or a bucket against everyone who shares the state folder.
// Like the marker, the lock is done without if that cannot be used, and is then nil.
func lockRemote(spec Spec, identity string) (*os.File, error) {
	lock, err := lockIdentity(spec.stateDir(), identity, spec.ReadOnly)
	if errors.Is(err, unix.EAGAIN) {
		return nil, fmt.Errorf("%q is in use: another daemon or journal command has it open; stop that first: %w", spec.Backing, unix.EBUSY)
	}
	if err != nil {
		spec.logger().Warn("no lock can be kept, so a second daemon on this export will not be refused", "error", err)
	}
	return lock, nil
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
