package scheduler_test

import (
	"errors"
	"fmt"
	"maps"
	"math/bits"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"coalesced/scheduler"
)

// pageSets is a real buffer for blocks of up to 64 pages.
type pageSets map[int64]uint64

func (p pageSets) pages() (n int) {
	for _, set := range p {
		n += bits.OnesCount64(set)
	}
	return n
}

// countOperations drives a scheduler, and counts the final drain too. between,
// if not nil, runs after each write.
func countOperations(t *testing.T, s scheduler.Scheduler, k int, writes []scheduler.Write, between func(pageSets)) int {
	t.Helper()
	held, operations := pageSets{}, 0
	evict := func() {
		block, ok := s.Evict()
		if !ok || held[block] == 0 {
			t.Fatalf("Evict() = %d, %v with %v held", block, ok, held)
		}
		delete(held, block)
		operations++
	}
	for _, w := range writes {
		w.Overwrite = held[w.Block]&(1<<w.Page) != 0
		held[w.Block] |= 1 << w.Page
		s.Add(w)
		for held.pages() > k || s.Ready() {
			evict()
		}
		if between != nil {
			between(held)
		}
	}
	for len(held) > 0 {
		evict()
	}
	if block, ok := s.Evict(); ok {
		t.Fatalf("Evict() = %d from an empty buffer", block)
	}
	return operations
}

func operationsOf(t *testing.T, name string, cfg scheduler.Config, writes []scheduler.Write) int {
	t.Helper()
	build := scheduler.New
	if scheduler.OfflineLimit(name) > 0 {
		build = func(name string, cfg scheduler.Config) (scheduler.Scheduler, error) {
			return scheduler.NewOffline(name, cfg, writes)
		}
	}
	s, err := build(name, cfg)
	if err != nil {
		t.Fatal(err)
	}
	return countOperations(t, s, cfg.Pages, writes, nil)
}

// skewedWrites favours low blocks. With pages = 0 no page is written twice.
func skewedWrites(random *rand.Rand, n, blocks, pages int) []scheduler.Write {
	writes, used := make([]scheduler.Write, n), map[int64]int{}
	for i := range writes {
		block := int64(random.IntN(blocks))
		if random.IntN(2) == 0 {
			block = int64(random.IntN(int(block) + 1))
		}
		writes[i] = scheduler.Write{Block: block, Page: used[block]}
		if used[block]++; pages > 0 {
			writes[i].Page = random.IntN(pages)
		}
	}
	return writes
}

func lowerBoundOf(t *testing.T, cfg scheduler.Config, writes []scheduler.Write) int {
	t.Helper()
	b, err := scheduler.NewLowerBound(cfg)
	if err != nil {
		t.Fatal(err)
	}
	for _, w := range writes {
		b.Add(w)
	}
	return int(b.Value())
}

// bruteForce tries every schedule, also those that write before they have to.
func bruteForce(held pageSets, k int, writes []scheduler.Write) int {
	if len(writes) == 0 {
		return len(held)
	}
	held = maps.Clone(held)
	held[writes[0].Block] |= 1 << writes[0].Page
	blocks := slices.Collect(maps.Keys(held))
	best := len(writes) + len(held)
	for chosen := range uint(1) << len(blocks) {
		left := pageSets{}
		for i, block := range blocks {
			if chosen&(1<<i) == 0 {
				left[block] = held[block]
			}
		}
		if left.pages() <= k {
			best = min(best, bits.OnesCount(chosen)+bruteForce(left, k, writes[1:]))
		}
	}
	return best
}

// lazyBruteForce tries every choice at every overflow, and so reaches longer inputs.
func lazyBruteForce(held pageSets, k int, writes []scheduler.Write) int {
	for i, w := range writes {
		if held[w.Block] |= 1 << w.Page; held.pages() > k {
			best := len(writes) + len(held)
			for block := range held {
				left := maps.Clone(held)
				delete(left, block)
				best = min(best, 1+lazyBruteForce(left, k, writes[i+1:]))
			}
			return best
		}
	}
	return len(held)
}

func TestExactMatchesBruteForce(t *testing.T) {
	for seed := range uint64(160) {
		random := rand.New(rand.NewPCG(seed, 1))
		search, n, blocks, k := bruteForce, random.IntN(9), 1+random.IntN(3), 1+random.IntN(3)
		if seed%2 == 0 {
			search, n, blocks, k = lazyBruteForce, 12+random.IntN(10), 2+random.IntN(4), 3+random.IntN(4)
		}
		writes := skewedWrites(random, n, blocks, random.IntN(5))
		got := operationsOf(t, "exact", scheduler.Config{Pages: k, BlockPages: 64}, writes)
		if want := search(pageSets{}, k, writes); got != want {
			t.Fatalf("seed %d: exact takes %d operations, brute force %d", seed, got, want)
		}
	}
}

