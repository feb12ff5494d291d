package reference

import (
	"math/bits"
	"slices"
)

// maxPerCell is each distribution's part of Property 4.
const maxPerCell = 3

// A cell is S_i ∩ S^c: the pairs of one colour in one class.
type cell struct {
	pairs []*Pair
	z     []Mass // what the distribution has to mirror for each
}

// A set is a union of cells on which every strategy has to mirror z.
type set []cell

// cells cuts a colour's pairs into classes: Pairs[i] is in class ⌊log₂(i+1)⌋.
func cells(c *Colour, z func(*Pair) Mass) []cell {
	all := make([]cell, bits.Len(uint(len(c.Pairs))))
	for class := range all {
		pairs := c.Pairs[1<<class-1 : min(2<<class-1, len(c.Pairs))]
		all[class] = cell{pairs, make([]Mass, len(pairs))}
		for i, pair := range pairs {
			all[class].z[i] = z(pair)
		}
	}
	return all
}

// classSets returns the classes S_i, which μ2 mirrors: Property 2.
func (r *Random) classSets() []set {
	var sets []set
	for _, c := range r.Colours {
		for class, cell := range cells(c, r.Z) {
			if class == len(sets) {
				sets = append(sets, nil)
			}
			sets[class] = append(sets[class], cell)
		}
	}
	return sets
}

// byWeight returns the pairs in decreasing order of w_c(s, τ), older first.
func (p *Program) byWeight() []*Pair {
	var withWeight [][]*Pair
	for _, c := range p.Colours {
		for i, pair := range c.Pairs {
			if i == len(withWeight) {
				withWeight = append(withWeight, nil)
			}
			withWeight[i] = append(withWeight[i], pair)
		}
	}
	slices.Reverse(withWeight)
	for _, pairs := range withWeight {
		slices.SortFunc(pairs, func(a, b *Pair) int { return a.Time - b.Time })
	}
	return slices.Concat(withWeight...)
}

// largeSet returns the one set that μ3 mirrors, with z·ℓ in place of z: L, and
// as much of the next pair as makes λ+1. A strategy removes that pair at most
// once, which leaves λ removals for L: Property 3.
func (r *Random) largeSet() []set {
	share, left := map[*Pair]Mass{}, Mass(r.Lambda+1)*One
	for _, pair := range r.byWeight() {
		if z := min(r.Z(pair), left); z > 0 {
			share[pair] = z
			left -= z
		}
	}
	var large set
	for _, c := range r.Colours {
		large = append(large, cells(c, func(pair *Pair) Mass { return share[pair] })...)
	}
	return []set{large}
}

// A mirror is μ2 or μ3. For each of its sets it keeps these true:
//
//   - the share of strategies with D(τ, c) = 1 is the pair's z, rounded so that
//     no cell falls short;
//   - no strategy has more than maxPerCell removals in a cell;
//   - two strategies' removals in the set differ by at most 1 (equation 4).
type mirror struct {
	random *Random
	mu     int
	stale  bool // s has changed since adjust
}

// withdraw decreases all of a colour's z to 0.
func (m *mirror) withdraw(c *Colour) {
	for _, pair := range c.Pairs {
		clear(pair.removes[m.mu])
	}
	m.stale = true
}

func (m *mirror) adjust(sets []set) {
	m.stale = false
	for _, s := range sets {
		counts := make([]int, m.random.Strategies) // each strategy's removals in s
		for _, c := range s {
			for _, pair := range c.pairs {
				for j, removes := range pair.removes[m.mu] {
					if removes {
						counts[j]++
					}
				}
			}
		}
		for _, c := range s {
			m.follow(c, counts)
		}
		m.rebalance(s, counts)
	}
}

// follow increases and decreases D until it matches the cell's z.
func (m *mirror) follow(c cell, counts []int) {
	var sum Mass
	for i, pair := range c.pairs {
		want := m.random.ceilShare(sum+c.z[i]) - m.random.ceilShare(sum)
		sum += c.z[i]
		d, have := pair.removes[m.mu], 0
		for _, removes := range d {
			if removes {
				have++
			}
		}
		for ; have > want; have-- {
			j := m.most(func(j int) bool { return d[j] }, func(j int) int { return counts[j] })
			d[j] = false
			counts[j]--
		}
		for ; have < want; have++ {
			j := m.most(func(j int) bool { return !d[j] }, func(j int) int { return -counts[j] })
			m.random.remove(m.mu, j, pair)
			counts[j]++
		}
	}
	if len(c.pairs) <= maxPerCell {
		return
	}
	// A colour's z is below 3, so while one strategy has too many, another has room.
	for j := range counts {
		for m.inCell(c, j) > maxPerCell {
			m.move(c, j, m.most(everyone, func(j int) int { return -m.inCell(c, j) }), counts)
		}
	}
}

// rebalance moves removals from the strategy with the most to the one with the
// fewest. It picks a cell where the giver has more, which preserves Property 4.
func (m *mirror) rebalance(s set, counts []int) {
	for {
		from, to := slices.Index(counts, slices.Max(counts)), slices.Index(counts, slices.Min(counts))
		if counts[from]-counts[to] <= 1 {
			return
		}
		i := slices.IndexFunc(s, func(c cell) bool { return m.inCell(c, from) > m.inCell(c, to) })
		m.move(s[i], from, to, counts)
	}
}

// move passes one removal in a cell to a strategy that has fewer there.
func (m *mirror) move(c cell, from, to int, counts []int) {
	i := slices.IndexFunc(c.pairs, func(pair *Pair) bool { return pair.removes[m.mu][from] && !pair.removes[m.mu][to] })
	c.pairs[i].removes[m.mu][from] = false
	m.random.remove(m.mu, to, c.pairs[i])
	counts[from]--
	counts[to]++
}

func (m *mirror) inCell(c cell, j int) (n int) {
	for _, pair := range c.pairs {
		if pair.removes[m.mu][j] {
			n++
		}
	}
	return n
}

// most returns the first eligible strategy with the highest score.
func (m *mirror) most(eligible func(j int) bool, score func(j int) int) int {
	best := -1
	for j := range m.random.Strategies {
		if eligible(j) && (best < 0 || score(j) > score(best)) {
			best = j
		}
	}
	return best
}

func everyone(int) bool { return true }
