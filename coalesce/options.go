package coalesce

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"coalesced/backend"
	"coalesced/coalesce/internal/pages"
	"coalesced/coalesce/internal/readcache"
	"coalesced/internal/address"
	"coalesced/internal/bufferfile"
	"coalesced/internal/defaults"
	"coalesced/internal/journal"
	"coalesced/internal/plan"
	"coalesced/scheduler/online"
)

const (
	defaultMaxAge = 30 * time.Second

	minBufferSize  = 16 << 10
	maxBufferSize  = 1 << 40
	minMaxAge      = 10 * time.Millisecond
	maxParallelism = 256
	maxReadCache   = 16 << 20

	// stagingBudget caps the workers' buffers together, though two workers with a
	// block each are always allowed.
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

	// Cheapest writes each block in the way that Costs make cheapest: its changed
	// ranges, those with the gaps between them bridged, or all of it. With this or
	// ChangedOnly, neighbouring blocks share requests of up to 2 MiB. With neither,
	// every write is one whole block, unless the rest of that cannot be read.
	Cheapest bool

	// Costs describe the store, for Cheapest and for the costs in Stats.
	Costs backend.Costs

	// NoReadCache keeps no copies of blocks that are read again and again, by
	// clients or to fill them. Those take as much as BufferSize, up to 16 MiB, and
	// save reads, but a small read may fetch a whole block. There are none with
	// ChangedOnly, or of blocks above 1 MiB. It also turns off reading ahead of a
	// sequential reader, which takes as much memory again.
	NoReadCache bool

	// Scheduler names the rule that picks blocks, "primal-dual" by default.
	Scheduler string

	// Seed fixes the scheduler's random choices.
	Seed uint64

	// MaxAge is how long unflushed data may wait to be made durable, 30 s by
	// default. Without a journal, a shorter age costs operations.
	MaxAge time.Duration

	// IdleDrain is how long a Disk with a journal waits, after the last read or
	// change, before it drains by itself. By default it never does.
	IdleDrain time.Duration

	// MaxLag is how old a change may be that the store's last consistent state lacks,
	// before the Disk drains to make a new one. By default it never does. It applies
	// only to a store that is a backend.StateKeeper.
	MaxLag time.Duration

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

	// BufferFile is how the daemon keeps its buffer through a crash. Other programs
	// leave it alone.
	BufferFile bufferfile.Handle

	// OnRecovery, if set, is told how many bytes of the recovery are done. The
	// total grows once, when the journal has been read.
	OnRecovery func(done, total int64)

	// Logger receives failures and advice. By default they are discarded.
	Logger *slog.Logger
}

func (o Options) withDefaults() Options {
	o.BufferSize = cmp.Or(o.BufferSize, defaults.BufferSize)
	o.BlockSize = cmp.Or(o.BlockSize, defaults.BlockSize)
	o.Scheduler = cmp.Or(o.Scheduler, online.Default)
	o.MaxAge = cmp.Or(o.MaxAge, defaultMaxAge)
	o.Parallelism = cmp.Or(o.Parallelism, defaults.Parallelism)
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	if o.OnRecovery == nil {
		o.OnRecovery = func(int64, int64) {}
	}
	return o
}

// Validate reports the first option that Open would refuse. It does no I/O.
func (o Options) Validate() error {
	o = o.withDefaults()
	switch {
	case o.BufferSize < minBufferSize || o.BufferSize > maxBufferSize:
		return fmt.Errorf("a buffer of %d bytes is out of range: give 16 KiB to 1 TiB", o.BufferSize)
	case o.BlockSize < address.PageSize || o.BlockSize > defaults.MaxBlockSize || o.BlockSize%address.PageSize != 0:
		return fmt.Errorf("a block size of %d bytes is not possible: give a multiple of 4 KiB, up to 64 MiB", o.BlockSize)
	case o.AlignmentOffset < 0 || o.AlignmentOffset%address.SectorSize != 0:
		return fmt.Errorf("an alignment offset of %d bytes is not possible: give a multiple of 512", o.AlignmentOffset)
	case o.MaxAge < minMaxAge:
		return fmt.Errorf("a maximum age of %v is too short: give at least %v", o.MaxAge, minMaxAge)
	case o.IdleDrain != 0 && o.IdleDrain < minMaxAge:
		return fmt.Errorf("an idle time of %v is too short: give at least %v, or 0 for never", o.IdleDrain, minMaxAge)
	case o.MaxLag != 0 && o.MaxLag < minMaxAge:
		return fmt.Errorf("a maximum lag of %v is too short: give at least %v, or 0 for none", o.MaxLag, minMaxAge)
	case o.Cheapest && o.ChangedOnly:
		return errors.New("the options Cheapest and ChangedOnly exclude each other")
	case o.Parallelism < 1 || o.Parallelism > maxParallelism:
		return fmt.Errorf("a parallelism of %d is out of range: give 1 to %d", o.Parallelism, maxParallelism)
	case !slices.Contains(online.Names(), o.Scheduler):
		return fmt.Errorf("unknown scheduler %q: choose one of %s", o.Scheduler, strings.Join(online.Names(), ", "))
	}
	if err := plan.Costs(o.Costs).Validate(); err != nil || o.JournalSize == 0 {
		return err
	}
	return o.checkJournalSize(o.JournalSize)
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
	return int64(pages.MemorySize(o.pages())+o.pages()*pageOverhead) + int64(o.workers())*o.groupBlocks()*o.BlockSize +
		int64(o.cachedBlocks())*(o.BlockSize+copyOverhead) + o.readAhead() + readcache.Overhead + journalRecord
}

func (o Options) pages() int { return int(o.BufferSize / address.PageSize) }

func (o Options) workers() int { return min(o.Parallelism, max(2, int(stagingBudget/o.BlockSize))) }

func (o Options) mode() plan.Mode { return plan.ModeOf(o.Cheapest, o.ChangedOnly) }

// groupBlocks returns the most blocks that one write-back takes.
func (o Options) groupBlocks() int64 {
	if o.mode() == plan.Whole {
		return 1
	}
	return max(1, min(plan.MaxMerge, stagingBudget/int64(o.workers()))/o.BlockSize)
}

func (o Options) cachedBlocks() int {
	if o.NoReadCache || o.ChangedOnly || o.BlockSize > readcache.Window {
		return 0
	}
	return int(min(o.BufferSize, maxReadCache) / o.BlockSize)
}

func (o Options) readAhead() int64 {
	if o.NoReadCache {
		return 0
	}
	return min(o.BufferSize, maxReadCache)
}

func (o Options) bufferFile() *bufferfile.File { return bufferfile.Unwrap(o.BufferFile).File }
