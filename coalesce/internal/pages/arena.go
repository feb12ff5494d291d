package pages

import (
	"coalesced/internal/address"
)

// Memory is where the pages' bytes lie. Nothing else is kept in it.
type Memory interface {
	// Bytes is called once. The result starts on a page of the machine.
	Bytes() []byte
	// Release is called once nothing uses those bytes any more.
	Release() error
}

// MemorySize returns the bytes that a buffer of some pages needs.
func MemorySize(capacity int) int {
	return (capacity + SpareCount*sparePages(capacity) + 1) * address.PageSize
}

// frame numbers 4 KiB of the memory. Each belongs to one page, free or not, or to
// one Spare, or is the arena's scratch.
type frame int32

type arena struct {
	memory    Memory
	frames    []byte
	slots     []Page
	free      *Page
	scratch   frame
	spares    []*Spare // those not in use
	abandoned bool     // the memory goes when the last Spare is back
}

// newArena gives the kept frames to the pages that are taken first, in order.
func newArena(capacity int, memory Memory, kept []int32) arena {
	a := arena{memory: memory, frames: memory.Bytes(), slots: make([]Page, capacity)}
	used, last := make([]bool, MemorySize(capacity)/address.PageSize), frame(-1)
	unused := func() frame {
		for last++; used[last]; last++ {
		}
		return last
	}
	for slot, n := range kept {
		a.slots[slot].frame, used[n] = frame(n), true
	}
	for slot := len(kept); slot < capacity; slot++ {
		a.slots[slot].frame = unused()
	}
	for slot := capacity - 1; slot >= 0; slot-- {
		a.slots[slot].slot = int32(slot)
		a.put(&a.slots[slot])
	}
	for range SpareCount {
		s := &Spare{frames: make([]frame, sparePages(capacity))}
		for i := range s.frames {
			s.frames[i] = unused()
		}
		a.spares = append(a.spares, s)
	}
	a.scratch = unused()
	return a
}

func (a *arena) bytes(first frame, count int) []byte {
	return a.frames[int(first)*address.PageSize:][:count*address.PageSize]
}

func (a *arena) take() *Page {
	p := a.free
	a.free = p.next
	return p
}

func (a *arena) put(p *Page) {
	*p = Page{slot: p.slot, frame: p.frame, next: a.free}
	a.free = p
}

// Release gives up the memory, once every Spare is back.
func (b *Buffer) Release() error {
	a := &b.arena
	if a.abandoned = true; len(a.spares) < SpareCount {
		return nil
	}
	a.frames = nil
	return a.memory.Release()
}
