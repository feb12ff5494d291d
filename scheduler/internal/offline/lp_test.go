package offline

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
	gonumlp "gonum.org/v1/gonum/optimize/convex/lp"
)

// randomItems has no overwrites, so the paper's model is the real buffer.
func randomItems(random *rand.Rand, n, blocks int) []Item {
	items := make([]Item, n)
	for i := range items {
		items[i] = Item{Block: random.Int64N(int64(blocks)), Page: i}
	}
	return items
}

// everyConstraint lists LP_k in full, straight from its definition.
func everyConstraint(items []Item, k int, visit func(t, excess int, c constraint)) {
	var choose func(t int, colours [][]int, chosen [][]int, weight int)
	choose = func(t int, colours [][]int, chosen [][]int, weight int) {
		if len(colours) > 0 {
			for s := range len(colours[0]) + 1 {
				choose(t, colours[1:], append(chosen, colours[0][s:]), weight+len(colours[0])-s)
			}
			return
		}
		if weight <= k {
			return
		}
		var c constraint
		for _, since := range chosen {
			for i, item := range since {
				c.items = append(c.items, item)
				c.weights = append(c.weights, float64(min(i+1, weight-k))/float64(weight-k))
			}
		}
		visit(t, weight-k, c)
	}
	for t := range items {
		_, itemsOf := colours(items[:t+1])
		choose(t, itemsOf, nil, 0)
	}
}

func TestOracleFindsTheMostViolatedConstraint(t *testing.T) {
	var violated, satisfied int
	for seed := range uint64(60) {
		random := rand.New(rand.NewPCG(seed, 0))
		items, k := randomItems(random, 14, 1+random.IntN(4)), 1+random.IntN(6)
		x := make([]float64, len(items))
		for i := range x {
			x[i] = max(0, random.Float64()-0.4)
		}
		least := map[[2]int]float64{}
		everyConstraint(items, k, func(at, excess int, c constraint) {
			if old, known := least[[2]int{at, excess}]; !known || c.dot(x) < old {
				least[[2]int{at, excess}] = c.dot(x)
			}
		})
		_, itemsOf := colours(items)
		o := newOracle(itemsOf, len(items), k)
		for key, want := range least {
			c, found := o.mostViolated(x, o.arrived(key[0]), key[1])
			if found != (want < 1) || found && math.Abs(c.dot(x)-want) > 1e-9 {
				t.Fatalf("seed %d, (t, excess) = %v: found %v, left side %g, want %g", seed, key, found, c.dot(x), want)
			}
			if found {
				violated++
			} else {
				satisfied++
			}
		}
	}
	if min(violated, satisfied) < 100 {
		t.Errorf("only %d violated and %d satisfied cases", violated, satisfied)
	}
}

// wholeLP has gonum solve the dual of LP_k with all its constraints written out.
func wholeLP(items []Item, k int) (float64, error) {
	var all []constraint
	everyConstraint(items, k, func(_, _ int, c constraint) { all = append(all, c) })
	_, itemsOf := colours(items)
	for _, same := range itemsOf {
		all = append(all, constraint{same[len(same)-1:], []float64{1}})
	}
	n := len(items)
	a, costs := mat.NewDense(n, len(all)+n, nil), make([]float64, len(all)+n)
	for j, c := range all {
		costs[j] = -1
		for i, item := range c.items {
			a.Set(item, j, c.weights[i])
		}
	}
	var limits []float64
	var slacks []int
	for i := range n {
		a.Set(i, len(all)+i, 1)
		limits, slacks = append(limits, 1+1e-7*math.Sqrt(float64(i))), append(slacks, len(all)+i)
	}
	value, _, err := gonumlp.Simplex(costs, a, limits, 1e-10, slacks)
	return -value, err
}

func TestCuttingPlanesMatchTheWholeLP(t *testing.T) {
	fractional := 0
	for seed := range uint64(40) {
		random := rand.New(rand.NewPCG(seed, 1))
		items, k := randomItems(random, 16, 2+random.IntN(2)), 2+random.IntN(4)
		x, err := solveLP(items, k, 1e-6, maxLPWork)
		if err != nil {
			t.Fatal(err)
		}
		everyConstraint(items, k, func(at, _ int, c constraint) {
			if c.dot(x) < 1-1e-6 {
				t.Fatalf("seed %d: a constraint at %d is violated: %g", seed, at, c.dot(x))
			}
		})
		want, err := wholeLP(items, k)
		if got := floats.Sum(x); err != nil || math.Abs(got-want) > 1e-4 {
			t.Fatalf("seed %d: the value is %g; gonum gives %g, %v", seed, got, want, err)
		}
		if math.Abs(want-math.Round(want)) > 0.01 {
			fractional++
		}
	}
	if fractional == 0 {
		t.Error("no input had a fractional optimum")
	}
}

