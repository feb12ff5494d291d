package reference

import "slices"

// A Routine is the "LP-routine" of section 4.
type Routine interface {
	// FixConstraint takes a proper, violated constraint, and raises variables
	// until it is satisfied or no longer proper. It never raises a variable
	// once a later one of the same colour is positive.
	FixConstraint(p *Program)
}

// The three distributions, as indices.
const (
	mu1 = iota
	mu2
	mu3
	distributions
)

// Random is the algorithm RANDOM. Its strategy j is the maximum of strategy j
// of μ1, μ2 and μ3.
type Random struct {
	Program
	routine Routine
	byID    map[int64]*Colour

	classes, large mirror // μ2 and μ3

	removals [][]int64 // for each strategy, the colours removed in this step
}

// NewRandom returns the algorithm at time 0.
func NewRandom(params Params, routine Routine) *Random {
	r := &Random{Program: Program{Params: params}, routine: routine, byID: map[int64]*Colour{}}
	r.classes = mirror{random: r, mu: mu2}
	r.large = mirror{random: r, mu: mu3}
	return r
}

// Step is Algorithm 2, for a new item of the given colour. It returns the
// colours that each strategy removes.
func (r *Random) Step(colour int64) [][]int64 {
	r.arrive(colour)
	// Line 2 has nothing to do: the new variable is 0, so (s, t) stays proper.
	for r.Violated() { // line 3
		r.routine.FixConstraint(&r.Program) // line 4
		r.adjustMu1()                       // line 5
		r.recompute()                       // line 6
	}
	// Nothing reads μ2 and μ3 inside the loop, so they follow once, after it.
	if r.Weight >= r.K || r.classes.stale {
		r.classes.adjust(r.classSets())
		r.large.adjust(r.largeSet())
	}
	return r.removals
}

func (r *Random) arrive(id int64) {
	r.Time++
	r.Weight++
	r.removals = make([][]int64, r.Strategies)
	c := r.byID[id]
	if c == nil {
		c = &Colour{ID: id, removed: make([]int, r.Strategies)}
		r.byID[id] = c
	}
	if len(c.Pairs) == 0 {
		r.Colours = append(r.Colours, c)
	}
	pair := &Pair{Time: r.Time, Colour: c}
	for mu := range pair.removes {
		pair.removes[mu] = make([]bool, r.Strategies)
	}
	c.Pairs = append(c.Pairs, pair)
}

// recompute makes the constraint proper again. A new s_c changes the colour's
// classes, so its z is first taken out of μ2 and μ3, to be put back by adjust.
func (r *Random) recompute() {
	for _, c := range r.Colours {
		if !r.ProperFor(c) {
			r.classes.withdraw(c)
			r.large.withdraw(c)
			r.advance(c)
		}
	}
	r.Colours = slices.DeleteFunc(r.Colours, func(c *Colour) bool { return len(c.Pairs) == 0 })
}

// remove sets D(τ, c) = 1 for strategy j of one distribution. The past cannot be
// changed, so the strategy removes the colour now, unless it has since τ.
func (r *Random) remove(mu, j int, pair *Pair) {
	pair.removes[mu][j] = true
	if c := pair.Colour; c.removed[j] < pair.Time {
		c.removed[j] = r.Time
		r.removals[j] = append(r.removals[j], c.ID)
	}
}
