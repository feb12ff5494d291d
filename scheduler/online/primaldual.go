package online

import "math"

const (
	// Each new page is a step of the forecast's time. So is one overwrite in this
	// many, or a hot set that fits would stop the time, and nothing in it would age.
	overwritesPerStep = 8
	// A choice first ranks some due blocks afresh: sweepsPerStep for each step
	// but one since the last choice, and at most maxSweeps.
	sweepsPerStep = 3
	maxSweeps     = 1024
	// rankSlack is how far a rank may be out of date and still win.
	rankSlack = logUnit / 8
	// maxTriesPerChoice bounds the search when many ranks are out of date.
	maxTriesPerChoice = 16
)

// primalDual is the paper's algorithm with deferred execution: a flush of the
// sampled strategy only makes a block due, and a due block goes when the real
// buffer is full. The bound holds whichever it is, so that is left to a forecast,
// or to LRU while a duel shows that to be better.
type primalDual struct {
	cfg      Config
	solver   *solver
	cutter   itemCutter
	blocks   blockTable[knownBlock]
	due      dueSet
	forecast *forecast
	visit    visit
	ages     tournament // by shelf of the due set: no key is above a due record's stamp
	duel     duel

	maxBlocks           int
	reused, aged, spare ref    // three hands that go round the table
	held                int    // blocks
	now                 uint32 // in ticks
	steps               int    // since the last choice
	writes, epoch       int64  // pages written, and that count at stamp 0
	tickShare           int    // of the next tick, in units of 1/k
}

// knownBlock is a block that is held, or that the solver has items of, or that
// is only remembered until its record is needed.
type knownBlock struct {
	colour ref
	pages  int32
	stamp  int32 // of the start of its last visit
	history
}

func newPrimalDual(cfg Config) *primalDual {
	// Up to k+1 blocks are held and k are in the solver. The spare records keep
	// the search for one to reuse short.
	k := cfg.items()
	maxBlocks := 2*k + k/8 + 2
	p := &primalDual{cfg: cfg, blocks: newBlockTable[knownBlock](maxBlocks), forecast: newForecast(cfg.Pages), maxBlocks: maxBlocks}
	p.due = newDueSet(maxBlocks)
	p.ages.fit(len(p.due.ranks) - 1)
	p.duel.k = int64(cfg.Pages)
	p.cutter.grain = cfg.grain()
	p.solver = newSolver(sampledItems(k), cfg.Seed, p)
	return p
}

// sampledItems is the buffer of the sampled strategy, for a real one of k items.
// The difference is always due, which gives the order more to choose from. By the
// paper's Theorem 2.1, a share of O(1/log k) costs the bound only a constant factor.
func sampledItems(k int) int { return k - int(2*float64(k)/max(math.Log2(float64(k)), 4)) }

// Add tells the history, the solver and the due set of a write.
func (p *primalDual) Add(w Write) {
	if p.writes++; !w.Overwrite || p.writes&(overwritesPerStep-1) == 0 {
		p.passTime()
	}
	if p.visit.record != none && p.blocks.blockAt(p.visit.record) != w.Block {
		p.endVisit()
	}
	if block, ended := p.cutter.interrupt(w); ended {
		p.addItem(p.recordOf(block))
	}
	r := p.visit.record
	if r == none {
		r = p.recordOf(w.Block)
		b := p.blocks.at(r)
		b.stamp = p.stamp()
		p.visit = b.begin(p.forecast, p.now, r, w)
		if p.duel.watches(r) {
			p.duel.written(r, p.writes)
		}
	}
	b := p.blocks.at(r)
	if b.pages == 0 {
		p.held++
	}
	b.pages, b.nextPage = pagesAfter(b.pages, w), uint16(w.Page+1)
	p.visit.pages++
	p.visit.atEnd = w.Page == p.cfg.BlockPages-1
	// A block in mid-visit goes last. One that holds most of the buffer gets no
	// such shelter, or a long request would push out every other block.
	if !w.More || p.visit.atEnd || 2*int(b.pages) > p.cfg.Pages {
		p.endVisit()
	} else if p.visit.pages == 1 {
		p.rerank(r)
	}
	if p.cutter.add(w) {
		p.addItem(r)
	}
}

func (p *primalDual) addItem(r ref) {
	b := p.blocks.at(r)
	b.colour = p.solver.add(b.colour, r)
	p.solver.solve()
}

