package writeback

import (
	"io/fs"
	"time"

	"coalesced/internal/monitor"
)

// writerPatience is how long write-back may fail to free any page before writers
// get the error.
const writerPatience = time.Second

// retryState tracks the store's failures, and their retries.
type retryState struct {
	failures     uint64 // counts them all
	newFailures  uint64 // counts those that were not a block's retry
	last         error
	failingSince time.Time // the first failure since a page was last freed
	detours      int       // see logDetour
	loggedAt     time.Time
	loggedBlocks int // failures logged since loggedAt

	timer *time.Timer
	at    time.Time // when timer fires; zero if it is not set
}

func (r *retryState) countFailure(err error, isNew bool) {
	r.failures++
	if isNew {
		r.newFailures++
	}
	if r.last = err; r.failingSince.IsZero() {
		r.failingSince = time.Now()
	}
}

// Err returns the latest failure, for as long as one persists.
func (q *Queue) Err() error {
	if q.counts.FailingBlocks > 0 || q.syncs.streak > 0 {
		return q.retries.last
	}
	return nil
}

// fail lets j rest after a write-back of its own failed.
func (q *Queue) fail(j *job, err error) {
	r := &q.retries
	r.countFailure(err, j.err == nil)
	if j.err == nil {
		q.counts.FailingBlocks++
	}
	j.err, j.failedAt = err, r.failures
	j.failures++
	q.rest(j, monitor.BackOff(j.failures))

	const linesPerSecond = 10
	if time.Since(r.loggedAt) > time.Second {
		r.loggedAt, r.loggedBlocks = time.Now(), 0
	}
	if l := &q.config.Layout; monitor.WorthLogging(j.failures) && r.loggedBlocks < linesPerSecond {
		r.loggedBlocks++
		q.config.Logger.Error("a block could not be written; its data is kept and will be retried",
			"offset", l.BlockSpan(j.Index()).From-l.Shift, "error", err, "attempts", j.failures, "failing_blocks", q.counts.FailingBlocks)
	}
}

// logDetour logs a failure that has another way round it.
func (q *Queue) logDetour(what string, err error) {
	if q.retries.detours++; monitor.WorthLogging(q.retries.detours) {
		q.config.Logger.Warn(what, "error", err, "times", q.retries.detours)
	}
}

func (q *Queue) clearFailure(j *job) {
	if j.err == nil {
		return
	}
	j.err, j.failures = nil, 0
	if q.counts.FailingBlocks--; q.counts.FailingBlocks == 0 {
		q.config.Logger.Info("no block is failing any more")
	}
}

// rest queues j after a delay.
func (q *Queue) rest(j *job, delay time.Duration) {
	if delay == 0 {
		q.setState(j, queued)
		return
	}
	j.retryAt = time.Now().Add(delay)
	q.setState(j, resting)
	q.retryBy(j.retryAt)
}

func (q *Queue) retryBy(at time.Time) {
	if r := &q.retries; r.at.IsZero() || at.Before(r.at) {
		r.at = at
		r.timer.Reset(time.Until(at))
	}
}

// retryDue takes the lock.
func (q *Queue) retryDue() {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.mu.Stopped() {
		return
	}
	now := time.Now()
	q.retries.at = time.Time{}
	// Retries gather on a coarse step, so that many blocks cost few scans.
	later := func(at time.Time) bool {
		if at.After(now) {
			q.retryBy(now.Add(max(at.Sub(now), monitor.FirstBackOff)))
		}
		return at.After(now)
	}
	for j := range q.lists[resting].all {
		if !later(j.retryAt) {
			q.setState(j, queued)
		}
	}
	if q.erasing.redo && !later(q.erasing.redoAt) {
		q.startSync()
	}
}

// Starved reports whether a writer waits for a page.
func (q *Queue) Starved() bool { return q.starved > 0 }

// AwaitPage waits until the page with this index is buffered or one is free.
// It gives up only on a failure that it saw itself, so an error ends when its
// cause does.
func (q *Queue) AwaitPage(index int64) error {
	r := &q.retries
	failures, newFailures := r.failures, r.newFailures
	for retried := false; !q.mu.Closing(); {
		if q.buffer.Free() > 0 || q.buffer.Find(index) != nil {
			return nil
		}
		stuck := q.onlyFailingBlocksLeave()
		hopeless := r.newFailures != newFailures || stuck && q.buffer.Held() == 0 && r.failures != failures
		if hopeless && !r.failingSince.IsZero() && time.Since(r.failingSince) >= writerPatience {
			return r.last
		}
		// With the reserve taken up by failing blocks, the scheduler's share gives way.
		if stuck && q.Evict() {
			continue
		}
		if j := q.lists[resting].first(); stuck && !retried && j != nil {
			retried = true
			q.setState(j, queued)
		}
		q.starved++
		q.considerSync()
		q.mu.Wait()
		q.starved--
	}
	return fs.ErrClosed
}

// onlyFailingBlocksLeave reports whether no page is on its way out, other than
// those of blocks that have failed before.
func (q *Queue) onlyFailingBlocksLeave() bool {
	healthy := func(j *job) bool { return j.err == nil }
	if len(q.syncs.written) > 0 || q.syncs.Running() || q.lists[parked].Len() > 0 || q.lists[busy].find(healthy) != nil || q.lists[queued].find(healthy) != nil {
		return false
	}
	// Evicting more does not help with a store that cannot sync.
	return q.syncs.streak == 0 || q.counts.FailingBlocks > 0
}
