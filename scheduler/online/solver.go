package online

import (
	"math"
	"math/rand/v2"
)

const (
	// solverGamma is γ. The solver works in z = γx throughout, so the limits 1/γ
	// and 2/γ of a proper constraint read 1 and 2.
	solverGamma = 150
	// rebaseAt is the clock value at which all times move back by that much.
	rebaseAt = 256
	// speakerStep is the least ratio between the weights of two speakers.
	speakerStep = 9.0 / 8
	// roundingSlack absorbs floating-point error where two values meet.
	roundingSlack = 1e-9
	// simultaneous is the time within which events are a tie, split only by rounding.
	simultaneous = 1e-11
)

// solver is the fractional solver (Procedure 1 inside Algorithm 2) together with
// one strategy sampled from μ1. It knows nothing of the real buffer.
//
// The constraint (s, t) is violated for as long as W ≥ k, and any advance of s
// ends that. So the duals rise only while W is exactly k, weights are cut off
// at the constant W − k′ = εk, and the clock is all that colours share.
//
// One item can set off work on all the others. That work is cut into steps, none
// of which walks more than a heap's path or a colour's speakers, and the caller
// chooses how many to take at a time.
type solver struct {
	k         int
	maxWeight float64 // W − k′
	seed      float64 // γ/log³k, at most 1

	items int     // W: the items since s, of all colours
	clock float64 // the sum of α, less what rebasing took off
	// rebased is what rebasing took off the clock, and forgotten the z before s.
	rebased, forgotten float64

	task    task
	steps   int64   // taken so far, one for each item included
	advance advance // while the task is advancing
	shifted int     // records of each kind, while the task is rebasing

	untilLoneFlush int
	lone           loneQueue
	colours        pool[colour, *colour]
	runs           pool[run, *run]
	events         calendar // no colour flushes or advances before its event
	offsets        rand.PCG
	observer       solverObserver
}

// task is what the solver's next step works on.
type task uint8

const (
	settled      task = iota // W < k, and the next item may come
	raising                  // the duals, from event to event
	advancing                // one colour's s, in the course of raising
	flushingLone             // after raising, now and then
	rebasing                 // after that, seldom
)

// advance is an advance of s_c that has come to some run.
type advance struct {
	colour, run ref
	passed      int32   // the items before the new s_c
	base        float64 // the z before it
}

// solverObserver hears what happens to a colour, under the owner that was given
// with its first item. It must not call the solver.
type solverObserver interface {
	// flushed reports an operation of the sampled strategy.
	flushed(owner ref)
	// retired reports that s_c passed the last item. The colour's ref is void.
	retired(owner ref)
}

// colour is what the solver knows of a block since s_c.
type colour struct {
	z, at   float64 // the colour's z since s_c was z when the clock was at
	next    float64 // the clock at its next event; until then the leader's wish holds
	nextZ   float64 // z at that event, or unknown
	flushAt float64 // the z at which the sampled strategy flushes it next

	first, last               ref // its runs, oldest first
	firstSpeaker, lastSpeaker ref
	leader                    ref // the speaker with the largest wish, if any is tight
	owner                     ref
}

func (c *colour) nextFree() *ref { return &c.first }

// unknown is the z of an event that the clock sets: a constraint turning tight.
const unknown = 0

// run stands for items of one colour that arrived while the clock stood still.
// The last has the same X as the others and more load, so only it counts.
//
// A run is a speaker, and makes wishes, if it outweighs the speaker before it
// by speakerStep. That leaves a colour O(log k) speakers however hot it is.
type run struct {
	before      float64 // the colour's z before the run: γX is z − before
	tight       float64 // the clock at which its dual load, rising by weight, reaches 1
	items       int32   // w_c(s_c, τ) at its last item
	next        ref
	nextSpeaker ref
}

func (r *run) nextFree() *ref { return &r.next }

