package holdings

import (
	"iter"

	"coalesced/internal/cache/internal/format"
	"coalesced/internal/cache/internal/index"
	"coalesced/scheduler/online"
)

const maxQueue = 1 << 15

// queue lists blocks with due pages. Those that do not fit are found by their flags.
type queue struct{ blocks []int64 }

func (q *queue) push(block int64) {
	if len(q.blocks) < maxQueue {
		q.blocks = append(q.blocks, block)
	}
}

// NextDue returns the block that the scheduler let go first. It may have been written since.
func (h *Holdings) NextDue() (block int64, ok bool) {
	if len(h.queue.blocks) == 0 {
		return 0, false
	}
	block, h.queue.blocks = h.queue.blocks[0], h.queue.blocks[1:]
	return block, true
}

// InBlock yields the slots of a block's pages.
func (h *Holdings) InBlock(block int64) iter.Seq[format.Slot] {
	return h.Table.Between(block*h.Layout.BlockPages, (block+1)*h.Layout.BlockPages)
}

// schedule tells the scheduler of a held page, and brings it back within its share.
func (h *Holdings) schedule(page int64, overwrite, more bool) {
	h.rule.Add(online.Write{Block: page / h.Layout.BlockPages, Page: int(page % h.Layout.BlockPages), Overwrite: overwrite, More: more})
	for (h.Table.Held > Share(h.Table.Slots()) || h.rule.Ready()) && h.Evict() {
		continue
	}
}

// Evict makes the pages of the scheduler's next block due, if it holds any.
func (h *Holdings) Evict() bool {
	block, ok := h.rule.Evict()
	if !ok {
		return false
	}
	for s := range h.InBlock(block) {
		if f := h.Table.Flags(s); f&index.Held != 0 {
			h.Table.SetFlags(s, f&^index.Held|index.Due)
		}
	}
	h.queue.push(block)
	return true
}

// release precedes the end of a page's being held, unless the scheduler chose that.
func (h *Holdings) release(s format.Slot) {
	if h.Table.Flags(s)&index.Held != 0 {
		h.rule.Drop(h.Table.Page(s)/h.Layout.BlockPages, 1)
	}
}

// Adopt tells the scheduler of a slot, if that is dirty from before the start.
func (h *Holdings) Adopt(s format.Slot) {
	if f := h.Table.Flags(s); f.Dirty() && f&(index.Held|index.Due|index.Taken) == 0 {
		h.Table.SetFlags(s, f|index.Held)
		page := h.Table.Page(s)
		h.schedule(page, false, int64(s)+1 < h.Table.Slots() && h.Table.Flags(s+1).Dirty() && h.Table.Page(s+1) == page+1)
	}
}

// Takeable reports whether a round of write-back may take a slot.
func (h *Holdings) Takeable(f index.Flags) bool {
	if h.mark.holding {
		return h.Marked(f) && f&index.Taken == 0
	}
	return f.Dirty() && f&index.Taken == 0
}

// Owed reports whether a slot calls for a write-back of its block.
func (h *Holdings) Owed(f index.Flags) bool {
	return h.Takeable(f) && (h.mark.holding || f&index.Due != 0)
}

// Take puts a block's takeable pages in the round, and returns their number.
func (h *Holdings) Take(block int64) (pages int) {
	held := 0
	for s := range h.InBlock(block) {
		if f := h.Table.Flags(s); h.Takeable(f) {
			h.Table.SetFlags(s, f&^(index.Held|index.Due)|index.Taken)
			pages, held = pages+1, held+int(f&index.Held/index.Held)
		}
	}
	if held > 0 {
		h.rule.Drop(block, held)
	}
	return pages
}

// Finish ends the round for a block, and returns the number of its pages that were still
// taken. Unless the store has synced them, they are due.
func (h *Holdings) Finish(block int64, synced bool) (pages int) {
	for s := range h.InBlock(block) {
		switch f := h.Table.Flags(s); {
		case f&index.Taken == 0:
			continue
		case synced:
			h.Written(s)
		default:
			h.Table.SetFlags(s, f&^index.Taken|index.Due)
		}
		pages++
	}
	return pages
}
