package online

// Config describes the buffer that a Scheduler manages.
type Config struct {
	// Pages is k, the number of pages that the buffer holds. It is at least 1,
	// and may be less than BlockPages.
	Pages int
	// BlockPages is the number of pages in a block.
	BlockPages int
	// Seed fixes every random choice: equal calls then give equal answers.
	Seed uint64
	// Grain is the most pages of one block that an item stands for. 0 and 1 mean
	// that each page is an item, and more than Pages means Pages.
	//
	// A rule reserves about 220 bytes for each of Pages/Grain items: 28 bytes a
	// page at a grain of 8. In return it holds at most Pages/Grain blocks, and Ready
	// reports one more. So blocks that hold less than a grain of pages on average
	// cannot fill the buffer.
	//
	// That limit is all that Grain means to the classic rules. The two primal-dual
	// rules also give their solver one item for each Grain pages, or fewer, that a
	// request writes to a block, and their bound is then against the best schedule
	// for those items. Offline rules and the lower bound ignore Grain.
	Grain int
}

// Write is one written page, whose colour is Block.
type Write struct {
	// Block is the number of the block, from 0.
	Block int64
	// Page is the page's place in its block, from 0.
	Page int
	// Overwrite says that the page is held already, and takes no new slot.
	Overwrite bool
	// More says that the same request goes on with the next page of the disk.
	More bool
}

// Scheduler chooses the block to write next. The caller reports each page with
// Add, then calls Evict for as long as it holds more than Config.Pages pages or
// Ready reports true.
// A Scheduler is not safe for concurrent use.
type Scheduler interface {
	// Add records a written page.
	Add(w Write)

	// Ready reports whether a block must go now, even if the buffer is not full.
	// A rule says so if it does not defer its operations, or if its items have run
	// out: see Config.Grain.
	Ready() bool

	// Evict chooses a block and forgets its held pages. It may also be called
	// on a buffer that is not full. ok is false only if no page is held.
	Evict() (block int64, ok bool)

	// Drop forgets some or all of a block's held pages, which left the buffer
	// for another reason, such as a flush or a trim.
	Drop(block int64, pages int)
}
