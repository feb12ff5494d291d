// Package plan decides how a block is written back, once the scheduler has
// decided that it goes. It does no I/O and has no clock, so the daemon and the
// simulator share it.
//
// Every plan writes all changed sectors, and no sector whose contents are neither
// known nor read. A Cheapest plan costs no more than that of either other mode.
package plan

import "coalesced/internal/address"

// Mode says which plans may be chosen.
type Mode uint8

const (
	Whole    Mode = iota // the whole block, in one write
	Changed              // a write for each run of changed sectors
	Cheapest             // either, or runs with the gaps between them bridged
)

// ModeOf returns the mode that the options of these names ask for.
func ModeOf(cheapest, changedOnly bool) Mode {
	switch {
	case cheapest:
		return Cheapest
	case changedOnly:
		return Changed
	}
	return Whole
}

// Block is what is known of a block. Its masks start at the page in which Span does.
type Block struct {
	Span    address.Span
	Changed []uint8 // sectors that the store lacks
	Unknown []uint8 // sectors that only the store has
	// NoRead rules out a read. Whole then falls back on Changed if it needs one.
	NoRead bool
	// Recalled says that the read comes from memory, and costs nothing.
	Recalled bool
}

// Plan is at most one read, and then writes in address order.
type Plan struct {
	Read   address.Span
	Writes []address.Span
}

// priceOf is what carrying out p on b costs.
func (c Costs) priceOf(p Plan, b Block) int64 {
	var work Work
	if !b.Recalled {
		work = c.Read(p.Read)
	}
	for _, s := range p.Writes {
		work = work.Plus(c.Write(s))
	}
	return c.price(work)
}

// Planner makes plans. It keeps only scratch memory, and is not safe for
// concurrent use.
type Planner struct {
	Costs Costs

	runs    []address.Span
	unknown []address.Span // by run: the hull of what is unknown in the gap before it
	choices [3][]address.Span
}

// Plan returns the plan for b, which is valid until the next call.
func (p *Planner) Plan(mode Mode, b Block) Plan {
	p.runs = p.runs[:0]
	for run := range b.Span.Runs(b.Changed) {
		p.runs = append(p.runs, run)
	}
	best := Plan{Writes: p.runs}
	if mode == Changed || len(p.runs) == 0 {
		return best
	}
	p.choices[0] = append(p.choices[0][:0], b.Span)
	whole := Plan{Read: b.readFor(p.findUnknown(b)), Writes: p.choices[0]}
	consider := func(other Plan) {
		allowed := !b.NoRead || other.Read.Empty()
		if allowed && (mode == Whole || p.Costs.priceOf(other, b) < p.Costs.priceOf(best, b)) {
			best = other
		}
	}
	if mode == Cheapest && len(p.runs) > 1 {
		consider(p.bridge(&p.choices[1], address.Span{}))
		if read := p.bestRead(b); !read.Empty() {
			consider(p.bridge(&p.choices[2], read))
		}
	}
	consider(whole)
	return best
}

// readFor returns the read that gets s: whole pages, which suit direct I/O.
func (b Block) readFor(s address.Span) address.Span {
	return s.OutwardTo(address.PageSize).Clip(b.Span)
}

// findUnknown sets p.unknown, and returns the hull of all that is unknown.
func (p *Planner) findUnknown(b Block) (hull address.Span) {
	p.unknown = append(p.unknown[:0], make([]address.Span, len(p.runs)+1)...)
	next := 0
	for part := range b.Span.Runs(b.Unknown) {
		for next < len(p.runs) && p.runs[next].From < part.From {
			next++
		}
		p.unknown[next], hull = p.unknown[next].Join(part), hull.Join(part)
	}
	return hull
}

// saving is what one write from a to b saves over a write of each.
func (p *Planner) saving(a, b address.Span) int64 {
	c := &p.Costs
	return c.price(c.Write(a).Plus(c.Write(b))) - c.price(c.Write(a.Join(b)))
}

// bridge joins the runs over each gap that is known or read, where that pays.
func (p *Planner) bridge(writes *[]address.Span, read address.Span) Plan {
	*writes = append((*writes)[:0], p.runs[0])
	for i, run := range p.runs[1:] {
		last, unknown := &(*writes)[len(*writes)-1], p.unknown[i+1]
		if (unknown.Empty() || read.Covers(unknown)) && p.saving(*last, run) > 0 {
			last.To = run.To
		} else {
			*writes = append(*writes, run)
		}
	}
	return Plan{Read: read, Writes: *writes}
}

// bestRead returns the read whose gaps save the most beyond its own cost, or
// nothing if none pays. It is a search for the heaviest stretch of gaps.
func (p *Planner) bestRead(b Block) (best address.Span) {
	var read address.Span // the best that ends at the present gap
	var saved, bestGain int64
	gain := func(read address.Span, saved int64) int64 { return saved - p.Costs.priceOf(Plan{Read: read}, b) }
	for i := 1; i < len(p.runs); i++ {
		alone, saving := b.readFor(p.unknown[i]), p.saving(p.runs[i-1], p.runs[i])
		if alone.Empty() || saving <= 0 {
			continue
		}
		if read, saved = read.Join(alone), saved+saving; gain(alone, saving) > gain(read, saved) {
			read, saved = alone, saving
		}
		if gain(read, saved) > bestGain {
			best, bestGain = read, gain(read, saved)
		}
	}
	return best
}
