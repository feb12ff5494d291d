package coalesce

import (
	"log/slog"
	"time"

	"coalesced/backend"
)

// Options configure a Disk. The zero value of each field is its default.
type Options struct {
	// BufferSize is the memory for pages, 64 MiB by default and at least
	// 16 KiB. More of it saves more operations, and lengthens a drain.
	BufferSize int64

	// BlockSize is the unit of write-back: a multiple of 4 KiB up to 64 MiB,
	// 256 KiB by default. Larger blocks mean fewer operations and more bytes.
	BlockSize int64

	// AlignmentOffset is where one block starts, a multiple of 512.
	AlignmentOffset int64

	// ChangedOnly writes only a block's changed ranges. It needs no read to
	// fill the block, but takes a write for each range.
	ChangedOnly bool

	// Scheduler names the rule that picks blocks, "primal-dual" by default.
	Scheduler string

	// Seed fixes the scheduler's random choices.
	Seed uint64

	// MaxAge is how long unflushed data may wait to be made durable, 30 s by
	// default. Without a journal, a shorter age costs operations.
	MaxAge time.Duration

	// Parallelism is the most blocks written at once, 8 by default. More keeps
	// a wide device busy; fewer leaves a narrow one freer for reads.
	Parallelism int

	// Journal, if set, takes flushed pages so that they can stay buffered. It
	// must be all zeroes or a journal, and hold twice BufferSize plus 512 KiB,
	// and at least 1 MiB.
	Journal backend.Backend

	// StoreID names the backing store in the journal. A journal that holds
	// data for another name is refused.
	StoreID string

	// OnRecovery, if set, is told how many bytes of the recovery are done.
	OnRecovery func(done, total int64)

	// Logger receives failures and advice. By default they are discarded.
	Logger *slog.Logger
}
