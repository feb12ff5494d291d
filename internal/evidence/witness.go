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
	// MaxWitnesses is the most that a Tracker keeps.
	MaxWitnesses = 16
	// MaxLength is that of the longest witness that a side file may list.
	MaxLength = 4 << 20
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Witness is a range of a store, and its CRC-32C. Buffer files store it as it stands.
type Witness struct {
	address.Span
	Sum uint32
	// Weak marks a range that we never wrote, on a store that may show it differently
	// each time. That is enough to set a buffer aside, but not to refuse a start.
	Weak bool
}

func witnessOf(p []byte, offset int64) Witness {
	return Witness{Span: address.Span{From: offset, To: offset + int64(len(p))}, Sum: crc32.Checksum(p, castagnoli)}
}

func read(store io.ReaderAt, s address.Span) (w Witness, ok bool) {
	if s.Empty() || s.From < 0 || s.Len() > MaxLength {
		return w, false
	}
	p := aligned.Bytes(int(s.Len()))
	n, _ := store.ReadAt(p, s.From)
	return witnessOf(p, s.From), n == len(p)
}

// Testimony is what witnesses say of a store. One that cannot be read says nothing.
type Testimony struct{ For, Against []Witness }

// Hear reads each witness's range.
func Hear(store io.ReaderAt, witnesses []Witness) (t Testimony) {
	for _, w := range witnesses {
		if now, ok := read(store, w.Span); ok && now.Sum == w.Sum {
			t.For = append(t.For, w)
		} else if ok {
			t.Against = append(t.Against, w)
		}
	}
	return t
}
