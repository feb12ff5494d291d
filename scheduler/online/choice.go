package online

import "math"

const (
	// earlyMargin is how much less a block that is not due must be worth, to go
	// before one that is: a factor of √2.
	earlyMargin = logUnit / 2
	// backSoon is the worth of a block that expects one write in a buffer's time.
	backSoon = -tickBits * logUnit
	// longVisit is how many such blocks a visit must displace, to be broken off.
	longVisit = 3
	// streamPages is the 2 MiB up to which the daemon merges blocks into one request.
	streamPages = 512

	// A choice first ranks some held blocks afresh. The sweep and each hand may take
	// reranksPerStep for each step but one since the last choice, up to maxReranks.
	// Where lone pages come and go, their order matters little, and that is none.
	reranksPerStep = 2
	maxReranks     = 256
	// rankSlack is how far a rank may be out of date and still win.
	rankSlack = logUnit / 8
	// maxTriesPerChoice bounds the search when many ranks are out of date.
	maxTriesPerChoice = 16
)

// handAges are in ticks. A young block's rank falls too fast to wait for the sweep.
var handAges = [...]uint32{2, 8, 32, 128}

// choose picks a held block. It is due, unless there is a credit or none is due.
func (p *primalDual) choose() ref {
	p.refreshRanks()
	r, oldest := p.leastWorth(), p.blocks.byVisit.front
	if p.breaksVisit(r) {
		r = p.visit.record
	} else if r != oldest && p.mayGo(oldest) && p.regret.favoursLRU(p.writes, p.writesSince(p.blocks.at(oldest))) {
		p.regret.followedLRU(p.blocks.blockAt(oldest), p.writes)
		return oldest
	}
	p.regret.followedForecast(p.blocks.blockAt(r), p.blocks.at(r).pages, p.writes)
	return r
}

func (p *primalDual) mayGo(r ref) bool { return p.credits > 0 || p.ranking.standingOf(r) == due }

// breaksVisit reports whether the block in mid-visit should go in place of another.
// That wastes an operation, but so does each block that makes way and is back soon,
// and a long visit would push out many small ones. A block that is worth more than
// they are would only push them out later.
func (p *primalDual) breaksVisit(other ref) bool {
	r := p.visit.record
	b, o := p.blocks.at(r), p.blocks.at(other)
	length := max(p.visit.pages, int(b.meanLength/4))
	if min(int(b.pages), length) < longVisit*int(o.pages) || !p.mayGo(r) {
		return false
	}
	worth := p.worth(o)
	return worth >= backSoon && p.forecast.worthAt(b.class, 0)-b.bulk(b.pages) < worth-o.bulk(o.pages)
}

// leastWorth is the forecast's choice.
func (p *primalDual) leastWorth() ref {
	for tries := 1; ; tries++ {
		least, other := p.ranking.least[due].winner(), p.ranking.least[early].winner()
		if least == noEntry || p.credits > 0 && other.rank() < least.rank()-earlyMargin {
			least = other
		}
		r := least.record()
		rank := p.rank(r)
		if int32(rank) <= least.rank()+rankSlack || tries == maxTriesPerChoice {
			return r
		}
		p.ranking.put(r, p.ranking.standingOf(r), rank)
	}
}

func (p *primalDual) refreshRanks() {
	share := min(reranksPerStep*(p.steps-1), maxReranks)
	for range min(1+share, p.ranking.sweepLength(p.blocks.held)) {
		p.rerank(p.ranking.sweep())
	}
	p.steps = 0
	for i, age := range handAges {
		hand := &p.blocks.hands[i]
		for range share {
			if *hand == none || *hand == p.visit.record || p.now-p.blocks.at(*hand).last < age {
				break
			}
			p.rerank(*hand)
			*hand = p.blocks.links[*hand].next
		}
	}
}

// rerank does nothing to a block that is not held.
func (p *primalDual) rerank(r ref) {
	if p.blocks.at(r).pages > 0 {
		p.ranking.put(r, p.ranking.standingOf(r), p.rank(r))
	}
}

// makeDue does nothing to a block that is due already, or not held.
func (p *primalDual) makeDue(r ref) {
	if p.ranking.makeDue(r) {
		p.rerank(r)
	}
}

// rank is the logarithm of what keeping a held block saves per page and tick. A block
// in mid-visit comes last.
func (p *primalDual) rank(r ref) int16 {
	p.ranked++
	if r == p.visit.record {
		return math.MaxInt16
	}
	b := p.blocks.at(r)
	worth := p.worth(b)
	if p.awaitsNeighbours(b) && p.ranking.standingOf(r) == early {
		worth = max(worth, p.streamWorth)
	}
	return int16(worth - b.bulk(b.pages))
}

// awaitsNeighbours reports whether a block was lately written up to its end. To spend a
// credit on it would cut up a stream that the caller could write in larger requests.
func (p *primalDual) awaitsNeighbours(b *knownBlock) bool {
	return b.nextPage == uint16(p.cfg.BlockPages) && p.writesSince(b) < int64(streamWait(p.cfg.Pages))
}

// streamWait is how many written pages a block waits for its neighbours.
func streamWait(k int) int { return min((k+1)/2, streamPages) }

// streamWorth is the least worth of a block that waits so: that of one write in that
// time. A wait can save one request, so it must not push out many blocks that come back.
func streamWorth(k int) int32 { return backSoon + roughLog(float32(k)/float32(streamWait(k))) }

// writesSince counts the pages written since the block's last visit began.
func (p *primalDual) writesSince(b *knownBlock) int64 { return int64(uint32(p.writes) - b.stamp) }

func (p *primalDual) worth(b *knownBlock) int32 { return p.forecast.worthAt(b.class, p.now-b.last) }
