// Package pages holds the buffered pages, their versions, and the scheduler that
// counts them. It does no I/O, starts no goroutine and reads no clock. Its user
// provides the locking.
//
//   - A page stays for as long as it is dirty (the store has not synced it) or held
//     (the scheduler counts it). Only Sweep and Erase free one.
//   - Each change gets the next version. For a block, changed >= written >= durable.
//   - In a Catalogue, just the dirty pages are described, each in a frame that does
//     not change. So no write is ever seen in part.
//   - The scheduler sees only the order of requests, never the timing of I/O, so a
//     seed repeats its choices.
package pages

import (
	"time"

	"coalesced/internal/address"
	"coalesced/internal/plan"
	"coalesced/scheduler/online"
)

// Buffer is a fixed number of pages.
type Buffer struct {
	layout    address.Layout
	arena     arena
	catalogue Catalogue // nil in private memory
	index     index
	blocks    map[int64]*Block
	unused    *Block // for reuse
	onLeave   func(*Page)

	rule    online.Scheduler
	share   int // k: the pages that rule may hold
	held    int
	dirty   int
	version uint64
	now     time.Duration

	watched   int64 // see Watch
	disturbed bool
}

// Page is 4 KiB of the disk in memory.
type Page struct {
	index   int64  // address / PageSize
	version uint64 // of its last write
	block   *Block
	next    *Page // in its block, or among the free pages
	slot    int32
	frame   frame
	chain   slotRef // the next page in its bucket of the index
	valid   uint8
	dirty   uint8 // the sectors that changed since it was last clean
	held    bool
}

func (p *Page) Index() int64 { return p.index }
func (p *Page) Dirty() bool  { return p.dirty != 0 }

// Slot numbers the buffer's pages from 0.
func (p *Page) Slot() int32 { return p.slot }

// Valid returns the mask of the sectors that p has.
func (p *Page) Valid() uint8 { return p.valid }

// Unwritten returns the mask of those that the store may lack.
func (p *Page) Unwritten() uint8 {
	if p == nil || p.version <= p.block.written {
		return 0
	}
	return p.dirty
}

// Share returns the pages of a buffer that its scheduler must be made for.
func Share(capacity int) int { return capacity - plan.Reserve(capacity) }

// New returns an empty buffer, in memory of MemorySize(capacity) bytes.
func New(layout address.Layout, capacity int, memory Memory, rule online.Scheduler) *Buffer {
	return inArena(layout, newArena(capacity, memory, nil), rule)
}

// NewDescribed is New in a Catalogue. The pages in its kept frames must each be
// given to Adopt, in order, before any other change.
func NewDescribed(layout address.Layout, capacity int, memory Catalogue, kept []int32, rule online.Scheduler) *Buffer {
	b := inArena(layout, newArena(capacity, memory, kept), rule)
	b.catalogue = memory
	return b
}

func inArena(layout address.Layout, a arena, rule online.Scheduler) *Buffer {
	return &Buffer{
		layout: layout, arena: a, index: newIndex(a.slots), blocks: map[int64]*Block{},
		rule: rule, share: Share(len(a.slots)), onLeave: func(*Page) {},
	}
}

// OnLeave has f see each page just before it is freed.
func (b *Buffer) OnLeave(f func(*Page)) { b.onLeave = f }

// SetClock sets the time by which changes are dated.
func (b *Buffer) SetClock(now time.Duration) { b.now = now }

func (b *Buffer) Capacity() int   { return len(b.arena.slots) }
func (b *Buffer) Free() int       { return b.Capacity() - b.index.len }
func (b *Buffer) Held() int       { return b.held }
func (b *Buffer) Dirty() int      { return b.dirty }
func (b *Buffer) Version() uint64 { return b.version }

// Find returns nil if the page is not buffered.
func (b *Buffer) Find(index int64) *Page { return b.index.find(index) }
func (b *Buffer) At(slot int32) *Page    { return &b.arena.slots[slot] }
func (b *Buffer) Data(p *Page) []byte    { return b.arena.bytes(p.frame, 1) }

// CopyValid copies the valid sectors of from into p, which is for s, within that page.
func (b *Buffer) CopyValid(p []byte, s address.Span, from *Page) {
	for run := range s.Runs([]uint8{from.valid}) {
		copy(run.Of(p, s.From), b.Data(from)[run.From%address.PageSize:])
	}
}

// Put copies data to s, which lies in one page. If that is not buffered, a page
// must be free. more says that the request goes on in the next page. absorbed
// reports that data was replaced before any write-back took it.
func (b *Buffer) Put(s address.Span, data []byte, more bool) (p *Page, absorbed bool) {
	p = b.pageFor(s.From / address.PageSize)
	before := b.unseal(p, len(data) < address.PageSize)
	copy(b.Data(p)[s.From%address.PageSize:], data)
	absorbed = b.countWrite(p, s.Sectors(), more)
	b.seal(p, before)
	return p, absorbed
}

func (b *Buffer) pageFor(index int64) *Page {
	if p := b.index.find(index); p != nil {
		return p
	}
	p, block := b.arena.take(), b.blockFor(index/b.layout.BlockPages)
	p.index, p.block, p.next = index, block, block.pages
	block.pages = p
	b.index.add(p)
	return p
}

func (b *Buffer) countWrite(p *Page, sectors uint8, more bool) (absorbed bool) {
	block := p.block
	absorbed = p.version > block.taken
	if block.changed == block.taken {
		block.since = b.now
	}
	b.version++
	p.version, block.changed = b.version, b.version
	place := p.index - block.index*b.layout.BlockPages
	if more && place == b.layout.BlockPages-1 {
		block.crossed = b.version
	}
	if p.dirty == 0 {
		b.dirty++
	}
	if !p.held {
		b.held++
	}
	b.rule.Add(online.Write{Block: block.index, Page: int(place), Overwrite: p.held, More: more})
	p.valid, p.dirty, p.held = p.valid|sectors, p.dirty|sectors, true
	return absorbed
}

// MustEvict reports whether the scheduler has to give up a block.
func (b *Buffer) MustEvict() bool { return b.held > b.share || b.rule.Ready() }

// Evict ends the hold on the block that the scheduler picks. It returns nil if
// no page is held.
func (b *Buffer) Evict() (block *Block) {
	if index, ok := b.rule.Evict(); ok {
		block = b.blocks[index]
		b.unhold(block)
	}
	return block
}

// LetGo ends the hold on a block that the scheduler did not pick.
func (b *Buffer) LetGo(block *Block) {
	if pages := b.unhold(block); pages > 0 {
		b.rule.Drop(block.index, pages)
	}
}

func (b *Buffer) unhold(block *Block) (pages int) {
	for p := range block.Pages {
		if p.held {
			p.held = false
			pages++
		}
	}
	b.held -= pages
	return pages
}

// Watch clears Disturbed, which an erasure or the freeing of this page then sets:
// what was read of the page in between may be out of date.
func (b *Buffer) Watch(index int64) { b.watched, b.disturbed = index, false }
func (b *Buffer) Disturbed() bool   { return b.disturbed }
