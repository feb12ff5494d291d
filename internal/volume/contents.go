package volume

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"coalesced/backend"
	"coalesced/internal/signature"
)

// ErrNotRaw reports a store that holds a container, which writes would ruin.
var ErrNotRaw = errors.New("the backing store is not a raw disk")

// checkContents refuses a store that is not a raw disk. Clients can write any
// header, so it is only for a store that has not been served before.
func (s *store) checkContents(spec Spec) error {
	if spec.ForceRaw {
		return nil
	}
	format := signature.Container(s.device, s.size)
	if format == "" {
		return nil
	}
	return fmt.Errorf("%w: %q has the format %q. %s\nIf it really is a raw disk, give --force-raw, or set force_raw = true",
		ErrNotRaw, spec.Backing, format, adviceFor(format, spec.Backing))
}

func adviceFor(format, backing string) string {
	image, _ := filepath.Abs(backing)
	socket := fmt.Sprintf("/tmp/qemu-nbd-%d.sock", os.Getpid())
	command, writable := signature.QemuNBD(format, image, socket)
	switch {
	case format == signature.Journal:
		return "Give it as --journal, and the disk as --backing."
	case command == "":
		return "Unpack it first."
	case backend.IsUpstreamURI(backing):
		return "Have its server decode it, as qemu-nbd does with --format=" + format + "."
	}
	flags := "--backing 'nbd+unix:///?socket=" + socket + "'"
	if !writable {
		flags += " --read-only"
	}
	return "Convert it with `qemu-img convert -O raw`, or serve it with\n  " + command + "\nand give " + flags + "."
}

// warnOfClaimants warns if the host would use a backing device by itself, and so
// go past the buffer and the journal. Nothing scans a file or an export.
func (s *store) warnOfClaimants(spec Spec) {
	var stat unix.Stat_t
	if unix.Stat(spec.Backing, &stat) != nil || stat.Mode&unix.S_IFMT != unix.S_IFBLK {
		return
	}
	switch found := signature.AutoActivated(s.device, s.size); {
	case found == "":
	case hiddenByUdev(stat.Rdev):
		spec.logger().Info("udev leaves the backing device alone; LVM's and mdadm's own scans need the filters in docs/devices.md",
			"device", spec.Backing, "holds", found)
	default:
		spec.logger().Warn("udev may activate what is on the backing device whenever the daemon is not running, "+
			"past the journal; hide the device as docs/devices.md describes", "device", spec.Backing, "holds", found)
	}
}

// hiddenByUdev reports whether the packaged udev rule has marked the device.
func hiddenByUdev(device uint64) bool {
	record, _ := os.ReadFile(fmt.Sprintf("/run/udev/data/b%d:%d", unix.Major(device), unix.Minor(device)))
	return strings.Contains(string(record), "E:COALESCED_BACKING=")
}
