package bufferfile

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"coalesced/backend"
	"coalesced/internal/address"
)

// Leftover is what a process that crashed had acknowledged, and its store may lack.
type Leftover struct {
	Shape
	Erasures []Erasure // to be applied first
	Pages    []Page    // by offset

	frames *Frames
	twins  []int32 // frames for a page that another describes too
}

// Page is a described frame.
type Page struct {
	Frame  int32
	Offset int64 // on the disk; the first page may start before it
	Valid  uint8 // the mask of its sectors
}

// Erasure is a trim or a zero that the store may not have synced.
type Erasure struct {
	Trimmed, Zeroes address.Span // either may be empty
	Flags           backend.ZeroFlags
}

// Empty reports whether the store alone is the disk.
func (l Leftover) Empty() bool { return len(l.Erasures)+len(l.Pages) == 0 }

// Unsynced returns the mask of the sectors, in the page at offset, that the store may lack.
func (l Leftover) Unsynced(offset int64) uint8 {
	page := address.Span{From: offset, To: offset + address.PageSize}
	if slices.ContainsFunc(l.Erasures, func(e Erasure) bool { return e.Trimmed.Overlaps(page) || e.Zeroes.Overlaps(page) }) {
		return address.AllSectors
	}
	if i, found := slices.BinarySearchFunc(l.Pages, offset, func(p Page, at int64) int { return cmp.Compare(p.Offset, at) }); found {
		return l.Pages[i].Valid
	}
	return 0
}

// read checks every description.
func (f *Frames) read(shape Shape) (Leftover, error) {
	l, disk := Leftover{Shape: shape, frames: f}, address.Span{To: shape.StoreSize}
	for _, e := range f.erasures {
		if e.check == vacant {
			continue
		}
		s := address.Span{From: int64(e.from), To: int64(e.to)}
		if e.check != e.sum() || s.Empty() || !disk.Covers(s) {
			return Leftover{}, errDamaged
		}
		erasure := Erasure{Zeroes: s, Flags: backend.ZeroFlags(e.kind&1) * backend.ZeroNoHole}
		if from := s.From + int64(e.kind<<31>>33); e.kind&2 != 0 {
			erasure = Erasure{Trimmed: s, Zeroes: address.Span{From: from, To: from + int64(e.kind>>33)}}
		}
		l.Erasures = append(l.Erasures, erasure)
	}
	var pages []Page
	for frame := range int32(len(f.entries)) {
		key, check := f.entries[frame].key, f.entries[frame].check
		if key == vacant {
			continue
		}
		p := Page{frame, int64(key>>8)*address.SectorSize - address.PageSize, uint8(key)}
		if check != sampleOf(key, f.frame(frame)) && check != sumOf(key, f.frame(frame)) || p.Valid == 0 ||
			(p.Offset+int64(shape.PageShift))%address.PageSize != 0 || p.Offset <= -address.PageSize || p.Offset >= disk.To {
			return Leftover{}, errDamaged
		}
		pages = append(pages, p)
	}
	slices.SortStableFunc(pages, func(a, b Page) int { return cmp.Compare(a.Offset, b.Offset) })
	l.Pages = pages[:0]
	for _, p := range pages {
		// Twins differ only in a write that was never acknowledged.
		if n := len(l.Pages); n > 0 && l.Pages[n-1].Offset == p.Offset {
			l.twins = append(l.twins, p.Frame)
		} else {
			l.Pages = append(l.Pages, p)
		}
	}
	return l, nil
}

// work is what Erase and then Write report as done, in all: two steps for each erasure, and the pages' bytes.
func (l Leftover) work() int64 { return int64(2*len(l.Erasures) + len(l.Pages)*address.PageSize) }

// Erase sends the erasures again, for a store that lost them. Their order is not kept, so
// the trims go first. Whatever was written there since is among the pages.
func (l Leftover) Erase(ctx context.Context, disk backend.Backend, report func(done, total int64)) error {
	trimmer, trims := disk.(backend.Trimmer)
	zeroer, zeroes := disk.(backend.Zeroer)
	for step, count := 0, len(l.Erasures); step < 2*count; step++ {
		report(int64(step), l.work())
		var err error
		switch e := l.Erasures[step%count]; {
		case step < count && trims && !e.Trimmed.Empty():
			if err = trimmer.Trim(e.Trimmed.From, e.Trimmed.Len()); errors.Is(err, errors.ErrUnsupported) {
				err = nil
			}
		case step < count || e.Zeroes.Empty() || !e.Trimmed.Empty() && showsZeroes(disk, e.Zeroes):
		case zeroes:
			err = zeroer.Zero(e.Zeroes.From, e.Zeroes.Len(), e.Flags)
		default:
			err = errors.ErrUnsupported
		}
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return fmt.Errorf("repeat the last process's trims and zeroes: %w", err)
		}
	}
	return nil
}

func showsZeroes(disk backend.Backend, s address.Span) bool {
	var extents []backend.Extent
	if mapper, ok := disk.(backend.Mapper); ok {
		extents, _ = mapper.Extents(s.From, s.Len()) // without an answer, it shows none
	}
	for ; len(extents) > 0 && extents[0].Zero; extents = extents[1:] {
		s.From += extents[0].Length
	}
	return s.Empty()
}

// Write writes the pages. It comes after Erase.
func (l Leftover) Write(ctx context.Context, disk io.WriterAt, report func(done, total int64)) error {
	for i, p := range l.Pages {
		for run := range address.Page(0).Runs([]uint8{p.Valid}) {
			if s := (address.Span{To: l.StoreSize}).Clip(address.Span{From: p.Offset + run.From, To: p.Offset + run.To}); !s.Empty() {
				if _, err := disk.WriteAt(s.Of(l.frames.frame(p.Frame)[:], p.Offset), s.From); err != nil {
					return err
				}
			}
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		report(l.work()-int64(len(l.Pages)-1-i)*address.PageSize, l.work())
	}
	return nil
}
