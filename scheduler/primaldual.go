package scheduler

// primalDual is the paper's algorithm with deferred execution: a flush of the
// sampled strategy only makes a block due, and a due block goes when the real
// buffer is full.
type primalDual struct {
	solver  *solver
	blocks  blockTable[dueBlock]
	due     minHeap[float64]
	waiting minHeap[float64]
	floor   float64
	sampled int64 // operations of the sampled strategy
}

type dueBlock struct {
	colour ref
	pages  int32
}

func newPrimalDual(cfg Config) *primalDual {
	p := &primalDual{
		blocks:  newBlockTable[dueBlock](2*cfg.Pages + 1),
		due:     newMinHeap[float64](cfg.Pages + 1),
		waiting: newMinHeap[float64](cfg.Pages + 1),
	}
	p.solver = newSolver(cfg, p)
	return p
}

func (p *primalDual) Add(w Write) {
	r := p.blocks.find(w.Block)
	if r == none {
		r = p.blocks.insert(w.Block)
	}
	b := p.blocks.at(r)
	if !w.Overwrite || b.pages == 0 {
		b.pages++
	}
	if key := p.floor + 1/float64(b.pages); p.due.has(r) {
		p.due.set(r, key)
	} else {
		p.waiting.set(r, key)
	}
	b.colour = p.solver.add(b.colour, r)
	p.solver.solve()
}

func (p *primalDual) flushed(r ref) {
	p.sampled++
	if p.waiting.has(r) {
		p.due.set(r, p.waiting.key(r))
		p.waiting.remove(r)
	}
}

func (p *primalDual) retired(r ref) {
	b := p.blocks.at(r)
	if b.colour = none; b.pages == 0 {
		p.blocks.remove(r)
	}
}

func (p *primalDual) Ready() bool { return false }

func (p *primalDual) Evict() (int64, bool) {
	from := &p.due
	if from.empty() {
		if from = &p.waiting; from.empty() {
			return 0, false
		}
	}
	least := from.least()
	p.floor = max(p.floor, least.key)
	block := p.blocks.blockAt(least.record)
	p.Drop(block, int(p.blocks.at(least.record).pages))
	return block, true
}

func (p *primalDual) Drop(block int64, pages int) {
	r := p.blocks.find(block)
	if r == none {
		return
	}
	b := p.blocks.at(r)
	if b.pages = pagesLeft(b.pages, pages); b.pages > 0 {
		return
	}
	p.due.remove(r)
	p.waiting.remove(r)
	if b.colour == none {
		p.blocks.remove(r)
	}
}
