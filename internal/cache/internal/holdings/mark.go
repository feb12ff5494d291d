package holdings

import (
	"cmp"
	"slices"

	"coalesced/internal/cache/internal/format"
	"coalesced/internal/cache/internal/index"
)

// markState marks all unwritten pages at once, by changing the epoch that new ones get.
type markState struct {
	epoch   index.Flags
	holding bool
	err     error // why the marked state cannot be reached
}

func (m *markState) fail(err error) { m.err = cmp.Or(m.err, err) }

// Holding reports whether only what is marked may reach the store.
func (h *Holdings) Holding() bool { return h.mark.holding }

// Marked reports whether a slot belongs to the mark that is holding.
func (h *Holdings) Marked(f index.Flags) bool {
	return h.mark.holding && f.Unwritten() && f&index.Epoch != h.mark.epoch
}

// OldPages returns the unwritten pages of the last mark, whether it holds or not.
func (h *Holdings) OldPages() int64 { return h.Table.InEpoch(h.mark.epoch ^ index.Epoch) }

// Mark needs no mark to be holding, and no OldPages.
func (h *Holdings) Mark() {
	h.mark = markState{epoch: h.mark.epoch ^ index.Epoch, holding: true}
	for _, e := range h.erasures {
		e.marked = true
	}
}

// MarkedLeft reports whether write-back still owes the mark anything.
func (h *Holdings) MarkedLeft() bool {
	return h.mark.holding && (h.OldPages() > 0 || slices.ContainsFunc(h.erasures, func(e *Erasure) bool { return e.marked }))
}

// MarkErr says why the store is not in the marked state, though nothing is left.
func (h *Holdings) MarkErr() error { return h.mark.err }

// Unmark ends the hold. Each slot must then be given to Dissolve, while there are OldPages.
func (h *Holdings) Unmark() {
	h.mark.holding = false
	for _, e := range h.erasures {
		e.marked = false
	}
}

// Dissolve rids a slot of what a mark has left.
func (h *Holdings) Dissolve(s format.Slot) {
	if f := h.Table.Flags(s); f&index.Shadow != 0 {
		h.Drop(s)
	} else if f.Dirty() {
		h.Table.SetFlags(s, f&^index.Epoch|h.mark.epoch)
	}
}
