// Package holdings makes every change to what the cache holds, and tells the log, the pool,
// the scheduler and the policy for copies. It does no I/O of its own.
//
//   - A sector is what its page's slot says, or else zeroes if an erasure says so, or else
//     what the store has.
//   - A clean page equals what the store durably has. None lies under an erasure that is
//     ready, and each dirty page under ready zeroes is newer than they are.
//   - A slot is never written while the index names it: a new version takes a new one.
//   - When the log fails, the clients' changes that were not durable are undone, and no
//     clean page counts any more.
//
// Methods expect the monitor's lock. Those that return an error may let go of it.
package holdings

import (
	"log/slog"
	"slices"
	"time"

	"coalesced/internal/address"
	"coalesced/internal/cache/internal/commit"
	"coalesced/internal/cache/internal/copies"
	"coalesced/internal/cache/internal/format"
	"coalesced/internal/cache/internal/index"
	"coalesced/internal/cache/internal/slots"
	"coalesced/internal/monitor"
	"coalesced/scheduler/online"
)

// Parts are what holdings are made of. Their users may read them, and change only the
// flags Due and Taken.
type Parts struct {
	Mu     *monitor.Monitor
	Layout address.Layout
	Table  *index.Table
	Log    *commit.Log
	Pool   *slots.Pool
	Policy *copies.Policy
	Logger *slog.Logger
}

// Holdings are the pages and erasures of a cache.
type Holdings struct {
	Parts
	rule     online.Scheduler
	queue    queue
	erasures []*Erasure
	mark     markState
	ages     ages
	walkers  []*walker

	changed int64  // the position after a client's last change
	undo    []undo // the changes that may not be durable, the oldest first
	counts  Counts
}

// Counts are since New.
type Counts struct {
	Absorbed   int64 // writes of a page that was dirty
	Damaged    int   // slots that have failed a read
	Unanswered int64 // reads of unwritten pages that the device has failed, as opposed to the checksum
}

// undo takes back a change. Either slot may be None.
type undo struct {
	position       int64
	made, replaced format.Slot // the latter was dirty
}

// Share returns how many dirty pages the scheduler may hold.
func Share(slots int64) int64 { return max(1, slots*3/4) }

// Memory returns the bytes that holdings take beside their parts and the scheduler.
func Memory(g format.Geometry) int64 { return maxQueue*8*2 + 2*g.Batch*int64(g.Edits())*16*2 }

// New takes over what a start has found. The scheduler does not know its dirty pages until Adopt.
func New(parts Parts, rule online.Scheduler, zeroes []format.Slot, oldest int64) *Holdings {
	h := &Holdings{Parts: parts, rule: rule}
	h.ages.began[0] = time.Now()
	if oldest > 0 {
		h.ages.began[0] = time.Unix(0, min(oldest, time.Now().UnixNano()))
	}
	for _, s := range zeroes {
		e := h.Table.Entry(s)
		span := h.Layout.Whole().Clip(address.Page(e.Page).Join(address.Page(e.Page + e.Pages() - 1)))
		h.erasures = append(h.erasures, &Erasure{Span: span, Kind: zeroKind(e.NoHole()), Ready: true, slot: s, since: h.ages.began[0]})
	}
	return h
}

// Find returns the slot that holds a page, or None.
func (h *Holdings) Find(page int64) format.Slot {
	s := h.Table.Find(page)
	if s != format.None && h.Log.Err() != nil && h.Table.Flags(s).Clean() {
		return format.None
	}
	return s
}

// Changed returns the position up to which a flush must commit.
func (h *Holdings) Changed() int64 { return h.changed }