func newSolver(k int, seed uint64, observer solverObserver) *solver {
	// Below k = 4 the paper's ε = 1/log k would leave no buffer k′.
	logK := max(math.Log2(float64(k)), 2)
	s := &solver{
		k:         k,
		maxWeight: float64(k) / logK,
		seed:      min(solverGamma/(logK*logK*logK), 1),
		colours:   newPool[colour](k),
		runs:      newPool[run](k),
		events:    newCalendar(k),
		observer:  observer,
	}
	s.lone = newLoneQueue(k, s.seed, s.weightOf(1))
	s.offsets.Seed(seed, solverGamma)
	return s
}

// weightOf is w̃ of a colour's nth item since s_c.
func (s *solver) weightOf(n int32) float64 {
	if w := float64(n); w < s.maxWeight {
		return w
	}
	return s.maxWeight
}

// add gives an item to a colour, or to a new one if id is none, and returns the
// colour's ref, which may have changed. The caller stores that, then calls
// solve. The solver is settled, and the owner is not none.
func (s *solver) add(id, owner ref) ref {
	s.steps++
	if s.items++; s.items >= s.k {
		s.task = raising
	}
	if id == none {
		// The offset is uniform in (0, 1), and stays exact when 1 is added.
		item := loneItem{since: s.clock, flushAt: float32(s.offsets.Uint64()>>41|1) / (1 << 23), owner: owner}
		if id = s.lone.push(item); id == none {
			id = s.open(item)
		}
		return id
	}
	if id < none {
		id = s.open(s.lone.take(id, s.clock))
	}
	s.extend(id)
	return id
}

// open makes a colour of a lone item, and brings it up to the clock.
func (s *solver) open(item loneItem) ref {
	id, r := s.colours.get(), s.runs.get()
	s.runs.items[r] = run{tight: item.since + 1/s.weightOf(1), items: 1}
	c := &s.colours.items[id]
	c.first, c.last, c.firstSpeaker, c.lastSpeaker, c.owner = r, r, r, r, item.owner
	c.at, c.next, c.flushAt = item.since, s.runs.items[r].tight, float64(item.flushAt)
	s.wake(id)
	return id
}

// extend adds an item to a colour.
func (s *solver) extend(id ref) {
	c := &s.colours.items[id]
	if last := &s.runs.items[c.last]; last.tight != s.clock+1/s.weightOf(last.items) { // it has some load
		r := s.runs.get()
		s.runs.items[r] = run{before: s.zAt(c, s.clock), items: s.runs.items[c.last].items}
		s.runs.items[c.last].next, c.last = r, r
	}
	last := &s.runs.items[c.last]
	last.items++
	last.tight = s.clock + 1/s.weightOf(last.items)
	if c.lastSpeaker != c.last && !s.offerSpeaker(c, c.last) {
		return
	}
	if last.tight < c.next {
		c.next, c.nextZ = last.tight, unknown
	}
	s.events.bringForward(id, c.next)
}

// offerSpeaker makes a run the colour's last speaker, if it is heavy enough.
func (s *solver) offerSpeaker(c *colour, r ref) bool {
	previous := &s.runs.items[c.lastSpeaker]
	if s.weightOf(s.runs.items[r].items) < speakerStep*s.weightOf(previous.items) {
		return false
	}
	previous.nextSpeaker, c.lastSpeaker = r, r
	return true
}

// solve is Algorithm 2, to be called after each item: it raises the duals until
// s has advanced so far that W < k. It stops early once s.steps reaches the limit,
// and the next call goes on from there.
func (s *solver) solve(limit int64) {
	for ; s.task != settled && s.steps < limit; s.steps++ {
		s.takeStep()
	}
}

func (s *solver) takeStep() {
	switch s.task {
	case raising:
		s.raiseDuals()
	case advancing:
		s.advanceRun()
	case flushingLone:
		if !s.lone.flushNext(s.clock, s.observer) {
			s.endRaising()
		}
	case rebasing:
		s.rebase()
	case settled:
	}
}

