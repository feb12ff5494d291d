package coalesce

// BlockOps counts block operations by what caused them.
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
	StoreSyncs         int64
	StoreErrors        int64
	JournalWriteBytes  int64
	JournalSyncs       int64
	JournalErrors      int64

	// The present state.
	DirtyBytes       int64 // buffered, and not yet durable in the backing store
	NotDurableBytes  int64 // the part of DirtyBytes that a power cut would lose
	Durable          bool  // a power cut would lose no write, trim or zero
	FailingBlocks    int64 // blocks whose last write-back failed
	JournalBytes     int64 // the ring's capacity; 0 without a journal
	JournalUsedBytes int64
	Err              error // the latest failure, for as long as one persists
}
