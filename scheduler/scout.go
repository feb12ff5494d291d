package scheduler

const (
	// scoutDays is how far ahead of the calendar the scout starts on a day, and so
	// how many of a day's events it reaches.
	scoutDays = 16
	// scoutLoneItems is how far ahead of their retirement it sees lone items.
	scoutLoneItems = 16
	// The levels of the heap at which an event's colour and runs are prefetched.
	scoutColourLevel, scoutRunsLevel = 6, 3
)

// scout prefetches what the solver's next events will read, and changes nothing
// else. A day's events are a linked list, so it follows several days' lists side
// by side, one link of each per day. A list may change under it: pools never
// shrink, so a stale ref only wastes a prefetch.
type scout struct {
	enabled bool
	day     int
	next    [scoutDays]ref // prefetched, but not yet read
}

// scoutEvents is to be called when the calendar has moved on to another day.
func (s *solver) scoutEvents() {
	today, calendar := s.events.today, &s.events
	for i, id := range s.scout.next {
		if id == none {
			continue
		}
		s.scoutRuns(id)
		s.scoutEvent(i, calendar.events[id].next)
	}
	for day := max(s.scout.day, today-scoutDays) + 1; day <= today; day++ {
		s.scoutEvent(day&(scoutDays-1), *calendar.firstOn(day + scoutDays))
	}
	s.scout.day = today
}

func (s *solver) scoutEvent(list int, id ref) {
	s.scout.next[list] = id
	s.expectItem(id)
}

// scoutHeap follows a pop. A crowded day's events are seen as they near the top.
func (s *solver) scoutHeap() {
	if id := s.events.risenTo(scoutColourLevel); id != none {
		prefetch(&s.colours.items[id])
	}
	if id := s.events.risenTo(scoutRunsLevel); id != none {
		s.scoutRuns(id)
	}
}

// scoutRuns reads a colour, and prefetches what it points to.
func (s *solver) scoutRuns(id ref) {
	c := &s.colours.items[id]
	prefetch(&s.runs.items[c.first])
	if c.last != c.first {
		prefetch(&s.runs.items[c.last])
	}
	s.observer.expect(c.owner)
}

// scoutLone is to be called once for each lone item or gap that retires.
func (s *solver) scoutLone() {
	if i := s.lone.head + scoutLoneItems; i < len(s.lone.items) {
		s.observer.expect(s.lone.items[i].owner)
	}
}

// expectItem prefetches a lone item, or a colour and its event.
func (s *solver) expectItem(id ref) {
	if id < none {
		prefetch(&s.lone.items[^id])
	} else if id != none {
		prefetch(&s.colours.items[id])
		prefetch(&s.events.events[id])
	}
}
