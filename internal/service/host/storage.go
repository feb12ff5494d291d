package host

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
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
		return deviceInMemory(sysfsLink(stat.Rdev_major, stat.Rdev_minor), layers-1)
	}
	var fs unix.Statfs_t
	if unix.Statfs(path, &fs) == nil && (fs.Type == unix.TMPFS_MAGIC || fs.Type == unix.RAMFS_MAGIC) {
		return true
	}
	if stat.Dev_major != 0 {
		return deviceInMemory(sysfsLink(stat.Dev_major, stat.Dev_minor), layers-1)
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

func sysfsLink(major, minor uint32) string { return fmt.Sprintf("/sys/dev/block/%d:%d", major, minor) }

func deviceInMemory(link string, layers int) bool {
	dir, err := filepath.EvalSymlinks(link)
	if err != nil || layers == 0 {
		return false
	}
	if readText(filepath.Join(dir, "partition")) != "" {
		dir = filepath.Dir(dir)
	}
	if file := readText(filepath.Join(dir, "loop/backing_file")); file != "" {
		return pathInMemory(file, layers-1)
	}
	members, _ := filepath.Glob(filepath.Join(dir, "slaves/*"))
	return ramDisk.MatchString(filepath.Base(dir)) ||
		slices.ContainsFunc(members, func(member string) bool { return deviceInMemory(member, layers-1) })
}