// passTime moves time on by a step, and tells the forecast of one block's age.
func (p *primalDual) passTime() {
	p.steps++
	if p.stamp() >= maxStamp {
		p.shiftStamps()
	}
	for p.tickShare += ticksPerBuffer; p.tickShare >= p.cfg.Pages; p.tickShare -= p.cfg.Pages {
		p.now++
	}
	p.aged = p.blocks.after(p.aged)
	p.blocks.at(p.aged).age(p.forecast, p.now)
}

// recordOf finds or makes a block's record. It outgrows maxBlocks only if the
// caller holds more pages than it said.
func (p *primalDual) recordOf(block int64) ref {
	if r := p.blocks.find(block); r != none {
		return r
	}
	if p.blocks.free == none && p.blocks.inUse >= max(p.maxBlocks, 2*p.held) {
		p.forgetSome()
	}
	r := p.blocks.insert(block)
	p.due.fit(r)
	p.ages.fit(int(r >> shelfBits))
	return r
}

// forgetSome frees the next few records that are only remembered.
func (p *primalDual) forgetSome() {
	for left := min(1+p.cfg.items()/64, 16); left > 0; {
		p.reused = p.blocks.after(p.reused)
		if b := p.blocks.at(p.reused); p.reused != none && b.pages == 0 && b.colour == none {
			b.age(p.forecast, p.now)
			p.duel.forget(p.reused)
			*b = knownBlock{} // the other hand passes free records too
			p.blocks.remove(p.reused)
			left--
		}
	}
}

func (p *primalDual) endVisit() {
	r := p.visit.record
	p.blocks.at(r).end(p.now, p.visit)
	p.visit.record = none
	p.forecast.visited()
	p.rerank(r)
}

// rank is the logarithm of what keeping a held block saves per page and tick.
func (p *primalDual) rank(r ref) int16 {
	b := p.blocks.at(r)
	return int16(min(p.forecast.worthAt(b.class, p.now-b.last)-b.bulk(b.pages), math.MaxInt16))
}

func (p *primalDual) rerank(r ref) {
	if p.due.has(r) {
		p.due.put(r, p.rank(r))
	}
}

func (p *primalDual) flushed(r ref) {
	if !p.due.has(r) && p.blocks.at(r).pages > 0 {
		p.due.put(r, p.rank(r))
		p.noteAge(r)
	}
}

func (p *primalDual) retired(r ref) { p.blocks.at(r).colour = none }

func (p *primalDual) Ready() bool { return p.cfg.outOfItems(p.held) }

func (p *primalDual) Evict() (int64, bool) {
	if p.held == 0 {
		return 0, false
	}
	r := p.takeDue()
	for ; p.blocks.at(r).pages == 0; r = p.spare { // none is due, so the buffer is not full
		p.spare = p.blocks.after(p.spare)
	}
	p.blocks.at(r).pages = 0
	p.held--
	return p.blocks.blockAt(r), true
}

// takeDue removes the due block that is to go, or returns none.
func (p *primalDual) takeDue() ref {
	least := p.takeLeast()
	p.duel.settle(p.writes)
	if least == none || p.duel.open && p.duel.lead <= 0 {
		return least
	}
	oldest := p.oldestDue()
	a, b := p.blocks.at(least), p.blocks.at(oldest)
	if oldest == none || a.stamp <= b.stamp {
		return least
	}
	age := int64(p.stamp() - b.stamp)
	if !p.duel.open && least != p.visit.record {
		p.duel.start(p.writes, [2]ref{least, oldest}, [2]int64{int64(a.pages), int64(b.pages)}, age)
	}
	if !p.duel.favours(age) {
		return least
	}
	p.flushed(least) // it stays due
	p.due.remove(oldest)
	return oldest
}

// takeLeast removes the due block of least rank, or returns none.
func (p *primalDual) takeLeast() ref {
	for range min(1+sweepsPerStep*(p.steps-1), p.due.sweepLength(p.held), maxSweeps) {
		p.rerank(p.due.sweep())
	}
	p.steps = 0
	for tries := 1; ; tries++ {
		r, was := p.due.takeLeast()
		if r == none {
			return none
		}
		rank := p.rank(r)
		if int(rank) <= int(was)+rankSlack || tries == maxTriesPerChoice {
			return r
		}
		p.due.put(r, rank)
	}
}

func (p *primalDual) Drop(block int64, pages int) {
	r := p.blocks.find(block)
	if b := p.blocks.at(r); b.pages > 0 {
		if b.pages = pagesLeft(b.pages, pages); b.pages == 0 {
			p.held--
			p.due.remove(r)
		}
		p.rerank(r)
	}
}
