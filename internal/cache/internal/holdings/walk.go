package holdings

import (
	"slices"

	"coalesced/internal/address"
	"coalesced/internal/cache/internal/format"
)

// walker is a walk that is under way.
type walker struct {
	first, end int64
	visit      func(format.Slot)
}

// walk visits the slots of the pages that s touches, and lets go of the lock now and then. A
// page that takes another slot meanwhile is visited there, and so perhaps twice.
func (h *Holdings) walk(s address.Span, visit func(format.Slot)) {
	w := &walker{visit: visit}
	w.first, w.end = pagesOf(s)
	h.walkers = append(h.walkers, w)
	h.Table.Walk(w.first, w.end, visit, func() bool { h.Mu.Yield(); return true })
	h.walkers = slices.DeleteFunc(h.walkers, func(other *walker) bool { return other == w })
}

// moved follows each move of a dirty page to a slot, which a walk may have passed.
func (h *Holdings) moved(s format.Slot) {
	for _, w := range h.walkers {
		if page := h.Table.Page(s); w.first <= page && page < w.end {
			w.visit(s)
		}
	}
}

// DirtyIn visits the dirty pages that s touches. It lets go of the lock.
func (h *Holdings) DirtyIn(s address.Span, visit func(page int64)) {
	if h.Table.Dirty > 0 {
		h.walk(s, func(slot format.Slot) {
			if h.Table.Flags(slot).Dirty() {
				visit(h.Table.Page(slot))
			}
		})
	}
}
