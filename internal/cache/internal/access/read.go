package access

import (
	"fmt"
	"slices"

	"coalesced/internal/address"
	"coalesced/internal/cache/internal/format"
	"coalesced/internal/cache/internal/holdings"
	"coalesced/internal/cache/internal/slots"
)

// maxCopying is how many bytes of copies may wait for the device before reads do too.
const maxCopying = 8 << 20

// lookup says where the sectors of a read are.
type lookup struct {
	cached  []slots.Page
	missing []uint8      // by page: the sectors that only the store has
	fresh   []slots.Page // the pages among those of which a copy could be kept
}

// fill is a read of the store that is to become copies.
type fill struct {
	address.Span
	spoiled bool
}

// spoil precedes a change to s.
func (a *Access) spoil(s address.Span) {
	for _, f := range a.fills {
		f.spoiled = f.spoiled || f.Overlaps(s)
	}
}

// Read fills p, which is for s.
func (a *Access) Read(p []byte, s address.Span) error {
	for from := s.From; from < s.To; from += window {
		piece := address.Span{From: from, To: min(s.To, from+window)}
		missed, err := a.read(piece.Of(p, s.From), piece, true)
		if err != nil {
			return err
		}
		a.counts.Hit, a.counts.Missed = a.counts.Hit+piece.Len()-missed, a.counts.Missed+missed
		a.Mu.Yield()
	}
	return nil
}

// read takes the slots first and the store after them, so that a store that hangs pins no slot.
func (a *Access) read(p []byte, s address.Span, forClient bool) (missed int64, err error) {
	for {
		l, err := a.look(p, s)
		if err != nil {
			return 0, err
		}
		hull, _ := s.Hull(l.missing)
		var f *fill
		if forClient && a.worthCopying(l, hull) {
			f = &fill{Span: a.Layout.Whole().Clip(hull.OutwardTo(address.PageSize))}
			a.fills = append(a.fills, f)
		}
		if done, err := a.readSlots(l.cached, p, s); !done {
			if a.endFill(f); err != nil {
				return 0, err
			}
			continue
		}
		for run := range s.Runs(l.missing) {
			missed += run.Len()
		}
		if missed == 0 {
			return 0, nil
		}
		a.queue.Missed()
		return missed, a.readStore(p, s, l, f)
	}
}

// look also fills in the zeroes that the store has yet to get.
func (a *Access) look(p []byte, s address.Span) (l lookup, err error) {
	first := s.From / address.PageSize
	for piece := range s.Pieces(address.PageSize) {
		page, wanted := slots.Page{Entry: format.Entry{Page: piece.From / address.PageSize}}, piece.Sectors()
		if slot := a.Find(page.Page); slot != format.None {
			page = a.Pool.Page(slot)
		}
		if page.Lost&^page.Valid&wanted != 0 {
			return l, a.lostError(piece)
		}
		if page.Valid&wanted != 0 {
			l.cached = append(l.cached, page)
			a.Policy.Used(page.Slot)
		}
		if l.missing = append(l.missing, wanted&^page.Valid); wanted&^page.Valid != 0 && page.Kind != format.Dirty {
			l.fresh = append(l.fresh, slots.Page{Entry: format.Entry{Page: page.Page, Valid: a.Layout.PageSpan(page.Page).Sectors()}})
		}
	}
	for _, e := range a.Erasures() {
		if zeroes := e.Clip(s); e.Kind != holdings.Hint && !zeroes.Empty() {
			missing := l.missing[zeroes.From/address.PageSize-first:]
			for run := range zeroes.Runs(missing) {
				clear(run.Of(p, s.From))
			}
			clear(missing[:zeroes.OutwardTo(address.PageSize).Len()/address.PageSize])
		}
	}
	l.fresh = slices.DeleteFunc(l.fresh, func(page slots.Page) bool { return l.missing[page.Page-first] == 0 })
	return l, nil
}

func (a *Access) lostError(s address.Span) error {
	return fmt.Errorf("read at offset %d: %w", s.From-a.Layout.Shift, format.ErrLost)
}

func (a *Access) worthCopying(l lookup, hull address.Span) bool {
	worth := a.Policy.Read(int64(len(l.cached)), int64(len(l.fresh)), a.Full(len(l.fresh)))
	return worth && len(l.fresh) > 0 && a.queue.Sure() && a.refusal() == nil && !a.Erasing(hull)
}

// readSlots returns false and no error if a page has to be looked up again.
func (a *Access) readSlots(pages []slots.Page, p []byte, s address.Span) (done bool, err error) {
	a.Pool.Read(pages, p, s)
	done = true
	for _, page := range pages {
		if current := a.Checked(page); page.Err != nil {
			if done = false; current && err == nil {
				err = fmt.Errorf("%w: %w", a.lostError(page.Span().Clip(s)), page.Err)
			}
		}
	}
	return done, err
}

// readStore gets the missing sectors with one request, or one for each run if that fails.
func (a *Access) readStore(p []byte, s address.Span, l lookup, f *fill) error {
	asked, runs := s.Hull(l.missing)
	alone := asked // the one run, if that is all
	if runs > 1 {
		alone = address.Span{}
	}
	if f != nil {
		asked = f.Span
	}
	if f != nil || runs > 1 {
		whole := asked.OutwardTo(address.PageSize)
		data, giveBack := borrow(whole.Len())
		err := a.store.Read(asked.Of(data, whole.From), asked)
		if err == nil {
			a.Mu.Unlocked(func() {
				for run := range s.Runs(l.missing) {
					copy(run.Of(p, s.From), run.Of(data, whole.From))
				}
			})
		}
		if err == nil && f != nil {
			a.keep(f, l.fresh, data, giveBack)
			return nil
		}
		a.endFill(f)
		if giveBack(); err == nil || asked == alone {
			return err
		}
	}
	for run := range s.Runs(l.missing) {
		if err := a.store.Read(run.Of(p, s.From), run); err != nil {
			return err
		}
	}
	return nil
}

// keep makes copies of some pages of data, which is for the pages of f. The reader waits for
// that only if the device is behind.
func (a *Access) keep(f *fill, pages []slots.Page, data []byte, giveBack func()) {
	whole := f.OutwardTo(address.PageSize)
	a.copying += whole.Len()
	write := func() {
		a.Mu.Unlocked(func() {
			clear(data[:f.From-whole.From])
			clear(data[f.To-whole.From:])
			for i, page := range pages {
				if at := int64(i) * address.PageSize; at != page.Span().From-whole.From {
					copy(data[at:], page.Span().Of(data, whole.From))
				}
			}
		})
		if !f.spoiled {
			_ = a.place(pages, data, false, func(page slots.Page, _ bool) { // a copy is only a wish
				if f.spoiled {
					a.Pool.Return(page.Slot)
				} else {
					a.PutCopy(page)
				}
			})
		}
		a.copying -= whole.Len()
		a.endFill(f)
		giveBack()
	}
	if a.config.Inline || a.copying > maxCopying {
		write()
	} else {
		a.Mu.Go(write)
	}
}

// endFill takes nil too.
func (a *Access) endFill(f *fill) {
	if i := slices.Index(a.fills, f); i >= 0 {
		a.fills = slices.Delete(a.fills, i, i+1)
		a.Mu.Broadcast()
	}
}
