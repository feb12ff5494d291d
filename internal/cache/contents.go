package cache

import (
	"context"
	"iter"
	"slices"
	"time"

	"coalesced/backend"
	"coalesced/internal/address"
	"coalesced/internal/aligned"
	"coalesced/internal/cache/internal/format"
	"coalesced/internal/cache/internal/recovery"
)

// Range is a part of the disk.
type Range struct{ Offset, Length int64 }

func rangesOf(spans []address.Span, shift int64) (ranges []Range) {
	for _, s := range address.Merge(spans) {
		ranges = append(ranges, Range{s.From - shift, s.Len()})
	}
	return ranges
}

// Contents are what a cache device holds while it is not open.
type Contents struct {
	Identity
	// Damage wraps ErrDamaged if the index is damaged. The rest is then what can be saved.
	Damage                              error
	DirtyBytes, CleanBytes, ZeroedBytes int64
	// Oldest is at or before the oldest change that the store lacks, or zero.
	Oldest time.Time

	device backend.Backend
	header format.Header
	found  recovery.Found
}

// Read loads the index, and never writes.
func Read(ctx context.Context, device backend.Backend) (*Contents, error) {
	h, err := format.ReadHeader(device)
	if err != nil {
		return nil, err
	}
	found, err := recovery.Read(ctx, device, h)
	if err != nil {
		return nil, err
	}
	c := &Contents{
		Identity: identityOf(h), Damage: found.Damage, device: device, header: h, found: found,
		DirtyBytes: found.Table.Dirty * address.PageSize, CleanBytes: found.Table.Clean * address.PageSize,
	}
	for _, s := range address.Merge(c.zeroes()) {
		c.ZeroedBytes += s.Len()
	}
	if !c.Drained() && found.End.Oldest > 0 {
		c.Oldest = time.Unix(0, found.End.Oldest)
	}
	return c, nil
}

// Drained reports whether the index is whole, and has nothing that the store lacks.
func (c *Contents) Drained() bool { return c.Damage == nil && c.DirtyBytes == 0 && c.ZeroedBytes == 0 }

func (c *Contents) span(e format.Entry) address.Span {
	disk := address.Span{From: c.header.Phase, To: c.header.Phase + c.StoreSize}
	return disk.Clip(address.Span{From: e.Page * address.PageSize, To: (e.Page + e.Pages()) * address.PageSize})
}

func (c *Contents) zeroes() (spans []address.Span) {
	for _, slot := range c.found.Zeroes {
		spans = append(spans, c.span(c.found.Table.Entry(slot)))
	}
	return spans
}

func (c *Contents) dirtyEntries() iter.Seq[format.Entry] {
	return func(yield func(format.Entry) bool) {
		for slot := range format.Slot(c.header.Slots) {
			if e := c.found.Table.Entry(slot); e.Kind == format.Dirty && !yield(e) {
				return
			}
		}
	}
}

// Dirty returns the ranges that the store lacks, zeroes included, in order.
func (c *Contents) Dirty() []Range {
	spans := c.zeroes()
	for e := range c.dirtyEntries() {
		for run := range c.span(e).Runs([]uint8{e.Sectors()}) {
			if n := len(spans); n > 0 && spans[n-1].To == run.From {
				spans[n-1].To = run.To
			} else {
				spans = append(spans, run)
			}
		}
	}
	return rangesOf(spans, c.header.Phase)
}

// Lost returns the dirty ranges that are known to be unreadable, in order. After Verify that is all.
func (c *Contents) Lost() []Range {
	var spans []address.Span
	for e := range c.dirtyEntries() {
		spans = slices.AppendSeq(spans, c.span(e).Runs([]uint8{e.Lost}))
	}
	return rangesOf(spans, c.header.Phase)
}

// Verify checks every page, and returns how many clean copies are damaged. onProgress may be nil.
func (c *Contents) Verify(ctx context.Context, onProgress func(done, total int64)) (badCopies int64, err error) {
	const step = 256
	table, buffer := c.found.Table, aligned.Bytes(step*address.PageSize)
	var done int64
	for first := int64(0); first < c.header.Slots; first += step {
		if err := ctx.Err(); err != nil {
			return badCopies, err
		}
		var used []format.Slot
		for slot := format.Slot(first); int64(slot) < min(first+step, c.header.Slots); slot++ {
			if f := table.Flags(slot); f.Dirty() || f.Clean() {
				used = append(used, slot)
			}
		}
		if len(used) == 0 {
			continue
		}
		data := buffer[:int(used[len(used)-1]-used[0]+1)*address.PageSize]
		together := format.ReadFull(c.device, data, c.header.SlotOffset(used[0])) == nil
		for _, slot := range used {
			e, f, page := table.Entry(slot), table.Flags(slot), data[int(slot-used[0])*address.PageSize:][:address.PageSize]
			readable := together || format.ReadFull(c.device, page, c.header.SlotOffset(slot)) == nil
			switch good := readable && format.PageSum(e.Page, e.Valid, page) == e.Sum; {
			case good:
				e.Lost &^= e.Valid
			case f.Dirty():
				e.Lost |= e.Valid
			default:
				badCopies++
			}
			table.Set(slot, e, f)
		}
		if done += int64(len(used)) * address.PageSize; onProgress != nil {
			onProgress(done, c.DirtyBytes+c.CleanBytes)
		}
	}
	return badCopies, nil
}
