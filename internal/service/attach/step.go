package attach

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"coalesced/internal/poll"
	"coalesced/internal/size"
	"coalesced/internal/sysfs"
)

// Step is a piece of work that is done for a running daemon, outside it.
type Step string

// The steps. Start and Stop do nothing for a daemon that attaches nothing.
const (
	Start Step = "start" // attach the device, or take it over
	Check Step = "check" // fail unless the device shows the daemon's disk
	Stop  Step = "stop"  // detach the device, once nothing has it open
)

const (
	// requestTimer is how long after a takeover the kernel may take to repeat a
	// request that the last daemon never answered. It also logs each request that
	// takes longer than this, which is the reason not to go lower.
	requestTimer = 3 * time.Second

	// settleTime is how long udev may keep a device open, or the kernel take to
	// see that a socket has closed.
	settleTime = 10 * time.Second
	// busyUdevTime takes its place while udev has events left, as it does for
	// every device once the driver is loaded.
	busyUdevTime = 90 * time.Second
)

// Run does the step for the daemon at socket, and tells out what has changed.
func (s Step) Run(socket string, out io.Writer) error {
	o, err := readOffer(socket)
	switch {
	case errors.Is(err, errNoOffer) && s != Check:
		return nil
	case err != nil:
		return err
	case s == Check && !o.Device.carries(o.Label):
		return fmt.Errorf("%s does not show the daemon's disk: restart the daemon", o.Device)
	case s == Check:
		return nil
	}
	kernel, err := openDriver()
	if err != nil {
		return err
	}
	defer kernel.close()
	w := work{kernel: kernel, socket: socket, out: out}
	if s == Stop {
		return w.stop(o)
	}
	began := time.Now()
	poll.Within(busyUdevTime, func() bool {
		last := time.Since(began) > settleTime && !sysfs.UdevIsBusy()
		err = w.start()
		return last || !errors.As(err, new(passingError))
	})
	if err == nil {
		tellReady(socket)
	}
	return err
}

// passingError is a failure that may be over in a moment.
type passingError struct{ error }

type work struct {
	kernel *driver
	socket string
	out    io.Writer
}

func (w work) say(format string, args ...any) { fmt.Fprintf(w.out, format+"\n", args...) }

func (w work) start() error {
	v, err := visitDaemon(w.socket)
	if err != nil {
		return err
	}
	defer func() { _ = v.conn.Close() }()
	if !v.Device.attached() {
		return w.attach(v)
	}
	present, ours := v.Device.label()
	if !ours {
		return passingError{v.Device.errForeign()} // or else half detached
	}
	switch relation := v.Label.relationTo(present); {
	case relation == unrelated:
		return fmt.Errorf("%s belongs to another disk: choose another device, or give that disk up with `coalesced detach %[1]s`", v.Device)
	case v.Label.ReadOnly != present.ReadOnly: // a slip that can be undone, whatever it does to the lineage
		return fmt.Errorf("%s was attached with read_only = %t, and that has changed: "+undoAdvice, v.Device, present.ReadOnly)
	case relation == continued:
		return w.takeOver(v, present)
	}
	if err := w.kernel.abandon(v.Device, present); errors.Is(err, errHasDaemon) {
		return passingError{fmt.Errorf("%w: stop that, or choose another device", err)}
	} else if err != nil {
		return err
	}
	if poll.Within(time.Second, func() bool { return !v.Device.attached() }) {
		return w.attach(v) // nothing had it open, so nothing remembers the old contents
	}
	return fmt.Errorf("%s was attached before writes were lost or the backing store was changed, so it now gives errors. "+
		"Unmount it, start the daemon again, and check the file system", v.Device)
}

const undoAdvice = "undo that, or run `coalesced detach %[1]s` and unmount it"

func (w work) attach(v *visit) error {
	if v.Size < v.SectorSize {
		return fmt.Errorf("a disk of %d bytes is too small to attach", v.Size)
	}
	var err error = unix.EBUSY
	if !w.kernel.busy(v.Device) {
		err = v.lend(func(l link) error { return w.kernel.connect(v.offer, l) })
	}
	if errors.Is(err, unix.EBUSY) {
		return passingError{fmt.Errorf("%s is still open: unmount it and end what uses it, or choose another device", v.Device)}
	} else if err != nil {
		return fmt.Errorf("cannot attach %s: %w", v.Device, err)
	}
	if !v.Device.carries(v.Label) {
		return errors.Join(errors.New("attaching needs Linux 5.14 or later, and /sys: use nbd-client"), w.kernel.disconnect(v.Device))
	}
	w.say("attached %s: %s in sectors of %d bytes", v.Device, size.Format(v.Device.size()), v.SectorSize)
	w.tune(v.offer)
	if err := v.Device.announce(); err != nil {
		w.say("LVM may not find %s by itself: %v", v.Device, err)
	}
	return nil
}

