package coalesce

import (
	"cmp"
	"time"

	"coalesced/coalesce/internal/writeback"
	"coalesced/internal/address"
)

// BlockOps counts write requests to the store by what caused them. With
// ChangedOnly or Cheapest a block may take several, or several blocks one.
type BlockOps struct {
	Scheduler int64 // the buffer was full
	Flush     int64 // Sync or SyncRange
	Age       int64 // data reached Options.MaxAge
	Drain     int64 // Drain, Close or recovery
}

// Total returns the number of all block operations.
func (o BlockOps) Total() int64 { return o.Scheduler + o.Flush + o.Age + o.Drain }

// Stats is a snapshot of a Disk's counters and state.
type Stats struct {
	// Counters since Open.
	Writes             int64 // write requests accepted
	WriteBytes         int64
	UnbufferedOps      int64 // block operations that those writes would take with no buffer
	AbsorbedOverwrites int64 // page writes that replaced a page not yet written back
	WriterStalls       int64 // writes that waited for a free page
	BlockOps           BlockOps
	FillReads          int64
	StoreReadBytes     int64
	StoreWriteBytes    int64
	ErasedBytes        int64 // that the store has trimmed or zeroed
	StoreSyncs         int64
	StoreErrors        int64
	JournalWriteBytes  int64
	JournalSyncs       int64
	JournalErrors      int64

	// The cost by Options.Costs, in requests, of the write-backs with their fill
	// reads, and of the writes accepted had they gone straight to the store.
	StoreCost, UnbufferedCost float64

	// For a store that is a backend.StateKeeper: the consistent states that were made, how
	// long they held changes up in all, and the time of the oldest change that the last one
	// lacks, which is zero if it lacks none.
	ConsistentStates int64
	ConsistentPause  time.Duration
	UnrecordedSince  time.Time

	// LongestWait is the age of the oldest write, trim, zero or flush that has not returned.
	LongestWait time.Duration

	// The present state.
	DirtyBytes       int64 // buffered, and not yet durable in the backing store
	NotDurableBytes  int64 // the part of DirtyBytes that a power cut would lose
	Durable          bool  // a power cut would lose no write, trim or zero
	FailingBlocks    int64 // blocks whose last write-back failed
	JournalBytes     int64 // the ring's capacity; 0 without a journal
	JournalUsedBytes int64
	DrainTime        time.Duration // an estimate from the write-backs so far; 0 before the first
	Err              error         // the latest failure, for as long as one persists
}

// Stats returns a snapshot. It never waits for I/O, and works after Close too.
func (d *Disk) Stats() Stats {
	d.mu.Lock()
	defer d.mu.Unlock()
	in, out, calls := d.writer.Counts(), d.queue.Counts(), d.store.Counts()
	dirty := int64(d.buffer.Dirty()) * address.PageSize
	s := Stats{
		Writes: in.Writes, WriteBytes: in.Bytes, UnbufferedOps: in.Blocks, AbsorbedOverwrites: in.Absorbed, WriterStalls: in.Stalls,
		BlockOps:  BlockOps{out.Writes[writeback.ForScheduler], out.Writes[writeback.ForFlush], out.Writes[writeback.ForAge], out.Writes[writeback.ForDrain]},
		FillReads: out.FillReads, StoreCost: d.costs.Of(out.Work), UnbufferedCost: d.costs.Of(in.Work),
		StoreReadBytes: calls.ReadBytes, StoreWriteBytes: calls.WriteBytes, ErasedBytes: calls.ErasedBytes,
		StoreSyncs: calls.Syncs, StoreErrors: calls.Errors + out.SyncErrors,
		DirtyBytes: dirty, NotDurableBytes: dirty, Durable: d.durable(), FailingBlocks: int64(out.FailingBlocks),
		ConsistentStates: d.states.made, ConsistentPause: d.states.pause, UnrecordedSince: d.states.unrecorded,
		LongestWait: d.requests.longest(), DrainTime: d.queue.DrainTime(), Err: cmp.Or(d.queue.Err(), d.reader.Err()),
	}
	if d.log != nil {
		j := d.log.Counts()
		s.JournalWriteBytes, s.JournalSyncs, s.JournalErrors, s.JournalBytes, s.JournalUsedBytes = j.WriteBytes, j.Syncs, j.Errors, j.Capacity, j.Used
		if err := d.log.Err(); err != nil {
			s.Err = err
		} else if j.Capacity > 0 {
			s.NotDurableBytes = min(dirty, int64(d.ledger.Unlogged()+j.UnsyncedPages)*address.PageSize)
		}
	}
	return s
}
