package writeback

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync"
	"time"

	"coalesced/backend"
	"coalesced/internal/address"
	"coalesced/internal/aligned"
	"coalesced/internal/cache/internal/holdings"
	"coalesced/internal/monitor"
	"coalesced/internal/plan"
	"coalesced/internal/store"
)

const (
	maxRoundPages = 1 << 14
	// Slots are freed only as a round ends, so a round has as many jobs as the store writes in
	// roundTime, within these limits.
	roundTime                  = 500 * time.Millisecond
	minRoundJobs, maxRoundJobs = 16, 1 << 10
	// A round ends early after so many failures in a row.
	maxStreak = 8
	// After a client's read has gone to the store, the next readPressureOps write-backs
	// run at most workersBesideReads at once, or one if they can wait.
	readPressureOps, workersBesideReads = 32, 3
	// maxErasurePiece is the most of one request, so that a stop gets its turn.
	maxErasurePiece = 1 << 30
)

// job is neighbouring blocks that are written together.
type job struct {
	first, last int64
	written     bool
}

type round struct {
	*Queue
	why      Reason
	jobs     []job
	taken    map[int64]bool // blocks
	pages    int64
	erasures []*holdings.Erasure
	unsent   []address.Span // zeroes that failed

	begun, writing, streak int
	failing                int64
	err                    error
}

// roundPages returns the size of a round. It fits well within what the scheduler leaves free.
func (q *Queue) roundPages() int64 { return min(max(4, q.Table.Slots()/16), maxRoundPages) }

func (q *Queue) round() {
	r := &round{Queue: q, taken: map[int64]bool{}}
	q.wanted = false
	r.takeBlocks()
	for _, e := range q.Erasures() {
		if q.Sendable(e) {
			r.erasures = append(r.erasures, e)
		}
	}
	if len(r.jobs) == 0 && len(r.erasures) == 0 && !q.unsure {
		if !q.config.Inline && len(q.Erasures()) > 0 {
			q.rest(time.Millisecond) // an erasure is being made ready
		}
		return
	}
	began, abandoned := time.Now(), q.Log.Err() != nil
	// After the log has failed, all that is left is durable.
	if err := q.Log.Settle(); err != nil && !abandoned {
		r.finish(false)
		return
	}
	r.sendErasures()
	writing := time.Now()
	r.writeBlocks()
	syncing := time.Now()
	var err error
	if q.Mu.Closing() {
		err = fs.ErrClosed
	} else if err = q.SyncStore(); err != nil {
		err = fmt.Errorf("sync the backing store: %w", err)
	}
	if err == nil && r.err == nil && !q.config.Inline {
		q.resize(len(r.jobs), syncing.Sub(writing), time.Since(syncing))
	}
	pages, saved := r.finish(err == nil)
	q.counts.FailingBlocks = r.failing
	q.pace.add(time.Since(began), pages)
	q.account(cmp.Or(r.err, err), saved)
}

// resize allows more than roundTime where the syncs would otherwise take much of the time.
func (q *Queue) resize(jobs int, writing, syncing time.Duration) {
	fitting := float64(jobs) * float64(max(roundTime, 4*syncing)) / float64(writing+1)
	if writing > roundTime || fitting > float64(q.roundJobs) {
		q.roundJobs = max(int(min(fitting, float64(2*q.roundJobs), maxRoundJobs)), minRoundJobs, 2*len(q.workers))
	}
}

func (q *Queue) account(err error, saved bool) {
	q.rounds++
	if q.Mu.Closing() {
		return
	}
	if err == nil && q.err != nil {
		q.Logger.Info("the backing store takes the cache's data again")
	}
	if q.err = err; err == nil || saved {
		q.failures = 0
	}
	if err != nil && !saved {
		q.failures, q.fruitless = q.failures+1, q.fruitless+1
		if monitor.WorthLogging(q.failures) {
			q.Logger.Error("write-back from the cache failed; the data stays there, and it will be tried again", "failures", q.failures, "error", err)
		}
	}
}

func (r *round) full() bool {
	return r.Mu.Closing() || len(r.jobs) >= r.roundJobs || r.pages >= r.roundPages() && len(r.jobs) >= 2*len(r.workers)
}

// takeBlocks ends if a mark comes or goes meanwhile, since that changes what is owed.
func (r *round) takeBlocks() {
	holding := r.Holding()
	goOn := func() bool { return !r.full() && r.Holding() == holding }
	owed := func() bool { return holding && r.OldPages() > r.pages || !holding && r.Table.Due > 0 }
	if holding {
		r.why = ForMark
	}
	for !holding && goOn() {
		if block, ok := r.NextDue(); ok {
			r.take(block)
			continue
		}
		if !r.idle || r.Table.Due > 0 || !r.Evict() {
			break
		}
		r.why = ForIdle
	}
	for looked := int64(1); looked <= r.Table.Slots() && goOn() && owed(); looked++ {
		s := r.cursor
		if r.cursor++; int64(r.cursor) == r.Table.Slots() {
			r.cursor = 0
		}
		if r.Owed(r.Table.Flags(s)) {
			r.take(r.Table.Page(s) / r.Layout.BlockPages)
		} else if looked%slotsPerStep == 0 {
			r.Mu.Yield()
		}
	}
	slices.SortFunc(r.jobs, func(a, b job) int { return cmp.Compare(a.first, b.first) })
}

