package backend

import (
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"coalesced/internal/sysfs"
)

// Journals store identities, so a store must keep its identity in every release.

// getGeneration is FS_IOC_GETVERSION on 64-bit Linux.
const getGeneration = 0x80087601

// fileIdentity names a regular file by its inode and by what tells reuses of that
// inode apart. The device number is left out, since a reboot can change it.
func fileIdentity(fd int) (string, error) {
	var stat unix.Statx_t
	if err := unix.Statx(fd, "", unix.AT_EMPTY_PATH, unix.STATX_INO|unix.STATX_BTIME, &stat); err != nil {
		return "", err
	}
	var fileSystem unix.Statfs_t
	if err := unix.Fstatfs(fd, &fileSystem); err != nil {
		return "", err
	}
	identity := "file"
	// FAT invents inode numbers at each mount.
	fat := fileSystem.Type == unix.MSDOS_SUPER_MAGIC || fileSystem.Type == unix.EXFAT_SUPER_MAGIC
	if !fat {
		identity += fmt.Sprintf(":inode=%d", stat.Ino)
	}
	if stat.Mask&unix.STATX_BTIME != 0 {
		return identity + fmt.Sprintf(":born=%d.%09d", stat.Btime.Sec, stat.Btime.Nsec), nil
	}
	if generation, err := unix.IoctlGetUint32(fd, getGeneration); err == nil && !fat {
		identity += fmt.Sprintf(":generation=%d", generation)
	}
	return identity, nil
}

// identityAttributes name a device, the most specific first.
var identityAttributes = []string{
	"dm/uuid", "dm/name", "md/uuid", "wwid", "device/wwid", "device/cid", "serial", "device/serial",
}

// deviceIdentity is empty only where sysfs is out of reach.
func deviceIdentity(d sysfs.Device) string {
	if d == "" {
		return ""
	}
	if disk, start, ok := d.PartitionOf(); ok {
		return fmt.Sprintf("%s:start=%d", deviceIdentity(disk), start)
	}
	if backing := identityAt(d.Text("loop/backing_file")); backing != "" {
		return fmt.Sprintf("loop:%s:offset=%d", backing, d.Number("loop/offset"))
	}
	for _, attribute := range identityAttributes {
		value := strings.Join(strings.Fields(d.Text(attribute)), " ")
		// An md array without a superblock has a UUID of zeroes.
		if strings.Trim(value, "0-") != "" {
			return "device:" + attribute + "=" + value
		}
	}
	return "device:name=" + d.Name()
}

// identityAt returns the identity of a file or device, or nothing.
func identityAt(path string) string {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return deviceIdentity(sysfs.At(path))
	}
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		// Enough for all but the generation.
		if fd, err = unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0); err != nil {
			return ""
		}
	}
	defer func() { _ = unix.Close(fd) }()
	identity, _ := fileIdentity(fd)
	return identity
}
