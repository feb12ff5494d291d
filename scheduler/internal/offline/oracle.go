package offline

import (
	"math"
	"math/rand/v2"
	"slices"
)

// feasibility is the share by which a constraint may fall short.
const feasibility = 1e-7

// A constraint is one (s, t) of LP_k, divided by its right side:
// the sum of weights[i]·x[items[i]] is at least 1.
type constraint struct {
	items   []int
	weights []float64
}

func (c constraint) dot(v []float64) (sum float64) {
	for i, item := range c.items {
		sum += c.weights[i] * v[item]
	}
	return sum
}

// An oracle finds violated constraints of LP_k, as in the paper's appendix.
type oracle struct {
	k       int
	itemsOf [][]int // each colour's items
	work    int
	sample  *rand.Rand

	least [][]float64 // least[j][y]: the least f_1 + … + f_j with y items in all
	f     [][]float64
}

func newOracle(itemsOf [][]int, n, k int) *oracle {
	o := &oracle{k: k, itemsOf: itemsOf, sample: rand.New(rand.NewPCG(1, 1)), f: make([][]float64, len(itemsOf))}
	for range len(itemsOf) + 1 {
		o.least = append(o.least, make([]float64, n+1))
	}
	return o
}

// separate returns the most violated constraint for each t, and the least left
// side of all, or 1. Unless it is thorough it tries only a sample of the values
// of W, since neighbouring ones give much the same constraint.
func (o *oracle) separate(x []float64, thorough bool) (cuts []constraint, least float64) {
	least = 1
	for t := o.k; t < len(x); t++ {
		// A colour that has just been removed in full adds at least as much to a
		// constraint's left side as to its right.
		arrived := slices.DeleteFunc(o.arrived(t), func(items []int) bool { return x[items[len(items)-1]] >= 1 })
		var worst constraint
		left := 1.0
		for excess := 1; excess <= t+1-o.k; excess++ {
			if !thorough && o.sample.IntN(excess) >= 2 {
				continue
			}
			if c, violated := o.mostViolated(x, arrived, excess); violated && c.dot(x) < left {
				worst, left = c, c.dot(x)
			}
		}
		if left < 1 {
			cuts, least = append(cuts, worst), min(least, left)
		}
	}
	return cuts, least
}

// arrived returns each colour's items up to item t.
func (o *oracle) arrived(t int) [][]int {
	var arrived [][]int
	for _, items := range o.itemsOf {
		if n, _ := slices.BinarySearch(items, t+1); n > 0 {
			arrived = append(arrived, items[:n])
		}
	}
	return arrived
}

// mostViolated returns, among the constraints with W(s, t) = k + excess, the one
// with the least left side, if that is violated. It is Lemma A.1, leaving out
// the choices that already satisfy the constraint.
func (o *oracle) mostViolated(x []float64, arrived [][]int, excess int) (_ constraint, violated bool) {
	total, enough := o.k+excess, float64(excess)*(1-feasibility)
	remaining := 0
	for j, items := range arrived {
		o.f[j] = coverage(o.f[j][:0], x, items, excess, enough)
		remaining += len(o.f[j]) - 1
		o.work += len(o.f[j])
	}
	if remaining < total {
		return constraint{}, false
	}

	// After j colours only the sums low[j] to high[j] can still lead to total.
	low, high := make([]int, len(arrived)+1), make([]int, len(arrived)+1)
	o.least[0][0] = 0
	for j, f := range o.f[:len(arrived)] {
		remaining -= len(f) - 1
		from, to := max(0, total-remaining), min(total, high[j]+len(f)-1)
		before, after := o.least[j], o.least[j+1]
		for sum := from; sum <= to; sum++ {
			least := math.Inf(1)
			for y := max(0, sum-high[j]); y <= min(len(f)-1, sum-low[j]); y++ {
				if v := before[sum-y] + f[y]; v < least {
					least = v
				}
			}
			after[sum] = least
		}
		o.work += max(0, to-from+1) * len(f)
		for to >= from && after[to] >= enough {
			to--
		}
		if to < from {
			return constraint{}, false
		}
		low[j+1], high[j+1] = from, to
	}

	var c constraint
	for j, items := range slices.Backward(arrived) {
		y := max(0, total-high[j])
		for o.least[j][total-y]+o.f[j][y] != o.least[j+1][total] {
			y++
		}
		total -= y
		for i, item := range items[len(items)-y:] {
			c.items = append(c.items, item)
			c.weights = append(c.weights, float64(min(i+1, excess))/float64(excess))
		}
	}
	return c, true
}

// coverage appends f_c(0), f_c(1), … for as long as they are less than enough.
// f_c(y) is the colour's part of the left side when s_c leaves it y items.
func coverage(f, x []float64, items []int, excess int, enough float64) []float64 {
	// One more item raises the weight of the first excess items by 1.
	var sum, uncapped float64
	for y := 1; sum < enough; y++ {
		f = append(f, sum)
		first := len(items) - y
		if first < 0 {
			break
		}
		uncapped += x[items[first]]
		if y > excess {
			uncapped -= x[items[first+excess]]
		}
		sum += uncapped
	}
	return f
}
