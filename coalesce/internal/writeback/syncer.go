package writeback

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"coalesced/backend"
	"coalesced/internal/address"
	"coalesced/internal/monitor"
	"coalesced/internal/plan"
)

const (
	// starvedSyncBlocks bounds how many write-backs a waiting writer sits through
	// before a sync frees their pages.
	starvedSyncBlocks = 64
	// maxQuietLosses is how often in a row the store may report ErrWritesLost
	// before that counts as a failure.
	maxQuietLosses = 5
)

// syncState tracks what the store has taken and not yet synced.
type syncState struct {
	monitor.Rounds
	ready        *sync.Cond
	written      []*job
	writtenPages int
	lent         bool // a durable write runs, and no sync may

	epoch  uint64 // counts the times that unsynced changes became void
	streak int    // syncs in a row that did not succeed
	err    error  // of the last that waiters had to hear of; see Counts.SyncErrors
}

// markWritten records that the store has taken what j's write-back took.
func (q *Queue) markWritten(j *job) {
	j.MarkWritten()
	q.syncs.writtenPages += int(j.staged)
	if !j.unsynced {
		j.unsynced = true
		q.syncs.written = append(q.syncs.written, j)
	}
}

// allSynced reports whether the store has synced all that it has taken.
func (q *Queue) allSynced() bool {
	return len(q.syncs.written) == 0 && !q.syncs.Running() && q.syncs.streak == 0 && len(q.store.Erasures()) == 0
}

// writeDurably needs allSynced. A store may answer such a write with a sync of its own, whose
// error reaches one caller only. So it runs in the syncer's place, and fails as a sync does.
func (q *Queue) writeDurably(p []byte, at address.Span) (durable bool, err error) {
	q.syncs.lent = true
	if durable, err = q.store.Write(p, at, true); err != nil {
		q.syncFailed(q.takeWritten(nil), backend.ErrWritesLost)
	}
	q.syncs.lent = false
	q.syncs.ready.Signal()
	return durable, err
}

// considerSync starts a sync when the pages that it would free are needed.
func (q *Queue) considerSync() {
	s := &q.syncs
	nothingMoving := q.lists[queued].Len()+q.lists[busy].Len() == 0
	halfTheReserve := 2*s.writtenPages >= plan.Reserve(q.buffer.Capacity())
	if len(s.written) > 0 && (halfTheReserve || q.starved > 0 && (nothingMoving || len(s.written) >= starvedSyncBlocks)) {
		q.startSync()
	}
}

func (q *Queue) startSync() {
	q.syncs.Ask()
	q.syncs.ready.Signal()
}

// syncStore waits for a sync that begins after now. It returns nil also if the
// store lost its unsynced changes quietly, so callers check what they need.
func (q *Queue) syncStore(ctx context.Context) error {
	faults := q.counts.SyncErrors
	q.startSync()
	return cmp.Or(q.syncs.Await(ctx, q.mu), q.faultSince(faults))
}

func (q *Queue) faultSince(faults int64) error {
	if q.counts.SyncErrors != faults {
		return q.syncs.err
	}
	return nil
}

// covered is a job, and the version that a sync covers.
type covered struct {
	job     *job
	version uint64
}

func (q *Queue) runSyncer() {
	s := &q.syncs
	var batch []covered
	for !q.mu.Stopped() {
		if !s.Due() || s.lent {
			s.ready.Wait()
			continue
		}
		err := q.redoErasures()
		s.Begin()
		batch = q.takeWritten(batch[:0])
		var erased uint64
		if err == nil {
			erased, err = q.store.Sync()
		}
		if err == nil {
			q.syncSucceeded(batch, erased)
		} else {
			q.syncFailed(q.takeWritten(batch), err)
		}
		s.End()
		q.considerSync()
		q.mu.Broadcast()
	}
}

func (q *Queue) takeWritten(batch []covered) []covered {
	s := &q.syncs
	for _, j := range s.written {
		j.unsynced, j.syncing = false, true
		batch = append(batch, covered{j, j.Written()})
	}
	s.written, s.writtenPages = s.written[:0], 0
	return batch
}

func (q *Queue) syncSucceeded(batch []covered, erased uint64) {
	// A sync of nothing, while what failed awaits its retry, proves nothing.
	if q.syncs.streak > 0 && (len(batch) > 0 || q.lists[resting].Len() == 0) {
		q.config.Logger.Info("the backing store syncs again")
		q.syncs.streak = 0
	}
	q.ledger.Erased(erased)
	for _, c := range batch {
		c.job.syncing = false
		q.buffer.MarkDurable(c.job.Block, c.version, q.ledger.Cleaned)
		q.reap(c.job)
	}
}

// syncFailed arranges for everything unsynced to be sent to the store again.
func (q *Queue) syncFailed(batch []covered, err error) {
	s := &q.syncs
	s.epoch++
	s.streak++
	var delay time.Duration
	if errors.Is(err, backend.ErrWritesLost) && s.streak <= maxQuietLosses {
		q.config.Logger.Warn("the backing store may have lost unsynced writes; writing them again")
	} else {
		q.counts.SyncErrors++
		s.err, delay = fmt.Errorf("sync the backing store: %w", err), monitor.BackOff(s.streak)
		q.retries.countFailure(s.err, true)
		if monitor.WorthLogging(s.streak) {
			q.config.Logger.Error("a sync of the backing store failed; all that it covered will be written again",
				"error", err, "attempts", s.streak)
		}
	}
	for _, c := range batch {
		j := c.job
		j.syncing, j.wanted = false, max(j.wanted, j.Written())
		j.careful = j.careful || delay > 0 // a store that caches reports a bad gap only now
		if j.MarkLost(); j.state == idle {
			q.rest(j, delay)
		}
	}
	if q.erasing.redo = len(q.store.Erasures()) > 0; q.erasing.redo {
		q.erasing.redoAt = time.Now().Add(delay)
		q.retryBy(q.erasing.redoAt)
	}
}
