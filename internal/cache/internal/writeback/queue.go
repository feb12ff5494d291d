// Package writeback brings dirty pages and erasures to the store, in rounds.
//
// A round takes blocks and erasures, settles the log, sends the erasures, writes the
// blocks, syncs the store, and only then calls its pages clean.
//
//   - One round runs at a time, and nothing else changes the store.
//   - The store is sent only what a start would find, so a power cut never leaves it
//     newer than a clean copy.
//   - A page is written only after the zeroes that it lies over.
//   - What a round fails to write or sync just stays dirty.
//   - While a mark holds, a round takes only what is marked.
//
// Methods expect the monitor's lock, and may let go of it.
package writeback

import (
	"context"
	"errors"
	"io/fs"
	"sync"
	"time"

	"coalesced/internal/address"
	"coalesced/internal/cache/internal/format"
	"coalesced/internal/cache/internal/holdings"
	"coalesced/internal/monitor"
	"coalesced/internal/plan"
	"coalesced/internal/store"
)

const (
	// attempts is how many rounds in a row must save nothing before a waiter gives up.
	attempts = 3
	// slotsPerStep is the most slots that are looked at under one hold of the lock.
	slotsPerStep = 1 << 12
	// stagingBudget caps the workers' buffers together, though two are always allowed.
	stagingBudget = 16 << 20
	stallTime     = 10 * time.Second
)

// ErrStuck is what a wait returns if no goroutine could ever end it.
var ErrStuck = errors.New("the cache is full, and write-back is held")

// Reason is why a block is written.
type Reason uint8

const (
	ForScheduler Reason = iota
	ForMark
	ForIdle
	ForBypass
	reasons
)

// Config describes the store, and how to write to it.
type Config struct {
	Mode        plan.Mode
	Costs       plan.Costs
	Parallelism int
	IdleDrain   time.Duration
	QuickZeroes bool
	// Inline starts no goroutine: rounds run within the calls that need them.
	Inline bool
}

func (c Config) workers(blockSize int64) int {
	if c.Inline {
		return 1
	}
	return min(c.Parallelism, max(2, int(stagingBudget/blockSize)))
}

// groupBlocks returns the most neighbours that share requests.
func (c Config) groupBlocks(blockSize int64) int64 {
	if c.Mode == plan.Whole {
		return 1
	}
	return max(1, min(plan.MaxMerge, stagingBudget/int64(c.Parallelism))/blockSize)
}

// Memory returns the bytes that write-back takes.
func (c Config) Memory(blockSize int64) int64 {
	return int64(c.workers(blockSize))*c.groupBlocks(blockSize)*(blockSize+blockSize/32) + maxRoundPages*128
}

// Counts are since New.
type Counts struct {
	Writes    [reasons]int64
	FillReads int64
	// FillReadsSaved counts the blocks that needed none only because of clean copies.
	FillReadsSaved int64
	FailingBlocks  int64 // in the last round
	Work           plan.Work
	SyncErrors     int64
}

// Queue runs the rounds.
type Queue struct {
	*holdings.Holdings
	config  Config
	store   *store.Store
	workers []*worker
	wake    *sync.Cond

	started, running bool
	wanted           bool // a round should run, however small
	unsure           bool // the store may have changes from before the start that it has not synced
	syncing          bool
	adopted          format.Slot // the slots before it are known to the scheduler
	dissolved        format.Slot
	cursor           format.Slot // where the search for owed pages goes on
	lastWrite        time.Time
	answered         time.Time // when the running step began, or the store last took a write
	idle             bool
	roundJobs        int
	pressure         int // write-backs left to start with fewer workers

	rounds, failures int // the latter in a row
	fruitless        int // rounds that failed and saved nothing
	err              error
	counts           Counts
	pace             pace
}

