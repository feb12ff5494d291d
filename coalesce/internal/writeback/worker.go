package writeback

import (
	"sync"

	"coalesced/backend"
	"coalesced/internal/address"
	"coalesced/internal/aligned"
	"coalesced/internal/monitor"
	"coalesced/internal/plan"
)

const (
	// After a client's read has gone to the store, the next readPressureOps
	// write-backs run at most workersBesideReads at once, so that a device that
	// serves one request at a time keeps a short queue for the next read.
	readPressureOps    = 32
	workersBesideReads = 3
)

// workerState is what the workers share.
type workerState struct {
	ready    *sync.Cond
	writing  int    // write-backs under way
	misses   uint64 // the clients' reads of the store, as last seen
	pressure int    // write-backs left to start with fewer workers
	pace     pace
}

// worker holds what one write-back needs.
type worker struct {
	*Queue
	planner          plan.Planner
	group            []*job  // neighbours, in address order
	base             int64   // the address at which the first starts
	staging          []byte  // from base on
	changed, unknown []uint8 // sectors, by page of one block
	writes           []address.Span
}

func (q *Queue) runWorker() {
	s, l := &q.workers, &q.config.Layout
	disk := l.Whole().OutwardTo(address.PageSize).To
	pages := min(l.BlockSize, disk) / address.PageSize
	w := worker{
		Queue: q, planner: plan.Planner{Costs: q.config.Costs}, changed: make([]uint8, pages), unknown: make([]uint8, pages),
		staging: aligned.Bytes(int(min(q.config.GroupBlocks*l.BlockSize, disk))),
	}
	for !q.mu.Stopped() {
		if s.misses != q.reader.Misses() {
			s.misses, s.pressure = q.reader.Misses(), readPressureOps
		}
		switch j := q.lists[queued].first(); {
		case j == nil || s.pressure > 0 && s.writing >= workersBesideReads:
			s.ready.Wait()
		case q.mustPark(j.Index()):
			q.setState(j, parked)
		default:
			if s.pressure == 1 {
				s.ready.Broadcast()
			}
			s.pressure = max(0, s.pressure-1)
			w.gather(j)
			epoch := q.syncs.epoch
			q.countWriting(1)
			durable, err := w.write(j.why)
			q.countWriting(-1)
			w.finish(epoch, durable, err)
		}
	}
}

// gather makes j busy, with the neighbours that go with it. Those stay held, so
// the scheduler's choices do not depend on them.
func (w *worker) gather(j *job) {
	first, last := w.config.Costs.Group(j.Index(), w.config.Layout.BlockSize, w.config.GroupBlocks, w.describe)
	w.group, w.base, w.writes = w.group[:0], first*w.config.Layout.BlockSize, w.writes[:0]
	for index := first; index <= last; index++ {
		member := w.jobFor(w.buffer.Block(index))
		w.group = append(w.group, member)
		w.setState(member, busy)
	}
}

func (q *Queue) describe(index int64) plan.Neighbour {
	b, j := q.buffer.Block(index), q.jobs[index]
	if b == nil || j != nil && (j.careful || j.state > queued) || q.mustPark(index) {
		return plan.Neighbour{}
	}
	n := q.buffer.Describe(b)
	n.Owed = j != nil && j.state == queued
	return n
}

func (w *worker) write(why Reason) (durable bool, err error) {
	for _, j := range w.group {
		w.writes = plan.AppendMerged(w.writes, w.prepare(j))
	}
	// If a flush needs just this one request, that can spare it a sync.
	_, able := w.store.Backend().(backend.DurableWriter)
	alone := able && why == ForFlush && len(w.writes) == 1 && w.workers.writing == 1 && w.lists[queued].Len() == 0 && w.allSynced()
	for _, s := range w.writes {
		if p := s.Of(w.staging, w.base); alone {
			durable, err = w.writeDurably(p, s)
		} else {
			_, err = w.store.Write(p, s, false)
		}
		if err != nil {
			return false, err
		}
		w.counts.Writes[why]++
		w.counts.Work = w.counts.Work.Plus(w.config.Costs.Write(s))
	}
	return durable, nil
}

