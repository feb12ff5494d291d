package offline

import (
	"errors"
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
)

var errNumerical = errors.New("the LP is numerically unstable")

// A covering is the LP "minimize the sum of x ≥ 0 subject to rows", to which
// rows can be added between solves.
//
// It runs the revised simplex method on the dual, a packing LP. There a new row
// is a new column, so the last basis stays feasible and few pivots follow. x is
// the vector of simplex multipliers.
type covering struct {
	x    []float64
	rows []*row // the first len(x) say x[i] ≥ 0

	costs   []float64 // 1, perturbed against cycling
	basis   []*row
	inverse *mat.Dense
	values  []float64 // the dual variables of the basis

	pivots, work int
}

// A row demands that the sum of weights[i]·x[items[i]] be at least need.
type row struct {
	constraint
	need  float64
	basic bool
	edge  float64 // the squared length of its edge, for steepest-edge pricing
}

func newCovering(n int) *covering {
	const perturbation = 1e-6
	lp := &covering{x: make([]float64, n), inverse: mat.NewDense(n, n, nil)}
	random := rand.New(rand.NewPCG(1, 1))
	for i := range n {
		r := &row{constraint: constraint{[]int{i}, []float64{1}}, basic: true}
		lp.rows, lp.basis = append(lp.rows, r), append(lp.basis, r)
		lp.costs = append(lp.costs, 1+perturbation*random.Float64())
		lp.values = append(lp.values, lp.costs[i])
		lp.inverse.Set(i, i, 1)
	}
	return lp
}

func (lp *covering) add(c constraint, need float64) {
	r := &row{constraint: c, need: need}
	direction := lp.direction(r)
	r.edge = 1 + floats.Dot(direction, direction)
	lp.rows = append(lp.rows, r)
}

// direction expresses a row in the basis.
func (lp *covering) direction(r *row) []float64 {
	direction := make([]float64, len(lp.x))
	for i := range direction {
		direction[i] = r.dot(lp.inverse.RawRowView(i))
	}
	lp.work += len(direction) * len(r.items)
	return direction
}

// solve pivots until x meets every row, or until work passes maxWork.
func (lp *covering) solve(maxWork int) error {
	const refreshEvery = 500
	for lp.work <= maxWork {
		entering := lp.steepest()
		if entering == nil {
			return nil
		}
		direction := lp.direction(entering)
		leaving := lp.ratioTest(direction)
		if leaving < 0 {
			return errNumerical
		}
		lp.pivot(entering, leaving, direction)
		if lp.pivots++; lp.pivots%refreshEvery == 0 {
			if err := lp.refresh(); err != nil {
				return err
			}
		}
	}
	return nil
}

// steepest returns the violated row that gains most for the length of its edge.
func (lp *covering) steepest() (best *row) {
	bestGain := 0.0
	for _, r := range lp.rows {
		if r.basic {
			continue
		}
		lp.work += len(r.items)
		if short := r.need - r.dot(lp.x); short > feasibility/100 && short*short > bestGain*r.edge {
			best, bestGain = r, short*short/r.edge
		}
	}
	return best
}

// ratioTest returns the place in the basis that empties first. Among near ties
// it takes the largest pivot (Harris's rule).
func (lp *covering) ratioTest(direction []float64) int {
	const minPivot, slack = 1e-7, 1e-10
	limit := math.Inf(1)
	for i, d := range direction {
		if d > minPivot {
			limit = min(limit, (lp.values[i]+slack)/d)
		}
	}
	best := -1
	for i, d := range direction {
		if d > minPivot && lp.values[i]/d <= limit && (best < 0 || d > direction[best]) {
			best = i
		}
	}
	return best
}

func (lp *covering) pivot(entering *row, leaving int, direction []float64) {
	pivotRow := lp.inverse.RawRowView(leaving)
	overlap := make([]float64, len(lp.x))
	for i, d := range direction {
		if d != 0 {
			floats.AddScaled(overlap, d, lp.inverse.RawRowView(i))
		}
	}
	floats.Scale(1/direction[leaving], pivotRow)

	edge := 1 + floats.Dot(direction, direction)
	for _, r := range lp.rows {
		if r.basic {
			continue
		}
		if a := r.dot(pivotRow); a != 0 {
			r.edge = max(r.edge-2*a*r.dot(overlap)+a*a*edge, 1+a*a)
		}
		lp.work += 2 * len(r.items)
	}
	lp.basis[leaving].edge = edge / (direction[leaving] * direction[leaving])

	step := lp.values[leaving] / direction[leaving]
	for i, d := range direction {
		if i != leaving && d != 0 {
			floats.AddScaled(lp.inverse.RawRowView(i), -d, pivotRow)
			lp.values[i] = max(0, lp.values[i]-step*d)
			lp.work += len(pivotRow)
		}
	}
	lp.values[leaving] = step
	floats.AddScaled(lp.x, entering.need-entering.dot(lp.x), pivotRow)
	lp.basis[leaving].basic, entering.basic = false, true
	lp.basis[leaving] = entering
}

// refresh inverts the basis anew, which sheds the rounding errors of the pivots.
func (lp *covering) refresh() error {
	n := len(lp.x)
	basis := mat.NewDense(n, n, nil)
	for j, r := range lp.basis {
		for i, item := range r.items {
			basis.Set(item, j, r.weights[i])
		}
	}
	if lp.inverse.Inverse(basis) != nil {
		return errNumerical
	}
	clear(lp.x)
	for i, r := range lp.basis {
		lp.values[i] = max(0, floats.Dot(lp.inverse.RawRowView(i), lp.costs))
		floats.AddScaled(lp.x, r.need, lp.inverse.RawRowView(i))
	}
	lp.work += n * n * n
	return nil
}

// prune forgets the added rows that x meets with room to spare. The oracle finds
// them again if they are needed.
func (lp *covering) prune() {
	const spare = 0.02
	kept := lp.rows[:len(lp.x)]
	for _, r := range lp.rows[len(lp.x):] {
		if r.basic || r.dot(lp.x) < r.need+spare {
			kept = append(kept, r)
		}
	}
	lp.rows = kept
}
