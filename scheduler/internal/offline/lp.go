package offline

import (
	"fmt"
	"math/rand/v2"

	"coalesced/scheduler/internal/reference"
)

const (
	// LPLimit is the most items for Approximate.
	LPLimit = 400

	// maxLPWork bounds the time for the LP. It counts multiplications.
	maxLPWork = 10_000_000_000

	// strategies is the size of the population that the rounding samples from.
	strategies = 64
)

// Approximate returns the plan of the paper's offline algorithm, which rounds an
// optimal solution of LP_k. As in the paper, every item takes a slot. It takes at
// most LPLimit items.
func Approximate(items []Item, k int, seed uint64) (Plan, error) {
	if len(items) <= k {
		return nil, nil
	}
	x, err := solveLP(items, k, maxLPWork)
	if err != nil {
		return nil, err
	}
	return round(items, k, x)[rand.New(rand.NewPCG(seed, 0)).IntN(strategies)], nil
}

// solveLP solves LP_k by cutting planes, with one variable for each item. Each
// colour's last variable is fixed at 1, which counts the final drain.
func solveLP(items []Item, k, maxWork int) ([]float64, error) {
	_, itemsOf := colours(items)
	fixed := make([]bool, len(items))
	for _, same := range itemsOf {
		fixed[same[len(same)-1]] = true
	}
	lp, o := newCovering(len(items)), newOracle(itemsOf, len(items), k)
	x := make([]float64, len(items))

	// Constraints with a small excess are cheap to find and settle most of x,
	// so the search widens only when it finds nothing.
	for maxExcess := 1; ; {
		for t := range x {
			if x[t] = max(0, lp.x[t]); fixed[t] {
				x[t] = 1
			}
		}
		cuts := o.separate(x, maxExcess)
		if len(cuts) == 0 && k+maxExcess >= len(items) {
			return x, nil
		}
		if len(cuts) == 0 {
			maxExcess *= 2
			continue
		}
		lp.prune()
		for _, c := range cuts {
			lp.add(c.without(fixed))
		}
		if err := lp.solve(maxWork - o.work); err != nil {
			return nil, fmt.Errorf("%w: %w", ErrTooLarge, err)
		}
		if lp.work+o.work > maxWork {
			return nil, fmt.Errorf("%w: the LP for these %d page writes takes too long; use fewer", ErrTooLarge, len(items))
		}
	}
}

// separate returns, for each t, the most violated constraint with an excess of
// at most maxExcess.
func (o *oracle) separate(x []float64, maxExcess int) (cuts []constraint) {
	for t := o.k; t < len(x); t++ {
		arrived := o.arrived(t)
		var worst constraint
		least := 1.0
		for excess := 1; excess <= min(maxExcess, t+1-o.k); excess++ {
			if c, violated := o.mostViolated(x, arrived, excess); violated && c.dot(x) < least {
				worst, least = c, c.dot(x)
			}
		}
		if least < 1 {
			cuts = append(cuts, worst)
		}
	}
	return cuts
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
