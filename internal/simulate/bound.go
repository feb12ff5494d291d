package simulate

import (
	"coalesced/internal/trace"
	"coalesced/scheduler"
)

// bound finds a number of block operations that no schedule can go below.
type bound struct {
	size  Size
	lower *scheduler.LowerBound
	value *int64
}

func (b bound) apply(r trace.Request) error {
	blocks := touched(r, b.size.Block)
	switch {
	case r.Op == trace.Flush:
		b.lower.Flush()
		return nil
	case blocks.len() == 0:
		return nil
	case r.Op == trace.Write:
		pages := touched(r, PageSize)
		for page := pages.first; page < pages.end; page++ {
			b.lower.Add(b.size.item(page, pages))
		}
	default:
		b.lower.TrimBlocks(blocks.first, blocks.end-1)
	}
	if r.FUA {
		b.lower.FlushBlocks(blocks.first, blocks.end-1)
	}
	return nil
}

func (b bound) finish() error {
	*b.value = b.lower.Value()
	return nil
}
