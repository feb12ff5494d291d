package cache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"coalesced/backend"
	"coalesced/internal/address"
	"coalesced/internal/cache/internal/access"
	"coalesced/internal/cache/internal/commit"
	"coalesced/internal/cache/internal/copies"
	"coalesced/internal/cache/internal/format"
	"coalesced/internal/cache/internal/holdings"
	"coalesced/internal/cache/internal/index"
	"coalesced/internal/cache/internal/recovery"
	"coalesced/internal/cache/internal/slots"
	"coalesced/internal/cache/internal/writeback"
	"coalesced/internal/monitor"
	"coalesced/internal/store"
	"coalesced/scheduler/online"
)

const (
	// tick is how often a quiet log is sealed, and what is too little for a round is written back.
	tick = time.Second
	// idleSteps is how many times in the idle time that is checked.
	idleSteps = 8
)

// mode says how much of a cache is real.
type mode uint8

const (
	inline   mode = 1 << iota // it starts no goroutine
	dataless                  // its slots are neither written nor read
)

// Open takes up a cache. It writes to the device, but neither writes nor syncs the store until
// Start. What it refuses, it leaves as it found it.
func Open(ctx context.Context, store, device backend.Backend, o Options) (*Cache, error) {
	return open(ctx, store, device, o, 0)
}

// Simulate returns a started cache of a size, with no device, no data and no goroutine. Its
// write-back runs within the calls that need it.
func Simulate(store backend.Backend, size int64, o Options) (*Cache, error) {
	if err := CheckSize(size); err != nil {
		return nil, err
	}
	h := format.Header{Geometry: format.GeometryFor(size), Size: size}
	h.Name(o.Disk.StoreID)
	table, err := index.New(h.Slots)
	if err != nil {
		return nil, err
	}
	o.Contents = &Contents{Identity: identityOf(h), header: h, found: recovery.Found{Table: table}}
	c, err := open(context.Background(), store, nowhere(size), o, inline|dataless)
	if err == nil {
		c.Start()
	}
	return c, err
}

// nowhere is a device of a size that forgets everything.
type nowhere int64

func (n nowhere) Size() (int64, error)                 { return int64(n), nil }
func (nowhere) ReadAt(p []byte, _ int64) (int, error)  { return len(p), nil }
func (nowhere) WriteAt(p []byte, _ int64) (int, error) { return len(p), nil }
func (nowhere) Sync() error                            { return nil }

func open(ctx context.Context, b, device backend.Backend, o Options, m mode) (*Cache, error) {
	if err := o.Disk.Validate(); err != nil {
		return nil, err
	}
	o = o.withDefaults()
	size, err := b.Size()
	if err != nil {
		return nil, fmt.Errorf("size of the backing store: %w", err)
	}
	in := o.Contents
	if o.Contents = nil; in == nil {
		if in, err = Read(ctx, device); err != nil {
			return nil, err
		}
	}
	if err := o.admit(in, size); err != nil {
		return nil, err
	}
	c := &Cache{options: o, device: device, header: in.header, mu: monitor.New()}
	c.chooseLayout(in, size)
	unlogged := c.sift(in)
	if err := c.assemble(b, in.found, m); err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.begin(in.found.End, unlogged); err != nil {
		return nil, err
	}
	c.life, c.end = context.WithCancel(context.Background())
	return c, nil
}

func (o Options) admit(in *Contents, size int64) error {
	switch {
	case size < 0 || size > format.MaxStoreSize:
		return fmt.Errorf("a backing store of %d bytes is too large for a cache: the limit is 512 PiB", size)
	case !in.Names(o.Disk.StoreID) && !o.Rename:
		return fmt.Errorf("%w, %q", ErrOtherStore, in.StoreName)
	case in.found.End.Position > format.MaxStart:
		return fmt.Errorf("%w: its log ends at position %d, which is not possible", ErrDamaged, in.found.End.Position)
	case in.Damage != nil && !o.Salvage:
		return in.Damage
	case size < in.StoreSize && !in.Drained():
		return fmt.Errorf("the cache holds data for a backing store of %d bytes, which now has only %d", in.StoreSize, size)
	}
	return nil
}

// chooseLayout keeps the borders of the pages where they were, while any is dirty.
func (c *Cache) chooseLayout(in *Contents, size int64) {
	d := &c.options.Disk
	part := (address.PageSize - in.header.Phase) % address.PageSize
	if !in.Drained() && d.AlignmentOffset%address.PageSize != part {
		d.AlignmentOffset += part - d.AlignmentOffset%address.PageSize
		d.Logger.Warn("the alignment offset takes its full effect at the first start with a drained cache", "alignment_offset", d.AlignmentOffset)
	}
	c.layout = address.NewLayout(size, d.BlockSize, d.AlignmentOffset)
}