func (w work) takeOver(v *visit, present label) error {
	device := v.Device
	if v.Size < device.size() {
		return fmt.Errorf("%s has %d bytes, and the disk has shrunk to %d: "+undoAdvice, device, device.size(), v.Size)
	}
	err := v.lend(func(l link) error { return w.kernel.reconnect(device, present, l) })
	if errors.Is(err, unix.EINVAL) {
		return passingError{fmt.Errorf("%s was detached while it was in use: unmount it, and start the daemon again", device)}
	} else if err != nil {
		return fmt.Errorf("cannot take over %s: %w", device, err)
	}
	// With our end closed, the link lives only if the kernel has kept it.
	_ = v.conn.Close()
	if after, err := readOffer(w.socket); err != nil {
		return err
	} else if !after.Linked {
		return passingError{fmt.Errorf("cannot take over %s: another process still holds its connection", device)}
	}
	w.say("took over %s", device)
	w.tune(v.offer)

	grown := v.Size - v.Size%max(device.sectorSize(), 1)
	if grown <= device.size() {
		return nil
	}
	// A resize may wait for every request, and keeps the next daemon out meanwhile.
	poll.Within(requestTimer+time.Second, device.idle)
	if err := w.kernel.resize(device, present, grown); err != nil {
		return fmt.Errorf("cannot grow %s: %w", device, err)
	}
	w.say("grew %s to %s", device, size.Format(grown))
	w.tune(v.offer) // some kernels have reset the read-ahead
	return nil
}

// dir is the runtime folder.
func (w work) dir() string { return filepath.Dir(w.socket) }

func (w work) tune(o offer) {
	m := memo{Socket: w.socket, Lineage: o.Label.Lineage, Found: loadMemo(o.Device, w.dir()).Found}
	o.Device.tune(o, m, w.dir(), func(err error) { w.say("%v", err) })
}

func (w work) stop(o offer) error {
	if !o.Device.carries(o.Label) {
		return nil
	}
	m := loadMemo(o.Device, w.dir())
	m.Stopped = true
	_ = m.save(o.Device, w.dir()) // without it, the work is only done twice
	// Opening may read the partition table, and without a link nobody would answer.
	return w.detachIfUnused(o.Device, o.Linked)
}

// detachIfUnused has the kernel detach at the last close, and then opens and closes the
// device itself, if it may. Only the kernel can tell without a race that nobody else has it.
func (w work) detachIfUnused(device Device, mayOpen bool) error {
	present, _ := device.label()
	if err := w.kernel.detachAtLastClose(device, present); err != nil {
		return fmt.Errorf("cannot detach %s: %w", device, err)
	}
	if !mayOpen {
		return nil
	}
	file, err := os.OpenFile(device.String(), os.O_RDONLY|os.O_EXCL, 0)
	if errors.Is(err, unix.EBUSY) {
		return nil // it is mounted, or has a holder
	} else if err != nil {
		return err
	}
	_ = file.Close()
	if !poll.Within(time.Second, func() bool { return !device.attached() }) {
		return nil
	}
	w.say("detached %s", device)
	return device.restore(w.dir())
}

// StopLate does the work of [Stop] for a managed daemon that has ended without it, as
// one does that got its signal directly. udev has long since read the partition table, so
// opening the device needs no daemon. It returns the devices that it has detached.
func StopLate(socket string, out io.Writer) (detached []Device, err error) {
	w := work{socket: socket, out: out}
	for _, wait := range Waits(w.dir()) {
		m := loadMemo(wait.Device, w.dir())
		if m.Socket != socket || m.Stopped || !wait.Device.carries(label{Lineage: m.Lineage}) {
			continue
		}
		if w.kernel, err = openDriver(); err != nil {
			return nil, err
		}
		err = w.detachIfUnused(wait.Device, true)
		if w.kernel.close(); !wait.Device.attached() {
			detached = append(detached, wait.Device)
		}
	}
	return detached, err
}