// raiseDuals moves the clock to the next event. Once W < k, only ties are left.
func (s *solver) raiseDuals() {
	lone, limit := s.lone.nextRetirement(), math.Inf(1)
	if s.items < s.k {
		limit = s.clock + simultaneous
	}
	switch until := min(lone, limit); {
	case s.events.sortNext(until):
	case s.events.reaches(until):
		var id ref
		id, s.clock = s.events.pop()
		s.wake(id)
	case lone <= limit:
		s.clock = lone
		if s.lone.retire(s.observer) {
			s.items--
			s.forgotten++
		}
	case s.untilLoneFlush == 0:
		s.task, s.untilLoneFlush = flushingLone, s.k/loneFlushesPerBuffer
	default:
		s.untilLoneFlush--
		s.endRaising()
	}
}

func (s *solver) endRaising() {
	if s.task = settled; s.clock >= rebaseAt {
		s.task, s.shifted = rebasing, 0
	}
}

// wake handles a colour's event, and schedules its next or begins its advance.
func (s *solver) wake(id ref) {
	c := &s.colours.items[id]
	if proper := s.catchUp(c); !proper {
		s.task, s.advance = advancing, advance{colour: id, run: c.first}
		return
	}
	// A flush leaves no trace in z, so x does not depend on the random offsets.
	wake := c.next
	for c.leader != none && c.flushAt < s.improperAt(c) {
		if c.nextZ != unknown && c.flushAt > c.nextZ {
			break
		}
		if flush := s.clockAt(c, c.flushAt); flush > s.clock {
			wake = min(wake, flush)
			break
		}
		s.flushUpTo(c, c.flushAt)
	}
	s.events.insert(id, wake)
}

// flushUpTo is the rounding by μ1: the sampled strategy flushes a colour each
// time that its z passes the offset plus a whole number.
func (s *solver) flushUpTo(c *colour, z float64) {
	for ; c.flushAt <= z; c.flushAt++ {
		s.observer.flushed(c.owner)
	}
}

// catchUp takes a colour through its events up to the clock, or until the
// constraint is no longer proper.
func (s *solver) catchUp(c *colour) (proper bool) {
	for c.next <= s.clock {
		if c.nextZ == unknown {
			c.nextZ = s.zAt(c, c.next)
		}
		c.z, c.at = c.nextZ, c.next
		limit := s.improperAt(c)
		if c.z < limit {
			s.chooseLeader(c)
		}
		if s.flushUpTo(c, c.z); c.z >= limit {
			return false
		}
		s.planEvent(c, limit)
	}
	return true
}

// zAt solves line 11 of Procedure 1, dX = X·w̃·dα, for a clock up to c.next.
func (s *solver) zAt(c *colour, clock float64) float64 {
	if c.leader == none || clock == c.at {
		return c.z
	}
	leader := &s.runs.items[c.leader]
	return leader.before + (c.z-leader.before)*quickExp(s.weightOf(leader.items)*(clock-c.at))
}

// clockAt is the inverse of zAt, for a colour with a leader.
func (s *solver) clockAt(c *colour, z float64) float64 {
	leader := &s.runs.items[c.leader]
	return c.at + quickLog((z-leader.before)/(c.z-leader.before))/s.weightOf(leader.items)
}

// improperAt is the z that breaks part (b) or (c) of Definition 3.1.
func (s *solver) improperAt(c *colour) float64 {
	if limit := s.runs.items[c.last].before + 1; limit < 2 {
		return limit
	}
	return 2
}

