// Package socket makes Unix sockets that only their owner can open, and tells a
// socket left by a crash from one in use.
package socket

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"coalesced/internal/poll"
)

const (
	ownerOnly   = 0o600
	lockTimeout = 5 * time.Second
)

// bind returns a socket that leaves its file behind when it is closed, and that file.
func bind(ctx context.Context, path string) (*net.UnixListener, fs.FileInfo, error) {
	// Without the lock, of two daemons that both found the socket stale, the
	// later would remove the earlier's new one.
	unlock, err := lockDir(filepath.Dir(path))
	if err != nil {
		return nil, nil, fmt.Errorf("cannot listen on %q: %w", path, err)
	}
	defer unlock()
	if err := CheckFree(path); err != nil {
		return nil, nil, err
	}
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, nil, fmt.Errorf("cannot replace the stale socket: %w", err)
	}
	// The file takes its mode from the socket, so it is never open to others.
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		var chmod error
		err := raw.Control(func(fd uintptr) { chmod = unix.Fchmod(int(fd), ownerOnly) })
		return errors.Join(err, chmod)
	}}
	listener, err := config.Listen(ctx, "unix", path)
	if err != nil {
		return nil, nil, err
	}
	file, err := os.Stat(path)
	if err != nil {
		return nil, nil, errors.Join(err, listener.Close())
	}
	socket := listener.(*net.UnixListener)
	socket.SetUnlinkOnClose(false)
	return socket, file, nil
}

// CheckFree reports why Listen would refuse path at present.
func CheckFree(path string) error {
	info, err := os.Lstat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		if err := unix.Access(filepath.Dir(path), unix.W_OK); err != nil {
			return fmt.Errorf("cannot make the socket %q in its folder: %w", path, err)
		}
		return nil
	case err != nil:
		return fmt.Errorf("cannot listen: %w", err)
	case info.Mode().Type() != fs.ModeSocket:
		return fmt.Errorf("%q exists and is not a socket: move it away, or choose another path", path)
	}
	// A datagram probe is refused only if no socket is bound there. Unlike a
	// stream's, it does not disturb the owner, nor wait for its backlog.
	probe, err := net.DialUnix("unixgram", nil, &net.UnixAddr{Name: path})
	switch {
	case errors.Is(err, unix.ECONNREFUSED), errors.Is(err, fs.ErrNotExist):
		return nil
	case err == nil:
		_ = probe.Close()
	case !errors.Is(err, unix.EPROTOTYPE):
		return fmt.Errorf("cannot tell whether the socket %q is in use: %w", path, err)
	}
	return fmt.Errorf("the socket %q is in use by another process: stop that, or choose another path", path)
}

func lockDir(path string) (unlock func(), err error) {
	dir, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	// Any other failure is that of a file system which has no such locks.
	if busy, _ := poll.Lock(lockTimeout, func() error { return unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB) }); busy {
		return nil, errors.Join(fmt.Errorf("another process keeps the folder %q locked", path), dir.Close())
	}
	return func() { _ = dir.Close() }, nil
}

// MakeDir makes a private folder for sockets, or checks the one that is there.
func MakeDir(path string) error {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return fmt.Errorf("cannot make the folder for sockets (set COALESCED_RUNTIME_DIR to another): %w", err)
	}
	return CheckDir(path)
}

// CheckDir refuses a folder in which another user could swap the sockets.
func CheckDir(path string) error {
	var info unix.Stat_t
	if err := unix.Lstat(path, &info); err != nil {
		return &fs.PathError{Op: "stat", Path: path, Err: err}
	}
	if info.Mode&unix.S_IFMT != unix.S_IFDIR || int(info.Uid) != os.Geteuid() || info.Mode&0o022 != 0 {
		return fmt.Errorf("%q is not a folder that only this user can change: remove it, or set COALESCED_RUNTIME_DIR to another", path)
	}
	return nil
}
