package bufferfile

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"sync"
	"unsafe"

	"coalesced/internal/address"
	"coalesced/internal/evidence"
)

const (
	version    = 2
	magic      = "COALBUFR"
	headerSize = address.PageSize - 64 // the gauges take the rest of the page
)

var (
	// ErrVersion reports a buffer that only another release can save.
	ErrVersion = errors.New("unknown buffer format")

	errDamaged   = errors.New("it is damaged")
	errOtherBoot = errors.New("the machine has been restarted since")

	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

type state uint32

const (
	starting state = iota // nothing is promised yet
	live
	private // the pages are not in the file
)

type digest [16]byte

func digestOf(text string) digest {
	sum := sha256.Sum256([]byte(text))
	return digest(sum[:])
}

// header is stored as it stands. Every version keeps its size and its first four fields.
type header struct {
	Magic    [8]byte
	Checksum uint32
	Version  uint32
	Boot     digest

	Key, Client, Lineage digest
	State                state
	PageShift            uint32
	StoreSize, Frames    int64
	_                    uint64
	Backing              [3504]byte

	// In version 1 these are the end of a path.
	Identity  digest
	Runs      [2]int64
	Witnesses [evidence.MaxWitnesses]evidence.Witness
}

func (h *header) bytes() []byte   { return unsafe.Slice((*byte)(unsafe.Pointer(h)), unsafe.Sizeof(*h)) }
func (h *header) shape() Shape    { return Shape{h.PageShift, h.StoreSize, h.Frames} }
func (h *header) backing() string { return string(bytes.TrimRight(h.Backing[:], "\x00")) }

// Shape is what the frames of a file were laid out for.
type Shape struct {
	PageShift uint32 // a page starts at each offset that this makes a multiple of the page size
	StoreSize int64
	Frames    int64
}

var thisBoot = sync.OnceValue(func() digest {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // without it, only a folder in memory is safe
	return digestOf(string(id))
})

func (h *header) encode() []byte {
	h.Magic, h.Version, h.Boot = [8]byte([]byte(magic)), version, thisBoot()
	h.Checksum = crc32.Checksum(h.bytes()[12:], castagnoli)
	return h.bytes()
}

// readHeader accepts only a header of this boot, in a file that has all its frames.
func readHeader(file *os.File) (h header, err error) {
	info, err := file.Stat()
	if err != nil {
		return h, err
	}
	if info.Size() < address.PageSize {
		return h, errDamaged
	}
	if _, err := file.ReadAt(h.bytes(), 0); err != nil {
		return h, err
	}
	switch {
	case string(h.Magic[:]) != magic || h.Checksum != crc32.Checksum(h.bytes()[12:], castagnoli):
		return h, errDamaged
	case h.Boot != thisBoot():
		return h, errOtherBoot
	case h.Version != version && h.Version != 1:
		return h, fmt.Errorf("%w: it is version %d and this release reads version %d", ErrVersion, h.Version, version)
	case h.Frames < 0 || h.Frames > maxFrames || info.Size() < fileSize(h.Frames):
		return h, errDamaged
	}
	return h, nil
}

// gauges follow the header, and change too often to be part of it. Damage to one fails
// the comparison that it is for.
type gauges struct {
	low, high  uint64 // bound the store's meter
	journal    uint64
	generation uint64
	ringOpen   uint64 // 1 while that generation may be continued
	witnessEnd int64  // of version 1's only witness, or 0
	witness    uint64 // its length, then its checksum
}

func gaugesIn(page []byte) *gauges { return (*gauges)(unsafe.Pointer(&page[headerSize])) }
