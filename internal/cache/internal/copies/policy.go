// Package copies chooses which clean copies to keep, and which reads to copy. It does no
// I/O, and changes only flags that are not stored.
//
// The rule is S3-FIFO, of Yang, Zhang, Qiu, Yue and Rashmi, "FIFO queues are all you need
// for cache eviction" (SOSP 2023). A new copy waits in a small queue, and joins the main one
// if it is used there, or was lately dropped from there. The main queue is a clock over the
// slots, which needs no memory and frees neighbouring slots together.
package copies

import (
	"math/bits"

	"coalesced/internal/cache/internal/format"
	"coalesced/internal/cache/internal/index"
)

const (
	// smallShare is the part of the copies that are on probation.
	smallShare = 10
	// While fewer than one page in poorHits is hit, only one in sparingly is copied.
	poorHits, sparingly = 10, 16
	// maxSearch is the most slots that one call of Victim looks at.
	maxSearch = 1 << 14
)

// Policy needs its user's lock.
type Policy struct {
	table *index.Table
	hand  format.Slot

	small        []format.Slot // a ring; a slot that has lost its flag is skipped
	first, count int
	ghosts       []uint16 // by a page's hash: more bits of that, or 0

	hits, reads int64 // pages, of about the last cacheful
	credit      int64 // pages that were read and not copied
}

func ghostsFor(slots int64) int64 { return slots/2 + 1 }

// ringFor has room past the small queue's share. Copies come in bursts, and what overflowed
// would join the main queue unused.
func ringFor(slots int64) int64 { return 2*slots/smallShare + 1 }

// Memory returns the bytes that a policy takes.
func Memory(slots int64) int64 { return ringFor(slots)*4 + ghostsFor(slots)*2 }

// New counts the copies that the table has among the main queue.
func New(table *index.Table) *Policy {
	return &Policy{table: table, small: make([]format.Slot, ringFor(table.Slots())), ghosts: make([]uint16, ghostsFor(table.Slots()))}
}

func (p *Policy) ghost(page int64) (place *uint16, fingerprint uint16) {
	h := uint64(page) * 0x9e3779b97f4a7c15
	h = (h ^ h>>32) * 0xd6e8feb86659fd93
	i, _ := bits.Mul64(h, uint64(len(p.ghosts)))
	return &p.ghosts[i], uint16(h>>16) | 1
}

// Added is told of a slot that has become clean.
func (p *Policy) Added(s format.Slot) {
	if place, fingerprint := p.ghost(p.table.Page(s)); *place == fingerprint {
		*place = 0
		return
	}
	if p.count == len(p.small) {
		p.pop() // there is room, or Victim would have taken it
	}
	p.small[(p.first+p.count)%len(p.small)] = s
	p.count++
	p.table.SetFlags(s, p.table.Flags(s)|index.Small)
}

// pop ends the probation of the oldest copy, and reports whether it has not been used.
func (p *Policy) pop() (s format.Slot, unused bool) {
	s = p.small[p.first]
	p.first, p.count = (p.first+1)%len(p.small), p.count-1
	f := p.table.Flags(s)
	if f&index.Small == 0 {
		return s, false
	}
	p.table.SetFlags(s, f&^index.Small)
	return s, f.Uses() == 0
}

// Used is told of a page that has spared the store a read.
func (p *Policy) Used(s format.Slot) {
	if f := p.table.Flags(s); f.Uses() < index.MaxUses {
		p.table.SetFlags(s, f.WithUses(f.Uses()+1))
	}
}

// Victim returns the copy to drop next. It returns None if its bounded search has found
// none, and a later call then goes on.
func (p *Policy) Victim() format.Slot {
	t := p.table
	for search := 0; search < maxSearch && t.Clean > 0; search++ {
		if t.Small*smallShare > t.Clean {
			if s, unused := p.pop(); unused {
				place, fingerprint := p.ghost(t.Page(s))
				*place = fingerprint
				return s
			}
			continue
		}
		s := p.hand
		if p.hand++; int64(p.hand) == t.Slots() {
			p.hand = 0
		}
		if f := t.Flags(s); f.Clean() && f&index.Small == 0 {
			if f.Uses() == 0 {
				return s
			}
			t.SetFlags(s, f.WithUses(f.Uses()-1))
		}
	}
	return format.None
}

// Read is told how many pages of a read were hit and missed. It reports whether to copy the
// latter, which in a full cache pushes others out, and wears the device for nothing unless
// copies are hit.
func (p *Policy) Read(hit, missed int64, full bool) bool {
	if p.hits, p.reads = p.hits+hit, p.reads+hit+missed; p.reads > p.table.Slots() {
		p.hits, p.reads = p.hits/2, p.reads/2
	}
	if !full || p.hits*poorHits >= p.reads {
		return true
	}
	if p.credit += missed; p.credit < missed*sparingly {
		return false
	}
	p.credit -= missed * sparingly
	return true
}
