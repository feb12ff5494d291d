package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"coalesced/internal/bufferfile"
	"coalesced/internal/service/config"
	"coalesced/internal/size"
	"coalesced/internal/volume"
)

const (
	checkInterval = time.Second
	// checkPatience is how long a status waits for a check, which a dead file
	// server can hold up for good.
	checkPatience = 250 * time.Millisecond
	// warningPause is the least time between two lines for a warning that comes and goes.
	warningPause = 10 * time.Minute
	// slowFlush is near the 30 s after which Linux gives up on a request.
	slowFlush = 20 * time.Second
)

// health is the result of one check, for what no failed request would reveal. The
// log, status, the metrics and the exit status all follow from it.
type health struct {
	store     error // the backing store is not what, or where, it was
	storeLost bool  // and what it was given will not outlast the process
	side      error // the cache or the journal is not, and the daemon does without it
	sideLost  bool  // flushed data may still lie in that file alone
	warnings  []string
}

// checker keeps the daemon's health up to date.
type checker struct {
	requests chan chan<- struct{} // for a check now; each is closed after it

	// Only the goroutine that checks uses these.
	certificates []certificate
	warned       map[string]time.Time // when each was last logged
	abandoning   sync.WaitGroup
}

// startChecking checks now and at intervals. stop checks a last time, and returns
// the result.
func (d *daemon) startChecking(ctx context.Context) (stop func() health) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	c := &d.checker
	c.certificates, c.warned = readCertificates(d.config), map[string]time.Time{}
	d.check(ctx)
	var running sync.WaitGroup
	running.Go(func() {
		ticker := time.NewTicker(checkInterval)
		defer ticker.Stop()
		for {
			select {
			case <-ctx.Done():
				return
			case <-ticker.C:
				d.check(ctx)
			case done := <-c.requests:
				d.check(ctx)
				close(done)
			}
		}
	})
	return sync.OnceValue(func() health {
		cancel()
		running.Wait()
		last := d.check(ctx)
		c.abandoning.Wait()
		return last
	})
}

