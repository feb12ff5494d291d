package attach

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"time"
)

// StepCommand is the subcommand that runs the [Step] named by its argument.
const StepCommand = "attach-step"

// releaseTimeout bounds what a stalled device can add to a stop.
const releaseTimeout = 30 * time.Second

// Disk is what a daemon serves.
type Disk struct {
	Size       int64
	SectorSize int64 // for a new attachment; a device that is taken over keeps its own
	ReadAhead  int64 // of the backing device, in bytes, or 0
	ReadOnly   bool
	Backing    string // an absolute path, or a URI
	StoreID    string
	// Lineage is the same as an earlier daemon's only if the disk holds exactly
	// what that one acknowledged. It has no spaces.
	Lineage string
}

// Attachment is a daemon's hold on a device.
type Attachment struct {
	device  Device
	log     *slog.Logger
	lock    *os.File
	steps   stepListener
	managed bool // the service manager runs the steps
}

// Reserve keeps device for this daemon, among those that share the runtime
// folder dir. It refuses what it can before the disk is open. listen makes an
// owner-only Unix socket.
func Reserve(device Device, dir string, listen func(path string) (net.Listener, error), log *slog.Logger) (_ *Attachment, err error) {
	path := os.Getenv(SocketVariable)
	a := &Attachment{device: device, log: log, managed: path != ""}
	a.steps.ready = make(chan struct{})
	if !a.managed {
		if err := checkPrivilege(); err != nil {
			return nil, err
		}
		path = filepath.Join(dir, device.name()+".steps")
	}
	if _, ours := device.label(); device.attached() && !ours {
		return nil, device.errForeign()
	}
	if a.lock, err = lockDevice(device, dir); errors.Is(err, errHasDaemon) {
		return nil, fmt.Errorf("%w: stop that, or choose another device", err)
	} else if err != nil {
		return nil, err
	}
	if a.steps.Listener, err = listen(path); err != nil {
		return nil, errors.Join(err, a.lock.Close())
	}
	return a, nil
}

// Offer returns the listener on which the daemon has to serve disk over NBD,
// without TLS, for the steps to work.
func (a *Attachment) Offer(disk Disk) net.Listener {
	a.steps.offer = offer{Device: a.device, Label: labelOf(disk), Size: disk.Size, SectorSize: disk.SectorSize, ReadAhead: disk.ReadAhead}
	return &a.steps
}

// Attach attaches the device, or takes it over, unless that is left to the
// service manager.
func (a *Attachment) Attach(ctx context.Context) error {
	if a.managed {
		return nil
	}
	if err := a.run(ctx, Start); err != nil {
		return err
	}
	if !a.steps.linked() { // a step that finds no socket does nothing
		return fmt.Errorf("%s did not connect through %q", a.device, a.steps.Addr())
	}
	return nil
}

// Ready is closed once the device shows the disk. A service manager sees to that only
// after it has been told that the daemon is ready.
func (a *Attachment) Ready() <-chan struct{} { return a.steps.ready }

// Watch returns nil when ctx ends. If the link breaks before, the device would
// wait for a daemon that is there all along. Watch then attaches again, and
// returns an error if it cannot, so that the next daemon does.
func (a *Attachment) Watch(ctx context.Context) error {
	const interval, grace = time.Second, 3 // a step may be between two links
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for misses := 0; ; {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
		if misses++; a.steps.link.Load() == nil || a.steps.linked() || !a.Waiting() {
			misses = 0
		}
		if misses < grace {
			continue
		}
		err := fmt.Errorf("the kernel's connection for %s has ended", a.device)
		if a.managed {
			return err
		}
		a.log.Warn("attaching again", "reason", err)
		if again := a.Attach(ctx); again != nil && ctx.Err() == nil {
			return fmt.Errorf("%w: %w", err, again)
		}
	}
}

// Release detaches the device if nothing has it open, unless the service manager
// has seen to that. The daemon must still be serving.
func (a *Attachment) Release(ctx context.Context) {
	if a.managed || !a.Waiting() {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, releaseTimeout)
	defer cancel()
	if err := a.run(ctx, Stop); err != nil {
		a.log.Warn("cannot detach", "device", a.device.String(), "error", err)
	}
}

// Waiting reports whether the device shows this daemon's disk, and so will wait
// for the next daemon when this one has gone.
func (a *Attachment) Waiting() bool { return a.device.carries(a.steps.offer.Label) }

// Users is [Device.Users].
func (a *Attachment) Users() []string { return a.device.Users() }

// Occupied reports whether the device shows any disk.
func (a *Attachment) Occupied() bool { return a.device.attached() }

// Close gives up the reservation, and leaves the device as it is.
func (a *Attachment) Close() {
	_ = a.steps.Close() // the server may have closed it
	_ = a.lock.Close()
}

// run runs a step as a child. If ctx ends first it does not wait for the child,
// which may be waiting for the device.
func (a *Attachment) run(ctx context.Context, step Step) error {
	var said, complained bytes.Buffer
	cmd := exec.CommandContext(ctx, "/proc/self/exe", StepCommand, string(step))
	cmd.Env = append(os.Environ(), SocketVariable+"="+a.steps.Addr().String())
	cmd.Stdout, cmd.Stderr = &said, &complained
	// In a group of its own, a Ctrl-C that is meant for the daemon spares it.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	ended := make(chan error, 1)
	go func() {
		runtime.LockOSThread() // Pdeathsig follows the thread
		defer runtime.UnlockOSThread()
		ended <- cmd.Run()
	}()
	select {
	case <-ctx.Done():
		return ctx.Err()
	case err := <-ended:
		for line := range strings.Lines(said.String()) {
			a.log.Info("device", "change", strings.TrimSpace(line))
		}
		if err != nil && complained.Len() > 0 {
			return errors.New(strings.TrimPrefix(strings.TrimSpace(complained.String()), "coalesced: "))
		} else if err != nil {
			return fmt.Errorf("running `coalesced %s %s`: %w", StepCommand, step, err)
		}
		return nil
	}
}
