package cache

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"coalesced/backend"
	"coalesced/internal/address"
	"coalesced/internal/cache/internal/format"
	"coalesced/internal/monitor"
)

var (
	errAbandoned  = errors.New("the cache has been given up")
	errUnanswered = fmt.Errorf("the cache is not given up, since its device may answer again: %w", ErrLost)
)

// failureState follows a cache from the failure of its log until everything bypasses it. In
// between, changes wait, so that the store never has newer data than a cache that is still trusted.
type failureState struct {
	noticed            *sync.Cond
	undone             bool // changes were taken back, and no Sync has said so yet
	leaving, abandoned bool
	err                error // of the last attempt to leave
}

func (c *Cache) deviceFailed() {
	c.failure.undone = c.holdings.Undo()
	if err := c.holdings.Log.Err(); c.started && !errors.Is(err, errAbandoned) {
		c.options.Disk.Logger.Error("the cache device has stopped taking writes; clients wait while it is drained", "error", err)
	}
	if c.failure.noticed != nil {
		c.failure.noticed.Signal()
	}
}

// leaveOnFailure drains a failed cache even if no client needs that.
func (c *Cache) leaveOnFailure() {
	c.failure.noticed = c.mu.NewCond()
	for c.holdings.Log.Err() == nil && !c.mu.Closing() {
		c.failure.noticed.Wait()
	}
	for failures := 1; !c.mu.Closing() && c.leave(context.Background()) != nil; failures++ {
		c.mu.Unlocked(func() {
			select {
			case <-time.After(monitor.BackOff(failures)):
			case <-c.mu.Done():
			}
		})
	}
}

// change runs cached, or else direct once the device is given up. Either mends what is lost in s.
func (c *Cache) change(s address.Span, cached, direct func() error) error {
	if log := c.holdings.Log; log.Err() == nil {
		if err := cached(); log.Err() == nil {
			return err
		}
	}
	if err := c.awaitBypass(); err != nil {
		return err
	}
	syncErrors := c.queue.Counts().SyncErrors
	if err := direct(); err != nil || s.Empty() || len(c.holdings.LostIn(s)) == 0 {
		return err
	}
	// Until the store has synced, it could go back to what the lost page had overwritten.
	if err := c.syncBesideClients(); err != nil {
		return err
	}
	if c.queue.Counts().SyncErrors != syncErrors {
		return backend.ErrWritesLost
	}
	c.holdings.Bypassed(s)
	return nil
}

// syncBesideClients passes a failure on to the next Sync too, since the store reports it only once.
func (c *Cache) syncBesideClients() error {
	if err := c.queue.SyncStore(); err != nil {
		c.failure.undone = true
		return fmt.Errorf("sync the backing store: %w", err)
	}
	return nil
}

// awaitBypass leaves it to leaveOnFailure to try unreadable pages again.
func (c *Cache) awaitBypass() error {
	if errors.Is(c.failure.err, errUnanswered) {
		return c.failure.err
	}
	return c.leave(context.Background())
}

func (c *Cache) syncWithoutDevice() error {
	if err := c.awaitBypass(); err != nil {
		return err
	}
	err := c.queue.SyncStore()
	if err == nil && c.failure.undone {
		err = backend.ErrWritesLost
	}
	c.failure.undone = false
	return err
}

// Abandon is for a cache that will not be found again. It drains, and from then on everything
// bypasses the cache. The error wraps ErrLost if some pages cannot be read. The cache is then
// given up only if their checksums are wrong, and not while the device fails the reads.
func (c *Cache) Abandon(ctx context.Context) error {
	return c.longRequest(ctx, func(ctx context.Context) error {
		if log := c.holdings.Log; log.Err() == nil {
			// Most of it goes while clients need not wait.
			if err := c.drainReadable(ctx); err != nil && log.Err() == nil {
				return err
			}
			_ = log.Commit(c.holdings.Changed()) // what this misses, the next Sync reports
			log.Fail(errAbandoned)
		}
		if err := c.leave(ctx); err != nil || c.holdings.Drained() {
			return err
		}
		return ErrLost
	})
}

// leave follows the failure of the log. It returns nil once changes may bypass the cache.
func (c *Cache) leave(ctx context.Context) error {
	f := &c.failure
	for f.leaving {
		if err := c.mu.Await(ctx); err != nil {
			return err
		}
	}
	if f.abandoned {
		return nil
	}
	f.leaving = true
	defer func() {
		f.leaving = false
		c.mu.Broadcast()
	}()
	if f.err = c.drainReadable(ctx); f.err != nil {
		return f.err
	}
	lost := !c.holdings.Drained()
	if f.err = c.disown(lost); f.err != nil {
		return f.err
	}
	c.holdings.Forsake()
	if logger := c.options.Disk.Logger; lost {
		logger.Error("the cache is given up, and what could not be read from it is lost", "ranges", listRanges(c.lostRanges()))
	} else {
		logger.Warn("the backing store is whole and no longer needs the cache; flushes go to the store from now on")
		if c.keeper != nil {
			c.keeper.SyncWorkingOnly(false)
		}
	}
	f.abandoned = true
	return nil
}

// drainReadable returns nil if all that it leaves behind has a wrong checksum.
func (c *Cache) drainReadable(ctx context.Context) error {
	h := c.holdings
	before := h.Counts().Unanswered
	switch err := c.withMark(ctx, func() error { return nil }); {
	case !errors.Is(err, ErrLost):
		return err
	case h.Counts().Unanswered != before || h.Log.Err() != nil && h.Table.Due > 0:
		return errUnanswered
	}
	return nil
}

// disown sees to it that no start puts the cache's data over what bypasses it.
func (c *Cache) disown(lost bool) error {
	inHeader := c.saveHeader(func(h *format.Header) {
		h.Empty()
		if h.State = Stopped; lost {
			h.State = GivenUp
		}
	})
	elsewhere := errors.ErrUnsupported
	if note := c.options.OnAbandon; note != nil {
		c.mu.Unlocked(func() { elsewhere = note(lost) })
	}
	if inHeader != nil && elsewhere != nil {
		return fmt.Errorf("record that the cache is given up: %w", errors.Join(inHeader, elsewhere))
	}
	return nil
}
