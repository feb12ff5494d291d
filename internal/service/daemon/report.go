package daemon

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"coalesced/internal/service/control"
)

const (
	reportInterval = time.Second
	// progressLogInterval is the time between log lines of a long recovery or drain.
	progressLogInterval = 2 * time.Second
	// extension is how much more time each sign of progress asks systemd for.
	extension = 3 * time.Minute
)

// notify sends systemd the status line and the assignments, if it is listening.
func (d *daemon) notify(assignments ...string) {
	if os.Getenv("NOTIFY_SOCKET") == "" {
		return
	}
	d.notifying.Lock()
	defer d.notifying.Unlock()
	message := strings.Join(append(assignments, "STATUS="+d.status().Line()), "\n")
	if _, err := systemd.SdNotify(false, message); err != nil {
		d.log.Debug("cannot notify systemd", "error", err)
	}
}

// startReporting keeps systemd and the log informed until stop is called.
func (d *daemon) startReporting() (stop func()) {
	done := make(chan struct{})
	var running sync.WaitGroup
	every := func(interval time.Duration, report func(advanced bool)) {
		running.Go(func() {
			ticker := time.NewTicker(interval)
			defer ticker.Stop()
			for last := d.workDone(); ; {
				select {
				case <-done:
					return
				case <-ticker.C:
					now := d.workDone()
					report(now != last)
					last = now
				}
			}
		})
	}
	every(progressLogInterval, d.logProgress)
	every(reportInterval, d.hangLogger())
	if os.Getenv("NOTIFY_SOCKET") != "" {
		interval := reportInterval
		if watchdog, _ := systemd.SdWatchdogEnabled(false); watchdog > 0 {
			interval = min(interval, watchdog/4)
		}
		every(interval, d.reportToSystemd)
	}
	return func() {
		close(done)
		running.Wait()
	}
}

// workDone returns a number that changes whenever a recovery or a drain gets
// anywhere. Failed and stalled calls leave it as it is.
func (d *daemon) workDone() int64 {
	s, stats := d.inspect()
	done := stats.StoreWriteBytes + stats.ErasedBytes + stats.StoreSyncs + stats.JournalWriteBytes
	if s.Cache != nil {
		done += s.Cache.WrittenBytes
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	return done + d.progress.steps
}

// reportToSystemd feeds the watchdog as long as the buffer's lock can be had.
// A stalled backing store does not stop it: a kill would only lose the buffer.
func (d *daemon) reportToSystemd(advanced bool) {
	assignments := []string{"WATCHDOG=1"}
	if advanced && d.status().State != control.Serving {
		assignments = append(assignments, fmt.Sprintf("EXTEND_TIMEOUT_USEC=%d", extension.Microseconds()))
	}
	d.notify(assignments...)
}

func (d *daemon) logProgress(advanced bool) {
	switch s := d.status(); s.State {
	case control.Recovering:
		d.log.Info("recovering", "percent", int(100*s.RecoveredFraction), "advancing", advanced)
	case control.Stopping:
		d.log.Info("draining", "dirty_bytes", s.DirtyBytes, "block_ops", s.BlockOps, "advancing", advanced)
	case control.Starting:
		d.log.Info("starting", "advancing", advanced)
	case control.Serving:
	}
}
