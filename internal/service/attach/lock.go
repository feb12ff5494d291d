package attach

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"coalesced/internal/poll"
	"coalesced/internal/service/socket"
)

const lockSuffix = ".lock"

var errHasDaemon = errors.New("a running daemon has it")

// lockDevice locks the device's file in the runtime folder dir, until the result is
// closed. The file stays, and tells which devices this folder's daemons have used.
func lockDevice(device Device, dir string) (*os.File, error) {
	if err := socket.MakeDir(dir); err != nil {
		return nil, err
	}
	file, err := os.OpenFile(filepath.Join(dir, device.name()+lockSuffix), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	busy, err := poll.Lock(250*time.Millisecond, func() error { return unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB) })
	if busy {
		err = errHasDaemon
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("cannot reserve %s: %w", device, err), file.Close())
	}
	return file, nil
}

// attachedFrom returns the devices that dir's daemons have used, and that still
// have a disk of ours.
func attachedFrom(dir string) (devices []Device) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		name, isLock := strings.CutSuffix(entry.Name(), lockSuffix)
		if device, err := ParseDevice("/dev/" + name); isLock && err == nil {
			if _, ours := device.label(); ours {
				devices = append(devices, device)
			}
		}
	}
	return devices
}
