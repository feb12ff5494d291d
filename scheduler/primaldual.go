package scheduler

// pagesPerSweep is the number of new pages for which one shelf is ranked afresh.
const pagesPerSweep = 4

// primalDual is the paper's algorithm with deferred execution: a flush of the
// sampled strategy only makes a block due, and a due block goes when the real
// buffer is full. Which one is left to a forecast, as the bound holds for any.
type primalDual struct {
	cfg      Config
	solver   *solver
	blocks   blockTable[knownBlock]
	held     dueSet
	forecast *forecast
	visit    visit

	maxBlocks    int
	reused, aged ref // two hands that go round the table
	newPages     uint
	tickShare    int   // of the next tick, in units of 1/k
	prefetched   int32 // keeps the compiler from dropping the reads
}

// knownBlock is a block that is held, or that the solver has items of, or that
// is only remembered until its record is needed.
type knownBlock struct {
	colour ref
	pages  int32
	history
}

func newPrimalDual(cfg Config) *primalDual {
	// Up to k+1 blocks are held and k are in the solver. The spare records keep
	// the search for one to reuse short.
	maxBlocks := 2*cfg.Pages + cfg.Pages/8 + 2
	p := &primalDual{cfg: cfg, blocks: newBlockTable[knownBlock](maxBlocks), forecast: newForecast(), maxBlocks: maxBlocks}
	p.held = newDueSet(cfg.Pages, maxBlocks, p.forecast)
	p.solver = newSolver(cfg, p)
	return p
}

func (p *primalDual) Add(w Write) {
	if !w.Overwrite {
		p.passTime()
	}
	if p.visit.record != none && p.blocks.blockAt(p.visit.record) != w.Block {
		p.endVisit()
	}
	r := p.visit.record
	if r == none {
		r = p.recordOf(w.Block)
		p.visit = p.blocks.at(r).begin(p.forecast, p.held.now, r, w)
	}
	b := p.blocks.at(r)
	b.pages, b.nextPage = pagesAfter(b.pages, w), uint16(w.Page+1)
	p.visit.pages++
	p.visit.atEnd = w.Page == p.cfg.BlockPages-1
	// A block in mid-visit goes last. One that holds most of the buffer gets no
	// such shelter, or a long request would push out every other block.
	if !w.More || p.visit.atEnd || 2*int(b.pages) > p.cfg.Pages {
		p.endVisit()
	} else if p.visit.pages == 1 || b.pages == 1 {
		p.publish(r)
	}
	b.colour = p.solver.add(b.colour, r)
	p.solver.solve()
}

// passTime accounts for a new page, and does its share of keeping up with age.
func (p *primalDual) passTime() {
	for p.tickShare += ticksPerBuffer; p.tickShare >= p.cfg.Pages; p.tickShare -= p.cfg.Pages {
		p.held.now++
	}
	p.aged = p.blocks.after(p.aged)
	p.blocks.at(p.aged).age(p.forecast, p.held.now)
	if p.newPages++; p.newPages%pagesPerSweep == 0 {
		p.held.sweep()
	}
}

// recordOf finds or makes a block's record. It outgrows maxBlocks only if the
// caller holds more pages than it said.
func (p *primalDual) recordOf(block int64) ref {
	if r := p.blocks.find(block); r != none {
		return r
	}
	if p.blocks.free == none && p.blocks.inUse >= max(p.maxBlocks, 2*len(p.held.blocks)) {
		p.forgetSome()
	}
	return p.blocks.insert(block)
}

// forgetSome frees the next few records that are only remembered. Freeing
// several at once overlaps their cache misses.
func (p *primalDual) forgetSome() {
	var room [16]ref
	batch := room[:min(1+p.cfg.Pages/64, len(room))]
	for i := 0; i < len(batch); {
		p.reused = p.blocks.after(p.reused)
		if b := p.blocks.at(p.reused); p.reused != none && b.pages == 0 && b.colour == none {
			batch[i] = p.reused
			i++
		}
	}
	for _, r := range batch {
		p.prefetched += p.blocks.touchBucket(r)
	}
	for _, r := range batch {
		p.blocks.at(r).age(p.forecast, p.held.now)
		*p.blocks.at(r) = knownBlock{} // the other hand passes free records too
		p.blocks.remove(r)
	}
}

func (p *primalDual) endVisit() {
	r := p.visit.record
	p.blocks.at(r).end(p.held.now, p.visit)
	p.visit.record = none
	p.forecast.visited()
	p.publish(r)
}

// publish passes a change to a block on to the set of held blocks.
func (p *primalDual) publish(r ref) {
	if b := p.blocks.at(r); b.pages > 0 {
		p.held.update(candidate{record: r, last: b.last, bulk: int16(b.bulk(b.pages)), class: b.class})
	}
}

func (p *primalDual) flushed(r ref) { p.held.markDue(r) }

func (p *primalDual) retired(r ref) { p.blocks.at(r).colour = none }

func (p *primalDual) Ready() bool { return false }

func (p *primalDual) Evict() (int64, bool) {
	r := p.held.choose()
	if r == none {
		return 0, false
	}
	p.blocks.at(r).pages = 0
	p.held.remove(r)
	return p.blocks.blockAt(r), true
}

func (p *primalDual) Drop(block int64, pages int) {
	r := p.blocks.find(block)
	if b := p.blocks.at(r); b.pages > 0 {
		if b.pages = pagesLeft(b.pages, pages); b.pages == 0 {
			p.held.remove(r)
		}
		p.publish(r)
	}
}
