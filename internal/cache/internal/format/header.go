package format

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"time"

	"coalesced/backend"
	"coalesced/internal/address"
	"coalesced/internal/aligned"
)

const (
	// Version is the format that this package writes.
	Version = 1
	// Magic begins both headers.
	Magic = "COALCACH"

	headerSize = address.SectorSize
	nameStart  = 122
	// blankSize is how much must be zeroes at each end of a blank device. The signatures
	// of file systems, arrays and volume managers lie there.
	blankSize = 1 << 20
)

// The errors of package cache.
var (
	ErrBlank    = errors.New("the cache device is blank")
	ErrNotCache = errors.New("it is not blank and not a cache, and will not be overwritten")
	ErrVersion  = errors.New("unknown cache format")
	ErrDamaged  = errors.New("the cache's index is damaged")
	ErrLost     = errors.New("data that only the cache device held cannot be read")
)

// ID tells one cache from another. It lasts until the cache is discarded.
type ID [16]byte

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// State says how a cache was last left.
type State uint8

const (
	Stopped State = iota
	InUse
	GivenUp // its store lacks data, but may also have newer
)

// Header says whose a cache is, and how it is laid out.
type Header struct {
	Geometry
	ID         ID
	Sequence   uint64
	Generation uint64
	Size       int64
	Synced     int64
	Phase      int64
	State      State
	StoreSize  int64
	StoreName  string
	StoreHash  [sha256.Size]byte

	spare int64 // the copy that may be overwritten first
}

// Name makes the cache that of a store.
func (h *Header) Name(storeID string) {
	h.StoreHash, h.StoreName = sha256.Sum256([]byte(storeID)), storeID[:min(len(storeID), headerSize-nameStart)]
}

// Empty voids every record, once h is saved.
func (h *Header) Empty() {
	var random [8]byte
	_, _ = rand.Read(random[:]) // never fails
	h.Generation, h.Synced = le.Uint64(random[:]), 0
}

// Create makes a blank device an empty cache.
func Create(device backend.Backend, g Geometry, size int64, storeID string) error {
	h := Header{Geometry: g, Size: size}
	_, _ = rand.Read(h.ID[:])
	h.Name(storeID)
	h.Empty()
	return h.Save(device)
}

// Wipe makes a device blank. If it is cut short, what is left is refused.
func Wipe(device backend.Backend) error {
	size, err := device.Size()
	if err != nil {
		return err
	}
	if h, err := ReadHeader(device); err == nil {
		h.State = GivenUp
		if err := h.Save(device); err != nil {
			return err
		}
	}
	for _, s := range []address.Span{{From: max(ringStart, size-blankSize), To: size}, {From: ringStart, To: blankSize}, {To: ringStart}} {
		if s.To = min(s.To, size); s.Empty() {
			continue
		}
		if err := cmp.Or(WriteFull(device, aligned.Zeroes()[:s.Len()], s.From), device.Sync()); err != nil {
			return err
		}
	}
	return nil
}

// ReadHeader returns the newer of the two copies. It never writes.
func ReadHeader(device backend.Backend) (Header, error) {
	size, err := device.Size()
	if err != nil {
		return Header{}, err
	}
	var newest Header
	var unreadable, damaged error
	unit := aligned.Bytes(address.PageSize)
	for which := range int64(2) {
		offset := which * address.PageSize
		raw := unit[:max(0, min(address.PageSize, size-offset))]
		if len(raw) < headerSize {
			continue
		}
		if err := ReadFull(device, raw, offset); err != nil {
			unreadable = err
			continue
		}
		if !bytes.HasPrefix(raw, []byte(Magic)) {
			continue
		}
		if version := le.Uint32(raw[8:]); version != Version {
			return Header{}, fmt.Errorf("%w: it is version %d and this release reads version %d; use the release that wrote it", ErrVersion, version, Version)
		}
		damaged = fmt.Errorf("%w: neither copy of its header is valid", ErrDamaged)
		if h, ok := decodeHeader(raw[:headerSize]); ok && h.Sequence > newest.Sequence {
			newest, newest.spare = h, 1-which
		}
	}
	if newest.Sequence > 0 {
		return newest, nil
	}
	if err := cmp.Or(unreadable, damaged); err != nil {
		return Header{}, err
	}
	end := aligned.Bytes(int(min(size, blankSize)))
	for _, offset := range []int64{0, size - int64(len(end))} {
		if err := ReadFull(device, end, offset); err != nil {
			return Header{}, err
		}
		if !bytes.Equal(end, aligned.Zeroes()[:len(end)]) {
			return Header{}, ErrNotCache
		}
	}
	return Header{}, ErrBlank
}

