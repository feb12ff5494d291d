package host

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"coalesced/internal/sysfs"
)

// maxLayers ends a walk that paths from another mount namespace lead in a circle.
const maxLayers = 16

var ramDisk = regexp.MustCompile(`^z?ram\d+$`)

// InMemory reports whether any of a file or block device lies on tmpfs, ramfs or
// a RAM disk, through whatever partitions, loop devices, device mapper, md and
// overlays. A missing file counts as its folder does.
func InMemory(path string) bool {
	if _, err := os.Stat(path); err != nil {
		path = filepath.Dir(path)
	}
	return pathInMemory(path, maxLayers)
}

func pathInMemory(path string, layers int) bool {
	var stat unix.Statx_t
	if layers == 0 || unix.Statx(unix.AT_FDCWD, path, 0, unix.STATX_TYPE|unix.STATX_MNT_ID, &stat) != nil {
		return false
	}
	if stat.Mode&unix.S_IFMT == unix.S_IFBLK { // whose node lies in memory in any case
		return deviceInMemory(sysfs.Numbered(unix.Mkdev(stat.Rdev_major, stat.Rdev_minor)), layers-1)
	}
	var fs unix.Statfs_t
	if unix.Statfs(path, &fs) == nil && (fs.Type == unix.TMPFS_MAGIC || fs.Type == unix.RAMFS_MAGIC) {
		return true
	}
	if stat.Dev_major != 0 {
		return deviceInMemory(sysfs.Numbered(unix.Mkdev(stat.Dev_major, stat.Dev_minor)), layers-1)
	}
	// These have device numbers of their own, and only the mount says what is below.
	mounts, _ := procfs.GetMounts()
	for _, mount := range mounts {
		below := map[string]string{"overlay": mount.SuperOptions["upperdir"], "btrfs": mount.Source}[mount.FSType]
		if uint64(mount.MountID) == stat.Mnt_id && filepath.IsAbs(below) {
			return pathInMemory(unescape(below), layers-1)
		}
	}
	return false
}

func deviceInMemory(device sysfs.Device, layers int) bool {
	if device == "" || layers == 0 {
		return false
	}
	if disk, _, ok := device.PartitionOf(); ok {
		device = disk
	}
	if file := device.Text("loop/backing_file"); file != "" {
		return pathInMemory(file, layers-1)
	}
	return ramDisk.MatchString(device.Name()) ||
		slices.ContainsFunc(device.Linked("slaves/*"), func(member sysfs.Device) bool { return deviceInMemory(member, layers-1) })
}
