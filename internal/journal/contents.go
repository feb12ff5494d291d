package journal

import (
	"context"
	"fmt"
	"io"
	"iter"
	"maps"
	"slices"

	"coalesced/backend"
	"coalesced/internal/address"
	"coalesced/internal/aligned"
)

// sectorPositions gives, for each sector of a page, the position of the unit
// with its newest data. Position 0 is never a page, so 0 means none.
type sectorPositions [sectorsPerUnit]int64

// loggedPage is where the journal has a page.
type loggedPage struct {
	sectors sectorPositions
	record  int64 // the position of the newest that has any
}

// Contents is the data that a journal holds for its backing store.
type Contents struct {
	Header
	// Records is the number of valid records.
	Records int64
	// Damage wraps ErrDamaged if a synced record could not be read.
	Damage error

	device backend.Backend
	size   int64
	pages  map[int64]loggedPage // by offset on the disk
	head   int64                // the position after the last record, or -1 if others lie beyond it
}

// Empty reports whether the backing store is whole without this journal.
func (c *Contents) Empty() bool { return len(c.pages) == 0 && c.Damage == nil }

// CheckStore returns ErrOtherStore if the journal is needed by another store.
func (c *Contents) CheckStore(storeID string, storeSize int64) error {
	if c.Empty() || c.Names(storeID, storeSize) {
		return nil
	}
	return fmt.Errorf("%w: it was written for %q of %d bytes, and this is %q of %d bytes",
		ErrOtherStore, c.StoreName, c.StoreSize, storeID, storeSize)
}

func (c *Contents) apply(d *descriptor) {
	c.Records++
	for i, entry := range d.pages {
		if entry.valid == 0 || entry.offset <= -UnitSize || entry.offset >= c.StoreSize {
			continue
		}
		positions := c.pages[entry.offset].sectors
		for sector := range positions {
			if entry.valid&(1<<sector) != 0 {
				positions[sector] = d.position + 1 + int64(i)
			}
		}
		c.pages[entry.offset] = loggedPage{positions, d.position}
	}
	for _, r := range d.revocations {
		if r.Length/UnitSize <= int64(len(c.pages)) {
			for step := int64(0); step < r.Length; step += UnitSize {
				c.revoke(r.Offset+step, r.Before)
			}
			continue
		}
		for offset := range c.pages {
			if offset >= r.Offset && offset-r.Offset < r.Length {
				c.revoke(offset, r.Before)
			}
		}
	}
}

func (c *Contents) revoke(offset, before int64) {
	page := c.pages[offset]
	for sector, position := range page.sectors {
		if position < before {
			page.sectors[sector] = 0
		}
	}
	if page.sectors == (sectorPositions{}) {
		delete(c.pages, offset)
	} else {
		c.pages[offset] = page
	}
}

// Narrow revokes, for a replay, all but the sectors that needed gives for each page's offset.
func (c *Contents) Narrow(needed func(offset int64) uint8) {
	for offset, page := range c.pages {
		mask := needed(offset)
		for sector := range page.sectors {
			page.sectors[sector] *= int64(mask >> sector & 1)
		}
		c.pages[offset] = page
		c.revoke(offset, 0)
	}
}

// Run is a range of the disk whose data lies in one unit of the ring.
type Run struct {
	Offset, Length int64

	position int64
	skip     int64 // bytes of the unit before the run
}

// Runs yields the ranges that a replay writes, in address order.
func (c *Contents) Runs() iter.Seq[Run] {
	return func(yield func(Run) bool) {
		for _, offset := range slices.Sorted(maps.Keys(c.pages)) {
			positions := c.pages[offset].sectors
			for first, last := 0, 0; first < sectorsPerUnit; first = last {
				for last < sectorsPerUnit && positions[last] == positions[first] {
					last++
				}
				from := max(int64(first)*address.SectorSize, -offset)
				to := min(int64(last)*address.SectorSize, c.StoreSize-offset)
				if positions[first] != 0 && from < to && !yield(Run{offset + from, to - from, positions[first], from}) {
					return
				}
			}
		}
	}
}

// Bytes returns how much a replay writes.
func (c *Contents) Bytes() (total int64) {
	for run := range c.Runs() {
		total += run.Length
	}
	return total
}

// Replay writes the contents to disk. It leaves the journal as it is, so it can
// be interrupted and repeated.
func (c *Contents) Replay(ctx context.Context, disk io.WriterAt, report func(done, total int64)) error {
	unit, done, total := aligned.Bytes(UnitSize), int64(0), c.Bytes()
	for run := range c.Runs() {
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := c.readRing(unit, run.position); err != nil {
			return err
		}
		if _, err := disk.WriteAt(unit[run.skip:][:run.Length], run.Offset); err != nil {
			return err
		}
		if done += run.Length; report != nil {
			report(done, total)
		}
	}
	return nil
}

func (c *Contents) readRing(p []byte, position int64) error {
	return c.ringSpans(p, position, func(piece []byte, offset int64) error {
		return readPadded(c.device, c.size, piece, offset)
	})
}
