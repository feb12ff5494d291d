package access

import (
	"errors"
	"fmt"

	"coalesced/internal/address"
	"coalesced/internal/cache/internal/format"
	"coalesced/internal/cache/internal/slots"
)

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
