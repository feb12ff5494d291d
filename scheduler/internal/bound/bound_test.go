package bound

import (
	"math"
	"math/bits"
	"math/rand/v2"
	"testing"
)

const testBlocks = 4

// A content is the set of held pages of each block.
type content [testBlocks]uint64

func (c content) pages() (n int) {
	for _, set := range c {
		n += bits.OnesCount64(set)
	}
	return n
}

// An optimum follows every schedule that writes only on overflow or by force,
// with the least cost for each content.
type optimum struct {
	k     int
	costs map[content]int
}

func (o *optimum) apply(change func(*content) (operations int)) {
	next := map[content]int{}
	reach := func(c content, cost int) {
		if old, known := next[c]; !known || cost < old {
			next[c] = cost
		}
	}
	for c, cost := range o.costs {
		if cost += change(&c); c.pages() <= o.k {
			reach(c, cost)
			continue
		}
		for block := range c {
			if left := c; c[block] != 0 {
				left[block] = 0
				reach(left, cost+1)
			}
		}
	}
	o.costs = next
}

func (o *optimum) flush(first, last int) {
	o.apply(func(c *content) (operations int) {
		for block := first; block <= last; block++ {
			if c[block] != 0 {
				c[block] = 0
				operations++
			}
		}
		return operations
	})
}

func TestBoundHoldsWithFlushesTrimsCutsAndSparseChecks(t *testing.T) {
	var bounds, optima int64
	for seed := range uint64(500) {
		random := rand.New(rand.NewPCG(seed, 0))
		k, pages, odds := 1+random.IntN(8), 1+random.IntN(8), 6+random.IntN(100)
		s, best := New(k), optimum{k, map[content]int{{}: 0}}
		if seed%3 == 1 {
			s.windowWrites = 1 + random.IntN(30)
		}
		if seed%4 == 1 {
			s.window.interval = 2 + random.IntN(4)
		}
		for range 70 {
			block := random.IntN(testBlocks)
			last := block + random.IntN(testBlocks-block)
			switch random.IntN(odds) {
			case 0:
				s.Flush()
				best.flush(0, testBlocks-1)
			case 1:
				s.FlushBlocks(int64(block), int64(last))
				best.flush(block, last)
			case 2:
				s.TrimBlocks(int64(block), int64(last))
				kept := random.Uint64() * random.Uint64N(2)
				best.apply(func(c *content) int {
					for b := block; b <= last; b++ {
						c[b] &= kept
					}
					return 0
				})
			default:
				page := random.IntN(pages)
				s.Add(int64(block), page)
				best.apply(func(c *content) int { c[block] |= 1 << page; return 0 })
			}
		}
		best.flush(0, testBlocks-1)
		got, want := s.Value(), int64(best.costs[content{}])
		if got > want || got != s.Value() {
			t.Fatalf("seed %d: the bound is %d, then %d; the optimum is %d", seed, got, s.Value(), want)
		}
		bounds, optima = bounds+got, optima+want
	}
	if 4*bounds < 3*optima {
		t.Errorf("the bounds add up to %d, the optima to %d", bounds, optima)
	}
}

// The prices are only as good as the shortest path is exact.
func TestCheapestMatchesEverySchedule(t *testing.T) {
	const writes = 10
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 1))
		w, drain := newWindow(1+random.IntN(4)), seed%2 == 0
		var places [writes]int
		prices := make([]float64, writes)
		for i := range places {
			places[i], prices[i] = random.IntN(5), max(0, random.Float64()-0.5)
			w.add(0, places[i])
		}
		want := math.Inf(1)
		for schedule := range uint(1) << writes {
			held, cost := uint(0), float64(bits.OnesCount(schedule))
			for i, place := range places {
				if held |= 1 << place; schedule&(1<<i) != 0 {
					held = 0
				}
				if cost += prices[i] * float64(bits.OnesCount(held)-w.k); bits.OnesCount(held) > w.k {
					cost = math.Inf(1)
				}
			}
			if held == 0 || !drain {
				want = min(want, cost)
			}
		}
		r := w.relax(drain)
		if got := r.value(prices); math.Abs(got-want) > 1e-9 {
			t.Fatalf("seed %d: got %g, want %g", seed, got, want)
		}
		operations, held := want, 0
		for i, price := range prices {
			held += int(r.change[i])
			operations -= price * float64(held-w.k)
		}
		if math.Abs(operations-math.Round(operations)) > 1e-9 {
			t.Fatalf("seed %d: the pages reported as held leave %g operations", seed, operations)
		}
	}
}

func TestKnownValues(t *testing.T) {
	cycle := func(s *Stream, writes, blocks int) *Stream {
		s.windowWrites = 1000
		for i := range writes {
			s.Add(int64(i%blocks), 0)
		}
		return s
	}
	if got := cycle(New(100), 5000, 100).Value(); got != 100 {
		t.Errorf("100 pages that fit: got %d", got)
	}
	s := cycle(New(100), 5000, 5000)
	if got := s.Value(); got != 5000 {
		t.Errorf("5000 lone pages, over several windows: got %d", got)
	}
	if len(s.window.arrivals) > 1000 || len(s.window.last) > 1000 {
		t.Errorf("the window has grown to %d arrivals", len(s.window.arrivals))
	}

	s = cycle(New(100), 50, 50)
	s.FlushBlocks(0, 9)
	s.FlushBlocks(20, 19)
	s.TrimBlocks(5, math.MaxInt64)
	if got := s.Value(); got != 10 {
		t.Errorf("10 blocks flushed and the rest trimmed: got %d", got)
	}
	if got := cycle(New(math.MaxInt), 10, 3).Value(); got != 3 {
		t.Errorf("3 blocks in an endless buffer: got %d", got)
	}
}
