package online

import "math"

// solverProbe drives the solver alone and shows its state in the paper's terms.
type solverProbe struct {
	*solver
	colourOf map[int64]ref
	// flushes counts the sampled strategy's operations by colour.
	flushes    map[int64]int
	allFlushes int
	// unflushed counts the items that the sampled strategy holds, by colour.
	unflushed map[int64]int
}

// newSolverProbe takes colours from 0 to 2^31 − 2.
func newSolverProbe(k int, seed uint64) *solverProbe {
	p := &solverProbe{
		colourOf: map[int64]ref{},
		flushes:  map[int64]int{}, unflushed: map[int64]int{},
	}
	p.solver = newSolver(k, seed, p)
	return p
}

func (p *solverProbe) flushed(owner ref) {
	p.flushes[int64(owner)-1]++
	p.allFlushes++
	delete(p.unflushed, int64(owner)-1)
}

func (p *solverProbe) retired(owner ref) { delete(p.colourOf, int64(owner)-1) }

func (p *solverProbe) arrive(block int64) {
	p.unflushed[block]++
	p.colourOf[block] = p.add(p.colourOf[block], ref(block+1))
}

// step is one time step: an item arrives and Algorithm 2 runs.
func (p *solverProbe) step(block int64) {
	p.arrive(block)
	p.solve(math.MaxInt64)
}

// startAt sets the clock of a new solver.
func (s *solver) startAt(clock float64) { s.clock, s.events.today = clock, s.events.dayOf(clock) }

// alphaSum is the sum of all dual variables.
func (p *solverProbe) alphaSum() float64 { return p.rebased + p.clock }

// itemsSinceS is w_c(s_c, t).
func (p *solverProbe) itemsSinceS(block int64) int {
	if p.colourOf[block] < none {
		return 1
	}
	return int(p.runs.items[p.colours.items[p.colourOf[block]].last].items)
}

// zSinceS is γ times the colour's x since s_c. It leaves the solver as it is.
func (p *solverProbe) zSinceS(block int64) float64 {
	if p.colourOf[block] == none {
		return 0
	}
	if id := p.colourOf[block]; id < none {
		load := (p.clock - p.lone.items[^id].since) * p.weightOf(1)
		if load < 1-simultaneous {
			return 0
		}
		return p.seed * math.Exp(load-1)
	}
	c := p.colours.items[p.colourOf[block]]
	return p.zAt(&c, p.clock)
}

// xSinceS is the variable of each of the colour's items since s_c, oldest first.
func (p *solverProbe) xSinceS(block int64) []float64 {
	if p.colourOf[block] < none {
		return []float64{p.zSinceS(block) / solverGamma}
	}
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
