package bound

import (
	"cmp"
	"math"
	"slices"
)

// checksPerBuffer is how often the capacity is checked while one buffer's worth
// of pages arrives. Checking less often only relaxes the problem.
const checksPerBuffer = 32

// An ending says what became of a colour's last pages.
type ending uint8

const (
	open    ending = iota // they may still be held
	written               // they had to be written
	trimmed               // they could leave for free
)

// A colour is a block from a write until it is next flushed or trimmed.
type colour struct {
	ending ending
	end    int32 // the first check after its ending
}

type page struct{ colour, place int32 }

// An arrival is a number of pages of one colour, written just before one check,
// that were last written just before an earlier one.
type arrival struct {
	colour, check int32
	previous      int32 // -1: never
	pages         int32
}

// A window is a stretch of the trace that starts with an empty buffer.
type window struct {
	k        int
	interval int // arrivals between two checks

	arrivals []arrival
	colours  []colour
	current  map[int64]int32 // each block's open colour
	last     map[page]int32  // the check that followed each page's last write
}

func newWindow(k int) window {
	return window{
		k:        k,
		interval: max(1, min(k, maxWindow)/checksPerBuffer),
		current:  map[int64]int32{},
		last:     map[page]int32{},
	}
}

func (w *window) reset() {
	w.arrivals, w.colours = w.arrivals[:0], w.colours[:0]
	w.current, w.last = emptied(w.current), emptied(w.last)
}

func (w *window) nextCheck() int32 { return int32(len(w.arrivals) / w.interval) }

// add records a written page and reports whether it begins a colour.
func (w *window) add(block int64, place int) (first bool) {
	c, known := w.current[block]
	if !known {
		c = int32(len(w.colours))
		w.current[block] = c
		w.colours = append(w.colours, colour{})
	}
	p, check := page{c, int32(place)}, w.nextCheck()
	previous, seen := w.last[p]
	if !seen {
		previous = -1
	}
	if previous != check {
		w.last[p] = check
		w.arrivals = append(w.arrivals, arrival{c, check, previous, 1})
	}
	return !known
}

func (w *window) end(first, last int64, how ending) {
	takeRange(w.current, first, last, func(c int32) { w.colours[c] = colour{how, w.nextCheck()} })
}

// bound returns the window's bound. Without a drain, the pages that are held at
// its end leave for free.
func (w *window) bound(drain bool) int64 {
	var owed int64
	for _, c := range w.colours {
		if c.ending == written || c.ending == open && drain {
			owed++
		}
	}
	if len(w.last) <= w.k {
		return owed
	}
	const roundingError = 1e-3
	return max(owed, int64(math.Ceil(w.relax(drain).maximize()-roundingError)))
}

// relax sorts the arrivals by colour and merges those that are alike.
func (w *window) relax(drain bool) *relaxation {
	next := make([]int32, len(w.colours)+1)
	for _, a := range w.arrivals {
		next[a.colour+1]++
	}
	for c := range w.colours {
		next[c+1] += next[c]
	}
	sorted := make([]arrival, len(w.arrivals))
	for _, a := range w.arrivals {
		sorted[next[a.colour]] = a
		next[a.colour]++
	}

	r := &relaxation{k: w.k, interval: w.interval, checks: int(w.nextCheck())}
	r.rent, r.change = make([]float64, r.checks+1), make([]int32, r.checks+1)
	start := int32(0)
	for i, c := range w.colours {
		h := history{arrivals: merge(sorted[start:next[i]]), free: c.ending == trimmed, end: c.end}
		start = next[i]
		if c.ending == open && !drain {
			h.free, h.end = true, w.nextCheck()
		}
		if !h.free && h.arrivals[0].check == h.arrivals[len(h.arrivals)-1].check {
			r.certain++
		} else {
			r.histories = append(r.histories, h)
		}
	}
	return r
}

// merge orders one colour's arrivals and joins equal ones, in place.
func merge(arrivals []arrival) []arrival {
	order := func(a, b arrival) int {
		return cmp.Or(cmp.Compare(a.check, b.check), cmp.Compare(a.previous, b.previous))
	}
	slices.SortFunc(arrivals, order)
	merged := arrivals[:1]
	for _, a := range arrivals[1:] {
		if last := &merged[len(merged)-1]; order(*last, a) == 0 {
			last.pages += a.pages
		} else {
			merged = append(merged, a)
		}
	}
	return merged
}
