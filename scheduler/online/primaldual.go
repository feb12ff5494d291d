package online

import "math"

// Each new page is a step of the forecast's time. So is one overwrite in this
// many, or a hot set that fits would stop the time, and nothing in it would age.
const overwritesPerStep = 8

// primalDual is the paper's algorithm with deferred execution: a flush of the
// sampled strategy only makes a block due and earns a credit. When the real buffer
// is full, a due block goes, or another for a credit. Whichever it is, the operations
// are at most twice the strategy's, so that is left to a forecast: see choose.
type primalDual struct {
	cfg     Config
	blocks  records
	cutter  itemCutter
	backlog backlog
	solver  *solver
	// credits are capped, so that a forecast that goes wrong soon has none left.
	credits, maxCredits int

	forecast *forecast
	ranking  ranking
	regret   regret
	visit    visit

	streamWorth int32

	found     ref    // what recordOf gave last
	aged      ref    // a hand that goes round the table
	now       uint32 // in ticks
	tickShare int    // of the next tick, in units of 1/k
	steps     int    // since the last choice
	writes    int64  // pages
	ranked    int64  // times that a rank was worked out, which is what a choice costs
}

func newPrimalDual(cfg Config) *primalDual {
	k := cfg.items()
	p := &primalDual{
		cfg:         cfg,
		blocks:      newRecords(k + 2 + sampledItems(k)), // for the held blocks, and the solver's
		cutter:      itemCutter{grain: cfg.grain()},
		backlog:     newBacklog(k - sampledItems(k)),
		maxCredits:  k/8 + 1,
		forecast:    newForecast(cfg.Pages),
		regret:      newRegret(),
		streamWorth: streamWorth(cfg.Pages),
	}
	p.ranking.fit(ref(p.blocks.capacity))
	p.solver = newSolver(sampledItems(k), cfg.Seed, p)
	return p
}

// sampledItems is the buffer of the sampled strategy, for a real one of k items.
// The difference gives the order more due blocks to choose from, and the backlog its
// room. By the paper's Theorem 2.1, a share of O(1/log k) costs the bound only a
// constant factor.
func sampledItems(k int) int { return k - int(2*float64(k)/max(math.Log2(float64(k)), 4)) }

// Add tells the order of a write, and then the solver.
func (p *primalDual) Add(w Write) {
	if p.writes++; !w.Overwrite || p.writes&(overwritesPerStep-1) == 0 {
		p.passTime()
	}
	p.regret.written(w)
	if p.visit.record != none && p.visit.block != w.Block {
		p.endVisit()
	}
	if p.visit.record == none {
		p.beginVisit(w)
	}
	p.addPage(w)

	if block, ended := p.cutter.interrupt(w); ended {
		p.backlog.push(block)
	}
	if p.cutter.add(w) {
		p.backlog.push(w.Block)
	}
	p.runSolver()
}

// passTime moves time on by a step, and tells the forecast of one block's age.
func (p *primalDual) passTime() {
	p.steps++
	for p.tickShare += ticksPerBuffer; p.tickShare >= p.cfg.Pages; p.tickShare -= p.cfg.Pages {
		p.now++
	}
	p.aged = p.blocks.after(p.aged)
	p.blocks.at(p.aged).age(p.forecast, p.now)
}

func (p *primalDual) beginVisit(w Write) {
	r := p.recordOf(w.Block)
	b := p.blocks.at(r)
	b.stamp = uint32(p.writes)
	p.visit.begin(r, w)
	b.begin(p.forecast, p.now, &p.visit, w.Page)
}

// addPage adds a page to the visit in progress.
func (p *primalDual) addPage(w Write) {
	r := p.visit.record
	b := p.blocks.at(r)
	renewed := p.visit.pages == 0 || b.pages == 0
	if renewed {
		p.blocks.renew(r)
	}
	b.pages, b.nextPage = pagesAfter(b.pages, w), uint16(w.Page+1)
	p.visit.pages++
	p.visit.atEnd = w.Page == p.cfg.BlockPages-1
	// A block in mid-visit goes last. One that holds most of the buffer gets no
	// such shelter, or a long request would push out every other block.
	if !w.More || p.visit.atEnd || 2*int(b.pages) > p.cfg.Pages {
		p.endVisit()
	} else if renewed {
		p.rerank(r)
	}
}

func (p *primalDual) endVisit() {
	r := p.visit.record
	b := p.blocks.at(r)
	b.end(p.now, &p.visit)
	p.visit.record = none
	p.forecast.visited(b.class)
	p.rerank(r)
}

// recordOf finds or makes a block's record.
func (p *primalDual) recordOf(block int64) ref {
	if p.found == none || p.blocks.blockAt(p.found) != block {
		p.found = p.blocks.find(block)
	}
	if p.found == none {
		if old := p.blocks.spare(); old != none {
			p.blocks.at(old).age(p.forecast, p.now)
			p.blocks.forget(old)
		}
		p.found = p.blocks.remember(block)
		p.ranking.fit(p.found)
	}
	return p.found
}

func (p *primalDual) addItem(block int64) {
	r := p.recordOf(block)
	p.blocks.claim(r)
	b := p.blocks.at(r)
	b.colour = p.solver.add(b.colour, r)
}

func (p *primalDual) flushed(r ref) {
	p.credits = min(p.credits+1, p.maxCredits)
	p.makeDue(r)
}

func (p *primalDual) retired(r ref) {
	p.blocks.at(r).colour = none
	p.blocks.release(r)
}

func (p *primalDual) Ready() bool { return p.cfg.outOfItems(p.blocks.held) }

func (p *primalDual) Evict() (int64, bool) {
	if p.blocks.held == 0 {
		return 0, false
	}
	r := p.choose()
	if p.ranking.standingOf(r) == early {
		p.credits = max(p.credits-1, 0) // a buffer that is not full may have none
	}
	p.empty(r)
	return p.blocks.blockAt(r), true
}

func (p *primalDual) Drop(block int64, pages int) {
	r := p.blocks.find(block)
	b := p.blocks.at(r)
	if left := pagesLeft(b.pages, pages); left > 0 {
		b.pages = left
		p.rerank(r)
	} else if b.pages > 0 {
		p.empty(r)
	}
}

func (p *primalDual) empty(r ref) {
	p.ranking.remove(r)
	p.blocks.empty(r)
}
