package backend

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"coalesced/internal/poll"
	"coalesced/internal/sysfs"
)

const lockPatience = 500 * time.Millisecond

// lockFile takes both kinds of advisory lock, which do not see each other:
// scripts use flock, and QEMU locks byte ranges.
func lockFile(file *os.File, shared bool) error {
	how, region := unix.LOCK_EX, unix.Flock_t{Type: unix.F_WRLCK}
	if shared {
		how, region.Type = unix.LOCK_SH, unix.F_RDLCK
	}
	busy, err := poll.Lock(lockPatience, func() error {
		return control(file, "lock", func(fd int) error {
			if err := unix.Flock(fd, how|unix.LOCK_NB); err != nil {
				return err
			}
			return unix.FcntlFlock(uintptr(fd), unix.F_OFD_SETLK, &region)
		})
	})
	if busy {
		return fmt.Errorf("%q is in use: it is locked, perhaps by another daemon or a virtual machine; stop that first: %w",
			file.Name(), unix.EBUSY)
	}
	if err != nil {
		return err
	}
	if loop := loopDeviceOn(file.Name()); loop != "" && !shared {
		return fmt.Errorf("%q is in use: it is attached to /dev/%s; unmount and detach that first: %w",
			file.Name(), loop.Name(), unix.EBUSY)
	}
	return nil
}

// loopDeviceOn finds a loop device on the file. The loop driver takes no lock.
func loopDeviceOn(path string) sysfs.Device {
	path, err := filepath.Abs(path)
	if err == nil {
		path, err = filepath.EvalSymlinks(path)
	}
	if err != nil {
		return ""
	}
	loops, _ := filepath.Glob("/sys/block/loop*")
	for _, dir := range loops {
		if loop := sysfs.Device(dir); loop.Text("loop/backing_file") == path {
			return loop
		}
	}
	return ""
}

// openExclusive opens a device exclusively, which the kernel refuses while it or a
// partition of it is mounted or held, and which keeps both from happening later.
func openExclusive(path string, readOnly bool) (file *os.File, err error) {
	busy, err := poll.Lock(lockPatience, func() (err error) {
		file, err = os.OpenFile(path, accessMode(readOnly)|os.O_EXCL, 0)
		return err
	})
	if busy {
		return nil, fmt.Errorf("%q is in use: %s: %w", path, userOf(sysfs.At(path)), unix.EBUSY)
	}
	return file, err
}

// userOf says who holds the device, as far as can be seen.
func userOf(d sysfs.Device) string {
	const unknown = "another daemon, swap or a mount in another namespace holds it; stop that first"
	if d == "" {
		return unknown
	}
	mounts, _ := os.ReadFile("/proc/self/mounts")
	for line := range strings.Lines(string(mounts)) {
		fields := strings.Fields(line)
		if len(fields) < 2 || !strings.HasPrefix(fields[0], "/dev/") {
			continue
		}
		mounted := sysfs.At(fields[0])
		if disk, _, _ := mounted.PartitionOf(); mounted == d || disk == d {
			return fmt.Sprintf("%s is mounted on %q; unmount it first", fields[0], strings.ReplaceAll(fields[1], `\040`, " "))
		}
	}
	for _, pattern := range []string{"holders/*", d.Name() + "*/holders/*"} {
		if holders, _ := filepath.Glob(filepath.Join(string(d), pattern)); len(holders) > 0 {
			return fmt.Sprintf("it is part of /dev/%s. If this is the right backing store, that device bypasses the daemon and its journal: "+
				"do not mount or repair it, but stop it (vgchange -an, mdadm --stop) and follow docs/devices.md", filepath.Base(holders[0]))
		}
	}
	return unknown
}
