package access

import (
	"fmt"
	"math/bits"
	"slices"

	"coalesced/backend"
	"coalesced/internal/address"
	"coalesced/internal/cache/internal/holdings"
)

const (
	// maxCells is how finely one call tells dirty from clean: by the page for up to 8 GiB.
	maxCells = 1 << 21
	// maxRuns is the most runs of dirty pages in one answer.
	maxRuns = 1 << 15
)

// Extents describes s as backend.Mapper asks. What may yet change in the store counts as data.
func (a *Access) Extents(s address.Span) (extents []backend.Extent, err error) {
	// Data moves down meanwhile, so the pages come first, then the erasures, and then the store.
	dirty, s := a.dirtyRuns(s)
	var erased [holdings.Allocated + 1][]address.Span
	for _, e := range a.Erasures() {
		if e.Overlaps(s) && e.Ready {
			erased[e.Kind] = append(erased[e.Kind], e.Clip(s))
		} else if e.Overlaps(s) {
			dirty = append(dirty, e.Clip(s))
		}
	}
	a.Mu.Unlocked(func() {
		mapper, able := a.store.Backend().(backend.Mapper)
		known := address.Merge(slices.Concat(dirty, erased[holdings.Hint], erased[holdings.Hole], erased[holdings.Allocated]))
		if extents = []backend.Extent{{Length: s.Len()}}; able && !slices.Equal(known, []address.Span{s}) {
			extents, err = mapper.Extents(s.From-a.Layout.Shift, s.Len())
		}
		extents = overlay(extents, s.From, erased[holdings.Hint], backend.Extent{})
		extents = overlay(extents, s.From, erased[holdings.Hole], backend.Extent{Hole: true, Zero: true})
		extents = overlay(extents, s.From, erased[holdings.Allocated], backend.Extent{Zero: true})
		extents = overlay(extents, s.From, dirty, backend.Extent{})
	})
	if err != nil {
		return nil, fmt.Errorf("extents of the backing store: %w", err)
	}
	return extents, nil
}

// dirtyRuns returns spans around the dirty pages in a first part of s, and that part.
func (a *Access) dirtyRuns(s address.Span) (runs []address.Span, part address.Span) {
	if a.Table.Dirty == 0 {
		return nil, s
	}
	cell := int64(address.PageSize) << bits.Len64(uint64(s.Len()-1)/address.PageSize/maxCells)
	first := s.From / cell
	cells := make([]uint64, (s.To/cell-first)/64+1)
	a.DirtyIn(s, func(page int64) {
		i := page*address.PageSize/cell - first
		cells[i/64] |= 1 << (i % 64)
	})
	a.Mu.Unlocked(func() {
		for i, word := range cells {
			for ; word != 0; word &= word - 1 {
				from := (first + int64(i*64+bits.TrailingZeros64(word))) * cell
				switch n := len(runs); {
				case n > 0 && runs[n-1].To == from:
					runs[n-1].To = min(s.To, from+cell)
				case n == maxRuns:
					s.To = from
					return
				default:
					runs = append(runs, s.Clip(address.Span{From: from, To: from + cell}))
				}
			}
		}
	})
	return runs, s
}

// overlay returns extents, which start at an address, with spans described as like is.
func overlay(extents []backend.Extent, at int64, spans []address.Span, like backend.Extent) (result []backend.Extent) {
	spans = address.Merge(spans)
	for _, e := range extents {
		for end := at + e.Length; at < end; {
			for len(spans) > 0 && spans[0].To <= at {
				spans = spans[1:]
			}
			part, to := e, end
			if len(spans) > 0 && spans[0].From <= at {
				part, to = like, min(end, spans[0].To)
			} else if len(spans) > 0 {
				to = min(end, spans[0].From)
			}
			part.Length, at = to-at, to
			if n := len(result); n > 0 && result[n-1].Hole == part.Hole && result[n-1].Zero == part.Zero {
				result[n-1].Length += part.Length
			} else {
				result = append(result, part)
			}
		}
	}
	return result
}