// freshHealth returns the result of a new check, or that of the last if ctx ends first.
func (d *daemon) freshHealth(ctx context.Context) health {
	done := make(chan struct{})
	select {
	case d.checker.requests <- done:
		select {
		case <-done:
		case <-ctx.Done():
		}
	case <-ctx.Done():
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.health
}

// check looks at everything, mends what it can, and logs what has changed.
func (d *daemon) check(ctx context.Context) health {
	d.mu.Lock()
	before, vol := d.health, d.volume
	d.mu.Unlock()

	now := health{side: before.side}
	now.warnings = slices.Concat(d.mendSockets(ctx), certificateWarnings(d.checker.certificates, time.Now()), bufferWarnings())
	if vol != nil {
		store, side := vol.Look()
		d.judgeStore(&now, store)
		d.judgeSide(&now, side)
		if (d.sidePath == "" || now.side != nil) && vol.Stats().DrainTime >= slowFlush {
			now.warnings = append(now.warnings, fmt.Sprintf("a flush would take %v or more, and Linux drops the disk after 30s if nbd-client has "+
				"-connections above 1, or after its -timeout: leave both options out, or use a cache, a journal or a smaller buffer", slowFlush))
		}
	}
	lostSide := now.side != nil && before.side == nil
	d.mu.Lock()
	now.sideLost = lostSide || d.health.sideLost
	d.health = now
	d.mu.Unlock()

	d.logChanges(before, now)
	if lostSide {
		d.checker.abandoning.Go(func() { d.abandonSide(ctx, vol) })
	}
	return now
}

// bufferWarnings names the files of any disk that take memory while no daemon uses them.
func bufferWarnings() (warnings []string) {
	for _, u := range bufferfile.List(config.BufferDirs()) {
		advice := "no daemon uses it; serve that disk to save its writes"
		if u.SetAside {
			advice = "it was set aside; save its writes with `coalesced buffer replay`"
		}
		if !u.IsRecord() {
			warnings = append(warnings, fmt.Sprintf("the buffer %q of %q takes %s: %s, or lose them with `coalesced buffer discard`",
				u.Path, u.Backing, size.Approx(u.Bytes), advice))
		}
	}
	return warnings
}

func (d *daemon) judgeStore(h *health, store volume.Whereabouts) {
	var advice string
	switch {
	case store.Fate == volume.Intact:
		return
	case store.Fate >= volume.Vanished:
		advice = "what it held cannot be trusted; copy what is still readable from the served disk before you stop the daemon, then restore a backup"
	case d.config.ReadOnly:
		h.warnings = append(h.warnings, fmt.Sprintf("the backing store %q %s: clients still read the file that was opened, %s",
			config.DisplayName(d.config.Backing), store.What, store.Open))
		return
	case store.Fate == volume.Moved:
		h.warnings = append(h.warnings, movedWarning("backing", d.config.Backing, store))
		return
	case store.Fate == volume.Displaced:
		advice = "writes still go to the former file, but the next start would serve the new one; move the former back, or change the backing setting"
	case store.Fate == volume.Deleted:
		advice = "its data lasts only as long as this process; do not stop the daemon, but unmount the disk, run `coalesced drain`, " +
			"and save the data with `cp --sparse=always " + store.Open + " NEW-FILE`"
	}
	h.store = fmt.Errorf("the backing store %q %s: %s", config.DisplayName(d.config.Backing), store.What, advice)
	h.storeLost = store.Fate >= volume.Deleted
}

func (d *daemon) judgeSide(h *health, side volume.Whereabouts) {
	switch {
	case h.side != nil, side.Fate == volume.Intact:
	case side.Fate == volume.Moved:
		h.warnings = append(h.warnings, movedWarning(d.sideNoun, d.sidePath, side))
	default:
		h.side = fmt.Errorf("the %s %q %s: the buffer is drained, and flushes go to the backing store until the daemon is restarted",
			d.sideNoun, config.DisplayName(d.sidePath), side.What)
	}
}

func movedWarning(setting, path string, file volume.Whereabouts) string {
	return fmt.Sprintf("the %[1]s file %[2]q %[3]s: it is still in use, but move it back, or change the %[1]s setting, before the next start",
		setting, config.DisplayName(path), file.What)
}

// abandonSide tries until the store is whole by itself, or ctx ends.
func (d *daemon) abandonSide(ctx context.Context, vol *volume.Volume) {
	for logged := false; ctx.Err() == nil; logged = true {
		err := vol.AbandonSideFile(ctx)
		if err == nil {
			d.mu.Lock()
			d.health.sideLost = false
			d.mu.Unlock()
			d.log.Info("the backing store no longer needs the " + d.sideNoun)
			return
		}
		if !logged && ctx.Err() == nil && !errors.Is(err, os.ErrClosed) {
			d.log.Error("cannot do without the "+d.sideNoun+" yet", "error", err)
		}
		select {
		case <-ctx.Done():
		case <-time.After(checkInterval):
		}
	}
}

func (d *daemon) logChanges(before, now health) {
	switch {
	case now.store != nil && (before.store == nil || before.store.Error() != now.store.Error()):
		d.log.Error("the backing store was taken away", "error", now.store)
	case now.store == nil && before.store != nil:
		d.log.Info("the backing store is no longer displaced")
	}
	if now.side != nil && before.side == nil {
		d.log.Error("the "+d.sideNoun+" was taken away", "error", now.side)
	}
	for _, warning := range now.warnings {
		if !slices.Contains(before.warnings, warning) && time.Since(d.checker.warned[warning]) >= warningPause {
			d.checker.warned[warning] = time.Now()
			d.log.Warn("needs attention", "warning", warning)
		}
	}
}
