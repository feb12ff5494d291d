package simulate

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"coalesced/internal/cache"
	"coalesced/internal/defaults"
	"coalesced/internal/plan"
	"coalesced/internal/size"
	"coalesced/scheduler"
)

// Limits on a simulation.
const (
	// MaxBlock is the largest block, as in the daemon.
	MaxBlock = defaults.MaxBlockSize
	// MaxSizes is the most pairs of buffer and block size in one sweep.
	MaxSizes = 256
	// MaxTotalBuffer is the most bytes of buffer, summed over all schedulers
	// and sizes. They run side by side, since a stream can be read only once.
	MaxTotalBuffer = 512 << 30
)

// Options say what to simulate: each scheduler at each pair of sizes.
type Options struct {
	Schedulers []string
	Buffers    []int64 // bytes
	Blocks     []int64 // bytes
	Seed       uint64
	// IgnoreFlushes leaves out flushes and FUA, as a journal does.
	IgnoreFlushes bool
	// WritesOnly leaves out trims and zeroes as well.
	WritesOnly bool
	// Costs, if set, adds a Forecast for such a store. That takes the whole trace,
	// whatever the two fields above leave out.
	Costs *plan.Costs
	// Replay adds a Workload too, if the daemon can run at all sizes within MaxReplayMemory.
	Replay bool
	// CacheSize, if not 0, adds a cache device to the Workload.
	CacheSize int64
}

func (o Options) replays() bool {
	if !o.Replay || o.Costs == nil {
		return false
	}
	var memory int64
	for _, block := range o.Blocks {
		for _, buffer := range o.Buffers {
			daemon := daemonOptions(Size{buffer, block}, o)
			if o.CacheSize > 0 {
				cached := cacheOptions(Size{buffer, block}, o)
				memory += cached.Above().Memory() + cached.Memory(o.CacheSize)
			}
			if memory += 2 * daemon.Memory(); daemon.Validate() != nil || memory > MaxReplayMemory {
				return false
			}
		}
	}
	return true
}

// Size is a buffer size and a block size, in bytes.
type Size struct{ Buffer, Block int64 }

// Pages returns k.
func (s Size) Pages() int { return int(s.Buffer / PageSize) }

func (s Size) config(seed uint64) scheduler.Config {
	return scheduler.Config{Pages: s.Pages(), BlockPages: int(s.Block / PageSize), Seed: seed}
}

// item describes one page of a request that touches the given pages.
func (s Size) item(page int64, request span) scheduler.Write {
	blockPages := s.Block / PageSize
	return scheduler.Write{Block: page / blockPages, Page: int(page % blockPages), More: page+1 < request.end}
}

// Schedulers lists every rule that can be simulated, online ones first.
func Schedulers() []string { return slices.Concat(scheduler.Names(), scheduler.OfflineNames()) }

// Validate reports the first option that is out of range.
func (o Options) Validate() error {
	if len(o.Schedulers) == 0 || len(o.Buffers) == 0 || len(o.Blocks) == 0 {
		return errors.New("at least one scheduler, one buffer size and one block size are needed")
	}
	if n := len(o.Buffers) * len(o.Blocks); n > MaxSizes {
		return fmt.Errorf("a sweep of %d pairs of sizes is beyond the limit of %d", n, MaxSizes)
	}
	for _, name := range o.Schedulers {
		if !slices.Contains(Schedulers(), name) {
			return fmt.Errorf("unknown scheduler %q: choose among %s", name, strings.Join(Schedulers(), ", "))
		}
	}
	for _, block := range o.Blocks {
		if block < PageSize || block > MaxBlock || block%PageSize != 0 {
			return fmt.Errorf("the block size %s is not a multiple of 4KiB between 4KiB and %s", size.Format(block), size.Format(MaxBlock))
		}
	}
	if o.Costs != nil {
		if err := o.Costs.Validate(); err != nil {
			return err
		}
	}
	room := MaxTotalBuffer / int64(len(o.Blocks)*len(o.Schedulers))
	for _, buffer := range o.Buffers {
		if buffer < PageSize {
			return fmt.Errorf("the buffer size %s is less than one page of 4KiB", size.Format(buffer))
		}
		if room -= buffer; room < 0 {
			return fmt.Errorf("the buffers of all schedulers and sizes together are beyond the limit of %s: run fewer or smaller ones at a time",
				size.Format(MaxTotalBuffer))
		}
	}
	return o.validateCache()
}

func (o Options) validateCache() error {
	if o.CacheSize == 0 {
		return nil
	}
	if err := cache.CheckSize(o.CacheSize); err != nil || o.replays() {
		return err
	}
	return fmt.Errorf("a cache is simulated with buffers of 16KiB or more, and within %s of memory for all sizes together: run fewer or smaller ones at a time",
		size.Format(MaxReplayMemory))
}
