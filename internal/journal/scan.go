package journal

import (
	"context"
	"fmt"
	"slices"

	"coalesced/backend"
	"coalesced/internal/aligned"
)

// windowUnits is how much of the ring is read at once. It holds any record.
const windowUnits = 2 * (1 + maxRecordPages)

// ScanOptions steer Scan.
type ScanOptions struct {
	// Salvage keeps the valid records that follow damage, too.
	Salvage bool
	// OnProgress, if set, is told how many bytes of the ring have been read.
	OnProgress func(done, total int64)
}

// Scan finds what a journal holds. Damage is reported in the Contents, which
// then hold what could be read. It never writes.
func Scan(ctx context.Context, device backend.Backend, header Header, opts ScanOptions) (*Contents, error) {
	size, err := device.Size()
	if err != nil {
		return nil, err
	}
	c := &Contents{Header: header, device: device, size: size, pages: map[int64]loggedPage{}, head: -1}
	if header.Closed() {
		return c, nil
	}
	w := window{contents: c, end: header.tail + header.ringUnits}
	presentUnits := (size+UnitSize-1)/UnitSize - headerUnits
	gap := int64(-1) // the first position without a valid record
	var d descriptor
	for position := header.tail; position < w.end; {
		if !w.holds(position, 1) {
			if err := ctx.Err(); err != nil {
				return nil, err
			}
			if opts.OnProgress != nil {
				opts.OnProgress((position-header.tail)*UnitSize, header.ringUnits*UnitSize)
			}
		}
		described, whole, err := w.record(position, &d)
		if err != nil {
			return nil, err
		}
		if described && gap >= 0 {
			c.head = -1
		}
		if described && gap >= 0 && d.synced > gap && c.Damage == nil {
			c.Damage = fmt.Errorf("%w: the record at byte %d had been synced, and is not valid now",
				ErrDamaged, (headerUnits+gap%header.ringUnits)*UnitSize)
		}
		if whole && !d.isSeal() {
			if gap < 0 || opts.Salvage {
				c.apply(&d)
			}
			position += d.units()
			continue
		}
		if gap < 0 {
			gap, c.head = position, position
			// Elsewhere an unreadable unit holds nothing that counts.
			if w.unreadableIn(position, 1) || described && w.unreadableIn(position, d.units()) {
				c.Damage = fmt.Errorf("%w: %w", ErrDamaged, w.readErr)
			}
		}
		position++
		if unit := position % header.ringUnits; unit >= presentUnits {
			position += header.ringUnits - unit // the file was cut short here
		}
	}
	return c, nil
}

// window is the part of the ring that was read last.
type window struct {
	contents *Contents
	end      int64 // one turn past the tail
	start    int64
	units    []byte

	unreadable []int64 // positions, which read as zeroes
	readErr    error
}

// maxUnreadable is where a device with bad sectors counts as a dead one.
const maxUnreadable = 1024

func (w *window) unreadableIn(position, units int64) bool {
	return slices.ContainsFunc(w.unreadable, func(bad int64) bool { return position <= bad && bad < position+units })
}

// readEach saves what it can of a window that could not be read whole.
func (w *window) readEach() error {
	position := w.start
	for unit := range slices.Chunk(w.units, UnitSize) {
		if err := w.contents.readRing(unit, position); err != nil {
			clear(unit)
			w.unreadable, w.readErr = append(w.unreadable, position), err
		}
		if position++; len(w.unreadable) > maxUnreadable {
			return w.readErr
		}
	}
	return nil
}

func (w *window) holds(position, units int64) bool {
	return position >= w.start && (position+units-w.start)*UnitSize <= int64(len(w.units))
}

func (w *window) read(position, units int64) ([]byte, error) {
	if !w.holds(position, units) {
		if w.units == nil {
			w.units = aligned.Bytes(windowUnits * UnitSize)
		}
		w.start, w.units = position, w.units[:min(windowUnits, w.end-position)*UnitSize]
		if w.contents.readRing(w.units, position) != nil {
			if err := w.readEach(); err != nil {
				return nil, err
			}
		}
	}
	return w.units[(position-w.start)*UnitSize:][:units*UnitSize], nil
}

// record reports whether position holds a valid descriptor, and whether its
// pages are valid too.
func (w *window) record(position int64, d *descriptor) (described, whole bool, err error) {
	raw, err := w.read(position, 1)
	if err != nil || !d.decode(raw, w.contents.generation, position) || position+d.units() > w.end {
		return false, false, err
	}
	if raw, err = w.read(position, d.units()); err != nil {
		return false, false, err
	}
	return true, checksum(raw[UnitSize:]) == d.pagesChecksum, nil
}
