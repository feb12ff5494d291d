package online

import "math"

// stepsPerWrite is the most steps that the solver takes for one written page.
//
// An item costs a few steps in its life, but those of all k may come at once.
// At this pace such a burst is over long before the backlog's k/14 or more are used.
const stepsPerWrite = 512

// backlog holds, in order, the blocks of the items that came while the solver was
// busy. They only reach it later, so it decides what it would have anyway.
type backlog struct {
	blocks       []int64 // a ring
	first, count int
	// room is what the real buffer has beyond the solver's. While fewer items than
	// that wait, a full buffer has a due block.
	room int
	pace int64 // stepsPerWrite
}

func newBacklog(room int) backlog {
	return backlog{blocks: make([]int64, room+2), room: room, pace: stepsPerWrite} // a write may end two items
}

func (q *backlog) push(block int64) {
	i := q.first + q.count
	if i >= len(q.blocks) {
		i -= len(q.blocks)
	}
	q.blocks[i] = block
	q.count++
}

func (q *backlog) pop() int64 {
	block := q.blocks[q.first]
	q.first++
	if q.count--; q.count == 0 || q.first == len(q.blocks) {
		q.first = 0
	}
	return block
}

// runSolver gives the solver one write's share of steps. Should the backlog be out
// of room, the bound comes before the pace.
func (p *primalDual) runSolver() {
	s, q := p.solver, &p.backlog
	for share := s.steps + q.pace; ; {
		limit := share
		if q.count >= q.room {
			limit = math.MaxInt64
		}
		if s.solve(limit); q.count == 0 || s.steps >= limit {
			return
		}
		p.addItem(q.pop())
	}
}
