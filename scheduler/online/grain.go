package online

// grain is the most pages that an item stands for.
func (c Config) grain() int { return min(max(c.Grain, 1), c.Pages) }

// items is the size of the buffer in items, and the most blocks that it may hold.
func (c Config) items() int { return c.Pages / c.grain() }

// outOfItems reports whether so many held blocks are too many. By page, the pages
// run out no later, and the caller sees that for itself.
func (c Config) outOfItems(blocks int) bool { return c.Grain > 1 && blocks*c.grain() > c.Pages }

// itemCutter cuts the writes into the solver's items: up to a grain of pages that
// one request writes to one block. The cuts depend on the writes alone and never
// on an eviction, as the paper's bound requires of its input.
//
// An item arrives with its last page, so a flush of the item covers all its pages.
// Less than a grain of pages is ever waiting for its item.
type itemCutter struct {
	grain   int
	waiting int   // pages
	block   int64 // of those
}

// interrupt ends the item of another block that was still open when w came.
func (c *itemCutter) interrupt(w Write) (block int64, ended bool) {
	if c.waiting == 0 || c.block == w.Block {
		return 0, false
	}
	c.waiting = 0
	return c.block, true
}

// add follows interrupt, and reports whether w is the last page of an item.
func (c *itemCutter) add(w Write) bool {
	if c.waiting++; w.More && c.waiting < c.grain {
		c.block = w.Block
		return false
	}
	c.waiting = 0
	return true
}
