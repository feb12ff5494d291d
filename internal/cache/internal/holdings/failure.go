package holdings

import (
	"coalesced/internal/address"
	"coalesced/internal/cache/internal/format"
	"coalesced/internal/cache/internal/index"
)

// Undo is called when the log has failed. It reports whether it took back a client's change.
func (h *Holdings) Undo() (undone bool) {
	if h.MarkedLeft() {
		h.mark.fail(h.Log.Err())
	}
	for i := len(h.undo) - 1; i >= 0 && h.undo[i].position >= h.Log.Durable(); i-- {
		u := h.undo[i]
		if undone = true; u.made != format.None {
			h.Table.SetFlags(u.made, 0)
		}
		if u.replaced != format.None {
			h.Table.SetFlags(u.replaced, (index.Dirty | h.mark.epoch).WithCohort(h.ages.present(h.Table)))
			h.moved(u.replaced)
		}
	}
	h.undo = nil
	h.undoErasures()
	return undone
}

// Forsake follows the last write-back after the log has failed. From then on no slot is read,
// and the pages that are left only say which sectors are lost. It lets go of the lock.
func (h *Holdings) Forsake() {
	h.walk(h.Layout.Whole(), func(slot format.Slot) {
		e, f := h.Table.Entry(slot), h.Table.Flags(slot)
		if f&index.Due != 0 {
			e.Lost |= e.Valid // it became readable too late
		}
		if e.Valid = 0; !f.Dirty() {
			f = 0
		}
		h.Table.Set(slot, e, f)
	})
}

// Bypassed is told, after Forsake, that s was written or zeroed in the store itself. That
// mends what was lost there. It lets go of the lock.
func (h *Holdings) Bypassed(s address.Span) {
	if s = h.Layout.WholeSectors(s); s.Empty() || h.Table.Dirty == 0 {
		return
	}
	h.walk(s, func(slot format.Slot) {
		e, f := h.Table.Entry(slot), h.Table.Flags(slot)
		if e.Lost &^= s.Clip(address.Page(e.Page)).Sectors(); e.Lost == 0 {
			f = 0
		}
		h.Table.Set(slot, e, f)
	})
}
