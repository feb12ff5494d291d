package coalesce

import (
	"cmp"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"coalesced/backend"
	"coalesced/internal/journal"
	"coalesced/scheduler"
)

const (
	defaultBufferSize  = 64 << 20
	defaultBlockSize   = 256 << 10
	defaultMaxAge      = 30 * time.Second
	defaultParallelism = 8

	minBufferSize  = 16 << 10
	maxBufferSize  = 1 << 40
	maxBlockSize   = 64 << 20
	minMaxAge      = 10 * time.Millisecond
	maxParallelism = 256
	maxReadCache   = 16 << 20

	// stagingBudget caps the workers' block-sized buffers together, though two
	// workers are always allowed.
	stagingBudget = 16 << 20
	// pageOverhead is an upper estimate of the index, scheduler and journal
	// state for one page.
	pageOverhead = 640
	// copyOverhead is the same for a block in the read cache.
	copyOverhead = 256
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

	// NoReadCache keeps no copies of blocks that are read again and again, by
	// clients or to fill them. Those take as much as BufferSize, up to 16 MiB, and
	// save reads, but a small read may fetch a whole block. There are none with
	// ChangedOnly, or of blocks above 1 MiB.
	NoReadCache bool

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

	// JournalSize is how much of Journal to use, by default all of it. A larger
	// ring logs long-lived pages again less often, and is slower to recover.
	JournalSize int64

	// StoreID names the backing store in the journal. A journal that holds
	// data for another name is refused.
	StoreID string

	// OnRecovery, if set, is told how many bytes of the recovery are done. The
	// total grows once, when the journal has been read.
	OnRecovery func(done, total int64)

	// Logger receives failures and advice. By default they are discarded.
	Logger *slog.Logger
}

func (o Options) withDefaults() Options {
	o.BufferSize = cmp.Or(o.BufferSize, defaultBufferSize)
	o.BlockSize = cmp.Or(o.BlockSize, defaultBlockSize)
	o.Scheduler = cmp.Or(o.Scheduler, scheduler.Default)
	o.MaxAge = cmp.Or(o.MaxAge, defaultMaxAge)
	o.Parallelism = cmp.Or(o.Parallelism, defaultParallelism)
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	return o
}

// Validate reports the first option that Open would refuse. It does no I/O.
func (o Options) Validate() error {
	o = o.withDefaults()
	switch {
	case o.BufferSize < minBufferSize || o.BufferSize > maxBufferSize:
		return fmt.Errorf("a buffer of %d bytes is out of range: give 16 KiB to 1 TiB", o.BufferSize)
	case o.BlockSize < pageSize || o.BlockSize > maxBlockSize || o.BlockSize%pageSize != 0:
		return fmt.Errorf("a block size of %d bytes is not possible: give a multiple of 4 KiB, up to 64 MiB", o.BlockSize)
	case o.AlignmentOffset < 0 || o.AlignmentOffset%sectorSize != 0:
		return fmt.Errorf("an alignment offset of %d bytes is not possible: give a multiple of 512", o.AlignmentOffset)
	case o.MaxAge < minMaxAge:
		return fmt.Errorf("a maximum age of %v is too short: give at least %v", o.MaxAge, minMaxAge)
	case o.Parallelism < 1 || o.Parallelism > maxParallelism:
		return fmt.Errorf("a parallelism of %d is out of range: give 1 to %d", o.Parallelism, maxParallelism)
	case !slices.Contains(scheduler.Names(), o.Scheduler):
		return fmt.Errorf("unknown scheduler %q: choose one of %s", o.Scheduler, strings.Join(scheduler.Names(), ", "))
	case o.JournalSize != 0:
		return o.checkJournalSize(o.JournalSize)
	}
	return nil
}

func (o Options) checkJournalSize(size int64) error {
	if least := journal.MinSize(o.BufferSize); size < least {
		return fmt.Errorf("a journal of %d bytes is too small for a buffer of %d bytes: give at least %d, or a smaller buffer",
			size, o.BufferSize, least)
	}
	if size > journal.MaxSize {
		return fmt.Errorf("a journal of %d bytes is too large: give at most 16 TiB", size)
	}
	return nil
}

// Memory returns an upper estimate of the bytes that a Disk with these options
// uses, whatever the store's size.
func (o Options) Memory() int64 {
	o = o.withDefaults()
	const journalRecord = 1 << 20
	return o.BufferSize + o.BufferSize/pageSize*pageOverhead + int64(o.workers())*o.BlockSize +
		int64(o.cachedBlocks())*(o.BlockSize+copyOverhead) +
		landingCount*int64(landingPages(int(o.BufferSize/pageSize)))*pageSize + scratchCount*readWindow + maxHoleBits/8 + journalRecord
}

func (o Options) workers() int { return min(o.Parallelism, max(2, int(stagingBudget/o.BlockSize))) }

func (o Options) cachedBlocks() int {
	if o.NoReadCache || o.ChangedOnly || o.BlockSize > readWindow {
		return 0
	}
	return int(min(o.BufferSize, maxReadCache) / o.BlockSize)
}
