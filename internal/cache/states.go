package cache

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"
)

// Drain returns nil once the store durably holds every change that had returned before the
// call, as a consistent state. Later changes do not prolong it.
func (c *Cache) Drain(ctx context.Context) error { return c.RecordConsistent(ctx, time.Now()) }

// SyncWorkingOnly implements backend.StateKeeper. It does nothing: no Sync of a cache records a state.
func (c *Cache) SyncWorkingOnly(bool) {}

// RecordConsistent implements backend.StateKeeper. It brings the store to the state that the cache
// is in at one instant, and has the store record that. Clients go on while there is room. The
// error wraps ErrLost if all was written but some ranges that cannot be read.
func (c *Cache) RecordConsistent(ctx context.Context, moment time.Time) error {
	return c.longRequest(ctx, func(ctx context.Context) error {
		recording := false
		record := func() (err error) {
			if recording = true; c.keeper != nil {
				c.mu.Unlocked(func() { err = c.keeper.RecordConsistent(ctx, moment) })
			}
			return err
		}
		if log := c.holdings.Log; log.Err() == nil {
			if err := c.withMark(ctx, record); recording || log.Err() == nil {
				return err
			}
		}
		if err := c.leave(ctx); err != nil {
			return err
		}
		if err := c.syncBesideClients(); err != nil {
			return err
		}
		if !c.holdings.Drained() {
			return ErrLost
		}
		return record()
	})
}

// LastConsistent implements backend.StateKeeper.
func (c *Cache) LastConsistent() (moment time.Time, current bool) {
	if c.keeper != nil {
		moment, current = c.keeper.LastConsistent()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return moment, current && c.holdings.Drained()
}

// longRequest is a request that ctx or Close can end, and whose ErrLost names the ranges.
func (c *Cache) longRequest(ctx context.Context, do func(context.Context) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(c.life, cancel)()
	defer c.mu.WakeOn(ctx)()
	return c.request(func() error {
		err := do(ctx)
		if errors.Is(err, ErrLost) {
			return fmt.Errorf("%w: %s", err, listRanges(c.lostRanges()))
		}
		return err
	})
}

// withMark marks what the store lacks, and calls then while the store has exactly that.
// Once the log has failed only leave may mark, or a round could run beside the bypass.
func (c *Cache) withMark(ctx context.Context, then func() error) error {
	h := c.holdings
	failed := h.Log.Err() != nil
	for c.marking || !c.started {
		if err := c.mu.Await(ctx); err != nil {
			return err
		}
	}
	if err := h.Log.Err(); err != nil && !failed {
		return err
	}
	c.marking = true
	defer func() {
		c.marking = false
		h.Unmark()
		c.mu.Broadcast()
		c.queue.Nudge()
	}()
	if err := c.awaitWriteBack(ctx, func() bool { return h.OldPages() == 0 }); err != nil {
		return err
	}
	h.Mark()
	if err := c.awaitWriteBack(ctx, func() bool { return !h.MarkedLeft() && !c.queue.Running() }); err != nil {
		return err
	}
	if !c.queue.Sure() {
		if err := c.queue.SyncStore(); err != nil {
			return fmt.Errorf("sync the backing store: %w", err)
		}
	}
	if h.Log.Err() == nil {
		_ = h.Log.Settle() // so that a start knows what is clean and what is lost; a failure has its own consequences
	}
	if err := h.MarkErr(); err != nil {
		return err
	}
	return then()
}

func (c *Cache) awaitWriteBack(ctx context.Context, done func() bool) error {
	for patience := c.queue.Patience(); !done(); {
		if err := c.queue.Await(ctx, &patience); err != nil {
			return err
		}
	}
	return nil
}

// LostRanges returns the dirty ranges that are known to be unreadable, in order.
func (c *Cache) LostRanges() []Range {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.lostRanges()
}

func (c *Cache) lostRanges() []Range {
	return rangesOf(c.holdings.LostIn(c.layout.Whole()), c.layout.Shift)
}

func listRanges(ranges []Range) string {
	const most = 16
	var parts []string
	for _, r := range ranges[:min(len(ranges), most)] {
		parts = append(parts, fmt.Sprintf("%d bytes at offset %d", r.Length, r.Offset))
	}
	switch {
	case len(ranges) == 0:
		return "it has been overwritten since, so try again"
	case len(ranges) > most:
		parts = append(parts, fmt.Sprintf("and %d more ranges", len(ranges)-most))
	}
	return strings.Join(parts, ", ")
}