// New returns a queue that does nothing until Start.
func New(h *holdings.Holdings, s *store.Store, config Config) *Queue {
	q := &Queue{Holdings: h, config: config, store: s, wake: h.Mu.NewCond(), unsure: true, lastWrite: time.Now()}
	if q.roundJobs = 4 * minRoundJobs; config.Inline {
		q.roundJobs = maxRoundJobs
	}
	if h.Table.Dirty == 0 {
		q.adopted = format.Slot(h.Table.Slots())
	}
	for range config.workers(h.Layout.BlockSize) {
		q.workers = append(q.workers, &worker{Queue: q, planner: plan.Planner{Costs: config.Costs}})
	}
	return q
}

func (q *Queue) Counts() Counts { return q.counts }

// Err returns the failure of the last round.
func (q *Queue) Err() error { return q.err }

// Sure reports whether the store has synced all that it had at the start. Until then a copy
// of what it returns could outlive the original.
func (q *Queue) Sure() bool { return !q.unsure }

// Start may be called again.
func (q *Queue) Start() {
	if q.started {
		return
	}
	q.started, q.running, q.answered = true, true, time.Now()
	q.err = q.SyncStore()
	q.running = false
	if q.config.Inline {
		q.Nudge()
		return
	}
	q.Mu.Go(func() {
		for !q.Mu.Closing() {
			if !q.step() {
				q.wake.Wait()
			} else if q.Mu.Yield(); q.failures > 0 {
				q.rest(monitor.BackOff(q.failures))
			}
		}
	})
}

func (q *Queue) rest(d time.Duration) {
	q.Mu.Unlocked(func() {
		select {
		case <-time.After(d):
		case <-q.Mu.Done():
		}
	})
}

// SyncStore waits for its turn: a store reports a failure to only one of two syncs.
func (q *Queue) SyncStore() error {
	for q.syncing {
		q.Mu.Wait()
	}
	q.syncing = true
	_, err := q.store.Sync()
	q.syncing, q.unsure = false, q.unsure && err != nil
	if q.Mu.Broadcast(); err != nil {
		q.counts.SyncErrors++
	}
	return err
}

// Changed is told of each write, trim and zero.
func (q *Queue) Changed() {
	if q.idle = false; q.config.IdleDrain > 0 {
		q.lastWrite = time.Now()
	}
	q.Nudge()
}

// Missed is told that a client's read has gone to the store.
func (q *Queue) Missed() { q.pressure = readPressureOps }

// Tick sends on its way whatever is too little for a round of its own.
func (q *Queue) Tick() {
	q.wanted = true
	q.idle = q.config.IdleDrain > 0 && time.Since(q.lastWrite) >= q.config.IdleDrain
	if q.Nudge(); q.Stall() > 0 {
		q.Mu.Broadcast()
	}
}

// Stall returns how long a round has got no further, if that is long, or else 0.
func (q *Queue) Stall() time.Duration {
	if since := time.Since(q.answered); q.running && since >= stallTime {
		return since
	}
	return 0
}

// Nudge has the work done that is worth doing.
func (q *Queue) Nudge() {
	if q.config.Inline {
		for q.step() && q.failures == 0 {
			continue
		}
	} else if q.next() != nil {
		q.wake.Signal()
	}
}

// next returns the bounded piece of work that comes next, or nil.
func (q *Queue) next() func(*Queue) {
	t := q.Table
	switch {
	case !q.started || q.running || q.Mu.Closing():
		return nil
	case q.Holding():
		if q.MarkedLeft() {
			return (*Queue).round
		}
		return nil
	case q.OldPages() > 0:
		return (*Queue).dissolve
	case q.Log.Err() != nil:
		return nil // only marks write back now
	case t.Due >= q.roundPages()/4 || q.ErasureLoad() >= 0.5 || q.wanted && (t.Due > 0 || q.unsure || len(q.Erasures()) > 0):
		return (*Queue).round
	case int64(q.adopted) < t.Slots():
		return (*Queue).adopt
	case q.idle && t.Held > 0:
		return (*Queue).round
	}
	return nil
}

