package attach

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"coalesced/internal/sysfs"
)

// Users names what is mounted from the device or stacked on it, the topmost first, each
// with the command that releases it. It does not see a program that has the device open.
func (d Device) Users() []string {
	mounts, _ := procfs.GetMounts()
	return usersOf(sysfs.Device(d.attributePath("")), mounts)
}

func usersOf(device sysfs.Device, mounts []*procfs.MountInfo) (users []string) {
	add := func(more ...string) {
		for _, user := range more {
			if !slices.Contains(users, user) {
				users = append(users, user)
			}
		}
	}
	for _, mount := range mounts {
		// btrfs has device numbers of its own.
		if mount.MajorMinorVer == device.Text("dev") || mount.FSType == "btrfs" && sysfs.At(mount.Source).Name() == device.Name() {
			add(fmt.Sprintf("the mount %s (umount)", mount.MountPoint))
		}
	}
	for _, partition := range device.Linked(device.Name() + "p*") {
		add(usersOf(partition, mounts)...)
	}
	for _, holder := range device.Linked("holders/*") {
		add(usersOf(holder, mounts)...)
		add(describeHolder(holder))
	}
	return users
}

func describeHolder(holder sysfs.Device) string {
	switch name, uuid := holder.Text("dm/name"), holder.Text("dm/uuid"); {
	case strings.HasPrefix(uuid, "LVM-"):
		return fmt.Sprintf("the logical volume %s (vgchange --activate n)", name)
	case strings.HasPrefix(uuid, "CRYPT-"):
		return fmt.Sprintf("the encrypted volume %s (cryptsetup close)", name)
	case name != "":
		return fmt.Sprintf("the mapping %s (dmsetup remove)", name)
	case holder.Text("md/level") != "":
		return fmt.Sprintf("the array /dev/%s (mdadm --stop)", holder.Name())
	}
	return "/dev/" + holder.Name()
}

// Wait is a device that has no daemon.
type Wait struct {
	Device Device
	Name   string // of the instance of coalesced@.service that had it, if one did
}

// Waits returns the devices that wait for a daemon of the runtime folder dir.
func Waits(dir string) (waits []Wait) {
	for _, device := range attachedFrom(dir) {
		if hasDaemon(device, dir) {
			continue
		}
		wait := Wait{Device: device}
		if name, managed := strings.CutSuffix(filepath.Base(loadMemo(device, dir).Socket), ".attach"); managed {
			wait.Name = name
		}
		waits = append(waits, wait)
	}
	return waits
}

// hasDaemon holds the lock too briefly to turn a daemon away. In doubt it reports true.
func hasDaemon(device Device, dir string) bool {
	file, err := os.Open(filepath.Join(dir, device.name()+lockSuffix))
	if err != nil {
		return true
	}
	defer func() { _ = file.Close() }()
	return unix.Flock(int(file.Fd()), unix.LOCK_SH|unix.LOCK_NB) != nil
}

// String says what waits, and the two ways out.
func (w Wait) String() string {
	text, start := w.Device.String()+" waits for a daemon", "Start the daemon again"
	if users := w.Device.Users(); len(users) > 0 {
		text += ", under " + strings.Join(users, ", ")
	}
	if w.Name != "" {
		start = fmt.Sprintf("Read `journalctl -u coalesced@%s`, and run `systemctl start coalesced@%[1]s`", w.Name)
	}
	return fmt.Sprintf("%s. %s to lose nothing, or give up with `coalesced detach %s`.", text, start, w.Device)
}
