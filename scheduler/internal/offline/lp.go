package offline

import (
	"fmt"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/floats"

	"coalesced/scheduler/internal/reference"
)

const (
	// LPLimit is the most items for Approximate.
	LPLimit = 400

	// lpGap is how far from the optimum the LP's solution may be. The rounding
	// loses far more.
	lpGap = 0.01

	// maxLPWork bounds the time for the LP. It counts multiplications.
	maxLPWork = 8_000_000_000

	// strategies is the size of the population that the rounding samples from.
	strategies = 64
)

// Approximate returns the plan of the paper's offline algorithm, which rounds a
// solution of LP_k. As in the paper, every item takes a slot. It takes at
// most LPLimit items.
func Approximate(items []Item, k int, seed uint64) (Plan, error) {
	if len(items) <= k {
		return nil, nil
	}
	x, err := solveLP(items, k, lpGap, maxLPWork)
	if err != nil {
		return nil, err
	}
	return round(items, k, x)[rand.New(rand.NewPCG(seed, 0)).IntN(strategies)], nil
}

// solveLP returns a feasible solution of LP_k, with one variable for each item,
// whose value is within a factor of 1+gap of the optimum. Each colour's last
// variable is at least 1, which counts the final drain.
//
// It closes in from both sides. outer is optimal for the cuts so far, and inner
// is feasible. The oracle is asked about a point between them, which either
// yields cuts or is the next inner. Asking about outer itself takes many more
// rounds.
func solveLP(items []Item, k int, gap float64, maxWork int) ([]float64, error) {
	const reach = 0.6 // how far from inner towards outer
	n := len(items)
	_, itemsOf := colours(items)
	fixed := make([]bool, n)
	for _, same := range itemsOf {
		fixed[same[len(same)-1]] = true
	}
	lp, o := newCovering(n), newOracle(itemsOf, n, k)
	inner, outer, between := slices.Repeat([]float64{1}, n), make([]float64, n), make([]float64, n)
	for lp.work+o.work <= maxWork {
		for t := range n {
			if outer[t] = max(0, lp.x[t]); fixed[t] {
				outer[t] = 1
			}
			between[t] = inner[t] + reach*(outer[t]-inner[t])
		}
		lower := floats.Sum(outer)
		var cuts []constraint
		if floats.Sum(inner) > (1+gap/2)*lower {
			if cuts, _ = o.separate(between, false); len(cuts) == 0 {
				copy(inner, between)
				continue
			}
		} else {
			// inner has passed only samples. Ask everything, and scale it to fit.
			var least float64
			if cuts, least = o.separate(inner, true); least > 0 {
				floats.Scale(1/least, inner)
			} else {
				inner = slices.Repeat([]float64{1}, n)
			}
			if floats.Sum(inner) <= (1+gap)*lower {
				return inner, nil
			}
		}
		lp.prune()
		for _, c := range cuts {
			lp.add(c.without(fixed))
		}
		if err := lp.solve(maxWork - o.work); err != nil {
			return nil, fmt.Errorf("%w: %w", ErrTooLarge, err)
		}
	}
	return nil, fmt.Errorf("%w: the LP for these %d page writes takes too long; use fewer", ErrTooLarge, n)
}

// without moves the variables that are fixed at 1 to the right side.
func (c constraint) without(fixed []bool) (rest constraint, need float64) {
	need = 1
	for i, item := range c.items {
		if fixed[item] {
			need -= c.weights[i]
		} else {
			rest.items, rest.weights = append(rest.items, item), append(rest.weights, c.weights[i])
		}
	}
	return rest, need
}

// round runs Algorithm 2 on a feasible x, and returns every strategy's plan.
func round(items []Item, k int, x []float64) []Plan {
	params := reference.Paper(k, strategies)
	params.Epsilon = 0
	random := reference.NewRandom(params, knownSolution(x))
	plans := make([]Plan, strategies)
	for _, item := range items {
		for j, blocks := range random.Step(item.Block) {
			plans[j] = append(plans[j], blocks)
		}
	}
	return plans
}

// knownSolution is the LP-routine of section 4 that knows a feasible solution.
type knownSolution []float64

// FixConstraint raises each colour's variables to their known values, oldest
// first, for as long as the colour stays proper. If all do, the constraint holds.
func (x knownSolution) FixConstraint(p *reference.Program) {
	for _, c := range p.Colours {
		for _, pair := range c.Pairs {
			if pair.X = x[pair.Time-1]; !p.ProperFor(c) {
				break
			}
		}
	}
}
