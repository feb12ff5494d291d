package pages

import (
	"coalesced/internal/address"
)

// Catalogue is Memory that outlives the process, and says what its frames hold.
type Catalogue interface {
	Memory
	Describe(frame int32, offset int64, valid uint8)
	Vacate(frame int32)
}

// Adopt buffers, as dirty, the next of the pages that b was made with.
func (b *Buffer) Adopt(index int64, valid uint8) *Page {
	p := b.pageFor(index)
	b.countWrite(p, valid, false)
	return p
}

// unseal moves a described page to a frame that may change, with its bytes if keep
// is set. It returns the frame that the page had.
func (b *Buffer) unseal(p *Page, keep bool) (before frame) {
	if before = p.frame; b.catalogue != nil && p.dirty != 0 {
		if p.frame, b.arena.scratch = b.arena.scratch, before; keep {
			copy(b.Data(p), b.arena.bytes(before, 1))
		}
	}
	return before
}

// seal describes a page that has changed, and only then vacates the frame that it had.
func (b *Buffer) seal(p *Page, before frame) {
	if b.catalogue == nil || p.dirty == 0 {
		return
	}
	b.catalogue.Describe(int32(p.frame), p.index*address.PageSize-b.layout.Shift, p.valid)
	if before != p.frame {
		b.catalogue.Vacate(int32(before))
	}
}

func (b *Buffer) vacate(p *Page) {
	if b.catalogue != nil {
		b.catalogue.Vacate(int32(p.frame))
	}
}
