package volume

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"coalesced/backend"
	"coalesced/internal/signature"
)

// ErrNotRaw reports a store that holds a container, which writes would ruin.
var ErrNotRaw = errors.New("the backing store is not a raw disk")

// checkContents refuses a store that is not a raw disk. Clients can write any
// header, so it is only for a store that has not been served before.
func (s *store) checkContents() error {
	if s.spec.ForceRaw {
		return nil
	}
	format := signature.Container(s, s.size)
	if format == "" {
		return nil
	}
	return fmt.Errorf("%w: %q has the format %q. %s\nIf it really is a raw disk, give --force-raw, or set force_raw = true",
		ErrNotRaw, s.spec.Backing, format, adviceFor(format, s.spec.Backing))
}

func adviceFor(format, backing string) string {
	image, _ := filepath.Abs(backing)
	socket := fmt.Sprintf("/tmp/qemu-nbd-%d.sock", os.Getpid())
	command, writable := signature.QemuNBD(format, image, socket)
	switch {
	case format == signature.Journal:
		return "Give it as --journal, and the disk as --backing."
	case format == signature.Cache:
		return "Give it as --cache, and the disk as --backing."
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

// SectorSize returns the sector size with which to attach the disk. It is for a volume
// that has had no writes since it was opened, and reads past an empty buffer.
func (v *Volume) SectorSize() int64 {
	size, _ := v.Size()                                                         // a Disk knows its size
	if v.Stats().DirtyBytes > 0 || v.cache != nil && !v.cache.Stats().Drained { // left by the last run
		return signature.SectorSize(v.Disk, size)
	}
	return signature.SectorSize(v.store, size)
}
