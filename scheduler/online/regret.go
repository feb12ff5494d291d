package online

// maxTurns is the most choices that one regret hands to LRU.
const maxTurns = 64

// regret finds out when LRU chooses better than the forecast. That is so when a hot
// set just fits beside a few dead pages: the forecast then prefers a large hot block
// to a small dead one, or cannot tell the dead from one that is about to be written.
//
// The sign is a victim that is back before the next choice, so that its room served
// no other block. LRU then gets a turn, for a block that sat unwritten all that
// time. Each regret doubles the turns, until LRU's latest victim comes back itself.
// All times are in pages written.
type regret struct {
	victim  int64 // the forecast's, if that made the last choice
	missing int32 // the pages that it must regain to be back
	left    int64 // when it went

	lruBlock, lruLeft int64 // LRU's latest victim, and when it went

	turns, granted int   // left to LRU, and given by the last regret
	patience       int64 // the age from which a block may take a turn
}

// noBlock is the number of no block.
const noBlock = -1

func newRegret() regret { return regret{victim: noBlock, lruBlock: noBlock} }

func (g *regret) written(w Write) {
	if w.Block == g.victim && !w.Overwrite {
		g.missing--
	}
	if w.Block == g.lruBlock {
		g.lruBlock, g.turns, g.granted = noBlock, 0, 0
	}
}

// favoursLRU begins a choice, and reports whether an oldest block of that age should go.
func (g *regret) favoursLRU(now, age int64) bool {
	if away := now - g.left; g.victim != noBlock && g.missing <= 0 && age > away {
		g.granted = min(max(2*g.granted, 1), maxTurns)
		g.turns, g.patience = g.granted, away
	}
	// Unless the last turn gave some peace, more than a few dead pages are in the way.
	return g.turns > 0 && age >= g.patience && now-g.lruLeft >= g.patience/4
}

func (g *regret) followedLRU(block, now int64) {
	g.victim, g.lruBlock, g.lruLeft = noBlock, block, now
	g.turns--
}

// followedForecast allows for strays: the victim is back with seven eighths of its pages.
func (g *regret) followedForecast(block int64, pages int32, now int64) {
	g.victim, g.missing, g.left = block, pages-pages/8, now
}
