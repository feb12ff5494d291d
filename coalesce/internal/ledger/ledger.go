// Package ledger tracks which buffered pages the journal holds, and which of its
// records must be revoked. It does no I/O, and its user provides the locking.
//
//   - A dirty page is unlogged, logged, or both. A clean page is neither.
//   - A record is revoked only once the store durably holds something as new: the
//     page, or the trim or zero that dropped it. Until then the ring must keep it.
//
// Without a journal the Ledger is nil, which takes the same events and does nothing.
package ledger

import (
	"slices"

	"coalesced/coalesce/internal/pages"
	"coalesced/internal/address"
	"coalesced/internal/journal"
)

// Ledger knows pages by their slots, and records by their positions in the ring.
type Ledger struct {
	shift    int64
	unlogged slotList // pages that changed since their last record
	logged   slotList // pages with a record, the oldest first
	records  []int64  // by slot: the position of a logged page's newest record
	end      int64    // the position after the last record that was assembled
	dropped  []dropped

	// revocations are not logged yet. Each stands for at least one record of a
	// page, so they are bounded by the ring.
	revocations []journal.Revocation
}

// dropped describes the records of the pages that one trim or zero dropped.
type dropped struct {
	version        uint64
	pages          address.Span
	oldest, before int64
}

// New returns the ledger of an empty buffer.
func New(layout address.Layout, slots int) *Ledger {
	return &Ledger{shift: layout.Shift, unlogged: newSlotList(slots), logged: newSlotList(slots), records: make([]int64, slots)}
}

// Resume takes over the records of an earlier process, up to head. The store has synced
// all of that process's data but the pages that buffer has adopted.
func (l *Ledger) Resume(logged []journal.Logged, head int64, buffer *pages.Buffer) {
	l.end = head
	for _, r := range logged {
		revocation := journal.Revocation{Offset: r.Offset, Length: address.PageSize, Before: head}
		// A page loses sectors only by leaving the buffer, which ends the need for its records.
		if p := buffer.Find((r.Offset + l.shift) / address.PageSize); p != nil && r.Valid&^p.Valid() == 0 {
			l.logged.add(p.Slot())
			l.records[p.Slot()], revocation.Before = r.Record, r.Record
		}
		if r.Older || revocation.Before == head {
			l.revocations = append(l.revocations, revocation)
		}
	}
}

// Changed is called when p's bytes have changed.
func (l *Ledger) Changed(p *pages.Page) {
	if l != nil && p.Dirty() {
		l.unlogged.add(p.Slot())
	}
}

// forget takes p off both lists, and reports whether it has a record.
func (l *Ledger) forget(p *pages.Page) bool {
	if l == nil {
		return false
	}
	l.unlogged.remove(p.Slot())
	return l.logged.remove(p.Slot())
}

// Cleaned is called when p has become durable in the store. Its records must not
// replay over whatever is written to the store there later.
func (l *Ledger) Cleaned(p *pages.Page) {
	if !l.forget(p) {
		return
	}
	offset := p.Index()*address.PageSize - l.shift
	if n := len(l.revocations); n > 0 && l.revocations[n-1].Before == l.end {
		last := &l.revocations[n-1]
		if offset == last.Offset+last.Length || offset+address.PageSize == last.Offset {
			last.Offset, last.Length = min(last.Offset, offset), last.Length+address.PageSize
			return
		}
	}
	l.revocations = append(l.revocations, journal.Revocation{Offset: offset, Length: address.PageSize, Before: l.end})
}

// Dropped is called when the trim or zero of this version drops p.
func (l *Ledger) Dropped(p *pages.Page, version uint64) {
	if !l.forget(p) {
		return
	}
	if n := len(l.dropped); n == 0 || l.dropped[n-1].version != version {
		l.dropped = append(l.dropped, dropped{version: version, oldest: l.end, before: l.end})
	}
	d := &l.dropped[len(l.dropped)-1]
	d.pages, d.oldest = d.pages.Join(address.Page(p.Index())), min(d.oldest, l.records[p.Slot()])
}

// Erased is called when the trims and zeroes up to version are durable.
func (l *Ledger) Erased(version uint64) {
	for l != nil && len(l.dropped) > 0 && l.dropped[0].version <= version {
		d := l.dropped[0]
		l.revocations = append(l.revocations, journal.Revocation{Offset: d.pages.From - l.shift, Length: d.pages.Len(), Before: d.before})
		l.dropped = slices.Delete(l.dropped, 0, 1)
	}
}

// Unlogged and Revocations count what awaits a record.
func (l *Ledger) Unlogged() int    { return l.unlogged.len }
func (l *Ledger) Revocations() int { return len(l.revocations) }

// Live counts the pages whose records are needed.
func (l *Ledger) Live() int { return l.logged.len }

// HasRecords reports whether a page was logged since the ring began.
func (l *Ledger) HasRecords() bool { return l.end > 0 }

// NextUnlogged returns the page that has awaited a record longest.
func (l *Ledger) NextUnlogged() (slot int32, ok bool) { return l.unlogged.front(), l.unlogged.len > 0 }

// LoggedBefore returns the page with the oldest record, if that lies before position.
func (l *Ledger) LoggedBefore(position int64) (slot int32, ok bool) {
	return l.logged.front(), l.logged.len > 0 && l.records[l.logged.front()] < position
}

// Logged notes that a page is in the record from position to end, and reports
// whether it had changed since its last one.
func (l *Ledger) Logged(slot int32, position, end int64) (wasUnlogged bool) {
	l.logged.remove(slot)
	l.logged.add(slot)
	l.records[slot], l.end = position, end
	return l.unlogged.remove(slot)
}

// TakeRevocations returns those for one record. They are valid until the next event.
func (l *Ledger) TakeRevocations() []journal.Revocation {
	taken := l.revocations[:min(len(l.revocations), journal.MaxRevocations)]
	if l.revocations = l.revocations[len(taken):]; len(l.revocations) == 0 {
		l.revocations = taken[:0]
	}
	return taken
}

// Oldest returns the position, at most head, before which no record is needed.
func (l *Ledger) Oldest(head int64) int64 {
	if slot, ok := l.LoggedBefore(head); ok {
		head = l.records[slot]
	}
	for _, d := range l.dropped {
		head = min(head, d.oldest)
	}
	return head
}

// Restarted is called when every record has been voided.
func (l *Ledger) Restarted() {
	for l.logged.len > 0 {
		slot := l.logged.front()
		l.logged.remove(slot)
		l.unlogged.add(slot)
	}
	l.dropped, l.revocations, l.end = nil, nil, 0
}
