package cache

import (
	"cmp"
	"fmt"
	"time"

	"coalesced/coalesce"
	"coalesced/internal/address"
	"coalesced/internal/cache/internal/writeback"
)

// Stats is a snapshot of a cache's state, and of its counters since Open.
type Stats struct {
	Size, DirtyBytes, CleanBytes int64
	LostBytes                    int64 // of the dirty pages that are known to have an unreadable sector
	Drained                      bool  // the store lacks no write or zero
	Abandoned                    bool  // everything bypasses the cache
	OldestAge                    time.Duration
	Stall                        time.Duration // for which write-back has had no answer, once that is 10 s

	ReadHitBytes, ReadMissBytes int64
	FillReadsSaved              int64 // blocks whose write-back would have read the store but for clean copies

	DeviceReadBytes, DeviceWriteBytes, DeviceSyncs, DeviceErrors int64
	DeviceErr                                                    error // why the device is given up
}

// Stats never waits for I/O, and works after Close too.
func (c *Cache) Stats() Stats {
	c.mu.Lock()
	defer c.mu.Unlock()
	h, reads := c.holdings, c.access.Counts()
	log, pool := h.Log.Counts(), h.Pool.Counts()
	s := Stats{
		Size: c.header.Size, DirtyBytes: h.Table.Dirty * address.PageSize, CleanBytes: h.Table.Clean * address.PageSize,
		LostBytes: h.Table.Lost * address.PageSize, Drained: h.Drained(), Abandoned: c.failure.abandoned, Stall: c.queue.Stall(),
		ReadHitBytes: reads.Hit, ReadMissBytes: reads.Missed, FillReadsSaved: c.queue.Counts().FillReadsSaved,
		DeviceReadBytes: pool.ReadBytes, DeviceWriteBytes: pool.WriteBytes + log.WriteBytes, DeviceSyncs: log.Syncs,
		DeviceErrors: int64(h.Counts().Damaged), DeviceErr: h.Log.Err(),
	}
	if s.DeviceErr != nil {
		s.CleanBytes, s.DeviceErrors = 0, s.DeviceErrors+1
	}
	if !s.Drained {
		s.OldestAge = max(0, time.Since(h.Oldest()))
	}
	return s
}

// Through turns the statistics of the Disk above the cache into those of both, so that the
// operations, bytes, syncs, errors and cost are the backing store's.
func (c *Cache) Through(above coalesce.Stats) coalesce.Stats {
	c.mu.Lock()
	defer c.mu.Unlock()
	s, h, out, calls := above, c.holdings, c.queue.Counts(), c.store.Counts()
	s.AbsorbedOverwrites += h.Counts().Absorbed
	s.BlockOps = coalesce.BlockOps{
		Scheduler: out.Writes[writeback.ForScheduler], Flush: out.Writes[writeback.ForBypass],
		Drain: out.Writes[writeback.ForMark] + out.Writes[writeback.ForIdle],
	}
	s.FillReads, s.StoreCost = out.FillReads, c.config.Costs.Of(out.Work)
	s.StoreReadBytes, s.StoreWriteBytes, s.ErasedBytes = calls.ReadBytes, calls.WriteBytes, calls.ErasedBytes
	s.StoreSyncs, s.StoreErrors = calls.Syncs, calls.Errors+out.SyncErrors
	s.DirtyBytes += h.Table.Dirty * address.PageSize
	s.FailingBlocks = max(s.FailingBlocks, out.FailingBlocks)
	s.DrainTime = c.queue.TimeFor(s.DirtyBytes)
	var lost error
	if h.Table.Lost > 0 {
		lost = fmt.Errorf("%w, in %d pages", ErrLost, h.Table.Lost)
	}
	s.Err = cmp.Or(c.queue.Err(), c.failure.err, lost, above.Err, h.Log.Err())
	return s
}
