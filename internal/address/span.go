// Package address divides a disk into sectors, pages and blocks.
//
// An address is a byte offset plus Layout.Shift, so that pages and blocks start
// at multiples of their sizes. A mask has a bit for each sector of a page.
package address

import (
	"cmp"
	"iter"
	"slices"
)

const (
	// PageSize is the unit in which data is buffered and logged.
	PageSize = 4096
	// SectorSize is the unit that a power cut keeps or loses whole.
	SectorSize = 512
	// AllSectors is the mask of a whole page.
	AllSectors = 0xff
)

// Span is a range of addresses, without To.
type Span struct{ From, To int64 }

// Page returns the span of the page with this index.
func Page(index int64) Span { return Span{index * PageSize, (index + 1) * PageSize} }

func (s Span) Len() int64             { return s.To - s.From }
func (s Span) Empty() bool            { return s.To <= s.From }
func (s Span) Clip(other Span) Span   { return Span{max(s.From, other.From), min(s.To, other.To)} }
func (s Span) Overlaps(o Span) bool   { return !s.Clip(o).Empty() }
func (s Span) Covers(o Span) bool     { return s.From <= o.From && o.To <= s.To }
func (s Span) OutwardTo(n int64) Span { return Span{s.From / n * n, (s.To + n - 1) / n * n} }

// Join returns the smallest span around s and other.
func (s Span) Join(other Span) Span {
	switch {
	case s.Empty():
		return other
	case other.Empty():
		return s
	}
	return Span{min(s.From, other.From), max(s.To, other.To)}
}

// Merge sorts spans in place, and joins those that meet or overlap.
func Merge(spans []Span) []Span {
	slices.SortFunc(spans, func(a, b Span) int { return cmp.Compare(a.From, b.From) })
	merged := spans[:0]
	for _, s := range spans {
		if n := len(merged); n > 0 && s.From <= merged[n-1].To {
			merged[n-1] = merged[n-1].Join(s)
		} else if !s.Empty() {
			merged = append(merged, s)
		}
	}
	return merged
}

// Of returns the part of p, which starts at address base, that s covers.
func (s Span) Of(p []byte, base int64) []byte { return p[s.From-base : s.To-base] }

// Pieces cuts s at every multiple of n.
func (s Span) Pieces(n int64) iter.Seq[Span] {
	return func(yield func(Span) bool) {
		for from := s.From; from < s.To; {
			to := min(s.To, (from/n+1)*n)
			if !yield(Span{from, to}) {
				return
			}
			from = to
		}
	}
}

// Sectors returns the mask of the sectors that s, within one page, touches.
func (s Span) Sectors() uint8 {
	first, last := s.From%PageSize/SectorSize, (s.To-1)%PageSize/SectorSize
	return uint8(uint(2)<<last - uint(1)<<first)
}

// Runs yields the longest parts of s whose sectors are set in masks. masks[0]
// is for the page in which s starts.
func (s Span) Runs(masks []uint8) iter.Seq[Span] {
	return func(yield func(Span) bool) {
		base := s.From / PageSize * PageSize
		var run Span
		for at := base; at < s.To; {
			mask, step := masks[(at-base)/PageSize], int64(SectorSize)
			if mask == 0 || mask == AllSectors {
				step = PageSize
			}
			if piece := s.Clip(Span{at, at + step}); !piece.Empty() && mask>>(at%PageSize/SectorSize)&1 != 0 {
				if piece.From != run.To {
					if !run.Empty() && !yield(run) {
						return
					}
					run.From = piece.From
				}
				run.To = piece.To
			}
			at += step
		}
		if !run.Empty() {
			yield(run)
		}
	}
}

// Hull returns the smallest span around the runs of masks, and their number.
func (s Span) Hull(masks []uint8) (hull Span, runs int) {
	for run := range s.Runs(masks) {
		hull = hull.Join(run)
		runs++
	}
	return hull, runs
}
