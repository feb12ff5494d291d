package online

import "math"

const (
	// loneSteps is the number of equal steps of z at which lone items are flushed.
	loneSteps = 8
	// loneFlushesPerBuffer is how often in k items the solver looks for those.
	loneFlushesPerBuffer = 256
)

// loneQueue holds the colours that have had one item only, as most do under
// random writes. They all follow one curve, so they retire in order of arrival
// and need no events.
//
// A lone item's flush waits for the end of the step that its offset is in, or
// for the colour's second item. That adds no operation, and s does not pass the
// item any earlier, so Property 1 holds.
type loneQueue struct {
	items      []loneItem // a ring
	head, tail int
	life       float64                // from arrival until z is 1
	delay      [loneSteps - 1]float64 // from arrival until the end of each step but the last
	flushedTo  [loneSteps - 1]int     // the first item that has not ended each step
	flushing   int                    // the step that flushNext has come to
}

type loneItem struct {
	since   float64
	flushAt float32
	owner   ref // none once the colour has a second item
}

func newLoneQueue(capacity int, seed, weight float64) loneQueue {
	q := loneQueue{items: make([]loneItem, capacity+1), life: (1 - math.Log(seed)) / weight}
	for step := range q.delay {
		q.delay[step] = (1 + max(math.Log(float64(step+1)/loneSteps/seed), 0)) / weight
	}
	return q
}

func (q *loneQueue) after(i int) int {
	if i+1 == len(q.items) {
		return 0
	}
	return i + 1
}

// push returns a negative ref for the item, or none if the ring is full.
func (q *loneQueue) push(item loneItem) ref {
	i := q.tail
	if q.after(i) == q.head {
		return none
	}
	q.items[i], q.tail = item, q.after(i)
	return ^ref(i)
}

// take removes an item. It leaves a gap, unless the item has only just come.
func (q *loneQueue) take(id ref, clock float64) loneItem {
	i := int(^id)
	item := q.items[i]
	q.items[i].owner = none
	if q.after(i) == q.tail && item.since == clock {
		q.tail = i
	}
	return item
}

// nextRetirement is when the oldest item or gap leaves the ring.
func (q *loneQueue) nextRetirement() float64 {
	if q.head == q.tail {
		return math.Inf(1)
	}
	return q.items[q.head].since + q.life
}

// retire removes the oldest item or gap, and reports whether it was an item.
func (q *loneQueue) retire(observer solverObserver) bool {
	item := q.items[q.head]
	next := q.after(q.head)
	for step, i := range q.flushedTo {
		if i == q.head {
			q.flushedTo[step] = next
		}
	}
	if q.head = next; item.owner == none {
		return false
	}
	if item.flushAt < 1 {
		observer.flushed(item.owner)
	}
	observer.retired(item.owner)
	return true
}

// flushNext looks at the next few items that have ended a step by clock, and flushes
// those whose offset is in that step. It reports false once all have been seen.
func (q *loneQueue) flushNext(clock float64, observer solverObserver) bool {
	step := q.flushing
	i, arrived := q.flushedTo[step], clock-q.delay[step]
	for left := loneSteps; left > 0; left, i = left-1, q.after(i) {
		item := &q.items[i]
		if i == q.tail || item.since > arrived {
			q.flushing++
			break
		}
		if int(item.flushAt*loneSteps) == step && item.owner != none {
			item.flushAt++
			observer.flushed(item.owner)
		}
	}
	if q.flushedTo[step] = i; q.flushing < len(q.delay) {
		return true
	}
	q.flushing = 0
	return false
}
