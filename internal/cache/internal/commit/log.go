// Package commit writes the edits of the index to the ring.
//
//   - Each change of a stored entry is followed by its Append, under one hold of the
//     lock. So the stretch that ends a record is the index after exactly its edits.
//   - A slot's data is written before its edit is appended. So the one sync after a
//     batch of records covers both.
//   - An edit is durable once its record is synced. It is settled once a later record
//     that says so is synced too: a start then believes it without checking any data.
//   - After the first failure nothing more is written, and nothing becomes durable.
//
// Methods expect the monitor's lock. Those that return an error may let go of it.
package commit

import (
	"cmp"
	"fmt"
	"io/fs"
	"math/rand/v2"

	"coalesced/backend"
	"coalesced/internal/aligned"
	"coalesced/internal/cache/internal/format"
	"coalesced/internal/cache/internal/index"
	"coalesced/internal/cache/internal/recovery"
	"coalesced/internal/monitor"
)

// Log is the ring of a cache in use.
type Log struct {
	// Oldest gives the time for each record, and OnFailure is called once. Both have the lock.
	Oldest    func() int64
	OnFailure func()

	mu         *monitor.Monitor
	device     backend.Backend
	geometry   format.Geometry
	generation uint64
	run        uint32
	table      *index.Table

	open   format.Record   // takes the next edit; its position is head
	closed []format.Record // from durable on
	unused []format.Record
	cursor format.Slot

	// Positions after the last record that is such.
	head, edited, durable, settled int64

	writing  bool   // a batch is on its way; its writer owns the next two
	previous uint32 // the checksum of the record before
	staging  []byte
	err      error
	counts   Counts
}

// Counts are since New.
type Counts struct{ WriteBytes, Syncs int64 }

// Memory returns the bytes that a log takes.
func Memory(g format.Geometry) int64 { return 4 * g.Batch * g.RecordSize }

// New goes on from end, up to which the device must be synced. No slot may be written
// before the first Seal: that replaces a record at which a start has ended the log.
func New(mu *monitor.Monitor, device backend.Backend, h format.Header, table *index.Table, end recovery.End) *Log {
	return &Log{
		mu: mu, device: device, geometry: h.Geometry, generation: h.Generation, run: rand.Uint32(), table: table,
		open: make(format.Record, h.RecordSize), staging: aligned.Bytes(int(h.Batch * h.RecordSize)),
		cursor: end.Cursor, previous: end.Previous, head: end.Position, edited: end.Position, durable: end.Position,
	}
}

func (l *Log) Counts() Counts { return l.counts }
func (l *Log) Err() error     { return l.err }

// Head is the position of the next edit. Those before Durable and Settled are such.
func (l *Log) Head() int64    { return l.head }
func (l *Log) Durable() int64 { return l.durable }
func (l *Log) Settled() int64 { return l.settled }

// Edited returns the position after the last edit.
func (l *Log) Edited() int64 { return l.edited }

// Append logs the entry that a slot now has.
func (l *Log) Append(s, freed format.Slot, written bool) {
	if l.err != nil {
		return
	}
	l.open.Append(format.Edit{Slot: s, Entry: l.table.Stored(s), Freed: freed, Written: written})
	if l.edited = l.head + 1; l.open.Edits() == l.geometry.Edits() {
		l.closeRecord()
	}
}

func (l *Log) closeRecord() {
	l.cursor = l.open.Fill(l.geometry, l.cursor, l.table.Stored)
	l.closed, l.head = append(l.closed, l.open), l.head+1
	if n := len(l.unused); n > 0 {
		l.open, l.unused = l.unused[n-1], l.unused[:n-1]
		clear(l.open)
	} else {
		l.open = make(format.Record, l.geometry.RecordSize)
	}
}

// Backlog returns the records that wait, as a part of a batch.
func (l *Log) Backlog() float64 { return float64(len(l.closed)) / float64(l.geometry.Batch) }

// Pace keeps the backlog under a batch. Whoever appends calls it now and then.
func (l *Log) Pace() error { return l.until(func() bool { return l.Backlog() < 1 }) }

// Commit makes the edits before a position durable.
func (l *Log) Commit(position int64) error {
	return l.until(func() bool { return l.durable >= position })
}

// Settle settles every edit so far.
func (l *Log) Settle() error {
	position := l.edited
	return l.until(func() bool { return l.settled >= position })
}

// Seal is Settle, but writes at least one record.
func (l *Log) Seal() error { return cmp.Or(l.Commit(l.head+1), l.Settle()) }

// Rewrite logs the whole index, so that no earlier record is needed.
func (l *Log) Rewrite() error {
	for entries := int64(0); entries < l.geometry.Slots; {
		entries += l.geometry.Stretch(l.open.Edits())
		l.closeRecord()
		if err := l.Pace(); err != nil {
			return err
		}
	}
	l.edited = l.head
	return nil
}

func (l *Log) until(done func() bool) error {
	for l.err == nil && !done() {
		switch {
		case l.mu.Stopped():
			return fs.ErrClosed
		case l.writing:
			l.mu.Wait()
		default:
			l.writeBatch()
		}
	}
	return l.err
}

func (l *Log) writeBatch() {
	if len(l.closed) == 0 || l.open.Edits() > 0 {
		l.closeRecord()
	}
	batch := l.closed[:min(int64(len(l.closed)), l.geometry.Batch)]
	head := format.Head{Generation: l.generation, Position: l.durable, Synced: l.durable, Oldest: l.Oldest(), Run: l.run}
	var err error
	l.writing = true
	l.mu.Unlocked(func() { err = l.write(batch, head) })
	l.writing = false
	l.mu.Broadcast()
	if err != nil {
		l.Fail(err)
	}
	if l.err != nil {
		return
	}
	l.settled, l.durable = l.durable, l.durable+int64(len(batch))
	l.counts.WriteBytes += int64(len(batch)) * l.geometry.RecordSize
	l.counts.Syncs++
	if int64(len(l.unused)) < l.geometry.Batch {
		l.unused = append(l.unused, batch...)
	}
	l.closed = append(l.closed[:0], l.closed[len(batch):]...)
}

func (l *Log) write(batch []format.Record, head format.Head) error {
	g, first, p := l.geometry, head.Position, l.staging[:0]
	for _, r := range batch {
		head.Previous = l.previous
		r.Finish(head)
		p, l.previous, head.Position = append(p, r...), r.Sum(), head.Position+1
	}
	for len(p) > 0 {
		count := min(int64(len(p))/g.RecordSize, g.Records()-first%g.Records())
		if err := format.WriteFull(l.device, p[:count*g.RecordSize], g.RecordOffset(first)); err != nil {
			return err
		}
		p, first = p[count*g.RecordSize:], first+count
	}
	if err := l.device.Sync(); err != nil {
		return fmt.Errorf("sync the cache device: %w", err)
	}
	return nil
}

// Fail says that the device no longer takes writes.
func (l *Log) Fail(cause error) {
	if l.err == nil {
		l.err = cause
		l.OnFailure()
		l.mu.Broadcast()
	}
}
