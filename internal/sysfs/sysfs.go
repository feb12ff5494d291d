// Package sysfs reads what Linux says of block devices. That never waits for their I/O.
package sysfs

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Device is a block device's folder, or empty where sysfs is out of reach.
type Device string

// Numbered returns the device that has this number now.
func Numbered(number uint64) Device {
	dir, err := filepath.EvalSymlinks(fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(number), unix.Minor(number)))
	if err != nil {
		return ""
	}
	return Device(dir)
}

// At returns the device whose node is at path, if it is one.
func At(path string) Device {
	var stat unix.Stat_t
	if unix.Stat(path, &stat) != nil || stat.Mode&unix.S_IFMT != unix.S_IFBLK {
		return ""
	}
	return Numbered(stat.Rdev)
}

func (d Device) Name() string { return filepath.Base(string(d)) }

// Text returns an attribute, or nothing if the device lacks it.
func (d Device) Text(attribute string) string {
	if d == "" {
		return ""
	}
	value, _ := os.ReadFile(filepath.Join(string(d), attribute))
	return strings.TrimSuffix(string(value), "\n")
}

func (d Device) Number(attribute string) int64 {
	value, _ := strconv.ParseInt(d.Text(attribute), 10, 64)
	return value
}

// PartitionOf returns a partition's disk, and its start there in bytes.
func (d Device) PartitionOf() (disk Device, start int64, ok bool) {
	if d.Text("partition") == "" {
		return "", 0, false
	}
	// sysfs counts in 512 bytes whatever the sector size.
	return Device(filepath.Dir(string(d))), d.Number("start") * 512, true
}

// Linked returns the devices behind the links that match a pattern, such as slaves/*.
func (d Device) Linked(pattern string) (members []Device) {
	links, _ := filepath.Glob(filepath.Join(string(d), pattern))
	for _, link := range links {
		if dir, err := filepath.EvalSymlinks(link); err == nil {
			members = append(members, Device(dir))
		}
	}
	return members
}
