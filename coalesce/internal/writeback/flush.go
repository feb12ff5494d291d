package writeback

import (
	"cmp"
	"context"
	"slices"
	"time"

	"coalesced/coalesce/internal/pages"
	"coalesced/internal/address"
	"coalesced/internal/monitor"
	"coalesced/internal/store"
)

const (
	// flushAttempts is how often in a row a block must fail before a flush does.
	flushAttempts = 3
	// unsharedFlushBlocks is the largest flush that keeps a list of blocks of its own.
	// Larger ones share, or their memory would grow with the number that wait.
	unsharedFlushBlocks = 16
	// urgentBlocks is the largest flush that goes ahead of the queued evictions.
	urgentBlocks = 4
	// LastDrainPatience is how long the last drain goes on without saving anything,
	// if giving up would lose data.
	LastDrainPatience = 10 * time.Second
)

type flushState struct {
	running, next *sharedFlush
	count         int64 // of those that had something to do
	advised       bool
}

// sharedFlush is one write-through for the flushes that came before it began.
type sharedFlush struct {
	span address.Span // covers all of theirs
	done bool
	err  error
}

// Durable reports whether the store durably holds every change.
func (q *Queue) Durable() bool { return q.buffer.Dirty() == 0 && len(q.store.Erasures()) == 0 }

// Flush makes the changes to s, and every trim and zero, durable in the store.
func (q *Queue) Flush(s address.Span) error {
	defer q.advise()
	ctx, state := context.Background(), &q.flushes
	if min(s.Len()/q.config.Layout.BlockSize, int64(q.buffer.Blocks())) <= unsharedFlushBlocks {
		return q.writeThrough(ctx, q.buffer.BlocksIn(s, nil), ForFlush)
	}
	if state.next == nil {
		state.next = new(sharedFlush)
	}
	f := state.next
	for f.span = f.span.Join(s); !f.done; {
		if state.running == nil {
			state.running, state.next = f, nil
			f.err = q.writeThrough(ctx, q.buffer.BlocksIn(f.span, nil), ForFlush)
			state.running, f.done = nil, true
			q.mu.Broadcast()
		} else if err := q.mu.Await(ctx); err != nil {
			return err
		}
	}
	return f.err
}

// advise says once that a journal would help, if many flushes have forced most
// of the operations. One big flush is no such case.
func (q *Queue) advise() {
	const enoughFlushes = 32
	f, forced, all := &q.flushes, q.counts.Writes[ForFlush], q.counts.AllWrites()
	_, cached := q.store.Backend().(store.Cache)
	if f.count++; !f.advised && !cached && f.count >= enoughFlushes && 2*forced > all {
		f.advised = true
		q.config.Logger.Warn("flushes force most of the block operations; a journal would help, since flushed data could then stay buffered",
			"forced_by_flushes", forced, "block_ops", all)
	}
}

// Drain makes every change so far durable in the store.
func (q *Queue) Drain(ctx context.Context, why Reason) error {
	return q.writeThrough(ctx, q.buffer.BlocksIn(q.config.Layout.Whole(), nil), why)
}

// LastDrain is Drain with more attempts. If the data is not safe elsewhere, it
// gives up only after LastDrainPatience without progress.
func (q *Queue) LastDrain(safeElsewhere bool) error {
	for failures, left, since := 0, q.buffer.Dirty(), time.Now(); ; {
		err := q.Drain(context.Background(), ForDrain)
		if q.buffer.Dirty() < left {
			failures, left, since = 0, q.buffer.Dirty(), time.Now()
		}
		if failures++; err == nil || failures >= flushAttempts && (safeElsewhere || time.Since(since) >= LastDrainPatience) {
			return err
		}
		q.mu.Unlocked(func() { time.Sleep(monitor.BackOff(failures)) })
	}
}

// SaveOld makes durable the changes from limit or before, on the buffer's clock.
// Failures are logged where they arise, and retried.
func (q *Queue) SaveOld(limit time.Duration) {
	old := q.buffer.BlocksIn(q.config.Layout.Whole(), func(b *pages.Block) bool { return b.WaitsSince(limit) })
	_ = q.writeThrough(context.Background(), old, ForAge)
	if len(q.syncs.written) > 0 {
		q.startSync() // what a write-back has taken needs no more than this
	}
}

// writeThrough makes the present version of each block, and every trim and zero
// so far, durable in the store. If some blocks fail, it still saves the others.
func (q *Queue) writeThrough(ctx context.Context, blocks []*pages.Block, why Reason) error {
	targets := make([]covered, len(blocks))
	for i, b := range blocks {
		q.buffer.LetGo(b)
		j := q.request(b, why)
		if targets[i] = (covered{j, b.Changed()}); j.state == resting {
			q.setState(j, queued)
		}
		q.reap(j)
	}
	for _, t := range slices.Backward(targets) {
		if len(targets) <= urgentBlocks && t.job.state == queued {
			q.lists[queued].MoveToFront(t.job.place)
		}
	}
	if q.erasing.redo {
		q.startSync() // parked blocks wait for it
	}

	// A job that is reaped has nothing left to write or sync, so it still tells the truth.
	start, failures, faults := q.buffer.Version(), q.retries.failures, q.counts.SyncErrors
	var failed error
	for len(targets) > 0 {
		for _, t := range targets {
			j := t.job
			for j.Written() < t.version && (j.failedAt <= failures || j.failures < flushAttempts) {
				if err := cmp.Or(q.mu.Await(ctx), q.faultSince(faults)); err != nil {
					return err
				}
			}
			if j.Written() < t.version {
				failed = cmp.Or(failed, j.err)
			}
		}
		targets = slices.DeleteFunc(targets, func(t covered) bool {
			return t.job.Durable() >= t.version || failed != nil && t.job.Written() < t.version
		})
		if len(targets) > 0 {
			if err := cmp.Or(q.syncStore(ctx), q.faultSince(faults)); err != nil {
				return err
			}
		}
	}
	return cmp.Or(failed, q.SyncErasures(ctx, start))
}
