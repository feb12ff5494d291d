package online

import "math"

// eager is the paper's algorithm as printed: it carries out each flush of the
// sampled strategy at once, skipping those that find nothing to write.
type eager struct {
	solver       *solver
	cutter       itemCutter
	blocks       blockTable[eagerBlock]
	links        links
	due, waiting list // the held blocks that were flushed, and the others
}

type eagerBlock struct {
	colour ref
	pages  int32
	due    bool
}

func newEager(cfg Config) *eager {
	capacity := 2*cfg.items() + 1
	e := &eager{blocks: newBlockTable[eagerBlock](capacity), links: newLinks(capacity)}
	e.solver = newSolver(cfg.items(), cfg.Seed, e)
	e.cutter.grain = cfg.grain()
	return e
}

func (e *eager) Add(w Write) {
	if block, ended := e.cutter.interrupt(w); ended {
		e.addItem(e.recordOf(block))
	}
	r := e.recordOf(w.Block)
	b := e.blocks.at(r)
	if b.pages == 0 {
		e.links.pushBack(&e.waiting, r)
	}
	b.pages = pagesAfter(b.pages, w)
	if e.cutter.add(w) {
		e.addItem(r)
	}
}

func (e *eager) recordOf(block int64) ref {
	if r := e.blocks.find(block); r != none {
		return r
	}
	return e.blocks.insert(block)
}

func (e *eager) addItem(r ref) {
	b := e.blocks.at(r)
	b.colour = e.solver.add(b.colour, r)
	e.solver.solve(math.MaxInt64)
}

func (e *eager) flushed(r ref) {
	if b := e.blocks.at(r); b.pages > 0 && !b.due {
		b.due = true
		e.links.remove(&e.waiting, r)
		e.links.pushBack(&e.due, r)
	}
}

func (e *eager) retired(r ref) {
	b := e.blocks.at(r)
	if b.colour = none; b.pages == 0 {
		e.blocks.remove(r)
	}
}

func (e *eager) Ready() bool { return e.due.front != none }

func (e *eager) Evict() (int64, bool) {
	r := e.due.front
	if r == none {
		r = e.waiting.front
	}
	if r == none {
		return 0, false
	}
	block := e.blocks.blockAt(r)
	e.empty(r)
	return block, true
}

func (e *eager) Drop(block int64, pages int) {
	r := e.blocks.find(block)
	if b := e.blocks.at(r); b.pages > 0 {
		if b.pages = pagesLeft(b.pages, pages); b.pages == 0 {
			e.empty(r)
		}
	}
}

func (e *eager) empty(r ref) {
	b := e.blocks.at(r)
	if b.due {
		e.links.remove(&e.due, r)
	} else {
		e.links.remove(&e.waiting, r)
	}
	if b.pages, b.due = 0, false; b.colour == none {
		e.blocks.remove(r)
	}
}