// prepare plans j's writes, and stages their data. The pages are copied after the
// fill read, so the writes also carry whatever arrives during that read.
func (w *worker) prepare(j *job) []address.Span {
	mode := w.config.Mode
	if j.careful && mode == plan.Cheapest {
		mode = plan.Changed // the fault may lie in a gap
	}
	filled, wasRead := w.fill(j, mode)
	block := w.survey(j, filled)
	block.NoRead = true
	writes := w.planner.Plan(mode, block).Writes
	if len(writes) > 0 {
		w.reader.Written(j.Index())
	}
	w.stage(j)
	if wasRead {
		whole := block.Span.Of(w.staging, w.base)
		if _, gaps := block.Span.Hull(block.Unknown); gaps > 0 {
			whole = nil
		}
		w.reader.Filled(j.Index(), whole)
	}
	return writes
}

// survey describes j for the planner. known is known apart from its pages.
func (w *worker) survey(j *job, known address.Span) plan.Block {
	whole := w.config.Layout.BlockSpan(j.Index())
	first := whole.From / address.PageSize
	for i := range w.unknown {
		if w.changed[i], w.unknown[i] = 0, address.AllSectors; known.Overlaps(address.Page(first + int64(i))) {
			w.unknown[i] = 0
		}
	}
	for p := range j.Pages {
		w.changed[p.Index()-first] = p.Unwritten()
		w.unknown[p.Index()-first] &^= p.Valid()
	}
	return plan.Block{Span: whole, Changed: w.changed, Unknown: w.unknown}
}

// fill stages the whole pages that j's plan needs beside the buffered sectors,
// with at most one read. If that fails it returns nothing, which leaves the
// changed ranges: writing those may even mend the sector at fault.
func (w *worker) fill(j *job, mode plan.Mode) (gaps address.Span, wasRead bool) {
	block := w.survey(j, address.Span{})
	block.Recalled = w.reader.Knows(j.Index())
	if gaps = w.planner.Plan(mode, block).Read; gaps.Empty() {
		return gaps, false
	}
	if block.Recalled {
		w.reader.Recall(gaps.Of(w.staging, w.base), gaps)
		return gaps, false
	}
	w.counts.FillReads++
	w.counts.Work = w.counts.Work.Plus(w.config.Costs.Read(gaps))
	if err := w.store.Read(gaps.Of(w.staging, w.base), gaps); err != nil {
		w.logDetour("part of a block could not be read; writing only its changed ranges", err)
		return address.Span{}, false
	}
	return gaps, true
}

// stage copies j's pages over the staging buffer.
func (w *worker) stage(j *job) {
	j.MarkTaken()
	j.staged = 0
	for p := range j.Pages {
		s := w.config.Layout.PageSpan(p.Index())
		w.buffer.CopyValid(s.Of(w.staging, w.base), s, p)
		if j.staged++; j.staged%monitor.PagesPerHold == 0 {
			w.mu.Yield()
		}
	}
}

// finish accounts for a write-back that began in this epoch.
func (w *worker) finish(epoch uint64, durable bool, err error) {
	if err != nil && len(w.group) > 1 {
		w.logDetour("neighbouring blocks could not be written together; writing each by itself", err)
	}
	for _, j := range w.group {
		if j.careful = err != nil; err == nil {
			w.clearFailure(j)
		}
		switch {
		case err != nil || epoch != w.syncs.epoch: // a sync that failed may have taken this write with it
			j.wanted = max(j.wanted, j.Taken())
		case durable:
			j.MarkWritten()
			w.buffer.MarkDurable(j.Block, j.Written(), w.ledger.Cleaned)
		default:
			w.markWritten(j)
		}
		switch {
		case err != nil && len(w.group) == 1:
			w.fail(j, err)
		case j.Written() < j.wanted:
			w.setState(j, queued)
		default:
			w.setState(j, idle)
		}
		w.reap(j)
	}
	w.considerSync()
	w.mu.Broadcast()
}
