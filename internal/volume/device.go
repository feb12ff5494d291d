package volume

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"

	"golang.org/x/sys/unix"

	"coalesced/internal/evidence"
	"coalesced/internal/signature"
	"coalesced/internal/sysfs"
)

// device is a block device. Its meter is the kernel's count of the sectors that it has
// written and discarded.
type device struct {
	onDisk
	noAttributes
	number uint64
}

func isDevice(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode().Type() == fs.ModeDevice
}

func openDevice(_ context.Context, spec Spec) (kind, traits, error) {
	l, t, err := openLocal(spec, spec.Size)
	if err != nil {
		return nil, t, err
	}
	var stat unix.Stat_t
	_ = unix.Stat(spec.Backing, &stat) // without a number, it has no meter
	d, dir := &device{onDisk: l, number: stat.Rdev}, sysfs.Numbered(stat.Rdev)
	// The sequence number changes with the medium. A partition has its disk's.
	if t.place = fmt.Sprint(d.number, " "); dir.Text("diskseq")+dir.Text("../diskseq") != "" {
		t.place += dir.Text("diskseq") + dir.Text("../diskseq") + "\n"
	}
	if dir != "" {
		if d.other, err = os.Open(filepath.Join(string(dir), "stat")); err == nil {
			t.meter = evidence.Meter{Read: d.sectors, Sectors: true, Lags: !t.direct}
		}
	}
	return d, t, nil
}

func (d *device) sectors() (count int64, err error) {
	var text [512]byte
	var n int
	err = withDescriptor(d.other, func(fd int) (err error) {
		n, err = unix.Pread(fd, text[:], 0)
		return err
	})
	const written, discarded = 6, 13
	for i, field := range bytes.Fields(text[:max(n, 0)]) {
		if i == written || i == discarded {
			sectors, _ := strconv.ParseInt(string(field), 10, 64)
			count += sectors
		}
	}
	return count, err
}

// start warns if the host would use the device by itself, and so go past the buffer and
// the journal.
func (d *device) start(context.Context) error {
	size, _ := d.Size() // a File knows its size
	switch found := signature.AutoActivated(d, size); {
	case found == "":
	case sysfs.Numbered(d.number).HiddenFromUdev():
		d.spec.logger().Info("udev leaves the backing device alone; LVM's and mdadm's own scans need the filters in docs/devices.md",
			"device", d.spec.Backing, "holds", found)
	default:
		d.spec.logger().Warn("udev may activate what is on the backing device whenever the daemon is not running, "+
			"past the journal; hide the device as docs/devices.md describes", "device", d.spec.Backing, "holds", found)
	}
	return nil
}
