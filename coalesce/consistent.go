package coalesce

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"log/slog"
	"time"

	"coalesced/backend"
	"coalesced/coalesce/internal/writeback"
	"coalesced/internal/address"
)

// freePasses is the most drains that run beside the clients before a consistent state holds them.
const freePasses = 3

// states makes the consistent states of a store that keeps one. The Disk's lock guards it.
type states struct {
	keeper  backend.StateKeeper // nil for any other store
	making  bool
	running int // changes that were let in, and may have let go of the lock

	// The time of the oldest change that the last state lacks, and of the oldest since the
	// one that is being made began. Each is zero if there is none.
	unrecorded, recent time.Time

	made  int64
	pause time.Duration
}

func (s *states) noteChange() {
	if s.keeper != nil && s.recent.IsZero() {
		s.recent = time.Now()
		s.unrecorded = cmp.Or(s.unrecorded, s.recent)
	}
}

// noteIf returns changed.
func (s *states) noteIf(changed bool) bool {
	if changed {
		s.noteChange()
	}
	return changed
}

// change is locked for a write, a trim or a zero.
func (d *Disk) change(offset, length int64, do func(address.Span) error) error {
	return d.locked(offset, length, func(s address.Span) error {
		defer d.requests.end(d.requests.begin())
		for d.writer.Held {
			d.mu.Wait()
		}
		d.states.noteChange()
		d.states.running++
		err := do(s)
		d.states.noteChange()
		if d.states.running--; d.writer.Held {
			d.mu.Broadcast()
		}
		return err
	})
}

// beginStates follows any recovery. It needs the lock.
func (d *Disk) beginStates(ctx context.Context, keeper backend.StateKeeper, journaled bool) error {
	if d.states.keeper = keeper; keeper == nil {
		return nil
	}
	moment, current := keeper.LastConsistent()
	switch whole := d.queue.Durable(); {
	case whole && current:
	case whole && journaled:
		return d.record(ctx, time.Now())
	default:
		d.states.unrecorded = cmp.Or(moment, time.Unix(0, 0))
	}
	return nil
}

func (d *Disk) record(ctx context.Context, moment time.Time) (err error) {
	keeper := d.states.keeper
	if keeper == nil {
		return nil
	}
	if d.mu.Unlocked(func() { err = keeper.RecordConsistent(ctx, moment) }); err != nil {
		return fmt.Errorf("record a consistent state of the backing store: %w", err)
	}
	d.states.made++
	return nil
}

// drain needs the lock, and WakeOn if ctx can end.
func (d *Disk) drain(ctx context.Context) error {
	bring := d.makeState
	if d.states.keeper == nil {
		bring = d.bringDown
	}
	if err := bring(ctx); err != nil || d.log == nil {
		return err
	}
	// Until they are revoked, older records would replay over the drained data.
	return d.log.Commit(ctx)
}

func (d *Disk) bringDown(ctx context.Context) error { return d.queue.Drain(ctx, writeback.ForDrain) }

// makeState needs no hold without a journal: the store then has every flushed write at all times.
func (d *Disk) makeState(ctx context.Context) error {
	s := &d.states
	for s.making {
		if err := d.mu.Await(ctx); err != nil {
			return err
		}
	}
	s.making = true
	defer func() {
		s.making, d.writer.Held = false, false
		d.mu.Broadcast()
	}()
	if d.log != nil {
		if err := d.shrink(ctx); err != nil {
			return err
		}
		d.writer.Held = true
		defer func(began time.Time) { s.pause += time.Since(began) }(time.Now())
		for s.running > 0 {
			if err := d.mu.Await(ctx); err != nil {
				return err
			}
		}
	}
	moment := time.Now()
	s.recent = time.Time{}
	err := d.bringDown(ctx)
	if err == nil {
		err = d.record(ctx, moment)
	}
	if err == nil {
		s.unrecorded = s.recent
	}
	return err
}

// shrink drains beside the clients, for as long as that halves what is left.
func (d *Disk) shrink(ctx context.Context) error {
	for range freePasses {
		before := d.buffer.Dirty()
		if err := d.bringDown(ctx); err != nil || d.buffer.Dirty() == 0 || d.buffer.Dirty() > before/2 {
			return err
		}
	}
	return nil
}

// leaveJournal is called once the store has every flushed write, and will from then on.
func (d *Disk) leaveJournal() error {
	if d.states.keeper != nil {
		d.states.keeper.SyncWorkingOnly(false)
	}
	return d.record(context.Background(), time.Now())
}

// limitLag begins a consistent state before the last one lacks a change of that age.
func (d *Disk) limitLag(lag time.Duration, logger *slog.Logger) {
	const longestStep = 5 * time.Second
	step := min(lag/clockSteps, longestStep)
	var failed time.Time // each try writes the whole buffer, so it is not repeated at once
	d.mu.Every(step, func() {
		if s := &d.states; s.unrecorded.IsZero() || time.Since(s.unrecorded)+step <= lag || s.making || d.mu.Closing() ||
			time.Since(failed) < lag/clockSteps {
			return
		}
		err := d.drain(d.life)
		if err != nil && failed.IsZero() && !d.mu.Closing() {
			logger.Warn("no consistent state can be made; this is tried again", "error", err)
		}
		if failed = time.Now(); err == nil {
			failed = time.Time{}
		}
	})
}

// awaitStates lets a state that is being made end, so that Close has the store to itself.
func (d *Disk) awaitStates() {
	d.end(fs.ErrClosed)
	for d.states.making {
		d.mu.Wait()
	}
}
