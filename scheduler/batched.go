package scheduler

import (
	"math/bits"
	"slices"
)

// batchPages is how many writes are looked up together.
const batchPages = 32

// batched is primalDual for a large k. Finding a write's block takes three reads
// that miss the cache, each waiting for the last. So writes queue up, and each of
// the three is made for all of them at once.
//
// Only a block that is due and has no write queued goes ahead of the queue. The
// solver sees the same items in the same order, and so the bound is the same.
type batched struct {
	inner   *primalDual
	queue   []Write
	scouted ref // the first of the records that scoutSweep saw last
}

func newBatched(cfg Config) *batched {
	return &batched{inner: newPrimalDual(cfg), queue: make([]Write, 0, batchPages)}
}

func (b *batched) Add(w Write) {
	b.inner.announce(w)
	if b.queue = append(b.queue, w); len(b.queue) == batchPages {
		b.admitQueue()
	}
}

func (b *batched) admitQueue() {
	p := b.inner
	var blockRoom [batchPages]int64
	var recordRoom [batchPages]ref
	blocks, records := blockRoom[:0], recordRoom[:0]
	for i, w := range b.queue {
		if i == 0 || w.Block != b.queue[i-1].Block {
			blocks = append(blocks, w.Block)
			p.blocks.expect(w.Block)
		}
	}
	for _, block := range blocks {
		if r := p.blocks.likely(block); r != none {
			records = append(records, r)
		}
	}
	for _, r := range records {
		p.expect(r)
	}
	for _, r := range records {
		p.solver.expectItem(p.blocks.at(r).colour)
	}
	for _, w := range b.queue {
		p.admit(w)
	}
	b.queue = b.queue[:0]
}

func (b *batched) Ready() bool { return false }

func (b *batched) Evict() (int64, bool) {
	p := b.inner
	b.scoutSweep()
	if r := p.takeDue(); r != none {
		block := p.blocks.blockAt(r)
		if !slices.ContainsFunc(b.queue, func(w Write) bool { return w.Block == block }) {
			return p.release(r), true
		}
		p.due.put(r, p.rank(r))
	}
	b.admitQueue()
	return p.Evict()
}

func (b *batched) Drop(block int64, pages int) {
	b.admitQueue()
	b.inner.Drop(block, pages)
}

// scoutSweep prefetches the due records that the sweep will soon come to.
func (b *batched) scoutSweep() {
	first, due := b.inner.due.soonSwept()
	if first == b.scouted {
		return
	}
	for b.scouted = first; due != 0; due &= due - 1 {
		prefetch(b.inner.blocks.at(first + ref(bits.TrailingZeros64(due))))
	}
}
