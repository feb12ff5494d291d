package format

import (
	"coalesced/internal/address"
	"coalesced/internal/aligned"
)

const (
	// MaxSlots are those of a device of 1 TiB.
	MaxSlots = 1 << 28
	// MaxStoreSize keeps the number of every page within 48 bits.
	MaxStoreSize = 1 << 59

	ringStart = 2 * address.PageSize
	// maxBatch bounds the data that a start has to check at 60 MiB.
	minBatch, maxBatch = 4, 160
	// slotsPerBatchRecord keeps the ring under 1% of a device.
	slotsPerBatchRecord = 900
)

// Geometry says where things lie on a device.
type Geometry struct {
	Slots      int64
	RecordSize int64
	Batch      int64 // the most records that are written between two syncs
}

// GeometryFor returns the geometry of a new cache of at most size bytes.
func GeometryFor(size int64) Geometry {
	units := size / address.PageSize
	g := Geometry{Slots: units, RecordSize: address.PageSize, Batch: min(max(units/slotsPerBatchRecord, minBatch), maxBatch)}
	g.Slots -= g.SlotOffset(0) / address.PageSize
	return g
}

func (g Geometry) valid() bool {
	return g.Slots >= 1 && g.Slots <= MaxSlots && g.Batch >= 1 && g.Batch <= maxBatch &&
		g.RecordSize >= address.SectorSize && g.RecordSize <= address.PageSize && g.RecordSize%address.SectorSize == 0
}

// Edits returns the most edits in a record.
func (g Geometry) Edits() int { return int(g.RecordSize-recordHead) / 2 / editSize }

// Stretch returns how many entries a record with so many edits holds.
func (g Geometry) Stretch(edits int) int64 {
	return min(g.Slots, (g.RecordSize-recordHead-int64(edits)*editSize)/entrySize)
}

// Records returns the size of the ring.
func (g Geometry) Records() int64 {
	least := g.Stretch(g.Edits())
	return (g.Slots+least-1)/least + 2*g.Batch
}

func (g Geometry) RecordOffset(position int64) int64 {
	return ringStart + position%g.Records()*g.RecordSize
}

func (g Geometry) SlotOffset(s Slot) int64 {
	return aligned.Up(ringStart+g.Records()*g.RecordSize, address.PageSize) + int64(s)*address.PageSize
}

// End returns the offset after the last slot.
func (g Geometry) End() int64 { return g.SlotOffset(Slot(g.Slots)) }
