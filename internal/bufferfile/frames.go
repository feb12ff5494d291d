package bufferfile

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"math/bits"
	"os"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"coalesced/internal/address"
	"coalesced/internal/aligned"
)

const (
	// MaxErasures is how many trims and zeroes can be kept at once.
	MaxErasures = 256

	maxFrames = 1 << 30
	// vacant is no key and no check. It is not 0, so that wiped entries are damage.
	vacant = 0x2d2d656572662d2d
	// sampled marks the check of a frame of which only the first word was summed: a sum of
	// every byte would slow a large write by a tenth or more.
	sampled = 1 << 63
	odd     = 0x9e3779b97f4a7c15

	erasuresAt = address.PageSize
	entriesAt  = erasuresAt + MaxErasures*int64(unsafe.Sizeof(erasureEntry{}))
)

// publish sets a word, whole and after every earlier store, as far as a kill can tell:
// that falls between two instructions, and Go's compiler keeps stores in order. The
// fence of an atomic store would add nothing but a wait for each page.
func publish(word *uint64, value uint64) {
	if bits.UintSize < 64 {
		atomic.StoreUint64(word, value)
	} else {
		*word = value
	}
}

// entry describes a frame once its key is set.
type entry struct {
	key, check uint64
}

// erasureEntry describes a range once its check is set. kind has a bit for NoHole, one for
// Trim, and then 31 each for where a trim's zeroes begin in it and for their length.
type erasureEntry struct {
	from, to, kind, check uint64
}

func (e *erasureEntry) sum() uint64 { return mix(mix(mix(odd, e.from), e.to), e.kind) | sampled }

func mix(sum, word uint64) uint64 {
	sum = (sum ^ word) * odd
	return sum ^ sum>>32
}

func framesAt(frames int64) int64 {
	return aligned.Up(entriesAt+frames*int64(unsafe.Sizeof(entry{})), address.PageSize)
}

func fileSize(frames int64) int64 {
	if frames == 0 {
		return address.PageSize
	}
	return framesAt(frames) + frames*address.PageSize
}

// Frames is the memory for pages, with the description of what it holds.
type Frames struct {
	mapping  aligned.Shared
	erasures []erasureEntry
	entries  []entry
	data     []byte

	oldest, kept int // the slot of the oldest erasure, and their number
	released     atomic.Bool
}

func mapFrames(file *os.File, count int64) (*Frames, error) {
	mapping, err := aligned.MapShared(file, int(fileSize(count)))
	if err != nil {
		return nil, err
	}
	raw := mapping.Bytes()
	return &Frames{
		mapping: mapping, data: raw[framesAt(count):],
		erasures: unsafe.Slice((*erasureEntry)(unsafe.Pointer(&raw[erasuresAt])), MaxErasures),
		entries:  unsafe.Slice((*entry)(unsafe.Pointer(&raw[entriesAt])), count),
	}, nil
}

// allocateFrames returns vacant frames, no use of which can run out of room.
func allocateFrames(file *os.File, count int64) (*Frames, error) {
	const step = 2 << 20 // tmpfs undoes the whole of a call that a signal interrupts
	for at, size := int64(0), fileSize(count); at < size; {
		if err := unix.Fallocate(int(file.Fd()), 0, at, min(step, size-at)); err == nil {
			at += step
		} else if !errors.Is(err, unix.EINTR) {
			return nil, &os.PathError{Op: "allocate", Path: file.Name(), Err: err}
		}
	}
	f, err := mapFrames(file, count)
	if err != nil {
		return nil, err
	}
	for frame := range f.entries {
		f.Vacate(int32(frame))
	}
	f.ForgetErasures(MaxErasures)
	return f, nil
}

// Bytes returns all frames.
func (f *Frames) Bytes() []byte { return f.data }

// Release unmaps the frames, and leaves them in the file. It is safe beside File.Close.
func (f *Frames) Release() error {
	defer f.released.Store(true)
	return f.mapping.Release()
}

func (f *Frames) frame(n int32) *[address.PageSize]byte {
	return (*[address.PageSize]byte)(f.data[int(n)*address.PageSize:])
}

// Describe says what a vacant frame holds. It must not change until it is vacated.
func (f *Frames) Describe(frame int32, offset int64, valid uint8) {
	key := uint64(offset+address.PageSize)/address.SectorSize<<8 | uint64(valid)
	f.entries[frame].check = sampleOf(key, f.frame(frame))
	publish(&f.entries[frame].key, key)
}

// sumOf is the check that version 1 gave some frames.
func sumOf(key uint64, data *[address.PageSize]byte) uint64 {
	return mix(mix(odd, key), uint64(crc32.Checksum(data[:], castagnoli))) &^ sampled
}

func sampleOf(key uint64, data *[address.PageSize]byte) uint64 {
	return mix(mix(odd, key), binary.NativeEndian.Uint64(data[:])) | sampled
}

// Vacate says that a frame holds nothing which the store lacks.
func (f *Frames) Vacate(frame int32) { publish(&f.entries[frame].key, vacant) }

// KeepErasure records a trim or a zero of s, after which zeroes is known to read as such.
// There is room for MaxErasures, and a trim must be shorter than 2 GiB.
func (f *Frames) KeepErasure(s, zeroes address.Span, trim, noHole bool) {
	e := &f.erasures[(f.oldest+f.kept)%MaxErasures]
	if e.from, e.to, e.kind = uint64(s.From), uint64(s.To), 0; noHole {
		e.kind = 1
	} else if trim {
		e.kind = 2
	}
	if trim && !zeroes.Empty() {
		e.kind |= uint64(zeroes.From-s.From)<<2 | uint64(zeroes.Len())<<33
	}
	publish(&e.check, e.sum())
	f.kept++
}

// ForgetErasures forgets the oldest. It comes before any frame in their ranges is vacated.
func (f *Frames) ForgetErasures(count int) {
	for range count {
		publish(&f.erasures[f.oldest].check, vacant)
		f.oldest, f.kept = (f.oldest+1)%MaxErasures, max(0, f.kept-1)
	}
}
