package holdings

import (
	"errors"
	"slices"

	"coalesced/internal/address"
	"coalesced/internal/cache/internal/format"
	"coalesced/internal/cache/internal/index"
	"coalesced/internal/cache/internal/slots"
	"coalesced/internal/monitor"
)

// giveUp leaves a page with lost sectors dirty, and out of write-back until the next mark.
func (h *Holdings) giveUp(s format.Slot) {
	f := h.Table.Flags(s)
	if h.Marked(f) {
		h.mark.fail(format.ErrLost)
	}
	if f&index.Shadow != 0 {
		h.Drop(s)
		return
	}
	h.release(s)
	h.Table.SetFlags(s, f&^(index.Held|index.Due|index.Taken|index.Epoch)|h.mark.epoch)
}

// Checked is told how the read of a page went. It reports whether the slot is still that page's.
func (h *Holdings) Checked(p slots.Page) (current bool) {
	if p.Err == nil && !p.Damaged() {
		return true
	}
	now, f := h.Table.Entry(p.Slot), h.Table.Flags(p.Slot)
	if f == 0 || now.Page != p.Page || now.Sum != p.Sum || now.Valid != p.Valid {
		return false
	}
	if p.Err != nil && f.Unwritten() && !errors.Is(p.Err, slots.ErrChecksum) {
		h.counts.Unanswered++
	}
	if p.Err != nil && !now.Damaged() {
		if h.counts.Damaged++; monitor.WorthLogging(h.counts.Damaged) {
			h.Logger.Error("a page on the cache device is damaged", "offset", max(0, p.Span().From-h.Layout.Shift), "dirty", f.Unwritten(),
				"damaged_pages", h.counts.Damaged, "error", p.Err)
		}
	}
	if f.Clean() {
		h.Drop(p.Slot)
		return false
	}
	// The checksum stays, since a device that fails now may answer later.
	before := now
	if now.Lost &^= now.Valid; p.Err != nil {
		now.Lost |= now.Valid
	} else if f&(index.Held|index.Taken) == 0 && f.Dirty() {
		f |= index.Due
		h.queue.push(p.Page / h.Layout.BlockPages)
	}
	if h.Table.Set(p.Slot, now, f); now != before {
		h.Log.Append(p.Slot, format.None, false)
	}
	if p.Err != nil && f&index.Taken != 0 {
		h.giveUp(p.Slot)
	}
	return f.Dirty()
}

// LostIn returns the lost sectors of the pages that s touches, in order. It lets go of the lock.
func (h *Holdings) LostIn(s address.Span) (lost []address.Span) {
	if h.Table.Lost > 0 {
		h.walk(s, func(slot format.Slot) {
			if e := h.Table.Entry(slot); e.Lost != 0 && e.Kind == format.Dirty {
				lost = slices.AppendSeq(lost, h.Layout.PageSpan(e.Page).Runs([]uint8{e.Lost}))
			}
		})
	}
	return address.Merge(lost)
}
