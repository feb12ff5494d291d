package holdings

import (
	"cmp"
	"io/fs"
	"slices"
	"time"

	"coalesced/internal/address"
	"coalesced/internal/cache/internal/format"
	"coalesced/internal/cache/internal/index"
)

// Kind says what an erasure does. Where several overlap, sending them in this order is right.
type Kind uint8

const (
	// Hint is a trim that the store may ignore. It leaves dirty pages alone, and a stop forgets it.
	Hint Kind = iota
	Hole
	Allocated
)

func zeroKind(noHole bool) Kind {
	if noHole {
		return Allocated
	}
	return Hole
}

// Erasure is a trim or zero of whole pages that the store has yet to sync.
type Erasure struct {
	address.Span
	Kind  Kind
	Ready bool // the older pages under it are gone

	slot   format.Slot // None for a hint
	marked bool
	since  time.Time
}

// Erasures returns all, the oldest first.
func (h *Holdings) Erasures() []*Erasure { return h.erasures }

// Erasing reports whether an erasure overlaps s.
func (h *Holdings) Erasing(s address.Span) bool {
	return slices.ContainsFunc(h.erasures, func(e *Erasure) bool { return e.Overlaps(s) })
}

// Sendable reports whether a round of write-back may take an erasure.
func (h *Holdings) Sendable(e *Erasure) bool { return e.Ready && (e.marked || !h.mark.holding) }

// Erase adds an erasure, which unless it is a hint takes a free slot, and drops the pages
// that it voids. The caller keeps writes and new copies out of s meanwhile.
func (h *Holdings) Erase(s address.Span, kind Kind, slot format.Slot) (err error) {
	first, end := pagesOf(s)
	e := &Erasure{Span: s, Kind: kind, slot: slot, since: time.Now()}
	h.erasures = append(h.erasures, e)
	// The zeroes come first. A power cut then leaves pages that were not yet zeroed,
	// and never what those had overwritten.
	if kind != Hint {
		h.note(slot, format.None)
		h.Table.Set(slot, format.ZeroesEntry(first, end-first, kind == Allocated), index.Zeroes)
		h.Log.Append(slot, format.None, false)
	}
	e.Ready = h.Table.Walk(first, end, func(slot format.Slot) {
		if f := h.Table.Flags(slot); f.Clean() {
			h.Drop(slot)
		} else if f.Dirty() && kind != Hint {
			h.note(format.None, slot)
			h.release(slot)
			h.vacate(slot, h.Marked(f) && !e.marked)
			h.Log.Append(slot, format.None, false)
		}
	}, func() bool {
		h.Mu.Yield()
		if err = h.Log.Pace(); h.Mu.Closing() {
			err = fs.ErrClosed
		}
		return err == nil
	}) || e.Ready
	return err
}

// Erased is told that the store has synced an erasure.
func (h *Holdings) Erased(e *Erasure) {
	if i := slices.Index(h.erasures, e); i >= 0 {
		if h.erasures = slices.Delete(h.erasures, i, i+1); e.slot != format.None {
			h.Drop(e.slot)
		}
	}
}

// undoErasures keeps the zeroes that are durable.
func (h *Holdings) undoErasures() {
	h.erasures = slices.DeleteFunc(h.erasures, func(e *Erasure) bool {
		e.Ready = true
		return e.slot == format.None || h.Table.Flags(e.slot) == 0
	})
}

// DropCopies drops the clean pages in s. A start does so under each erasure, which a power
// cut may have interrupted.
func (h *Holdings) DropCopies(s address.Span) (err error) {
	first, end := pagesOf(s)
	h.Table.Walk(first, end, func(slot format.Slot) {
		if h.Table.Flags(slot).Clean() {
			h.Drop(slot)
		}
	}, func() bool { err = h.Log.Pace(); return err == nil })
	return cmp.Or(err, h.Log.Pace())
}
