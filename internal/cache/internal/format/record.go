package format

import (
	"encoding/binary"
	"hash/crc32"
)

const (
	recordMagic = "CIDX"
	recordHead  = 56
	entrySize   = 13
	editSize    = 4 + entrySize + 4
	writtenBit  = 1 << 31
	maxPosition = 1 << 60

	// MaxStart is the highest position at which a log may go on. No real one comes near it.
	MaxStart = maxPosition / 2
)

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

func checksum(p []byte) uint32 { return crc32.Checksum(p, castagnoli) }

// PageSum returns the checksum for a slot that holds data.
func PageSum(page int64, valid uint8, data []byte) uint32 {
	// By the table, since a slice for crc32.Update would have to be allocated.
	sum := ^uint32(0)
	for range 8 {
		sum, page = castagnoli[byte(sum)^byte(page)]^sum>>8, page>>8
	}
	return crc32.Update(^(castagnoli[byte(sum)^valid] ^ sum>>8), castagnoli, data)
}

// Slot is the number of a place for one page.
type Slot uint32

// None is no slot.
const None = ^Slot(0)

// Kind says what a slot holds.
type Kind uint8

const (
	Free Kind = iota
	Dirty
	Clean
	Zeroes
)

// Entry describes a slot.
type Entry struct {
	Page        int64
	Sum         uint32
	Valid, Lost uint8
	Kind        Kind
}

// Sectors returns those for which the store must not be asked.
func (e Entry) Sectors() uint8 { return e.Valid | e.Lost }

// Damaged reports whether the slot has failed its check.
func (e Entry) Damaged() bool { return e.Valid&e.Lost != 0 }

// MaxZeroPages is the most that one entry can zero.
const MaxZeroPages = 1<<32 - 1

// ZeroesEntry returns the entry for some pages of zeroes.
func ZeroesEntry(page, pages int64, noHole bool) Entry {
	e := Entry{Kind: Zeroes, Page: page, Sum: uint32(pages)}
	if noHole {
		e.Valid = 1
	}
	return e
}

// Pages returns how many pages e is for.
func (e Entry) Pages() int64 {
	if e.Kind == Zeroes {
		return int64(e.Sum)
	}
	return 1
}

// NoHole reports whether zeroes must stay allocated.
func (e Entry) NoHole() bool { return e.Valid != 0 }

func (e Entry) put(p []byte) {
	le.PutUint64(p, uint64(e.Page)|uint64(e.Valid)<<48|uint64(e.Lost)<<56)
	le.PutUint32(p[8:], e.Sum)
	p[12] = byte(e.Kind)
}

func entryAt(p []byte) Entry {
	return Entry{Page: int64(le.Uint64(p) & (1<<48 - 1)), Valid: p[6], Lost: p[7], Sum: le.Uint32(p[8:]), Kind: Kind(p[12] & 3)}
}

// Edit is one change of the index, which a power cut keeps or loses whole.
type Edit struct {
	Slot    Slot
	Entry   Entry
	Freed   Slot // or None
	Written bool // the slot has new dirty data
}

// Record is the bytes of a record. A new one is zeroes.
type Record []byte

// Head is what a record says about its place in the log.
type Head struct {
	Generation       uint64
	Position, Synced int64
	Oldest           int64
	Previous, Run    uint32
}

func (r Record) Edits() int  { return int(le.Uint16(r[54:])) }
func (r Record) Sum() uint32 { return le.Uint32(r[4:]) }

func (r Record) Edit(i int) Edit {
	p := r[recordHead+i*editSize:]
	slot := le.Uint32(p)
	return Edit{Slot: Slot(slot &^ writtenBit), Written: slot&writtenBit != 0, Entry: entryAt(p[4:]), Freed: Slot(le.Uint32(p[4+entrySize:]))}
}

// Append adds an edit to a record that has no stretch yet.
func (r Record) Append(e Edit) {
	p := r[recordHead+r.Edits()*editSize:]
	if e.Written {
		e.Slot |= writtenBit
	}
	le.PutUint32(p, uint32(e.Slot))
	e.Entry.put(p[4:])
	le.PutUint32(p[4+entrySize:], uint32(e.Freed))
	le.PutUint16(r[54:], uint16(r.Edits()+1))
}

// Stretch returns the first slot and the length of the record's part of the index.
func (r Record) Stretch() (first Slot, entries int64) {
	return Slot(le.Uint32(r[48:])), int64(le.Uint16(r[52:]))
}

func (r Record) stretchAt(i int64) []byte {
	return r[recordHead+int64(r.Edits())*editSize+i*entrySize:]
}

// Entry returns one of the stretch.
func (r Record) Entry(i int64) Entry { return entryAt(r.stretchAt(i)) }

// Fill ends the edits, adds the stretch from first on, and returns where the next begins.
func (r Record) Fill(g Geometry, first Slot, entry func(Slot) Entry) Slot {
	entries := g.Stretch(r.Edits())
	le.PutUint32(r[48:], uint32(first))
	le.PutUint16(r[52:], uint16(entries))
	for i := range entries {
		entry(first).put(r.stretchAt(i))
		if first++; int64(first) == g.Slots {
			first = 0
		}
	}
	return first
}

// Finish makes a filled record ready to be written.
func (r Record) Finish(h Head) {
	copy(r, recordMagic)
	le.PutUint64(r[8:], h.Generation)
	le.PutUint64(r[16:], uint64(h.Position))
	le.PutUint64(r[24:], uint64(h.Synced))
	le.PutUint64(r[32:], uint64(h.Oldest))
	le.PutUint32(r[40:], h.Previous)
	le.PutUint32(r[44:], h.Run)
	le.PutUint32(r[4:], checksum(r[8:]))
}

func (r Record) Head() Head {
	return Head{
		Generation: le.Uint64(r[8:]), Position: int64(le.Uint64(r[16:])), Synced: int64(le.Uint64(r[24:])),
		Oldest: int64(le.Uint64(r[32:])), Previous: le.Uint32(r[40:]), Run: le.Uint32(r[44:]),
	}
}

// Valid reports whether r is a whole record of this generation, all of whose numbers are in range.
func (r Record) Valid(g Geometry, generation uint64) bool {
	h := r.Head()
	first, entries := r.Stretch()
	if string(r[:4]) != recordMagic || h.Generation != generation || r.Sum() != checksum(r[8:]) ||
		h.Synced < 0 || h.Synced > h.Position || h.Position > maxPosition ||
		r.Edits() > g.Edits() || int64(first) >= g.Slots || entries != g.Stretch(r.Edits()) {
		return false
	}
	for i := range r.Edits() {
		if e := r.Edit(i); int64(e.Slot) >= g.Slots || e.Freed != None && int64(e.Freed) >= g.Slots {
			return false
		}
	}
	return true
}
