// Package stamp records, in a journal, which state of its store the journal
// continues, so that neither is combined with an older copy of the other. A cache is
// stamped in the same way, and "journal" stands for either here.
//
// A stamp lists the store's witnesses. It also has a count, which grows as the journal
// or the store moves on, and which the store's marker is told once the journal has
// synced it. A journal whose count is below the marker's is an old copy.
//
// The stamp is the journal's second sector, which its own format leaves as zeroes
// and does not read. Numbers are little-endian, and checksums CRC-32C.
//
//	 0  8  "COALSTMP"
//	 8  4  version, 1
//	12  4  checksum of bytes 16 to 511
//	16  8  count
//	24  8  number of witnesses, at most 16
//	32     16 bytes a witness: offset (8), length (4), checksum (4)
//	288  8  the store's modification time at its last sync, in nanoseconds, or 0
package stamp

import (
	"encoding/binary"
	"hash/crc32"
	"io"

	"coalesced/backend"
	"coalesced/internal/address"
	"coalesced/internal/evidence"
)

const (
	magic       = "COALSTMP\x01\x00\x00\x00"
	place, size = address.SectorSize, address.SectorSize
	modifiedAt  = 32 + 16*evidence.MaxWitnesses
	headersEnd  = 2 * address.PageSize
)

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// Stamp is the zero value for a journal that has none.
type Stamp struct {
	Count     uint64
	Witnesses []evidence.Witness
	Modified  int64
}

// Read takes a stamp that cannot be read, or is damaged, for none.
func Read(journal io.ReaderAt) (s Stamp) {
	raw := make([]byte, size)
	if n, _ := journal.ReadAt(raw, place); n < size || string(raw[:12]) != magic || le.Uint32(raw[12:]) != crc32.Checksum(raw[16:], castagnoli) {
		return Stamp{}
	}
	s.Count, s.Modified = le.Uint64(raw[16:]), int64(le.Uint64(raw[modifiedAt:]))
	for i := range min(le.Uint64(raw[24:]), evidence.MaxWitnesses) {
		entry := raw[32+16*i:]
		from, length := int64(le.Uint64(entry)), int64(le.Uint32(entry[8:]))
		s.Witnesses = append(s.Witnesses, evidence.Witness{Span: address.Span{From: from, To: from + length}, Sum: le.Uint32(entry[12:])})
	}
	return s
}

func (s Stamp) encode() []byte {
	raw := le.AppendUint64(le.AppendUint64(append([]byte(magic), 0, 0, 0, 0), s.Count), uint64(len(s.Witnesses)))
	for _, w := range s.Witnesses {
		raw = le.AppendUint32(le.AppendUint32(le.AppendUint64(raw, uint64(w.From)), uint32(w.Len())), w.Sum)
	}
	raw = append(raw, make([]byte, size-len(raw))...)
	le.PutUint64(raw[modifiedAt:], uint64(s.Modified))
	le.PutUint32(raw[12:], crc32.Checksum(raw[16:], castagnoli))
	return raw
}

// DropWitnesses durably takes the witnesses out of a journal's stamp, for one who
// will change the store without a Keeper.
func DropWitnesses(journal backend.Backend) error {
	s := Read(journal)
	if s.Count == 0 {
		return nil
	}
	if _, err := journal.WriteAt(Stamp{Count: s.Count}.encode(), place); err != nil {
		return err
	}
	return journal.Sync()
}
