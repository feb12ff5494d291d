package attach

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
)

// Device is the number N of /dev/nbdN.
type Device uint32

var devicePath = regexp.MustCompile(`^/dev/nbd(0|[1-9][0-9]{0,3})$`)

// ParseDevice reads a path such as /dev/nbd0.
func ParseDevice(path string) (Device, error) {
	match := devicePath.FindStringSubmatch(path)
	if match == nil {
		return 0, fmt.Errorf("%q is not an NBD device: give one from /dev/nbd0 to /dev/nbd9999", path)
	}
	index, err := strconv.ParseUint(match[1], 10, 32)
	return Device(index), err
}

func (d Device) name() string   { return fmt.Sprint("nbd", uint32(d)) }
func (d Device) String() string { return "/dev/" + d.name() }

func (d Device) attributePath(name string) string {
	return filepath.Join("/sys/block", d.name(), name)
}

// attribute reads from sysfs, which never waits for the device's requests. It
// returns "" for what is missing.
func (d Device) attribute(name string) string {
	text, _ := os.ReadFile(d.attributePath(name))
	return strings.TrimSpace(string(text))
}

func (d Device) number(name string) int64 {
	n, _ := strconv.ParseInt(d.attribute(name), 10, 64)
	return n
}

// attached reports whether the kernel has a disk on d, with or without a server.
// A disk that is detached while it is open counts until the last close.
func (d Device) attached() bool { return d.attribute("pid") != "" }

// label returns false unless a daemon of ours attached the disk on d.
func (d Device) label() (label, bool) { return parseLabel(d.attribute("backend")) }

// carries reports whether d is attached with l's lineage.
func (d Device) carries(l label) bool {
	present, ok := d.label()
	return ok && present.Lineage == l.Lineage
}

func (d Device) size() int64       { return 512 * d.number("size") }
func (d Device) sectorSize() int64 { return d.number("queue/logical_block_size") }

func (d Device) idle() bool {
	return strings.Trim(d.attribute("inflight"), "0 ") == ""
}

func (d Device) errForeign() error {
	return fmt.Errorf("%s is attached by another program: choose another device, or unmount it and run `nbd-client -d %[1]s`", d)
}