func TestBoundIsAtMostExactIsAtMostEveryScheduler(t *testing.T) {
	totals := map[string]int{}
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 2))
		pages := int(seed%2) * (1 + random.IntN(8)) // every other input has overwrites
		writes := skewedWrites(random, random.IntN(61), 1+random.IntN(8), pages)
		cfg := scheduler.Config{Pages: 1 + random.IntN(10), BlockPages: 64, Seed: seed}
		if pages > 0 {
			cfg.BlockPages = pages
		}
		exact, bound := operationsOf(t, "exact", cfg, writes), lowerBoundOf(t, cfg, writes)
		if bound > exact {
			t.Fatalf("seed %d: the bound is %d, exact takes %d", seed, bound, exact)
		}
		totals["bound"] += bound
		for _, name := range append(scheduler.Names(), scheduler.OfflineNames()...) {
			got := operationsOf(t, name, cfg, writes)
			if got < exact {
				t.Fatalf("seed %d: %s takes %d operations, exact %d", seed, name, got, exact)
			}
			totals[name] += got
		}
	}
	t.Log(totals)
	if totals["bound"]*100 < totals["exact"]*94 { // the best prices reach 95%
		t.Errorf("the bound has become loose: %v", totals)
	}
	for _, name := range []string{"future", "offline-lp"} {
		if totals[name]*100 > totals["exact"]*110 {
			t.Errorf("%s is far from the optimum: %v", name, totals)
		}
	}
}

func TestOfflineRulesTakeSixtyItemsOfEightColours(t *testing.T) {
	cfg := scheduler.Config{Pages: 8, BlockPages: 64}
	for seed := range uint64(4) {
		random := rand.New(rand.NewPCG(seed, 3))
		writes := make([]scheduler.Write, 60)
		for i := range writes {
			if writes[i] = (scheduler.Write{Block: int64(i % 8), Page: i}); seed > 0 {
				writes[i].Block = random.Int64N(8)
			}
		}
		exact, rounded := operationsOf(t, "exact", cfg, writes), operationsOf(t, "offline-lp", cfg, writes)
		if rounded < exact || rounded > 2*exact {
			t.Errorf("seed %d: offline-lp takes %d operations, exact %d", seed, rounded, exact)
		}
	}
}

func TestFutureEvictsTheLargestWaste(t *testing.T) {
	// At the overflow, block 1 has 1 page for 3 steps, and block 2 has 2 for 2.
	writes := []scheduler.Write{{Block: 1}, {Block: 2}, {Block: 2, Page: 1}, {Block: 3}, {Block: 3}, {Block: 2}, {Block: 1}}
	s, err := scheduler.NewOffline("future", scheduler.Config{Pages: 3, BlockPages: 2}, writes)
	if err != nil {
		t.Fatal(err)
	}
	for _, w := range writes[:4] {
		s.Add(w)
	}
	for _, want := range []int64{2, 1, 3} {
		if got, _ := s.Evict(); got != want {
			t.Fatalf("Evict() = %d, want %d", got, want)
		}
	}
}

func TestOfflineRulesSurviveDrops(t *testing.T) {
	for seed := range uint64(15) {
		random := rand.New(rand.NewPCG(seed, 4))
		writes, cfg := skewedWrites(random, 40, 6, 6), scheduler.Config{Pages: 6, BlockPages: 6}
		for _, name := range scheduler.OfflineNames() {
			s, err := scheduler.NewOffline(name, cfg, writes)
			if err != nil {
				t.Fatal(err)
			}
			got := countOperations(t, s, cfg.Pages, writes, func(held pageSets) {
				block, gone := random.Int64N(24), random.Uint64()
				s.Drop(block, bits.OnesCount64(held[block]&gone))
				if held[block] &^= gone; held[block] == 0 {
					delete(held, block)
				}
			})
			if planned := operationsOf(t, name, cfg, writes); name == "exact" && got > planned {
				t.Fatalf("seed %d: drops raised exact from %d to %d operations", seed, planned, got)
			}
		}
	}
}

func TestNewOfflineRefuses(t *testing.T) {
	cfg := scheduler.Config{Pages: 8, BlockPages: 64}
	for _, name := range []string{"offline-lp", "exact"} {
		limit := scheduler.OfflineLimit(name)
		if _, err := scheduler.NewOffline(name, cfg, make([]scheduler.Write, limit)); err != nil {
			t.Errorf("%s at its limit: %v", name, err)
		}
		_, err := scheduler.NewOffline(name, cfg, make([]scheduler.Write, limit+1))
		if !errors.Is(err, scheduler.ErrTooLarge) || !strings.Contains(err.Error(), fmt.Sprint("limit is ", limit)) {
			t.Errorf("%s past its limit: %v", name, err)
		}
	}
	if _, err := scheduler.NewOffline("lru", cfg, nil); err == nil || scheduler.OfflineLimit("lru") != 0 {
		t.Error("lru passes for an offline rule")
	}
	for _, bad := range []scheduler.Config{{BlockPages: 1}, {Pages: 1}} {
		if _, err := scheduler.NewOffline("future", bad, nil); err == nil {
			t.Errorf("NewOffline accepts %+v", bad)
		}
		if _, err := scheduler.NewLowerBound(bad); err == nil {
			t.Errorf("NewLowerBound accepts %+v", bad)
		}
	}
}

func TestExactRefusesAHardInput(t *testing.T) {
	writes := skewedWrites(rand.New(rand.NewPCG(1, 5)), 1000, 100, 0)
	_, err := scheduler.NewOffline("exact", scheduler.Config{Pages: 100, BlockPages: 64}, writes)
	if !errors.Is(err, scheduler.ErrTooLarge) {
		t.Fatalf("got %v, want ErrTooLarge", err)
	}
}

func ExampleNewLowerBound() {
	bound, err := scheduler.NewLowerBound(scheduler.Config{Pages: 3, BlockPages: 64})
	if err != nil {
		panic(err)
	}
	for page := range 40 {
		bound.Add(scheduler.Write{Block: 7, Page: page})
	}
	fmt.Println(bound.Value())
	// Output: 10
}
