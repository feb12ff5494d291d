// Package writeback carries changes to the store and makes them durable there:
// blocks through a queue and its workers, trims and zeroes at once, and syncs on
// one goroutine.
//
//   - At most one write-back runs on a block, and none of its pages is freed
//     meanwhile: the fill read may be older than they are.
//   - A page is clean only after a sync that began after its write had returned,
//     with no failed sync in between, or after a durable write. When a sync fails,
//     all that it covered is sent again, the trims and zeroes first.
//   - A trim or zero never runs beside a write-back of a block that it touches.
//   - A failure drops nothing. The block rests, and is tried again.
//
// Methods expect the monitor's lock. Those that wait or do I/O let go of it.
package writeback

import (
	"log/slog"
	"time"

	"coalesced/coalesce/internal/ledger"
	"coalesced/coalesce/internal/pages"
	"coalesced/coalesce/internal/readcache"
	"coalesced/internal/address"
	"coalesced/internal/monitor"
	"coalesced/internal/plan"
	"coalesced/internal/store"
)

// Config says how blocks are written.
type Config struct {
	Layout      address.Layout
	Mode        plan.Mode
	Costs       plan.Costs
	Workers     int
	GroupBlocks int64 // the most blocks in one write-back
	Logger      *slog.Logger
}

// Queue is the blocks on their way to the store.
type Queue struct {
	config Config
	mu     *monitor.Monitor
	buffer *pages.Buffer
	ledger *ledger.Ledger
	store  *store.Store
	reader *readcache.Reader

	jobs    map[int64]*job
	lists   [states]jobList // the jobs in each state
	workers workerState
	syncs   syncState
	flushes flushState
	erasing erasureState
	retries retryState
	starved int // writers waiting for a free page
	counts  Counts
}

// Reason is why a block is written.
type Reason uint8

const (
	ForScheduler Reason = iota
	ForFlush
	ForAge
	ForDrain
	reasons
)

// Counts describe the write-backs.
type Counts struct {
	Writes        [reasons]int64
	Work          plan.Work
	FillReads     int64
	SyncErrors    int64
	FailingBlocks int
}

func (c Counts) AllWrites() int64 {
	return c.Writes[ForScheduler] + c.Writes[ForFlush] + c.Writes[ForAge] + c.Writes[ForDrain]
}

// Start starts the workers and the syncer.
func Start(config Config, mu *monitor.Monitor, buffer *pages.Buffer, l *ledger.Ledger, s *store.Store, reader *readcache.Reader) *Queue {
	q := &Queue{config: config, mu: mu, buffer: buffer, ledger: l, store: s, reader: reader, jobs: map[int64]*job{}}
	q.workers.ready, q.syncs.ready = mu.NewCond(), mu.NewCond()
	q.retries.timer = time.AfterFunc(0, q.retryDue) // finds nothing due
	for range config.Workers {
		mu.Go(q.runWorker)
	}
	mu.Go(q.runSyncer)
	return q
}

func (q *Queue) Counts() Counts { return q.counts }

// CountAsRecovery books the writes so far as a drain, at no client's cost.
func (q *Queue) CountAsRecovery() {
	q.workers.pace.from -= q.config.Costs.Of(q.counts.Work)
	q.counts.Writes, q.counts.Work = [reasons]int64{ForDrain: q.counts.AllWrites()}, plan.Work{}
}

// Evict sends off the block that the scheduler picks, if it holds any.
func (q *Queue) Evict() bool {
	b := q.buffer.Evict()
	if b != nil {
		q.reap(q.request(b, ForScheduler))
	}
	return b != nil
}

// request asks for all of b's changes so far to be written.
func (q *Queue) request(b *pages.Block, why Reason) *job {
	j := q.jobFor(b)
	if j.wanted <= b.Taken() {
		j.why = why
	}
	if j.wanted = b.Changed(); j.state == idle && b.Written() < j.wanted {
		q.setState(j, queued)
	}
	return j
}

// reap frees what j's block no longer needs, perhaps j and the block themselves.
func (q *Queue) reap(j *job) {
	if j.state == busy {
		return
	}
	free := q.buffer.Free()
	if q.buffer.Sweep(j.Block); q.buffer.Free() > free {
		q.retries.failingSince = time.Time{}
		if q.starved > 0 {
			q.mu.Broadcast()
		}
	}
	if j.state == idle && !j.unsynced && !j.syncing {
		delete(q.jobs, j.Index())
		q.buffer.Forget(j.Block)
	}
}
