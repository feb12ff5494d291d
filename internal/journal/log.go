package journal

import (
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"coalesced/backend"
	"coalesced/internal/aligned"
)

// MaxSize is the largest journal.
const MaxSize = maxRingUnits * UnitSize

// MinSize returns the smallest journal that can always make room while it holds
// every page of a buffer.
func MinSize(bufferSize int64) int64 { return max(2*bufferSize+512<<10, 1<<20) }

// Log appends to a journal. It is not safe for concurrent use. After any error
// only Restart and Close may be called: what a failed write or sync left in the
// ring is unknown, so the ring is never continued.
type Log struct {
	device backend.Backend
	header Header
	head   int64 // the position of the next record
	synced int64

	record descriptor // being assembled
	units  []byte     // the record's descriptor unit and pages
}

// Start begins an empty generation over the device's first size bytes. previous
// is the journal's header, or the zero Header for a blank device. Whatever the
// journal held must be durable in the backing store by now.
func Start(device backend.Backend, previous Header, size int64, storeID string, storeSize int64) (*Log, error) {
	l := &Log{device: device, header: previous}
	if previous.Sequence == 0 {
		l.header.ID = newID()
	}
	l.header.name(storeID, storeSize)
	l.header.ringUnits = size/UnitSize - headerUnits
	l.header.spanned = max(l.header.spanned, l.header.Size())
	l.header.Sequence = max(l.header.Sequence, uint64(max(0, time.Now().UnixNano())))
	l.units = aligned.Bytes((1 + l.RecordPages()) * UnitSize)
	return l, l.Restart()
}

func newID() (id ID) {
	_, _ = rand.Read(id[:]) // never fails
	return id
}

// Restart voids every record, by beginning a new generation.
func (l *Log) Restart() error {
	random := newID()
	l.header.generation = le.Uint64(random[:]) | 1
	l.header.tail, l.head, l.synced = 0, 0, 0
	l.record.pages, l.record.revocations = l.record.pages[:0], l.record.revocations[:0]
	return l.header.save(l.device)
}

// Close voids every record and marks the journal as stopped cleanly.
func (l *Log) Close() error {
	l.header.generation = 0
	return l.header.save(l.device)
}

// Discard voids every record of a journal, even one whose headers are damaged.
// It leaves alone what is not a journal of a known version.
func Discard(device backend.Backend) error {
	header, err := ReadHeader(device)
	switch {
	case errors.Is(err, ErrBlank):
		return nil
	case errors.Is(err, ErrDamaged):
		header = Header{ID: newID()}
		if header.spanned, err = device.Size(); err != nil { // how far it went is lost
			return err
		}
	case err != nil:
		return err
	}
	header.generation = 0
	return header.save(device)
}

// Capacity returns the ring's size in bytes.
func (l *Log) Capacity() int64 { return l.header.ringUnits * UnitSize }

// Used returns the bytes of the ring that cannot be overwritten yet.
func (l *Log) Used() int64 { return (l.head - l.header.tail) * UnitSize }

// Head returns the position of the record being assembled.
func (l *Log) Head() int64 { return l.head }

// End returns the position after the record being assembled.
func (l *Log) End() int64 { return l.head + l.record.units() }

// RecordPages returns the most pages that one record takes.
func (l *Log) RecordPages() int { return int(min(maxRecordPages, l.header.ringUnits/16)) }

// Shortage reports whether room must be made before the next record. If so,
// the caller logs again the live pages of the records before cut, for which
// there is always room, then calls MoveTail and asks again.
func (l *Log) Shortage() (cut int64, short bool) {
	return l.header.tail + l.step(), l.header.tail < l.lowestTail()
}

// Horizon is for a caller that would have no live page left before the cut at a
// Shortage. It logs again those before cut as soon as one lies before due. lead is how
// many units of other records it may append while it does so.
func (l *Log) Horizon(lead int64) (due, cut int64) {
	due = l.lowestTail() + l.step() + lead
	return due, due + l.step()
}

// step is the least that a move of the tail frees, in units.
func (l *Log) step() int64 { return max(l.header.ringUnits/32, int64(l.RecordPages())) }

// lowestTail leaves room for the next record, and after that to log a step again.
func (l *Log) lowestTail() int64 {
	pages := int64(l.RecordPages())
	moved := l.step() + pages // the last record before the cut may reach past it
	const seal = 1
	reserve := moved + moved/pages + 1 + seal
	return l.head + 1 + pages + reserve - l.header.ringUnits
}

// MoveTail syncs the ring and frees it up to tail, the position of a record or
// the head.
func (l *Log) MoveTail(tail int64) error {
	if err := l.Sync(); err != nil {
		return err
	}
	l.header.tail = tail
	return l.header.save(l.device)
}

// AddPage copies a page into the record being assembled.
func (l *Log) AddPage(offset int64, valid uint8, data []byte) {
	copy(l.units[l.record.units()*UnitSize:][:UnitSize], data)
	l.record.pages = append(l.record.pages, pageEntry{offset, valid})
}

// AddRevocations copies up to MaxRevocations into the record being assembled.
func (l *Log) AddRevocations(revocations []Revocation) {
	l.record.revocations = append(l.record.revocations, revocations...)
}

// Append writes the assembled record, and returns its size in bytes. With
// nothing added it writes a seal, which takes no room.
func (l *Log) Append() (int64, error) {
	r := &l.record
	if r.units() > l.header.ringUnits-(l.head-l.header.tail) {
		return 0, fmt.Errorf("no room for a record of %d units at position %d", r.units(), l.head)
	}
	raw := l.units[:r.units()*UnitSize]
	r.generation, r.position, r.synced = l.header.generation, l.head, l.synced
	r.pagesChecksum = checksum(raw[UnitSize:])
	r.encode(raw[:UnitSize])
	err := l.header.ringSpans(raw, l.head, func(piece []byte, offset int64) error {
		_, err := l.device.WriteAt(piece, offset)
		return err
	})
	if err != nil {
		return 0, err
	}
	if !r.isSeal() {
		l.head += r.units()
	}
	r.pages, r.revocations = r.pages[:0], r.revocations[:0]
	return int64(len(raw)), nil
}

// Unsynced reports whether a record awaits Sync.
func (l *Log) Unsynced() bool { return l.synced != l.head }

// Sync makes every appended record durable.
func (l *Log) Sync() error {
	if !l.Unsynced() {
		return nil
	}
	if err := l.device.Sync(); err != nil {
		return err
	}
	l.synced = l.head
	return nil
}
