package access

import (
	"context"
	"errors"
	"fmt"

	"coalesced/internal/address"
	"coalesced/internal/aligned"
	"coalesced/internal/cache/internal/format"
	"coalesced/internal/cache/internal/holdings"
	"coalesced/internal/cache/internal/slots"
)

// The most that one erasure covers, where the store is quick to do it and where it is not.
const quickErasure, slowErasure = format.MaxZeroPages / 2 * address.PageSize, 64 << 20

// Write puts p, which is for s, in free slots.
func (a *Access) Write(p []byte, s address.Span) error {
	for piece := range s.Pieces(window) {
		err := a.writePiece(piece.Of(p, s.From), piece, piece.To < s.To)
		if a.queue.Changed(); err != nil {
			return err
		}
	}
	return nil
}

func (a *Access) writePiece(p []byte, s address.Span, more bool) error {
	defer a.claim(s)()
	whole := s.OutwardTo(address.PageSize)
	pages := make([]slots.Page, whole.Len()/address.PageSize)
	for i := range pages {
		pages[i].Page = whole.From/address.PageSize + int64(i)
		pages[i].Valid = s.Clip(pages[i].Span()).Sectors()
	}
	if s != whole {
		data, giveBack := borrow(whole.Len())
		defer giveBack()
		for i := range pages {
			if page := &pages[i]; !s.Covers(page.Span()) {
				if err := a.surround(page, page.Span().Of(data, whole.From), s); err != nil {
					return err
				}
			}
		}
		copy(s.Of(data, whole.From), p)
		p = data
	}
	return a.place(pages, p, true, func(page slots.Page, last bool) {
		a.spoil(page.Span())
		a.Put(page, more || !last)
	})
}

// place writes pages to free slots, and has each one entered. It is room that is patient.
func (a *Access) place(pages []slots.Page, data []byte, patient bool, enter func(page slots.Page, last bool)) error {
	for len(pages) > 0 {
		taken, err := a.room(len(pages), patient)
		if len(taken) == 0 {
			return err
		}
		for i, slot := range taken {
			pages[i].Slot = slot
		}
		if err := a.Pool.Write(pages[:len(taken)], data); err != nil {
			return err
		}
		for i := range taken {
			enter(pages[i], i == len(pages)-1)
		}
		a.Mu.Broadcast() // one who waits for room may need these pages to move on
		if err := a.Log.Pace(); err != nil {
			return err
		}
		pages, data = pages[len(taken):], data[len(taken)*address.PageSize:]
	}
	return nil
}

// surround fills data, which is for a page, with what a write of s must carry over from the
// page's last version.
func (a *Access) surround(page *slots.Page, data []byte, s address.Span) error {
	written := page.Valid
	clear(data)
	if slot := a.Find(page.Page); slot != format.None && (a.Table.Flags(slot).Dirty() || a.mergesCopies()) {
		old := []slots.Page{a.Pool.Page(slot)}
		if old[0].Valid&^written != 0 {
			a.Pool.Read(old, data, page.Span())
			if !a.Checked(old[0]) && old[0].Err != nil {
				old[0] = slots.Page{} // the store has it
			}
		}
		switch err := old[0].Err; {
		case err == nil:
			page.Valid |= old[0].Valid
		case !errors.Is(err, slots.ErrChecksum):
			// The write would free the only copy, which the device may yet give back.
			return fmt.Errorf("write part of the page at offset %d: %w: %w", max(0, page.Span().From-a.Layout.Shift), format.ErrLost, err)
		}
		page.Lost = old[0].Sectors() &^ page.Valid
	}
	for sector := range a.Layout.PageSpan(page.Page).Pieces(address.SectorSize) {
		if sector.Overlaps(s) && !s.Covers(sector) {
			if _, err := a.read(sector.Of(data, page.Span().From), sector, false); err != nil {
				return err
			}
		}
	}
	return nil
}

// Erase trims or zeroes s. A trim leaves the parts of pages at its ends alone.
func (a *Access) Erase(s address.Span, kind holdings.Kind) error {
	body := a.Layout.InwardTo(address.PageSize, s)
	size := int64(quickErasure)
	if kind != holdings.Hint && !a.config.QuickZeroes {
		size = slowErasure
	}
	for piece := range body.Pieces(size) {
		err := a.erasePiece(piece, kind)
		if a.queue.Changed(); err != nil {
			return err
		}
	}
	if kind == holdings.Hint {
		return nil
	}
	for _, end := range []address.Span{{From: s.From, To: body.From}, {From: body.To, To: s.To}} {
		if err := a.Write(aligned.Zeroes()[:end.Len()], end); err != nil {
			return err
		}
	}
	return nil
}

// RoomToTrim waits for room for an erasure, unless that could take hours.
func (a *Access) RoomToTrim() bool {
	for patience := a.queue.Patience(); a.queue.ErasureLoad() >= 1 && a.refusal() == nil; {
		if a.Holding() || a.queue.Stall() > 0 || a.queue.Await(context.Background(), &patience) != nil {
			return false
		}
	}
	return true
}

func (a *Access) erasePiece(s address.Span, kind holdings.Kind) error {
	for patience := a.queue.Patience(); a.queue.ErasureLoad() >= 1 && a.refusal() == nil; {
		if err := a.queue.Await(context.Background(), &patience); err != nil {
			return err
		}
	}
	defer a.claim(s)()
	if err := a.refusal(); err != nil {
		return err
	}
	slot := format.None
	if kind != holdings.Hint {
		taken, err := a.room(1, true)
		if err != nil {
			return err
		}
		slot = taken[0]
	}
	a.spoil(s)
	return a.Holdings.Erase(s, kind, slot)
}