// sift drops the copies that may be stale, and brings the header up to date. It reports whether
// the index now differs from what the records say.
func (c *Cache) sift(in *Contents) (unlogged bool) {
	h, table, phase := &c.header, in.found.Table, c.layout.Shift%address.PageSize
	if !c.options.KeepCopies || !in.Names(c.options.Disk.StoreID) || phase != h.Phase || c.layout.Size < h.StoreSize {
		for slot := format.Slot(0); table.Clean > 0; slot++ {
			if table.Flags(slot).Clean() {
				table.SetFlags(slot, 0)
				unlogged = true
			}
		}
	}
	table.Origin = c.layout.Shift / address.PageSize
	h.Name(c.options.Disk.StoreID)
	h.Phase, h.StoreSize = phase, c.layout.Size
	if unlogged = unlogged || in.Damage != nil; unlogged && table.Dirty == 0 && len(in.found.Zeroes) == 0 {
		h.Empty()
		in.found.End = recovery.End{}
		return false
	}
	return unlogged
}

func (c *Cache) assemble(b backend.Backend, found recovery.Found, m mode) error {
	g := c.header.Geometry
	rule, err := online.New(c.options.Disk.Scheduler, c.options.scheduler(g))
	if err != nil {
		return err
	}
	log := commit.New(c.mu, c.device, c.header, found.Table, found.End)
	c.holdings = holdings.New(holdings.Parts{
		Mu: c.mu, Layout: c.layout, Table: found.Table, Log: log, Logger: c.options.Disk.Logger,
		Pool: slots.New(c.mu, c.device, m&dataless != 0, g, found.Table, log), Policy: copies.New(found.Table),
	}, rule, found.Zeroes, found.End.Oldest)
	log.OnFailure = c.deviceFailed
	log.Oldest = func() int64 {
		if oldest := c.holdings.Oldest(); !oldest.IsZero() {
			return oldest.UnixNano()
		}
		return 0
	}
	c.config = c.options.writeback(c.layout)
	c.config.Inline = m&inline != 0
	c.keeper, _ = b.(backend.StateKeeper)
	c.store = store.New(c.mu, b, c.layout)
	c.queue = writeback.New(c.holdings, c.store, c.config)
	c.access = access.New(c.holdings, c.queue, c.store, c.config)
	return nil
}

// begin makes what the start has found durable, so that no later one finds anything else.
func (c *Cache) begin(end recovery.End, unlogged bool) error {
	if err := c.device.Sync(); err != nil { // a process that was killed may not have
		return fmt.Errorf("sync the cache device: %w", err)
	}
	if err := c.saveHeader(func(h *format.Header) { h.State, h.Synced = InUse, end.Position }); err != nil {
		return err
	}
	if unlogged {
		if err := c.holdings.Log.Rewrite(); err != nil {
			return err
		}
	}
	for _, e := range c.holdings.Erasures() {
		if err := c.holdings.DropCopies(e.Span); err != nil {
			return err
		}
	}
	return c.holdings.Log.Seal()
}

// saveHeader lets go of the lock.
func (c *Cache) saveHeader(change func(*format.Header)) (err error) {
	h := c.header
	change(&h)
	if c.mu.Unlocked(func() { err = h.Save(c.device) }); err == nil {
		c.header = h
	}
	return err
}

// Start syncs the store, and begins to write back.
func (c *Cache) Start() {
	_ = c.request(func() error { // a closed cache has nothing to start
		if c.started {
			return nil
		}
		if c.keeper != nil {
			c.keeper.SyncWorkingOnly(true)
		}
		c.started = true
		c.queue.Start()
		if c.mu.Broadcast(); !c.config.Inline {
			c.startClocks()
		}
		return nil
	})
}

func (c *Cache) startClocks() {
	step := tick
	if idle := c.config.IdleDrain; idle > 0 {
		step = min(step, idle/idleSteps)
	}
	c.mu.Every(step, c.queue.Tick)
	var changed int64
	c.mu.Every(tick, func() {
		if changed == c.holdings.Changed() && !c.mu.Closing() {
			_ = c.holdings.Log.Settle() // a failure has its own consequences
		}
		changed = c.holdings.Changed()
	})
	c.mu.Go(c.leaveOnFailure)
}

// Close makes all that the cache holds durable on its device, and does not drain. It waits for
// the requests that the store has been sent, and closes neither backend.
func (c *Cache) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.mu.Closing() {
		return fs.ErrClosed
	}
	defer c.mu.Stop()
	c.mu.BeginClose()
	c.end()
	log := c.holdings.Log
	_ = log.Settle() // first, in case the store hangs and the process is killed
	for c.requests > 0 || c.queue.Running() || c.access.Busy() || c.failure.leaving {
		c.mu.Wait()
	}
	switch err := log.Settle(); {
	case c.failure.abandoned && !c.holdings.Drained():
		return errors.Join(fmt.Errorf("the cache was given up, and %w: %s", ErrLost, listRanges(c.lostRanges())), c.syncWithoutDevice())
	case c.failure.abandoned:
		return c.syncWithoutDevice()
	case err != nil:
		return errors.Join(fmt.Errorf("the cache device has failed, and was not yet drained: %w", err), cmp.Or(c.queue.Err(), c.failure.err))
	}
	return c.saveHeader(func(h *format.Header) { h.State, h.Synced = Stopped, log.Durable() })
}
