package journal

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"hash/crc32"

	"coalesced/backend"
	"coalesced/internal/address"
)

const (
	// Version is the format that this package writes.
	Version = 1
	// UnitSize is the size of a page, and the step in which positions count.
	UnitSize = address.PageSize

	sectorsPerUnit = UnitSize / address.SectorSize
	headerMagic    = "COALJRNL"
	headerSize     = address.SectorSize
	headerUnits    = 2
	storeNameStart = 106
	storeNameEnd   = 504

	// These bound what a header may say, so that no sum of them overflows.
	maxRingUnits = 1 << 32
	maxPosition  = 1 << 60
	maxStoreSize = 1 << 62
)

var (
	// ErrBlank reports a device whose headers were never written.
	ErrBlank = errors.New("the journal is blank")
	// ErrNotJournal reports a device that holds something else.
	ErrNotJournal = errors.New("it holds data that is not a journal, and will not be overwritten")
	// ErrVersion reports a format that this release does not know.
	ErrVersion = errors.New("unknown journal format")
	// ErrDamaged reports that something synced to the journal cannot be read.
	ErrDamaged = errors.New("the journal is damaged")
	// ErrOtherStore reports a journal with data for another backing store.
	ErrOtherStore = errors.New("the journal holds data for another backing store")
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	le         = binary.LittleEndian
)

func checksum(p []byte) uint32 { return crc32.Checksum(p, castagnoli) }

// ID tells one journal from another. It lasts as long as the journal.
type ID [16]byte

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// Header says whose a journal is, and where its records begin.
type Header struct {
	ID        ID
	StoreName string // the start of the store's identity
	StoreSize int64
	// Sequence grows with each change of the header, and at a start jumps to the
	// time, so that it also orders copies of a journal.
	Sequence uint64

	storeHash  [sha256.Size]byte
	spanned    int64 // the most bytes that the journal has spanned
	generation uint64
	ringUnits  int64
	tail       int64
	spareSlot  int64 // the copy that may be overwritten first
}

// Closed reports whether the journal was stopped cleanly, and so is empty.
func (h Header) Closed() bool { return h.generation == 0 }

// Size returns the bytes that the journal spans.
func (h Header) Size() int64 { return (headerUnits + h.ringUnits) * UnitSize }

// Names reports whether the journal was written for this store, which may have
// grown since.
func (h Header) Names(storeID string, storeSize int64) bool {
	return h.storeHash == sha256.Sum256([]byte(storeID)) && storeSize >= h.StoreSize
}

func (h *Header) name(storeID string, storeSize int64) {
	h.storeHash = sha256.Sum256([]byte(storeID))
	h.StoreName = storeID[:min(len(storeID), storeNameEnd-storeNameStart)]
	h.StoreSize = storeSize
}

// ReadHeader returns the newer of the two copies. It never writes.
func ReadHeader(device backend.Backend) (Header, error) {
	size, err := device.Size()
	if err != nil {
		return Header{}, err
	}
	units := make([]byte, headerUnits*UnitSize)
	var unreadable error
	for slot := range int64(headerUnits) {
		unit := units[slot*UnitSize:][:UnitSize]
		if err := readPadded(device, size, unit, slot*UnitSize); err != nil {
			clear(unit)
			unreadable = err
		}
	}
	if allZero(units) {
		return Header{}, cmp.Or(unreadable, ErrBlank)
	}
	var newest Header
	failure := ErrNotJournal
	for slot := range int64(headerUnits) {
		raw := units[slot*UnitSize:][:headerSize]
		if !bytes.HasPrefix(raw, []byte(headerMagic)) {
			continue
		}
		if version := le.Uint32(raw[8:]); version != Version {
			return Header{}, fmt.Errorf("%w: it is version %d and this release reads version %d; use the release that wrote it",
				ErrVersion, version, Version)
		}
		failure = fmt.Errorf("%w: neither copy of its header is valid", ErrDamaged)
		if h, ok := decodeHeader(raw); ok && h.Sequence > newest.Sequence {
			newest, newest.spareSlot = h, 1-slot
		}
	}
	if newest.Sequence == 0 {
		return Header{}, cmp.Or(unreadable, failure)
	}
	return newest, nil
}

