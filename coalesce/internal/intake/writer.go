// Package intake takes clients' writes into the buffer.
//
//   - A buffered sector is always whole. A write of less than a sector reads the rest
//     first, and only one such read runs at a time.
//   - After each page the scheduler is back within its share.
//   - A write that does not wait never overtakes one that waits for a free page.
//
// Methods expect the monitor's lock. Only the Try methods never wait for the store.
package intake

import (
	"io/fs"

	"coalesced/coalesce/internal/ledger"
	"coalesced/coalesce/internal/pages"
	"coalesced/coalesce/internal/readcache"
	"coalesced/coalesce/internal/writeback"
	"coalesced/internal/address"
	"coalesced/internal/monitor"
	"coalesced/internal/plan"
)

// Writer buffers writes.
type Writer struct {
	// Held makes the Try methods take nothing.
	Held bool

	mu       *monitor.Monitor
	layout   address.Layout
	costs    plan.Costs
	buffer   *pages.Buffer
	ledger   *ledger.Ledger
	reader   *readcache.Reader
	queue    *writeback.Queue
	patching bool // the rest of a sector is being read
	counts   Counts
}

// Counts describe the writes that were taken.
type Counts struct {
	Writes, Bytes int64
	Blocks        int64     // that each touched, summed
	Work          plan.Work // had they gone straight to the store
	Absorbed      int64     // pages that replaced one not yet written back
	Stalls        int64     // writes that waited for a free page
}

// New returns a Writer that evicts through queue.
func New(mu *monitor.Monitor, layout address.Layout, costs plan.Costs, buffer *pages.Buffer, l *ledger.Ledger, reader *readcache.Reader, queue *writeback.Queue) *Writer {
	return &Writer{mu: mu, layout: layout, costs: costs, buffer: buffer, ledger: l, reader: reader, queue: queue}
}

func (w *Writer) Counts() Counts { return w.counts }
func (w *Writer) ResetCounts()   { w.counts = Counts{} }

func (w *Writer) count(s address.Span) {
	w.counts.Writes++
	w.counts.Bytes += s.Len()
	w.counts.Blocks += (s.To-1)/w.layout.BlockSize - s.From/w.layout.BlockSize + 1
	w.counts.Work = w.counts.Work.Plus(w.costs.Write(s))
}

// TryWrite is Write if that needs no waiting. Otherwise it does nothing.
func (w *Writer) TryWrite(p []byte, s address.Span) bool {
	if s.Empty() || s.Len() > monitor.PagesPerHold*address.PageSize || w.layout.WholeSectors(s) != s || !w.hasRoomFor(s) {
		return false
	}
	for piece := range s.Pieces(address.PageSize) {
		w.settle(w.buffer.Put(piece, piece.Of(p, s.From), piece.To < s.To))
	}
	w.count(s)
	return true
}

// TryReceive has receive fill p, without the lock, and then calls TryWrite. Whole
// pages arrive in spare frames instead, and reach p only if they are not taken.
func (w *Writer) TryReceive(p []byte, s address.Span, receive func(into [][]byte) error) (taken bool, err error) {
	var spare *pages.Spare
	var into [][]byte
	if !s.Empty() && s.OutwardTo(address.PageSize) == s && !w.mu.Closing() {
		spare, into = w.buffer.Borrow(len(p) / address.PageSize)
	}
	if spare == nil {
		w.mu.Unlocked(func() { err = receive([][]byte{p}) })
		return err == nil && w.TryWrite(p, s), err
	}
	defer w.buffer.Return(spare)
	if w.mu.Unlocked(func() { err = receive(into) }); err != nil {
		return false, err
	}
	if !w.hasRoomFor(s) {
		w.buffer.CopyOut(p, spare)
		return false, nil
	}
	for i, count := 0, len(p)/address.PageSize; i < count; i++ {
		w.settle(w.buffer.Exchange(s.From/address.PageSize+int64(i), spare, i, i+1 < count))
	}
	w.count(s)
	return true, nil
}