// Put makes a slot that was just written the dirty version of its page.
func (h *Holdings) Put(p slots.Page, more bool) {
	old, before := h.Table.Find(p.Page), index.Flags(0)
	if old != format.None {
		before = h.Table.Flags(old)
	}
	flags := (index.Dirty | index.Held | h.mark.epoch).WithUses(before.Uses()).WithCohort(before.Cohort())
	if !before.Dirty() || h.Marked(before) {
		flags = flags.WithCohort(h.ages.present(h.Table))
	} else {
		h.counts.Absorbed++
	}
	h.note(p.Slot, old)
	if old != format.None {
		h.vacate(old, h.Marked(before))
	}
	h.Table.Set(p.Slot, p.Entry, flags)
	h.Log.Append(p.Slot, old, true)
	h.moved(p.Slot)
	h.schedule(p.Page, before&index.Held != 0, more)
}

// note precedes a client's change.
func (h *Holdings) note(made, replaced format.Slot) {
	if replaced != format.None && !h.Table.Flags(replaced).Dirty() {
		replaced = format.None
	}
	for len(h.undo) > 0 && h.undo[0].position < h.Log.Durable() {
		h.undo = h.undo[1:]
	}
	h.undo, h.changed = append(h.undo, undo{h.Log.Head(), made, replaced}), h.Log.Head()+1
}

// vacate precedes the edit that frees a slot.
func (h *Holdings) vacate(s format.Slot, asShadow bool) {
	if asShadow {
		h.Table.SetFlags(s, h.Table.Flags(s).AsShadow())
		return
	}
	h.Table.SetFlags(s, 0)
	h.Pool.Retire(s)
}

// Drop frees a slot whose contents the store has, or nobody needs.
func (h *Holdings) Drop(s format.Slot) {
	h.vacate(s, false)
	h.Log.Append(s, format.None, false)
}

// PutCopy keeps a slot that was just written with what the store has, unless the page is
// dirty or has a whole copy.
func (h *Holdings) PutCopy(p slots.Page) {
	old := h.Table.Find(p.Page)
	if old != format.None && (!h.Table.Flags(old).Clean() || h.Table.Entry(old).Valid == p.Valid) {
		h.Pool.Return(p.Slot)
		return
	}
	if old != format.None {
		h.vacate(old, false)
	}
	h.Table.Set(p.Slot, p.Entry, index.Clean)
	h.Log.Append(p.Slot, old, false)
	h.Policy.Added(p.Slot)
}

// Written is told that the store has synced the valid sectors of an unwritten page.
func (h *Holdings) Written(s format.Slot) {
	switch e, f := h.Table.Entry(s), h.Table.Flags(s); {
	case e.Lost != 0:
		h.giveUp(s)
	case !f.Dirty() || h.Log.Err() != nil || h.Erasing(address.Page(e.Page)):
		h.Drop(s)
	default:
		h.Table.SetFlags(s, index.Clean.WithUses(f.Uses()))
		h.Log.Append(s, format.None, false)
		h.Policy.Added(s)
	}
}

func (h *Holdings) Counts() Counts { return h.counts }

// Drained reports whether the store has every write and zero.
func (h *Holdings) Drained() bool {
	return h.Table.Dirty == 0 && !slices.ContainsFunc(h.erasures, func(e *Erasure) bool { return e.Kind != Hint })
}

func pagesOf(s address.Span) (first, end int64) {
	return s.From / address.PageSize, (s.To + address.PageSize - 1) / address.PageSize
}

// Spare returns how many slots are kept free, or about to be, by dropping copies.
func (h *Holdings) Spare() int64 { return min(max(h.Table.Slots()/64, 4), 1<<14) }

// Full reports whether n more pages would push copies out.
func (h *Holdings) Full(n int) bool { return h.Pool.Free()+h.Pool.Retired() < h.Spare()+int64(n) }

// MakeRoom drops copies ahead of the need for n slots, a bounded number at a time.
func (h *Holdings) MakeRoom(n int) {
	for left := 2*n + 16; left > 0 && h.Full(n); left-- {
		s := h.Policy.Victim()
		if s == format.None {
			return
		}
		h.Drop(s)
	}
}
