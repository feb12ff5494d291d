// Package evidence keeps what shows, roughly, whether another program has written to a
// store: witnesses, which are checksums of ranges that the store has synced, and bounds
// for a meter that every write moves.
//
// No crash can fake either. A witness is withdrawn before its range is changed, and the
// bounds are widened before the meter can move.
package evidence

import (
	"hash/crc32"
	"io"

	"coalesced/internal/address"
	"coalesced/internal/aligned"
)

const (
	MaxWitnesses  = 16        // that a Tracker keeps
	WitnessLength = 256 << 10 // at most, of one that a Tracker makes
	SampleLength  = 64 << 10  // of one that has to be read first
	maxLength     = 4 << 20   // of one that a side file may list
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Witness is a range of a store, and its CRC-32C. Buffer files store it as it stands.
type Witness struct {
	address.Span
	Sum uint32
	// Weak marks a range that we never wrote, on a store that may show it differently
	// each time. That is enough to set a buffer aside, but not to refuse a start.
	Weak bool
	IEEE bool // the sum is a CRC-32, as in version 1 of the buffer file
}

// witnessesOf gives the store's first page one of its own, which a write beside it spares.
func witnessesOf(p []byte, offset int64) []Witness {
	if first := address.PageSize - offset; first > 0 && first < int64(len(p)) {
		return append(witnessesOf(p[:first], offset), witnessesOf(p[first:], address.PageSize)...)
	}
	p = p[:min(len(p), WitnessLength)]
	return []Witness{{Span: address.Span{From: offset, To: offset + int64(len(p))}, Sum: crc32.Checksum(p, castagnoli)}}
}

func (w Witness) inFirstPage() bool { return w.From < address.PageSize }

// read returns nil for a range that cannot be read.
func read(store io.ReaderAt, s address.Span) []byte {
	if s.Empty() || s.From < 0 || s.Len() > maxLength {
		return nil
	}
	p := aligned.Bytes(int(s.Len()))
	if n, _ := store.ReadAt(p, s.From); n < len(p) {
		return nil
	}
	return p
}

func sample(store io.ReaderAt, s address.Span) []Witness {
	if p := read(store, s); p != nil {
		return witnessesOf(p, s.From)
	}
	return nil
}

// Testimony is what witnesses say of a store. One that cannot be read says nothing.
type Testimony struct{ For, Against []Witness }

// Hear reads each witness's range.
func Hear(store io.ReaderAt, witnesses []Witness) (t Testimony) {
	for _, w := range witnesses {
		table := castagnoli
		if w.IEEE {
			table = crc32.IEEETable
		}
		if p := read(store, w.Span); p != nil && crc32.Checksum(p, table) == w.Sum {
			t.For = append(t.For, w)
		} else if p != nil {
			t.Against = append(t.Against, w)
		}
	}
	return t
}
