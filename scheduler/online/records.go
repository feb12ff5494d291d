package online

// knownBlock is a block that is held, or that the solver has items of, or that
// is only remembered until its record is needed.
type knownBlock struct {
	colour ref
	pages  int32
	stamp  uint32 // the low bits of the count of pages written, when its last visit began
	history
}

func (b *knownBlock) isIdle() bool { return b.pages == 0 && b.colour == none }

// records keeps the known blocks, and the two orders that spare a search of them.
type records struct {
	blockTable[knownBlock]
	capacity int
	links    links
	idle     list // the blocks that are only remembered, the longest first
	byVisit  list // the held blocks, the one written longest ago first
	held     int  // blocks
	// hands point into byVisit. One that has passed its end is none, until a block comes.
	hands [len(handAges)]ref
}

func newRecords(capacity int) records {
	return records{blockTable: newBlockTable[knownBlock](capacity), capacity: capacity, links: newLinks(capacity)}
}

// spare is the idle record that has to make way for a new one, or none. The table
// outgrows its capacity only if the caller holds more pages than it said.
func (t *records) spare() ref {
	if t.inUse < t.capacity {
		return none
	}
	return t.idle.front
}

// remember gives an idle record to a block that has none.
func (t *records) remember(block int64) ref {
	r := t.insert(block)
	t.links.pushBack(&t.idle, r)
	return r
}

func (t *records) forget(idle ref) {
	t.links.remove(&t.idle, idle)
	t.remove(idle)
}

// claim comes before a block gains pages or items, and release after it loses them.
func (t *records) claim(r ref) {
	if t.at(r).isIdle() {
		t.links.remove(&t.idle, r)
	}
}

func (t *records) release(r ref) {
	if t.at(r).isIdle() {
		t.links.pushBack(&t.idle, r)
	}
}

// renew makes a block the newest of the held ones. One that was not held gets its
// first page next.
func (t *records) renew(r ref) {
	if t.at(r).pages == 0 {
		t.claim(r)
		t.held++
		t.links.pushBack(&t.byVisit, r)
	} else if r != t.byVisit.back {
		t.unlist(r)
		t.links.pushBack(&t.byVisit, r)
	}
	for i := range t.hands {
		if t.hands[i] == none {
			t.hands[i] = r
		}
	}
}

// empty forgets the pages of a held block.
func (t *records) empty(r ref) {
	t.at(r).pages = 0
	t.held--
	t.unlist(r)
	t.release(r)
}

func (t *records) unlist(r ref) {
	for i := range t.hands {
		if t.hands[i] == r {
			t.hands[i] = t.links[r].next
		}
	}
	t.links.remove(&t.byVisit, r)
}