func (w *Writer) hasRoomFor(s address.Span) bool {
	room := int64(w.buffer.Free())
	if w.queue.Starved() {
		room = 0 // they were here first
	}
	if s.OutwardTo(address.PageSize).Len() > room*address.PageSize {
		for piece := range s.Pieces(address.PageSize) {
			// A clean page may be freed by an eviction on the way, but that makes room.
			if w.buffer.Find(piece.From/address.PageSize) == nil {
				room--
			}
		}
	}
	return room >= 0 && !w.mu.Closing() && !w.Held
}

// Adopt buffers the next of the pages that the buffer was made with.
func (w *Writer) Adopt(index int64, valid uint8) { w.settle(w.buffer.Adopt(index, valid), false) }

// settle follows each change of a page.
func (w *Writer) settle(p *pages.Page, absorbed bool) {
	if absorbed {
		w.counts.Absorbed++
	}
	w.ledger.Changed(p)
	for w.buffer.MustEvict() && w.queue.Evict() {
		continue
	}
}

// Write buffers p at s, and returns how much of it was taken.
func (w *Writer) Write(p []byte, s address.Span) (int, error) {
	n, err := w.write(p, s)
	if err == nil && !s.Empty() {
		w.count(s)
	}
	return n, err
}

var zeroes [256 << 10]byte

// WriteZeroes is Write for a zero that the store is not sent as such.
func (w *Writer) WriteZeroes(s address.Span) error {
	for piece := range s.Pieces(int64(len(zeroes))) {
		if _, err := w.write(zeroes[:piece.Len()], piece); err != nil {
			return err
		}
		w.counts.Work = w.counts.Work.Plus(w.costs.Write(piece))
		w.mu.Yield()
	}
	return nil
}

func (w *Writer) write(p []byte, s address.Span) (int, error) {
	body := w.layout.WholeSectors(s)
	more := func(piece address.Span) bool { return piece.To < s.To && piece.To%address.PageSize == 0 }
	if head := (address.Span{From: s.From, To: body.From}); !head.Empty() {
		if err := w.patchSector(head, head.Of(p, s.From), more(head)); err != nil {
			return 0, err
		}
	}
	stalled, copied := false, 0
	for piece := range body.Pieces(address.PageSize) {
		if copied++; copied%monitor.PagesPerHold == 0 {
			w.mu.Yield()
		}
		index := piece.From / address.PageSize
		if !stalled && w.buffer.Free() == 0 && w.buffer.Find(index) == nil {
			stalled = true
			w.counts.Stalls++
		}
		if err := w.queue.AwaitPage(index); err != nil {
			return int(piece.From - s.From), err
		}
		w.settle(w.buffer.Put(piece, piece.Of(p, s.From), more(piece)))
	}
	if tail := (address.Span{From: body.To, To: s.To}); !tail.Empty() {
		if err := w.patchSector(tail, tail.Of(p, s.From), false); err != nil {
			return int(tail.From - s.From), err
		}
	}
	return len(p), nil
}

// patchSector writes data to s, a part of one sector.
func (w *Writer) patchSector(s address.Span, data []byte, more bool) error {
	index := s.From / address.PageSize
	buffered := func() bool { p := w.buffer.Find(index); return p != nil && p.Valid()&s.Sectors() != 0 }
	for w.patching && !w.mu.Closing() && !buffered() {
		w.mu.Wait()
	}
	if !w.mu.Closing() && !buffered() {
		w.patching = true
		defer func() {
			w.patching = false
			w.mu.Broadcast()
		}()
	}
	sector := s.OutwardTo(address.SectorSize).Clip(w.layout.Whole())
	for !w.mu.Closing() {
		if buffered() {
			w.settle(w.buffer.Put(s, data, more))
			return nil
		}
		whole := make([]byte, sector.Len())
		w.buffer.Watch(index)
		if err := w.reader.Read(whole, sector); err != nil {
			return err
		}
		if err := w.queue.AwaitPage(index); err != nil {
			return err
		}
		if !w.buffer.Disturbed() && !buffered() {
			copy(s.Of(whole, sector.From), data)
			w.settle(w.buffer.Put(sector, whole, more))
			return nil
		}
	}
	return fs.ErrClosed
}
