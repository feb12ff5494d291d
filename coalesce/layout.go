package coalesce

import (
	"fmt"
	"io/fs"
	"iter"
)

const (
	pageSize    = 4096
	sectorSize  = 512
	maxDiskSize = 1 << 62
)

// span is a range of addresses. An address is a byte offset plus layout.shift,
// so that pages and blocks start at multiples of their sizes.
type span struct{ from, to int64 }

func (s span) len() int64             { return s.to - s.from }
func (s span) empty() bool            { return s.to <= s.from }
func (s span) clip(other span) span   { return span{max(s.from, other.from), min(s.to, other.to)} }
func (s span) overlaps(o span) bool   { return !s.clip(o).empty() }
func (s span) covers(o span) bool     { return s.from <= o.from && o.to <= s.to }
func (s span) outwardTo(n int64) span { return span{s.from / n * n, (s.to + n - 1) / n * n} }

// of returns the part of p, which starts at address base, that s covers.
func (s span) of(p []byte, base int64) []byte { return p[s.from-base : s.to-base] }

// pieces cuts s at every multiple of n.
func (s span) pieces(n int64) iter.Seq[span] {
	return func(yield func(span) bool) {
		for from := s.from; from < s.to; {
			to := min(s.to, (from/n+1)*n)
			if !yield(span{from, to}) {
				return
			}
			from = to
		}
	}
}

// sectors returns the mask of the sectors that s, within one page, touches.
func (s span) sectors() uint8 {
	first, last := s.from%pageSize/sectorSize, (s.to-1)%pageSize/sectorSize
	return uint8(uint(2)<<last - uint(1)<<first)
}

// runs yields the longest parts of s whose sectors are set in masks. masks[0]
// is for the page in which s starts.
func (s span) runs(masks []uint8) iter.Seq[span] {
	return func(yield func(span) bool) {
		base := s.from / pageSize * pageSize
		var run span
		for at := base; at < s.to; {
			mask, step := masks[(at-base)/pageSize], int64(sectorSize)
			if mask == 0 || mask == 0xff {
				step = pageSize
			}
			if piece := s.clip(span{at, at + step}); !piece.empty() && mask>>(at%pageSize/sectorSize)&1 != 0 {
				if piece.from != run.to {
					if !run.empty() && !yield(run) {
						return
					}
					run.from = piece.from
				}
				run.to = piece.to
			}
			at += step
		}
		if !run.empty() {
			yield(run)
		}
	}
}

// hull returns the smallest span around the runs of masks, and their number.
func (s span) hull(masks []uint8) (hull span, runs int) {
	for run := range s.runs(masks) {
		if runs++; runs == 1 {
			hull.from = run.from
		}
		hull.to = run.to
	}
	return hull, runs
}

// layout maps the store's offsets to addresses, pages and blocks.
type layout struct {
	size       int64
	shift      int64 // the address of offset 0
	end        int64 // the address after the last byte
	blockSize  int64
	blockPages int64
}

func newLayout(size, blockSize, alignmentOffset int64) layout {
	shift := (blockSize - alignmentOffset%blockSize) % blockSize
	return layout{size: size, shift: shift, end: shift + size, blockSize: blockSize, blockPages: blockSize / pageSize}
}

func (l *layout) whole() span { return span{l.shift, l.end} }

// The first and the last page and block may be short.
func (l *layout) pageSpan(index int64) span {
	return l.whole().clip(span{index * pageSize, (index + 1) * pageSize})
}

func (l *layout) blockSpan(index int64) span {
	return l.whole().clip(span{index * l.blockSize, (index + 1) * l.blockSize})
}

func (l *layout) contains(offset, length int64) bool {
	return offset >= 0 && length >= 0 && offset <= l.size && length <= l.size-offset
}

func (l *layout) spanOf(offset, length int64) (span, error) {
	if !l.contains(offset, length) {
		return span{}, fmt.Errorf("%d bytes at offset %d lie outside the disk of %d bytes: %w",
			length, offset, l.size, fs.ErrInvalid)
	}
	return span{offset + l.shift, offset + l.shift + length}, nil
}

// inwardTo returns the part of s that consists of whole units. The disk's first
// and last may be short.
func (l *layout) inwardTo(unit int64, s span) span {
	from := s.from
	if from != l.shift {
		from = min(s.to, (from+unit-1)/unit*unit)
	}
	if s.to == l.end {
		return span{from, s.to}
	}
	return span{from, max(from, s.to/unit*unit)}
}

// wholeSectors returns the part of s that needs no read to be written.
func (l *layout) wholeSectors(s span) span { return l.inwardTo(sectorSize, s) }
