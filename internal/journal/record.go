package journal

const (
	recordMagic    = "CREC"
	entriesStart   = 40
	pageEntrySize  = 16
	revocationSize = 24
	maxRecordPages = 128

	// MaxRevocations is the most that one record takes.
	MaxRevocations = (UnitSize - entriesStart - maxRecordPages*pageEntrySize) / revocationSize
)

// Revocation voids the logged pages that start in a range of the disk and lie
// before a position. It may be logged only once the backing store durably holds
// those pages, or something newer.
type Revocation struct {
	Offset, Length int64
	Before         int64
}

type pageEntry struct {
	offset int64
	valid  uint8
}

// descriptor is the first unit of a record.
type descriptor struct {
	generation    uint64
	position      int64
	synced        int64
	pagesChecksum uint32
	pages         []pageEntry
	revocations   []Revocation
}

func (d *descriptor) isSeal() bool { return len(d.pages) == 0 && len(d.revocations) == 0 }

func (d *descriptor) units() int64 { return 1 + int64(len(d.pages)) }

func (d *descriptor) encode(unit []byte) {
	clear(unit)
	copy(unit, recordMagic)
	le.PutUint64(unit[8:], d.generation)
	le.PutUint64(unit[16:], uint64(d.position))
	le.PutUint64(unit[24:], uint64(d.synced))
	le.PutUint32(unit[32:], d.pagesChecksum)
	le.PutUint16(unit[36:], uint16(len(d.pages)))
	le.PutUint16(unit[38:], uint16(len(d.revocations)))
	entry := unit[entriesStart:]
	for _, p := range d.pages {
		le.PutUint64(entry, uint64(p.offset))
		entry[8] = p.valid
		entry = entry[pageEntrySize:]
	}
	for _, r := range d.revocations {
		le.PutUint64(entry, uint64(r.Offset))
		le.PutUint64(entry[8:], uint64(r.Length))
		le.PutUint64(entry[16:], uint64(r.Before))
		entry = entry[revocationSize:]
	}
	le.PutUint32(unit[4:], checksum(unit[8:]))
}

// decode reports whether unit is the descriptor written at this position in
// this generation, and not one left by an earlier run or turn of the ring.
func (d *descriptor) decode(unit []byte, generation uint64, position int64) bool {
	if string(unit[:4]) != recordMagic || le.Uint32(unit[4:]) != checksum(unit[8:]) {
		return false
	}
	d.generation, d.position = le.Uint64(unit[8:]), int64(le.Uint64(unit[16:]))
	if d.generation != generation || d.position != position {
		return false
	}
	d.synced, d.pagesChecksum = int64(le.Uint64(unit[24:])), le.Uint32(unit[32:])
	pages, revocations := le.Uint16(unit[36:]), le.Uint16(unit[38:])
	if pages > maxRecordPages || revocations > MaxRevocations {
		return false
	}
	d.pages, d.revocations = d.pages[:0], d.revocations[:0]
	entry := unit[entriesStart:]
	for range pages {
		d.pages = append(d.pages, pageEntry{offset: int64(le.Uint64(entry)), valid: entry[8]})
		entry = entry[pageEntrySize:]
	}
	for range revocations {
		d.revocations = append(d.revocations, Revocation{
			Offset: int64(le.Uint64(entry)),
			Length: int64(le.Uint64(entry[8:])),
			Before: int64(le.Uint64(entry[16:])),
		})
		entry = entry[revocationSize:]
	}
	return true
}

// ringSpans calls visit for the one or two pieces of the journal that hold p,
// which starts at a position and is no longer than the ring.
func (h Header) ringSpans(p []byte, position int64, visit func(piece []byte, offset int64) error) error {
	for len(p) > 0 {
		unit := position % h.ringUnits
		piece := p[:min(int64(len(p)), (h.ringUnits-unit)*UnitSize)]
		if err := visit(piece, (headerUnits+unit)*UnitSize); err != nil {
			return err
		}
		p = p[len(piece):]
		position += int64(len(piece)) / UnitSize
	}
	return nil
}
