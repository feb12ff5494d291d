// Package poll waits for what the kernel gives no way to wait for with a limit.
package poll

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"
)

const pause = 5 * time.Millisecond

// Within reports whether done became true before the limit passed.
func Within(limit time.Duration, done func() bool) bool {
	for start := time.Now(); !done(); time.Sleep(pause) {
		if time.Since(start) >= limit {
			return false
		}
	}
	return true
}

// Lock repeats try while another holds the lock, as udev's probes and processes that are
// exiting or being forked do for a moment. It returns the last error.
func Lock(limit time.Duration, try func() error) (busy bool, err error) {
	busy = !Within(limit, func() bool {
		err = try()
		return !errors.Is(err, unix.EAGAIN) && !errors.Is(err, unix.EBUSY)
	})
	return busy, err
}
