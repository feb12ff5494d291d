package writeback

import (
	"cmp"
	"slices"

	"coalesced/internal/address"
	"coalesced/internal/aligned"
	"coalesced/internal/cache/internal/format"
	"coalesced/internal/cache/internal/index"
	"coalesced/internal/cache/internal/slots"
	"coalesced/internal/plan"
)

// worker holds what one write-back needs.
type worker struct {
	*Queue
	planner          plan.Planner
	base             int64   // the address at which staging starts
	staging          []byte  // allocated at its first use
	changed, unknown []uint8 // sectors, by page of one block
	pages            []slots.Page
	writes           []address.Span
}

// writeJob falls back on the changed ranges of each block, since a fault may lie in a gap
// or in a neighbour. A block that fails even so leaves the round.
func (w *worker) writeJob(j *job, why Reason) (failure error) {
	mode := w.config.Mode
	err := w.write(j.first, j.last, mode, why)
	if j.written = err == nil; j.written || mode != plan.Cheapest && j.first == j.last {
		return err
	}
	for block := j.first; block <= j.last; block++ {
		if err := w.write(block, block, plan.Changed, why); err != nil {
			w.Finish(block, false)
			failure = cmp.Or(failure, err)
		}
	}
	j.written = true
	return failure
}

func (w *worker) write(first, last int64, mode plan.Mode, why Reason) error {
	l := &w.Layout
	if w.staging == nil {
		disk := l.Whole().OutwardTo(address.PageSize).To
		pages := min(l.BlockSize, disk) / address.PageSize
		w.staging = aligned.Bytes(int(min(w.config.groupBlocks(l.BlockSize)*l.BlockSize, disk)))
		w.changed, w.unknown = make([]uint8, pages), make([]uint8, pages)
	}
	w.base, w.writes = first*l.BlockSize, w.writes[:0]
	for block := first; block <= last; block++ {
		w.writes = plan.AppendMerged(w.writes, w.prepare(block, mode))
	}
	for _, s := range w.writes {
		if err := w.Write(s.Of(w.staging, w.base), s, why); err != nil {
			return err
		}
	}
	return nil
}

// prepare plans a block's writes, and stages their data. Gaps are filled with what the
// store has, from clean copies or by one read. So a write of them changes nothing, even if
// a client has changed them in the cache, or a power cut tears it.
func (w *worker) prepare(block int64, mode plan.Mode) []address.Span {
	wish := w.planner.Plan(mode, w.survey(block, address.Span{}, nil))
	filled, writes := wish.Read, append(make([]address.Span, 0, len(wish.Writes)), wish.Writes...)
	if filled.Empty() && w.readsWithoutCopies(block, mode) {
		w.counts.FillReadsSaved++
	}
	if !filled.Empty() {
		w.counts.FillReads++
		w.counts.Work = w.counts.Work.Plus(w.config.Costs.Read(filled))
		if w.store.Read(filled.Of(w.staging, w.base), filled) != nil {
			filled = address.Span{} // writing the changed ranges may even mend the fault
		}
	}
	// The index may have changed during that read.
	described := w.survey(block, filled, writes)
	slices.SortFunc(w.pages, func(a, b slots.Page) int { return cmp.Compare(a.Page, b.Page) })
	w.Pool.Read(w.pages, w.staging, address.Span{From: w.base, To: w.base + int64(len(w.staging))})
	for _, p := range w.pages {
		if w.Checked(p); p.Err != nil {
			i := p.Page - described.Span.From/address.PageSize
			w.changed[i], w.unknown[i] = 0, address.AllSectors
		}
	}
	described.NoRead = true
	return w.planner.Plan(mode, described).Writes
}

// readsWithoutCopies follows the block's survey.
func (w *worker) readsWithoutCopies(block int64, mode plan.Mode) bool {
	return slices.ContainsFunc(w.pages, func(p slots.Page) bool { return p.Kind == format.Clean }) &&
		!w.planner.Plan(mode, w.survey(block, address.Span{}, []address.Span{})).Read.Empty()
}

// survey describes a block for the planner, given what is filled already. It lists the
// pages to be read in w.pages. Unless writes is nil, only the copies within those count.
func (w *worker) survey(block int64, filled address.Span, writes []address.Span) plan.Block {
	whole := w.Layout.BlockSpan(block)
	first := whole.From / address.PageSize
	for i := range w.unknown {
		if w.changed[i], w.unknown[i] = 0, address.AllSectors; filled.Overlaps(address.Page(first + int64(i))) {
			w.unknown[i] = 0
		}
	}
	w.pages = w.pages[:0]
	for s := range w.InBlock(block) {
		p, f := w.Pool.Page(s), w.Table.Flags(s)
		i := p.Page - first
		switch {
		case f&index.Shadow != 0 && !w.Holding():
			continue // the round may have sent newer zeroes
		case f&index.Taken != 0:
			w.changed[i] = p.Valid
		case !f.Clean() || w.Log.Err() != nil || w.unknown[i] == 0:
			continue
		case writes != nil:
			if !overlapsAny(writes, p.Span()) {
				continue
			}
			w.Policy.Used(s)
		}
		if w.unknown[i] &^= p.Valid; p.Valid != 0 {
			w.pages = append(w.pages, p)
		}
	}
	return plan.Block{Span: whole, Changed: w.changed, Unknown: w.unknown}
}

func overlapsAny(sorted []address.Span, s address.Span) bool {
	i, _ := slices.BinarySearchFunc(sorted, s.From+1, func(w address.Span, at int64) int { return cmp.Compare(w.To, at) })
	return i < len(sorted) && sorted[i].Overlaps(s)
}