func decodeHeader(raw []byte) (Header, bool) {
	h := Header{
		Sequence: le.Uint64(raw[16:]), ID: ID(raw[24:40]), Generation: le.Uint64(raw[40:]),
		Size: int64(le.Uint64(raw[48:])), Synced: int64(le.Uint64(raw[56:])),
		StoreSize: int64(le.Uint64(raw[64:])), StoreHash: [sha256.Size]byte(raw[72:104]),
		Geometry: Geometry{Slots: int64(le.Uint32(raw[104:])), RecordSize: int64(le.Uint32(raw[108:])), Batch: int64(le.Uint32(raw[112:]))},
		Phase:    int64(le.Uint16(raw[116:])), State: State(raw[118]),
	}
	nameEnd := nameStart + int(le.Uint16(raw[120:]))
	if le.Uint32(raw[12:]) != checksum(raw[16:]) || nameEnd > headerSize || !h.valid() || h.Size < h.End() ||
		h.Synced < 0 || h.Synced > maxPosition || h.StoreSize < 0 || h.StoreSize > MaxStoreSize ||
		h.Phase >= address.PageSize || h.Phase%address.SectorSize != 0 || h.State > GivenUp {
		return Header{}, false
	}
	h.StoreName = string(raw[nameStart:nameEnd])
	return h, true
}

func (h *Header) encode() []byte {
	raw := aligned.Bytes(headerSize)
	copy(raw, Magic)
	le.PutUint32(raw[8:], Version)
	le.PutUint64(raw[16:], h.Sequence)
	copy(raw[24:], h.ID[:])
	le.PutUint64(raw[40:], h.Generation)
	le.PutUint64(raw[48:], uint64(h.Size))
	le.PutUint64(raw[56:], uint64(h.Synced))
	le.PutUint64(raw[64:], uint64(h.StoreSize))
	copy(raw[72:], h.StoreHash[:])
	le.PutUint32(raw[104:], uint32(h.Slots))
	le.PutUint32(raw[108:], uint32(h.RecordSize))
	le.PutUint32(raw[112:], uint32(h.Batch))
	le.PutUint16(raw[116:], uint16(h.Phase))
	raw[118] = byte(h.State)
	le.PutUint16(raw[120:], uint16(len(h.StoreName)))
	copy(raw[nameStart:], h.StoreName)
	le.PutUint32(raw[12:], checksum(raw[16:]))
	return raw
}

// Save makes both copies durable, one at a time, so that a power cut tears at most one.
// The sequence grows, at least to the time, so that it also orders copies of a cache.
func (h *Header) Save(device backend.Backend) error {
	h.Sequence = max(h.Sequence+1, uint64(max(0, time.Now().UnixNano())))
	raw := h.encode()
	for range 2 {
		if err := WriteFull(device, raw, h.spare*address.PageSize); err != nil {
			return err
		}
		if err := device.Sync(); err != nil {
			return fmt.Errorf("sync the cache device: %w", err)
		}
		h.spare = 1 - h.spare
	}
	return nil
}

// ReadFull names the cache device in a failure.
func ReadFull(device io.ReaderAt, p []byte, offset int64) error {
	if n, err := device.ReadAt(p, offset); n < len(p) {
		return fmt.Errorf("read %d bytes at offset %d of the cache device: %w", len(p), offset, cmp.Or(err, io.ErrUnexpectedEOF))
	}
	return nil
}

// WriteFull names the cache device in a failure.
func WriteFull(device io.WriterAt, p []byte, offset int64) error {
	if n, err := device.WriteAt(p, offset); n < len(p) || err != nil {
		return fmt.Errorf("write %d bytes at offset %d of the cache device: %w", len(p), offset, cmp.Or(err, io.ErrShortWrite))
	}
	return nil
}
