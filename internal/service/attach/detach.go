package attach

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"coalesced/internal/poll"
)

// Detach ends the wait of a device whose daemon has gone, so that its requests
// fail. dir is the daemon's runtime folder. It tells out how that went.
func Detach(device Device, dir string, out io.Writer) error {
	if !device.attached() {
		fmt.Fprintf(out, "%s is not attached.\n", device)
		if len(loadMemo(device, dir).Found) > 0 { // it went by itself, at its last close
			return device.restore(dir)
		}
		return nil
	}
	kernel, err := openDriver()
	if err != nil {
		return err
	}
	defer kernel.close()
	held, err := lockDevice(device, dir)
	if errors.Is(err, errHasDaemon) {
		return fmt.Errorf("%w: unmount the device, and stop the daemon", err)
	} else if err != nil {
		return err
	}
	defer func() { _ = held.Close() }()
	present, ours := device.label()
	if !ours && device.attached() {
		return fmt.Errorf("%s is attached by another program, which has to detach it: try `nbd-client -d %[1]s`", device)
	}
	// The kernel takes a moment to see that a daemon has gone.
	if !poll.Within(time.Second, func() bool {
		err = kernel.abandon(device, present)
		return !errors.Is(err, errHasDaemon)
	}) {
		return fmt.Errorf("%w: unmount the device, and stop the daemon", err)
	} else if err != nil {
		return err
	}
	if poll.Within(time.Second, func() bool { return !device.attached() }) {
		fmt.Fprintf(out, "Detached %s.\n", device)
	} else {
		fmt.Fprintf(out, "Detached %s. It is still open, and gives errors: unmount it before you attach it again.\n", device)
	}
	return device.restore(dir)
}

// DetachAbandoned detaches each device of dir's daemons as soon as it has none,
// until no device is left or ctx ends. It is for a shutdown, when no daemon will
// come, and an unmount would wait for one.
func DetachAbandoned(ctx context.Context, dir string, out io.Writer) (err error) {
	done := map[Device]bool{}
	for {
		last, served := ctx.Err() != nil, false
		for _, device := range attachedFrom(dir) {
			if done[device] {
				continue
			}
			if failure := Detach(device, dir, out); errors.Is(failure, errHasDaemon) {
				served = true
			} else {
				done[device], err = true, errors.Join(err, failure)
			}
		}
		if last || !served {
			return err
		}
		select {
		case <-ctx.Done():
		case <-time.After(time.Second):
		}
	}
}
