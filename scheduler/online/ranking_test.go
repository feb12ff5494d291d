package online

import "testing"

func TestOrdersOfHeldBlocksAreExact(t *testing.T) {
	forEachPattern(t, func(t *testing.T, cfg Config, drops bool) {
		m := newModelBuffer(t, Default, cfg)
		p := m.scheduler.(*primalDual)
		lastWrite, writes := map[int64]int{}, 0
		m.afterAdd = func(w Write) {
			writes++
			if lastWrite[w.Block] = writes; writes%50 != 0 {
				return
			}
			least, held, previous := [standings]entry{noEntry, noEntry}, 0, 0
			for r := p.blocks.byVisit.front; r != none; r = p.blocks.links[r].next {
				block := p.blocks.blockAt(r)
				if m.blocks[block] == nil || lastWrite[block] < previous {
					t.Fatalf("write %d: block %d is not held, or is listed too late", writes, block)
				}
				s := p.ranking.standingOf(r)
				least[s] = min(least[s], entryOf(p.ranking.shelves[r>>shelfBits].ranks[placeOf(r)], r))
				held, previous = held+1, lastWrite[block]
			}
			got := [standings]entry{p.ranking.least[early].winner(), p.ranking.least[due].winner()}
			if got != least || held != len(m.blocks) {
				t.Fatalf("write %d: the least entries are %x, want %x; %d of %d blocks are listed", writes, got, least, held, len(m.blocks))
			}
		}
		patternMix(m, cfg.Seed, 1500, drops)
	})
}