func decodeHeader(raw []byte) (Header, bool) {
	h := Header{
		Sequence:   le.Uint64(raw[16:]),
		ID:         ID(raw[24:40]),
		generation: le.Uint64(raw[40:]),
		ringUnits:  int64(le.Uint64(raw[48:])),
		tail:       int64(le.Uint64(raw[56:])),
		StoreSize:  int64(le.Uint64(raw[64:])),
		storeHash:  [sha256.Size]byte(raw[72:104]),
		spanned:    int64(le.Uint64(raw[storeNameEnd:])),
	}
	nameEnd := storeNameStart + int(le.Uint16(raw[104:]))
	if le.Uint32(raw[12:]) != checksum(raw[16:]) || nameEnd > storeNameEnd ||
		h.ringUnits < 0 || h.ringUnits > maxRingUnits || h.tail < 0 || h.tail > maxPosition ||
		h.StoreSize < 0 || h.StoreSize > maxStoreSize {
		return Header{}, false
	}
	h.StoreName, h.spanned = string(raw[storeNameStart:nameEnd]), max(h.spanned, h.Size())
	return h, true
}

func (h Header) encode() []byte {
	unit := make([]byte, UnitSize)
	copy(unit, headerMagic)
	le.PutUint32(unit[8:], Version)
	le.PutUint64(unit[16:], h.Sequence)
	copy(unit[24:], h.ID[:])
	le.PutUint64(unit[40:], h.generation)
	le.PutUint64(unit[48:], uint64(h.ringUnits))
	le.PutUint64(unit[56:], uint64(h.tail))
	le.PutUint64(unit[64:], uint64(h.StoreSize))
	copy(unit[72:], h.storeHash[:])
	le.PutUint16(unit[104:], uint16(len(h.StoreName)))
	copy(unit[storeNameStart:], h.StoreName)
	le.PutUint64(unit[storeNameEnd:], uint64(h.spanned))
	le.PutUint32(unit[12:], checksum(unit[16:headerSize]))
	return unit
}

// save makes both copies durable, one at a time, so that a power cut tears at
// most one, and later damage to one never brings back an older tail.
func (h *Header) save(device backend.Backend) error {
	h.Sequence++
	unit := h.encode()
	for range headerUnits {
		if _, err := device.WriteAt(unit, h.spareSlot*UnitSize); err != nil {
			return err
		}
		if err := device.Sync(); err != nil {
			return err
		}
		h.spareSlot = 1 - h.spareSlot
	}
	return nil
}

// CheckRoom returns ErrNotJournal unless all that a journal of this size would
// newly overwrite is zeroes. header is the zero Header for a blank device.
func CheckRoom(device backend.Backend, header Header, size int64) error {
	present, err := device.Size()
	if size = min(size, present); err != nil || size <= header.spanned {
		return err
	}
	chunk := make([]byte, min(size, 1<<20))
	for offset := header.spanned; offset < size; offset += int64(len(chunk)) {
		if err := readPadded(device, size, chunk, offset); err != nil {
			return err
		}
		if !allZero(chunk) {
			return ErrNotJournal
		}
	}
	return nil
}

// readPadded reads what lies past size as zeroes: a journal that was cut short
// has a torn tail, not a read error.
func readPadded(device backend.Backend, size int64, p []byte, offset int64) error {
	present := max(0, min(int64(len(p)), size-offset))
	clear(p[present:])
	if present == 0 {
		return nil
	}
	if n, err := device.ReadAt(p[:present], offset); int64(n) < present {
		return fmt.Errorf("read the journal at offset %d: %w", offset, err)
	}
	return nil
}

func allZero(p []byte) bool { return bytes.Count(p, []byte{0}) == len(p) }