// take adds a block that is owed, with the neighbours that go with it.
func (r *round) take(block int64) {
	defer r.Mu.Yield()
	own := r.describe(block)
	if !own.Owed {
		return
	}
	j := job{first: block, last: block}
	if own.Head || own.Tail {
		j.first, j.last = r.config.Costs.Group(block, r.Layout.BlockSize, r.config.groupBlocks(r.Layout.BlockSize), r.describe)
	}
	for block := j.first; block <= j.last; block++ {
		r.taken[block] = true
		r.pages += int64(r.Take(block))
	}
	r.jobs = append(r.jobs, j)
}

func (r *round) describe(block int64) (n plan.Neighbour) {
	if r.taken[block] {
		return n
	}
	var pages int64
	for s := range r.InBlock(block) {
		if f := r.Table.Flags(s); r.Takeable(f) {
			e := r.Table.Entry(s)
			pages++
			n.Owed = n.Owed || r.Owed(f)
			n.Head = n.Head || e.Page == block*r.Layout.BlockPages && e.Valid&1 != 0
			n.Tail = n.Tail || e.Page == (block+1)*r.Layout.BlockPages-1 && e.Valid>>7 != 0
		}
	}
	n.Full = pages == r.Layout.BlockPages
	return n
}

func (r *round) sendErasures() {
	slices.SortStableFunc(r.erasures, func(a, b *holdings.Erasure) int { return cmp.Compare(a.Kind, b.Kind) })
	r.erasures = slices.DeleteFunc(r.erasures, func(e *holdings.Erasure) bool {
		err := r.err
		if err == nil {
			err = r.Send(e.Span, e.Kind)
		}
		if err == nil || e.Kind == holdings.Hint {
			return false
		}
		r.err, r.unsent = err, append(r.unsent, e.Span)
		return true
	})
}

// Send erases s in the store, by writing zeroes if there is no other way.
func (q *Queue) Send(s address.Span, kind holdings.Kind) error {
	e := store.Erasure{Trim: kind == holdings.Hint}
	if kind == holdings.Allocated {
		e.Flags = backend.ZeroNoHole
	}
	size, write := int64(maxErasurePiece), false
	for !s.Empty() {
		if q.Mu.Closing() {
			return fs.ErrClosed
		}
		// Cuts lie on round offsets, so that none spoils one of the store's own units.
		e.Span = address.Span{From: s.From, To: min(s.To, aligned.Down(s.From-q.Layout.Shift, size)+size+q.Layout.Shift)}
		var err error
		if write {
			_, err = q.store.Write(aligned.Zeroes()[:e.Len()], e.Span, false)
			q.counts.Work = q.counts.Work.Plus(q.config.Costs.Write(e.Span))
		} else if err = q.store.Erase(e); errors.Is(err, errors.ErrUnsupported) {
			if e.Trim {
				return nil
			}
			size, write = int64(len(aligned.Zeroes())), true
			continue
		}
		if err != nil {
			return err
		}
		s.From, q.answered = e.To, time.Now()
	}
	return nil
}

func (r *round) writeBlocks() {
	if len(r.jobs) == 0 {
		return
	}
	// After a failure another block comes first, or bad ones could end every round.
	if r.Queue.err != nil {
		first := r.rounds * (maxStreak + 1) % len(r.jobs)
		r.jobs = slices.Concat(r.jobs[first:], r.jobs[:first])
	}
	var others sync.WaitGroup
	for _, w := range r.workers[1:min(len(r.workers), len(r.jobs))] {
		others.Go(func() {
			r.Mu.Lock()
			defer r.Mu.Unlock()
			r.work(w)
		})
	}
	r.work(r.workers[0])
	r.Mu.Unlocked(others.Wait)
}

func (r *round) work(w *worker) {
	beside := workersBesideReads
	if r.why == ForIdle {
		beside = 1
	}
	for r.begun < len(r.jobs) && r.streak < maxStreak && !r.Mu.Closing() {
		if r.pressure > 0 && r.writing >= beside {
			r.Mu.Wait()
			continue
		}
		j := &r.jobs[r.begun]
		r.begun, r.pressure = r.begun+1, max(0, r.pressure-1)
		if slices.ContainsFunc(r.unsent, r.span(j.first, j.last).Overlaps) {
			continue
		}
		r.writing++
		err := w.writeJob(j, r.why)
		r.writing--
		if r.streak++; err == nil {
			r.streak = 0
		} else {
			r.failing++
		}
		r.err = cmp.Or(r.err, err)
		r.Mu.Broadcast()
	}
}

func (q *Queue) span(first, last int64) address.Span {
	return q.Layout.BlockSpan(first).Join(q.Layout.BlockSpan(last))
}

// finish reports how many pages the store has synced, and whether it has synced anything.
func (r *round) finish(synced bool) (pages int64, saved bool) {
	if synced {
		for _, e := range r.erasures {
			r.Erased(e)
		}
	}
	for _, j := range r.jobs {
		for block := j.first; block <= j.last; block++ {
			if n := r.Finish(block, synced && j.written); synced && j.written {
				pages += int64(n)
			}
		}
		r.Mu.Yield()
		_ = r.Log.Pace() // a failure has its own consequences
	}
	return pages, synced && (pages > 0 || len(r.erasures) > 0)
}
