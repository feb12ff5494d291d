package readcache

import (
	"container/list"

	"coalesced/coalesce/internal/pages"
	"coalesced/internal/address"
	"coalesced/internal/aligned"
)

// A small read fetches its whole block only while that pays: each such fetch
// costs fetchPrice, each read of a cached block earns hitCredit, and each other
// read of the store earns 1.
const (
	fetchPrice = 1024
	hitCredit  = fetchPrice / 4
)

// copySet keeps copies of parts of the store, all of one size.
type copySet struct {
	unit    int64
	memory  aligned.Mapping
	byIndex map[int64]*blockCopy
	order   list.List // of *blockCopy, the next to be reused first
}

// blockCopies are of the blocks that were lately read twice, for clients or to fill a
// write-back.
type blockCopies struct {
	copySet
	missed []int64 // by hash: a block that was lately read from the store, plus one
	unfit  []int64 // likewise: a block that could not be fetched, and is not tried again
	credit int
}

type blockCopy struct {
	index   int64
	data    []byte // from the block's first address
	place   *list.Element
	loading bool // its reader owns data, and it is not reused
	stale   bool // the block changed while it was loading
}

func (c *copySet) allocate(blocks int, blockSize int64) (err error) {
	if blocks == 0 {
		return nil
	}
	if c.memory, err = aligned.Map(blocks * int(blockSize)); err != nil {
		return err
	}
	c.unit, c.byIndex = blockSize, make(map[int64]*blockCopy, blocks)
	for i := range int64(blocks) {
		spare := &blockCopy{index: -1, data: c.memory[i*blockSize:][:blockSize]}
		spare.place = c.order.PushBack(spare)
	}
	return nil
}

func (c *copySet) release() error {
	if c.memory == nil {
		return nil
	}
	clear(c.byIndex)
	return c.memory.Release()
}

// covering returns the part for s, within one page, of a copy that can be read.
func (c *copySet) covering(s address.Span) []byte {
	if len(c.byIndex) > 0 {
		if cached := c.ready(s.From / c.unit); cached != nil {
			return s.Of(cached.data, cached.index*c.unit)
		}
	}
	return nil
}

// dropIn drops the copies that s touches.
func (c *copySet) dropIn(s address.Span) {
	for index, cached := range c.byIndex {
		if s.Overlaps(address.Span{From: index * c.unit, To: (index + 1) * c.unit}) {
			c.drop(cached)
		}
	}
}

// ready returns a block's copy, or nil if it has none that can be read.
func (c *copySet) ready(index int64) *blockCopy {
	if cached := c.byIndex[index]; cached != nil && !cached.loading {
		return cached
	}
	return nil
}

// used counts a read of a block, if it is cached.
func (c *blockCopies) used(index int64) {
	if cached := c.ready(index); cached != nil {
		c.order.MoveToBack(cached.place)
		c.earn(hitCredit)
	}
}

func (c *blockCopies) earn(credit int) { c.credit = min(c.credit+credit, c.order.Len()*fetchPrice) }

// missedAgain remembers a read of the store, and reports whether the block had
// another lately.
func (c *blockCopies) missedAgain(index int64) bool {
	if len(c.missed) == 0 {
		return false
	}
	c.earn(1)
	again := c.missed[c.hash(index)] == index+1
	c.missed[c.hash(index)] = index + 1
	return again
}

func (c *blockCopies) hash(index int64) uint64 {
	return uint64(index) * 0x9e3779b97f4a7c15 >> 32 % uint64(len(c.missed))
}

// take returns a copy to be filled with a block. It returns nil if the block
// has one already, or if all are loading.
func (c *copySet) take(index int64) *blockCopy {
	for place := c.order.Front(); place != nil && c.byIndex[index] == nil; place = place.Next() {
		if cached, _ := place.Value.(*blockCopy); !cached.loading {
			delete(c.byIndex, cached.index)
			c.byIndex[index], cached.index, cached.stale = cached, index, false
			c.order.MoveToBack(place)
			return cached
		}
	}
	return nil
}

func (c *copySet) drop(cached *blockCopy) {
	if cached.stale = true; !cached.loading {
		delete(c.byIndex, cached.index)
		cached.index = -1
		c.order.MoveToFront(cached.place)
	}
}

// absorb keeps the copies of p right as it leaves the buffer.
func (r *Reader) absorb(p *pages.Page) {
	for _, c := range [...]*copySet{&r.copies.copySet, &r.ahead.copySet} {
		if len(c.byIndex) == 0 {
			continue
		}
		switch cached := c.byIndex[p.Index()*address.PageSize/c.unit]; {
		case cached == nil:
		case cached.loading:
			c.drop(cached)
		default:
			s := r.layout.PageSpan(p.Index())
			r.buffer.CopyValid(s.Of(cached.data, cached.index*c.unit), s, p)
		}
	}
}

// load reads s into a copy that is loading.
func (r *Reader) load(c *copySet, cached *blockCopy, s address.Span) error {
	r.misses++
	err := r.store.Read(s.Of(cached.data, cached.index*c.unit), s)
	if cached.loading = false; cached.stale || err != nil {
		c.drop(cached)
	}
	r.mu.Broadcast()
	return err
}

// await waits until a copy is loaded, or given up.
func (r *Reader) await(cached *blockCopy) {
	for index := cached.index; cached.loading && cached.index == index; {
		r.mu.Wait()
	}
}

// fetchBlock is for a read that needs s from the store. If it is worthwhile, it
// reads the whole block into the cache, or waits for another who does. It reports
// whether it let go of the lock. A failure is left to the read itself, which may not
// need the sector at fault.
func (r *Reader) fetchBlock(s address.Span) bool {
	index, c := s.From/r.layout.BlockSize, &r.copies
	whole := r.layout.BlockSpan(index)
	if cached := c.byIndex[index]; cached != nil && whole.Covers(s) {
		r.await(cached)
		c.used(index)
		return true
	}
	small := whole.Covers(s) && 4*s.Len() <= r.layout.BlockSize
	if !small || !c.missedAgain(index) || c.credit < fetchPrice || c.unfit[c.hash(index)] == index+1 {
		return false
	}
	cached := c.take(index)
	if cached == nil {
		return false
	}
	c.credit -= fetchPrice
	cached.loading = true
	defer r.mu.Hold()() // the memory has to outlast the read
	if r.load(&c.copySet, cached, whole) != nil {
		c.unfit[c.hash(index)] = index + 1
	} else {
		r.err = nil
	}
	return true
}
