package signature

const (
	gptMagic = "EFI PART"
	// maxPartitions bounds the work on a table that is damaged or loops.
	maxPartitions = 128
)

// mbrEntry counts in sectors, whose size the table does not record.
type mbrEntry struct {
	kind         byte
	start, count int64
}

func (e mbrEntry) extended() bool { return e.kind == 0x05 || e.kind == 0x0f || e.kind == 0x85 }

// mbrEntries returns the used entries of the MBR, or of a link in the chain of
// logical partitions, at offset.
func (r region) mbrEntries(offset int64) []mbrEntry {
	sector := r.read(offset, smallSector)
	if !holds(sector, 510, "\x55\xaa") || bootSectorSize(sector) != 0 && sector[446+4] == 0 {
		return nil
	}
	var entries []mbrEntry
	for at := 446; at < 510; at += 16 {
		if boot := sector[at]; boot != 0 && boot != 0x80 {
			return nil
		}
		if e := (mbrEntry{sector[at+4], int64(le.Uint32(sector[at+8:])), int64(le.Uint32(sector[at+12:]))}); e.count != 0 {
			entries = append(entries, e)
		}
	}
	return entries
}

// part returns a range of sectors, cut to fit. It is empty if it lies outside.
func (r region) part(first, count, sector int64) region {
	total := r.size / sector
	if first < 0 || first >= total || count <= 0 {
		return region{}
	}
	return region{r.disk, r.start + first*sector, min(count, total-first) * sector}
}

func (r region) mbrPartitions(sector int64) []region {
	var parts []region
	for _, e := range r.mbrEntries(0) {
		if e.extended() {
			parts = append(parts, r.logicalPartitions(e.start, sector)...)
		} else {
			parts = append(parts, r.part(e.start, e.count, sector))
		}
	}
	return parts
}

// logicalPartitions follows the chain that begins at the sector first.
func (r region) logicalPartitions(first, sector int64) []region {
	var parts []region
	link := first
	for range maxPartitions {
		next := link
		for _, e := range r.mbrEntries(link * sector) {
			if e.extended() {
				next = first + e.start
			} else {
				parts = append(parts, r.part(link+e.start, e.count, sector))
			}
		}
		if next == link {
			break
		}
		link = next
	}
	return parts
}

// mbrSectorSize infers the unit of an MBR, or returns 0 if there is none.
func (r region) mbrSectorSize() int64 {
	entries := r.mbrEntries(0)
	if len(entries) == 0 {
		return 0
	}
	var lead int // of large sectors, in partitions that then begin with something known
	for _, e := range entries {
		if (e.start+e.count)*largeSector > r.size {
			return smallSector
		}
		if r.part(e.start, e.count, largeSector).recognised() {
			lead++
		}
		if r.part(e.start, e.count, smallSector).recognised() {
			lead--
		}
	}
	// Partitioning tools begin at 1 MiB.
	if lead > 0 || lead == 0 && entries[0].start*largeSector == 1<<20 {
		return largeSector
	}
	return smallSector
}

func (r region) recognised() bool {
	return r.fileSystemSectorSize() != 0 || r.has(510, "\x55\xaa") || r.autoActivated() != ""
}

// gpt returns the header of a GPT and its sector size, which is 0 if there is none.
func (r region) gpt() (header []byte, sector int64) {
	for _, sector := range []int64{smallSector, largeSector} {
		if header := r.read(sector, smallSector); holds(header, 0, gptMagic) {
			return header, sector
		}
	}
	// The copy at the end outlives a new format, so it counts only if the MBR agrees.
	if entries := r.mbrEntries(0); len(entries) > 0 && entries[0].kind == 0xee {
		for _, sector := range []int64{smallSector, largeSector} {
			if header := r.read((r.size/sector-1)*sector, smallSector); holds(header, 0, gptMagic) {
				return header, sector
			}
		}
	}
	return nil, 0
}

func (r region) partitions() []region {
	header, sector := r.gpt()
	if sector == 0 {
		if sector = r.mbrSectorSize(); sector == 0 {
			return nil
		}
		return r.mbrPartitions(sector)
	}
	count, entrySize := min(int64(le.Uint32(header[80:])), maxPartitions), int64(le.Uint32(header[84:]))
	if entrySize < 128 || entrySize > largeSector {
		return nil
	}
	table := r.part(int64(le.Uint64(header[72:])), r.size, sector).read(0, count*entrySize)
	var parts []region
	for ; len(table) > 0; table = table[entrySize:] {
		if first, last := int64(le.Uint64(table[32:])), int64(le.Uint64(table[40:])); first != 0 {
			parts = append(parts, r.part(first, last-first+1, sector))
		}
	}
	return parts
}
