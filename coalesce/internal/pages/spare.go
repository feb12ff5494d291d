package pages

import "coalesced/internal/address"

// SpareCount is how many writes can arrive without a copy at once.
const SpareCount = 4

func sparePages(capacity int) int { return min(capacity/4, 256) }

// Spare is frames into which a write arrives without the lock. They are then
// exchanged for those of the write's pages. They are no part of the buffer, so a
// slow sender keeps no other writer waiting.
type Spare struct {
	frames []frame
	into   [][]byte
}

// Borrow returns a Spare, and its memory for some pages. It returns nil if none
// is free or large enough.
func (b *Buffer) Borrow(pages int) (s *Spare, into [][]byte) {
	a, last := &b.arena, len(b.arena.spares)-1
	if last < 0 || pages > len(a.spares[last].frames) {
		return nil, nil
	}
	s = a.spares[last]
	a.spares, s.into = a.spares[:last], s.into[:0]
	for rest := s.frames[:pages]; len(rest) > 0; {
		run := 1
		for run < len(rest) && rest[run] == rest[0]+frame(run) {
			run++
		}
		s.into, rest = append(s.into, a.bytes(rest[0], run)), rest[run:]
	}
	return s, s.into
}

// Exchange is Put for a whole page, which arrived as the nth of s.
func (b *Buffer) Exchange(index int64, s *Spare, nth int, more bool) (p *Page, absorbed bool) {
	p = b.pageFor(index)
	p.frame, s.frames[nth] = s.frames[nth], p.frame
	absorbed = b.countWrite(p, address.AllSectors, more)
	b.seal(p, s.frames[nth])
	return p, absorbed
}

// CopyOut fills p with what arrived in s.
func (b *Buffer) CopyOut(p []byte, s *Spare) {
	for i, f := range s.frames[:len(p)/address.PageSize] {
		copy(p[i*address.PageSize:], b.arena.bytes(f, 1))
	}
}

// Return ends the use of s.
func (b *Buffer) Return(s *Spare) {
	if b.arena.spares = append(b.arena.spares, s); b.arena.abandoned {
		_ = b.Release() // whoever asked for that has gone, so nobody is left to tell
	}
}