// follow carries a plan out as it stands, and returns its cost with the drain.
func follow(t *testing.T, items []Item, k int, plan Plan) (operations int) {
	t.Helper()
	held, total := map[int64]int{}, 0
	for i, item := range items {
		held[item.Block]++
		total++
		for _, block := range plan[i] {
			total -= held[block]
			delete(held, block)
			operations++
		}
		if total > k {
			t.Fatalf("the plan holds %d items after item %d, with k = %d", total, i, k)
		}
	}
	return operations + len(held)
}

// followLazily is follow through a Buffer, which must always find a due block.
func followLazily(t *testing.T, items []Item, k int, plan Plan) (operations int) {
	t.Helper()
	b := NewBuffer(len(items), func(i int) int64 { return items[i].Block }, plan)
	held, due, total := map[int64]int{}, map[int64]bool{}, 0
	for i, item := range items {
		b.Add(item.Block, false)
		held[item.Block]++
		due[item.Block] = due[item.Block] || b.next[i] == never
		for _, block := range plan[i] {
			due[block] = held[block] > 0
		}
		if total++; total > k {
			block, _ := b.Evict()
			if !due[block] {
				t.Fatalf("block %d leaves after item %d, but is not due", block, i)
			}
			total -= held[block]
			delete(held, block)
			delete(due, block)
			operations++
		}
	}
	return operations + len(held)
}

func TestLPIsAtMostExactIsAtMostEveryRounding(t *testing.T) {
	for seed := range uint64(10) {
		random := rand.New(rand.NewPCG(seed, 2))
		items, k := randomItems(random, 50, 2+random.IntN(7)), 1+random.IntN(12)
		x, err := solveLP(items, k, 1e-6, maxLPWork)
		if err != nil {
			t.Fatal(err)
		}
		best, err := Exact(items, k)
		if err != nil {
			t.Fatal(err)
		}
		optimum := follow(t, items, k, best)
		if value := floats.Sum(x); value > float64(optimum)+1e-3 {
			t.Fatalf("seed %d: the LP's value is %g, the optimum %d", seed, value, optimum)
		}
		for j, plan := range round(items, k, x) {
			if eager, lazy := follow(t, items, k, plan), followLazily(t, items, k, plan); lazy > eager || lazy < optimum {
				t.Fatalf("seed %d, strategy %d: %d operations, %d deferred, optimum %d", seed, j, eager, lazy, optimum)
			}
		}
	}
}

// An optimal x is rarely below 1/γ, so this rounds a feasible one that is.
func TestRoundingOfAThinSolution(t *testing.T) {
	const k = 450
	items := randomItems(rand.New(rand.NewPCG(1, 3)), k+2, 1000)
	x := make([]float64, len(items))
	for i := range x {
		x[i] = 0.9 / 150 // k of these make more than 2, the largest excess
	}
	for _, plan := range round(items, k, x) {
		if eager, lazy := follow(t, items, k, plan), followLazily(t, items, k, plan); lazy > eager {
			t.Fatalf("%d operations, but %d deferred", eager, lazy)
		}
	}
}

// This input needs hundreds of pivots and constraints with a large excess.
func TestLPOfALongerInputIsFeasibleAndNearTheOptimum(t *testing.T) {
	const k = 16
	items := randomItems(rand.New(rand.NewPCG(1, 6)), 90, 10)
	near, err := solveLP(items, k, lpGap, maxLPWork/20)
	if err != nil {
		t.Fatal(err)
	}
	best, err := solveLP(items, k, 1e-5, maxLPWork)
	if err != nil {
		t.Fatal(err)
	}
	if ratio := floats.Sum(near) / floats.Sum(best); ratio < 1-1e-4 || ratio > 1+lpGap {
		t.Errorf("the value is %g of the optimum", ratio)
	}
	_, itemsOf := colours(items)
	if _, least := newOracle(itemsOf, len(items), k).separate(near, true); least < 1-1e-6 {
		t.Errorf("a constraint's left side is only %g of its right", least)
	}
}

func TestLPStopsAtItsBudget(t *testing.T) {
	items := randomItems(rand.New(rand.NewPCG(1, 4)), 200, 10)
	if _, err := solveLP(items, 20, lpGap, 1_000_000); !errors.Is(err, ErrTooLarge) {
		t.Fatalf("got %v, want ErrTooLarge", err)
	}
}

func BenchmarkPlans(b *testing.B) {
	for _, size := range [][3]int{{60, 8, 8}, {200, 20, 32}, {400, 20, 32}, {400, 10, 200}, {2000, 8, 8}} {
		items, k := randomItems(rand.New(rand.NewPCG(1, 5)), size[0], size[1]), size[2]
		run := func(name string, plan func() (Plan, error)) {
			b.Run(fmt.Sprintf("%s/items=%d/blocks=%d/k=%d", name, size[0], size[1], k), func(b *testing.B) {
				for b.Loop() {
					if _, err := plan(); err != nil {
						b.ReportMetric(1, "refused")
					}
				}
			})
		}
		run("exact", func() (Plan, error) { return Exact(items, k) })
		if len(items) <= LPLimit {
			run("lp", func() (Plan, error) { return Approximate(items, k, 1) })
		}
	}
}