// chooseLeader is lines 4 to 12 of Procedure 1: it seeds a constraint that has
// turned tight, and finds the largest wish. Of equal wishes the heavier leads.
func (s *solver) chooseLeader(c *colour) {
	runs := s.runs.items
	for r := c.firstSpeaker; r != none; r = runs[r].nextSpeaker {
		if c.z < runs[r].before+s.seed-roundingSlack && runs[r].tight <= c.at {
			c.z += s.seed
			break
		}
	}
	c.leader = none
	largest := 0.0
	for r := c.firstSpeaker; r != none; r = runs[r].nextSpeaker {
		wish := (c.z - runs[r].before) * s.weightOf(runs[r].items)
		if wish >= largest*(1-roundingSlack) && runs[r].tight <= c.at {
			c.leader, largest = r, wish
		}
	}
	// A lighter speaker that has fallen behind the leader never catches up.
	for c.leader != none && c.firstSpeaker != c.leader {
		first := &runs[c.firstSpeaker]
		if (c.z-first.before)*s.weightOf(first.items) > largest {
			break
		}
		c.firstSpeaker = first.nextSpeaker
	}
}

// planEvent finds what comes first: a constraint turning tight, a heavier
// speaker overtaking the leader, or z reaching target.
func (s *solver) planEvent(c *colour, target float64) {
	runs := s.runs.items
	leader := &runs[c.leader]
	leaderWeight := s.weightOf(leader.items)
	c.next, c.nextZ = math.Inf(1), unknown
	for r := c.firstSpeaker; r != none; r = runs[r].nextSpeaker {
		if tight := runs[r].tight; tight > c.at {
			c.next = min(c.next, tight)
		} else if w := s.weightOf(runs[r].items); w > leaderWeight {
			target = min(target, (w*runs[r].before-leaderWeight*leader.before)/(w-leaderWeight))
		}
	}
	if c.leader == none {
		return
	}
	if reached := s.clockAt(c, target); reached <= c.next {
		c.next, c.nextZ = reached, target
	}
}

// advanceRun recomputes s_c as in section 5.1, a run at a time: s_c moves to the
// last item that has a z of 1 from it on. What lies before is forgotten, and the
// rest is reweighed.
func (s *solver) advanceRun() {
	a := &s.advance
	c, id := &s.colours.items[a.colour], a.run
	r := &s.runs.items[id]
	a.run = r.next
	if id == c.first && c.z >= r.before+1 {
		a.passed, c.first = r.items, r.next
		s.runs.put(id)
	} else {
		if id == c.first {
			a.base, c.firstSpeaker, c.lastSpeaker = r.before, id, id
		}
		slack := s.weightOf(r.items) * (r.tight - c.at)
		r.items, r.before, r.nextSpeaker = r.items-a.passed, r.before-a.base, none
		r.tight = c.at + slack/s.weightOf(r.items)
		if id != c.first {
			s.offerSpeaker(c, id)
		}
	}
	if a.run == none {
		s.endAdvance(c)
	}
}

func (s *solver) endAdvance(c *colour) {
	a := s.advance
	s.task = raising
	s.items -= int(a.passed)
	if c.first == none {
		s.forgotten += c.z
		s.colours.put(a.colour)
		s.observer.retired(c.owner)
		return
	}
	s.forgotten += a.base
	c.z, c.flushAt = c.z-a.base, c.flushAt-a.base
	c.next, c.nextZ, c.leader = c.at, unknown, none // the new speakers are heard at once
	s.wake(a.colour)
}

// rebase keeps the clock small, and so precise. Each step moves back the times in
// one record of each kind, used or not. The clock needs Ω(k) items to get here
// again, which pays for the pass.
func (s *solver) rebase() {
	i := s.shifted
	if s.shifted++; i > s.k {
		s.clock -= rebaseAt
		s.rebased += rebaseAt
		s.events.today -= s.events.dayOf(rebaseAt)
		s.task = settled
		return
	}
	s.events.events[i].at -= rebaseAt
	s.lone.items[i].since -= rebaseAt
	if i < len(s.colours.items) {
		s.colours.items[i].at -= rebaseAt
		s.colours.items[i].next -= rebaseAt
	}
	if i < len(s.runs.items) {
		s.runs.items[i].tight -= rebaseAt
	}
}
