package online

import "math/bits"

// calendarSpan is the stretch of clock that the ring of days covers. No event
// lies further ahead than 1 + ln(2/seed), which is less for every allowed k.
const calendarSpan = 8

// calendar is the solver's event queue. Only the events of the current day are
// kept in a heap. Later ones wait unsorted in a ring of days, so that an event
// costs O(1) unless many fall on one day. The clock moves by O(1) in k items,
// which pays for stepping over empty days.
type calendar struct {
	events      []calendarEvent // by ref
	days        []ref           // the first event of each
	daysPerUnit float64
	today       int
	unsorted    ref // the first of today's events that are not in the heap yet
	heap        []ref
}

type calendarEvent struct {
	at             float64
	previous, next ref // in its day; in the heap, previous is the index
}

func newCalendar(capacity int) calendar {
	days := max(1<<bits.Len(uint(capacity-1))/8, calendarSpan)
	return calendar{
		events:      make([]calendarEvent, capacity+1),
		days:        make([]ref, days),
		daysPerUnit: float64(days / calendarSpan),
		heap:        make([]ref, 0, capacity),
	}
}

func (c *calendar) dayOf(clock float64) int { return int(clock * c.daysPerUnit) }

func (c *calendar) firstOn(day int) *ref { return &c.days[day&(len(c.days)-1)] }

// insert schedules a record that has no event.
func (c *calendar) insert(r ref, at float64) {
	event := &c.events[r]
	event.at = at
	day := c.dayOf(at)
	if day <= c.today {
		c.heap = append(c.heap, none)
		c.siftUp(len(c.heap)-1, r)
		return
	}
	first := c.firstOn(day)
	event.previous, event.next = none, *first
	c.events[*first].previous = r
	*first = r
}

// bringForward moves a record's event to at, unless it is earlier already.
func (c *calendar) bringForward(r ref, at float64) {
	event := &c.events[r]
	if at >= event.at {
		return
	}
	day := c.dayOf(event.at)
	if day <= c.today {
		event.at = at
		c.siftUp(int(event.previous), r)
		return
	}
	if event.previous == none {
		*c.firstOn(day) = event.next
	} else {
		c.events[event.previous].next = event.next
	}
	c.events[event.next].previous = event.previous
	c.insert(r, at)
}

// sortNext takes a step towards having the first event in the heap, if that comes
// by the limit. It reports false when none is left to take, and only then may the
// calendar be used again. If the limit is infinite, there must be an event.
func (c *calendar) sortNext(limit float64) bool {
	switch r := c.unsorted; {
	case r != none:
		c.unsorted = c.events[r].next
		c.insert(r, c.events[r].at)
	case len(c.heap) == 0 && float64(c.today+1) <= limit*c.daysPerUnit:
		c.today++
		first := c.firstOn(c.today)
		c.unsorted, *first = *first, none
	default:
		return false
	}
	return true
}

// reaches reports whether the first event comes by the limit, once it is sorted.
func (c *calendar) reaches(limit float64) bool {
	return len(c.heap) > 0 && c.timeAt(0) <= limit
}

// pop removes the first event, after reaches has found it.
func (c *calendar) pop() (ref, float64) {
	first, last := c.heap[0], len(c.heap)-1
	moved := c.heap[last]
	if c.heap = c.heap[:last]; last > 0 {
		c.siftDown(moved)
	}
	return first, c.events[first].at
}

func (c *calendar) timeAt(i int) float64 { return c.events[c.heap[i]].at }

func (c *calendar) place(i int, r ref) { c.heap[i], c.events[r].previous = r, ref(i) }

func (c *calendar) siftUp(i int, r ref) {
	for at := c.events[r].at; i > 0 && c.timeAt((i-1)>>1) > at; i = (i - 1) >> 1 {
		c.place(i, c.heap[(i-1)>>1])
	}
	c.place(i, r)
}

// siftDown moves the hole at the top all the way down, which takes no branch that
// is hard to guess, and then r up from there.
func (c *calendar) siftDown(r ref) {
	i, heap := 0, c.heap
	for child := 1; child < len(heap); child = 2*i + 1 {
		if child+1 < len(heap) {
			child += int(bit(c.timeAt(child+1) < c.timeAt(child)))
		}
		c.place(i, heap[child])
		i = child
	}
	c.siftUp(i, r)
}
