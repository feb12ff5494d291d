package scheduler

// solverProbe drives the solver alone and shows its state in the paper's terms.
type solverProbe struct {
	*solver
	colourOf map[int64]ref
	arrived  map[int64]int
	// flushes counts the sampled strategy's operations by colour.
	flushes map[int64]int
	// unflushed counts the items that the sampled strategy holds, by colour.
	unflushed map[int64]int
}

// newSolverProbe takes colours from 0 to 2^31 − 1.
func newSolverProbe(k int, seed uint64) *solverProbe {
	p := &solverProbe{
		colourOf: map[int64]ref{}, arrived: map[int64]int{},
		flushes: map[int64]int{}, unflushed: map[int64]int{},
	}
	p.solver = newSolver(Config{Pages: k, BlockPages: 1, Seed: seed}, p)
	return p
}

func (p *solverProbe) flushed(owner ref) {
	p.flushes[int64(owner)]++
	delete(p.unflushed, int64(owner))
}

func (p *solverProbe) retired(owner ref) { delete(p.colourOf, int64(owner)) }

// step is one time step: an item arrives and Algorithm 2 runs.
func (p *solverProbe) step(block int64) {
	p.arrived[block]++
	p.unflushed[block]++
	p.colourOf[block] = p.add(p.colourOf[block], ref(block))
	p.solve()
}

// alphaSum is the sum of all dual variables.
func (p *solverProbe) alphaSum() float64 { return p.rebased + p.clock }

// itemsSinceS is w_c(s_c, t).
func (p *solverProbe) itemsSinceS(block int64) int {
	return int(p.runs.items[p.colours.items[p.colourOf[block]].last].items)
}

// itemsUpToS is s_c, as a number of the colour's items.
func (p *solverProbe) itemsUpToS(block int64) int { return p.arrived[block] - p.itemsSinceS(block) }

// zSinceS is γ times the colour's x since s_c. It leaves the solver as it is.
func (p *solverProbe) zSinceS(block int64) float64 {
	if p.colourOf[block] == none {
		return 0
	}
	c := p.colours.items[p.colourOf[block]]
	if c.next <= p.clock { // a lone item, asleep since it was seeded
		c.z, c.at, c.leader = p.seed, c.next, c.first
	}
	return p.zAt(&c, p.clock)
}

// xSinceS is the variable of each of the colour's items since s_c, oldest first.
func (p *solverProbe) xSinceS(block int64) []float64 {
	x := make([]float64, p.itemsSinceS(block))
	for id := p.colours.items[p.colourOf[block]].first; id != none; id = p.runs.items[id].next {
		r, after := p.runs.items[id], p.zSinceS(block)
		if r.next != none {
			after = p.runs.items[r.next].before
		}
		x[r.items-1] = (after - r.before) / solverGamma
	}
	return x
}

// primalCost is the sum of all x, forgotten ones included.
func (p *solverProbe) primalCost() float64 {
	z := p.forgotten
	for block := range p.colourOf {
		z += p.zSinceS(block)
	}
	return z / solverGamma
}
