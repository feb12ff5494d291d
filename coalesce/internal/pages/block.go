package pages

import (
	"cmp"
	"slices"
	"time"

	"coalesced/internal/address"
	"coalesced/internal/plan"
)

// Block is the buffered part of one block. It outlives its pages until Forget.
type Block struct {
	index int64
	pages *Page
	next  *Block // among the unused

	changed uint64        // its last change
	crossed uint64        // the last change that went on into the next block
	taken   uint64        // the last change that a write-back copied
	written uint64        // the last change that the store has taken
	durable uint64        // the last change that the store has synced
	since   time.Duration // when the first change after taken was made
}

func (b *Block) Index() int64    { return b.index }
func (b *Block) Changed() uint64 { return b.changed }
func (b *Block) Taken() uint64   { return b.taken }
func (b *Block) Written() uint64 { return b.written }
func (b *Block) Durable() uint64 { return b.durable }

// MarkTaken and MarkWritten pass a block's changes on. MarkLost takes back those
// that were not synced.
func (b *Block) MarkTaken()   { b.taken = b.changed }
func (b *Block) MarkWritten() { b.written = b.taken }
func (b *Block) MarkLost()    { b.written = b.durable }

// WaitsSince reports whether a change that is no later than limit awaits a write-back.
func (b *Block) WaitsSince(limit time.Duration) bool { return b.changed > b.taken && b.since <= limit }

// Pages yields b's pages in no set order, but none that is added meanwhile.
func (b *Block) Pages(yield func(*Page) bool) {
	for p := b.pages; p != nil && yield(p); p = p.next {
	}
}

func (b *Buffer) blockFor(index int64) *Block {
	block := b.blocks[index]
	if block != nil {
		return block
	}
	if block = b.unused; block != nil {
		b.unused = block.next
	} else {
		block = new(Block)
	}
	// A flush may still watch this struct for the block that it was before.
	// Starting from the present version keeps that one done.
	v := b.version
	*block = Block{index: index, changed: v, taken: v, written: v, durable: v}
	b.blocks[index] = block
	return block
}

// Block returns nil if the block is not buffered.
func (b *Buffer) Block(index int64) *Block { return b.blocks[index] }
func (b *Buffer) Blocks() int              { return len(b.blocks) }

// BlocksIn returns the buffered blocks that s touches and keep, unless it is nil,
// picks. They are in address order. The cost is bounded by the buffered blocks.
func (b *Buffer) BlocksIn(s address.Span, keep func(*Block) bool) (found []*Block) {
	if s.Empty() {
		return nil
	}
	first, last := s.From/b.layout.BlockSize, (s.To-1)/b.layout.BlockSize
	consider := func(block *Block) {
		if block != nil && first <= block.index && block.index <= last && (keep == nil || keep(block)) {
			found = append(found, block)
		}
	}
	if last-first < int64(len(b.blocks)) {
		for index := first; index <= last; index++ {
			consider(b.blocks[index])
		}
		return found
	}
	for _, block := range b.blocks {
		consider(block)
	}
	slices.SortFunc(found, func(x, y *Block) int { return cmp.Compare(x.index, y.index) })
	return found
}

// Describe tells the planner where a block's unwritten data meets its neighbours'.
func (b *Buffer) Describe(block *Block) plan.Neighbour {
	first, last := block.index*b.layout.BlockPages, (block.index+1)*b.layout.BlockPages-1
	n := plan.Neighbour{Head: b.Find(first).Unwritten()&1 != 0, Tail: b.Find(last).Unwritten()>>7 != 0, Crossed: block.crossed > block.written}
	for first <= last && b.Find(first).Unwritten() != 0 {
		first++
	}
	n.Full = first > last
	return n
}

// MarkDurable records that the store has synced a block's changes up to version,
// and reports each page that is now clean.
func (b *Buffer) MarkDurable(block *Block, version uint64, cleaned func(*Page)) {
	block.durable = version
	for p := range block.Pages {
		if p.dirty != 0 && p.version <= version {
			p.dirty = 0
			b.vacate(p)
			b.dirty--
			cleaned(p)
		}
	}
}

// Sweep frees the pages of a block that are neither dirty nor held.
func (b *Buffer) Sweep(block *Block) {
	b.remove(block, func(p *Page) bool { return p.dirty == 0 && !p.held })
}

// Forget drops a block, if it has no pages.
func (b *Buffer) Forget(block *Block) {
	if block.pages == nil {
		delete(b.blocks, block.index)
		block.next, b.unused = b.unused, block
	}
}

// VersionErasure gives a trim or zero its version.
func (b *Buffer) VersionErasure() uint64 {
	b.version++
	b.disturbed = true
	return b.version
}

// Erase makes a block agree with a store in which s was trimmed or zeroed. It
// reports each page that it drops, and each that it clears in part; the store got
// the same, so that owes no write-back. emptied says that the block had changes
// to write, and has none left.
func (b *Buffer) Erase(block *Block, s address.Span, dropped, cleared func(*Page)) (emptied bool) {
	held, emptied := 0, block.changed > block.written
	b.remove(block, func(p *Page) bool {
		if whole := b.layout.PageSpan(p.index); !s.Covers(whole) {
			if part := whole.Clip(s); !part.Empty() {
				before := b.unseal(p, true)
				clear(part.Of(b.Data(p), p.index*address.PageSize))
				b.seal(p, before)
				cleared(p)
			}
			emptied = emptied && p.Unwritten() == 0
			return false
		}
		if p.held {
			held++
		}
		if p.dirty != 0 {
			b.vacate(p)
			b.dirty--
		}
		dropped(p)
		return true
	})
	if b.held -= held; held > 0 {
		b.rule.Drop(block.index, held)
	}
	return emptied
}

func (b *Buffer) remove(block *Block, gone func(*Page) bool) {
	for link := &block.pages; *link != nil; {
		p := *link
		if !gone(p) {
			link = &p.next
			continue
		}
		*link = p.next
		b.onLeave(p)
		b.index.remove(p)
		b.disturbed = b.disturbed || p.index == b.watched
		b.arena.put(p)
	}
}