func (q *Queue) step() bool {
	work := q.next()
	if work == nil {
		return false
	}
	q.running, q.answered = true, time.Now()
	work(q)
	q.running = false
	q.Mu.Broadcast()
	return true
}

func (q *Queue) adopt() {
	for end := format.Slot(min(int64(q.adopted)+slotsPerStep/4, q.Table.Slots())); q.adopted < end; q.adopted++ {
		q.Adopt(q.adopted)
	}
}

func (q *Queue) dissolve() {
	for range min(slotsPerStep, q.Table.Slots()) {
		q.Dissolve(q.dissolved)
		q.dissolved = (q.dissolved + 1) % format.Slot(q.Table.Slots())
	}
	_ = q.Log.Pace() // a failure has its own consequences
}

// Patience lets a waiter give up once the store keeps failing.
type Patience struct{ fruitless int }

// Patience begins a wait.
func (q *Queue) Patience() Patience { return Patience{q.fruitless} }

// Await waits for write-back to get on. If ctx can end, the caller has called WakeOn.
func (q *Queue) Await(ctx context.Context, p *Patience) error {
	if q.failures == 0 {
		*p = q.Patience()
	}
	q.wanted = true
	switch {
	case q.Mu.Closing():
		return fs.ErrClosed
	case q.fruitless-p.fruitless >= attempts:
		return q.err
	case !q.config.Inline || q.running:
		q.wake.Signal()
		return q.Mu.Await(ctx)
	case !q.step():
		return ErrStuck
	}
	return ctx.Err()
}

// AwaitRoom is Await for one who needs a slot, when none is free, retired or clean.
func (q *Queue) AwaitRoom(p *Patience) error {
	busy := q.running || q.Holding() || q.OldPages() > 0 || !q.started || int64(q.adopted) < q.Table.Slots()
	if !busy && q.Table.Due == 0 && len(q.Erasures()) == 0 && !q.Evict() && q.Table.Lost == q.Table.Slots() {
		return format.ErrLost
	}
	return q.Await(context.Background(), p)
}

// Write sends p, which is for s, to the store.
func (q *Queue) Write(p []byte, s address.Span, why Reason) error {
	if _, err := q.store.Write(p, s, false); err != nil {
		return err
	}
	q.answered = time.Now()
	q.counts.Writes[why]++
	q.counts.Work = q.counts.Work.Plus(q.config.Costs.Write(s))
	return nil
}

// Running reports whether a round may be changing the store.
func (q *Queue) Running() bool { return q.running }

const (
	maxErasures = 1024
	// maxSlowZeroes bounds what clients have been spared and the store must still write.
	maxSlowZeroes = 256 << 20
)

// ErasureLoad returns how full the room for erasures is. It is 1 at the limit.
func (q *Queue) ErasureLoad() float64 {
	var slow int64
	if !q.config.QuickZeroes {
		for _, e := range q.Erasures() {
			if e.Kind != holdings.Hint {
				slow += e.Len()
			}
		}
	}
	return max(float64(len(q.Erasures()))/float64(min(maxErasures, max(4, q.Table.Slots()/16))), float64(slow)/maxSlowZeroes)
}

// pace measures the store by the recent rounds.
type pace struct {
	busy  time.Duration
	pages int64
}

func (p *pace) add(busy time.Duration, pages int64) {
	const memory = 20 * time.Second
	if p.busy > memory {
		p.busy, p.pages = p.busy/2, p.pages/2
	}
	p.busy, p.pages = p.busy+busy, p.pages+pages
}

// TimeFor estimates how long so many dirty bytes take. It is 0 before the first round.
func (q *Queue) TimeFor(bytes int64) time.Duration {
	if q.pace.pages == 0 {
		return 0
	}
	return time.Duration(float64(q.pace.busy) * float64(bytes/address.PageSize) / float64(q.pace.pages))
}
