package online

// classic is what the classic rules share: a count of each block's pages, and
// no action before the buffer is full.
type classic struct {
	cfg    Config
	blocks blockTable[int32]
	unlink func(r ref) // takes a block out of the rule's order
}

func newClassic(cfg Config, unlink func(ref)) classic {
	return classic{cfg: cfg, blocks: newBlockTable[int32](cfg.items() + 1), unlink: unlink}
}

// count records a write, and returns its block and the pages held before it.
func (c *classic) count(w Write) (r ref, before int32) {
	if r = c.blocks.find(w.Block); r == none {
		r = c.blocks.insert(w.Block)
	}
	pages := c.blocks.at(r)
	before, *pages = *pages, pagesAfter(*pages, w)
	return r, before
}

// take forgets a block, and answers as Evict does.
func (c *classic) take(r ref) (int64, bool) {
	if r == none {
		return 0, false
	}
	c.unlink(r)
	return c.blocks.remove(r), true
}

// shrink drops pages, and returns the block if it still holds some.
func (c *classic) shrink(block int64, pages int) ref {
	r := c.blocks.find(block)
	held := c.blocks.at(r)
	if left := pagesLeft(*held, pages); left > 0 {
		*held = left
		return r
	}
	c.take(r)
	return none
}

func (c *classic) Ready() bool { return c.cfg.outOfItems(c.blocks.inUse) }

type queueOrder int

const (
	byFirstWrite  queueOrder = iota // fifo
	byLastWrite                     // lru
	completeFirst                   // bplru: lru, but complete blocks go before all others
)

// queueRule is fifo, lru or bplru.
type queueRule struct {
	classic
	order             queueOrder
	links             links
	complete, partial list
}

func newQueueRule(cfg Config, order queueOrder) *queueRule {
	q := &queueRule{order: order, links: newLinks(cfg.items() + 1)}
	q.classic = newClassic(cfg, func(r ref) { q.links.remove(q.listFor(*q.blocks.at(r)), r) })
	return q
}

func (q *queueRule) listFor(pages int32) *list {
	if q.order == completeFirst && int(pages) >= q.cfg.BlockPages {
		return &q.complete
	}
	return &q.partial
}

func (q *queueRule) Add(w Write) {
	r, before := q.count(w)
	if before > 0 {
		if q.order == byFirstWrite {
			return
		}
		q.links.remove(q.listFor(before), r)
	}
	q.links.pushBack(q.listFor(*q.blocks.at(r)), r)
}

func (q *queueRule) Evict() (int64, bool) {
	if q.complete.front != none {
		return q.take(q.complete.front)
	}
	return q.take(q.partial.front)
}

func (q *queueRule) Drop(block int64, pages int) {
	from := q.listFor(*q.blocks.at(q.blocks.find(block)))
	if r := q.shrink(block, pages); r != none {
		if to := q.listFor(*q.blocks.at(r)); to != from {
			q.links.remove(from, r)
			q.links.pushBack(to, r)
		}
	}
}

// largest takes the fullest block, and of those the one that got there first.
type largest struct {
	classic
	links  links
	bySize []list
	top    int32 // no block holds more pages
}

func newLargest(cfg Config) *largest {
	l := &largest{links: newLinks(cfg.items() + 1), bySize: make([]list, 1, min(cfg.BlockPages, cfg.Pages+1)+1)}
	l.classic = newClassic(cfg, func(r ref) { l.links.remove(&l.bySize[*l.blocks.at(r)], r) })
	return l
}

// refile moves a block to the list for its size.
func (l *largest) refile(r ref, before int32) {
	pages := *l.blocks.at(r)
	if pages == before {
		return
	}
	if before > 0 {
		l.links.remove(&l.bySize[before], r)
	}
	if int(pages) == len(l.bySize) {
		l.bySize = append(l.bySize, list{})
	}
	l.links.pushBack(&l.bySize[pages], r)
	l.top = max(l.top, pages)
}

func (l *largest) Add(w Write) { l.refile(l.count(w)) }

func (l *largest) Evict() (int64, bool) {
	for l.top > 0 && l.bySize[l.top].front == none {
		l.top--
	}
	return l.take(l.bySize[l.top].front)
}

func (l *largest) Drop(block int64, pages int) {
	before := *l.blocks.at(l.blocks.find(block))
	if r := l.shrink(block, pages); r != none {
		l.refile(r, before)
	}
}

// wow sweeps over the blocks in address order. It spares, once, a block that
// was written again since it came in or was last passed.
type wow struct {
	classic
	ahead, behind minHeap // the blocks of this sweep and of the next
	hand          int64   // the block passed last
	recent        []bool  // by ref
}

func newWOW(cfg Config) *wow {
	capacity := cfg.items() + 1
	s := &wow{
		ahead:  newMinHeap(capacity),
		behind: newMinHeap(capacity),
		hand:   -1,
		recent: make([]bool, 1, capacity+1),
	}
	s.classic = newClassic(cfg, func(r ref) {
		s.ahead.remove(r)
		s.behind.remove(r)
	})
	return s
}

func (s *wow) Add(w Write) {
	r, before := s.count(w)
	if int(r) == len(s.recent) {
		s.recent = append(s.recent, false)
	}
	s.recent[r] = before > 0
	switch {
	case before > 0:
	case w.Block > s.hand:
		s.ahead.set(r, w.Block)
	default:
		s.behind.set(r, w.Block)
	}
}

func (s *wow) Evict() (int64, bool) {
	for !s.ahead.empty() || !s.behind.empty() {
		if s.ahead.empty() {
			s.ahead, s.behind = s.behind, s.ahead
		}
		next := s.ahead.least()
		s.hand = next.key
		if !s.recent[next.record] {
			return s.take(next.record)
		}
		s.recent[next.record] = false
		s.ahead.remove(next.record)
		s.behind.set(next.record, next.key)
	}
	return 0, false
}

func (s *wow) Drop(block int64, pages int) { s.shrink(block, pages) }
