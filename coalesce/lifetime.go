package coalesce

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"coalesced/backend"
	"coalesced/coalesce/internal/commit"
	"coalesced/coalesce/internal/intake"
	"coalesced/coalesce/internal/ledger"
	"coalesced/coalesce/internal/pages"
	"coalesced/coalesce/internal/readcache"
	"coalesced/coalesce/internal/writeback"
	"coalesced/internal/address"
	"coalesced/internal/aligned"
	"coalesced/internal/bufferfile"
	"coalesced/internal/journal"
	"coalesced/internal/monitor"
	"coalesced/internal/plan"
	"coalesced/internal/store"
	"coalesced/scheduler/online"
)

const (
	maxDiskSize = 1 << 62
	// clockSteps is how many times per MaxAge or IdleDrain those are checked.
	clockSteps = 8
)

// Open buffers store. With a journal it first recovers what the journal holds;
// ctx can interrupt that safely. Closing the Disk closes neither the store nor
// the journal.
func Open(ctx context.Context, store backend.Backend, opts Options) (*Disk, error) {
	if err := opts.Validate(); err != nil {
		return nil, err
	}
	opts = opts.withDefaults()
	size, err := store.Size()
	if err != nil {
		return nil, fmt.Errorf("size of the backing store: %w", err)
	}
	if size < 0 || size > maxDiskSize {
		return nil, fmt.Errorf("a backing store of %d bytes is out of range: the limit is 4 EiB", size)
	}
	layout := address.NewLayout(size, opts.BlockSize, opts.AlignmentOffset)
	start := bufferfile.Unwrap(opts.BufferFile)
	if opts.Journal != nil {
		if opts.JournalSize, err = opts.ringSize(); err != nil {
			return nil, err
		}
	}
	if opts.Journal != nil && start.Logged == nil {
		if start.Logged, err = opts.recovery(layout).Read(ctx); err != nil {
			return nil, err
		}
	}
	keeper, _ := store.(backend.StateKeeper)
	if keeper != nil && opts.Journal != nil {
		keeper.SyncWorkingOnly(true)
	}
	in, err := takeUpLeftover(ctx, store, layout, start.Logged, opts)
	if err != nil {
		return nil, err
	}
	d, err := assemble(store, layout, opts, in)
	if err != nil {
		return nil, err
	}
	ring, err := d.openRing(ctx, in, opts)
	if err == nil && start.Ready != nil {
		err = start.Ready()
	}
	if err == nil && start.File != nil {
		err = start.File.Begin()
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if err != nil {
		return nil, errors.Join(err, d.stop())
	}
	d.adopt(in, ring, opts)
	if ring != nil {
		d.writer.ResetCounts() // no client wrote what was recovered
		d.queue.CountAsRecovery()
		d.log = commit.Start(ring, start.File, d.mu, d.layout, d.buffer, d.ledger, d.store, d.queue, opts.Logger)
	}
	if err := d.beginStates(ctx, keeper, ring != nil); err != nil {
		return nil, errors.Join(err, d.stop())
	}
	d.startClocks(opts)
	return d, nil
}

// assemble puts the pages in private memory if in has no frames.
func assemble(b backend.Backend, layout address.Layout, opts Options, in opening) (*Disk, error) {
	capacity := opts.pages()
	rule, err := online.New(opts.Scheduler, online.Config{Pages: pages.Share(capacity), BlockPages: int(layout.BlockPages), Seed: opts.Seed})
	if err != nil {
		return nil, err
	}
	d := &Disk{layout: layout, costs: plan.Costs(opts.Costs).In(layout), mu: monitor.New(), inFile: in.frames != nil}
	d.life, d.end = context.WithCancelCause(context.Background())
	d.mu.WakeOn(d.life)
	d.store = store.New(d.mu, b, layout)
	if d.inFile {
		kept := make([]int32, len(in.pages))
		for i, p := range in.pages {
			kept[i] = p.Frame
		}
		d.buffer = pages.NewDescribed(layout, capacity, in.frames, kept, rule)
		d.store.KeepErasuresIn(in.frames)
	} else {
		memory, err := aligned.Map(pages.MemorySize(capacity))
		if err != nil {
			return nil, fmt.Errorf("allocate a buffer of %d bytes (give a smaller one): %w", capacity*address.PageSize, err)
		}
		memory.Populate()
		d.buffer = pages.New(layout, capacity, memory, rule)
	}
	if opts.Journal != nil {
		d.ledger = ledger.New(layout, capacity)
	}
	if d.reader, err = readcache.New(d.mu, layout, d.buffer, d.store, opts.cachedBlocks()); err != nil {
		return nil, errors.Join(err, d.buffer.Release())
	}
	if err := d.reader.ReadAhead(opts.readAhead()); err != nil {
		return nil, errors.Join(fmt.Errorf("allocate memory to read ahead: %w", err), d.buffer.Release(), d.reader.Release())
	}
	d.queue = writeback.Start(writeback.Config{
		Layout: layout, Mode: opts.mode(), Costs: d.costs, Workers: opts.workers(), GroupBlocks: opts.groupBlocks(), Logger: opts.Logger,
	}, d.mu, d.buffer, d.ledger, d.store, d.reader)
	d.writer = intake.New(d.mu, layout, d.costs, d.buffer, d.ledger, d.reader, d.queue)
	return d, nil
}

func (o Options) ringSize() (int64, error) {
	available, err := o.Journal.Size()
	if err != nil {
		return 0, fmt.Errorf("size of the journal: %w", err)
	}
	size := cmp.Or(o.JournalSize, min(available, journal.MaxSize))
	if size > available {
		return 0, fmt.Errorf("the journal has room for %d bytes, not the %d asked for", available, size)
	}
	return size, o.checkJournalSize(size)
}

func (o Options) recovery(layout address.Layout) commit.Recovery {
	return commit.Recovery{Journal: o.Journal, Size: o.JournalSize, StoreID: o.StoreID, StoreSize: layout.Size, Logger: o.Logger, Report: o.OnRecovery}
}

// openRing returns nil without a journal.
func (d *Disk) openRing(ctx context.Context, in opening, opts Options) (ring *journal.Log, err error) {
	r := opts.recovery(d.layout)
	if in.resume {
		return r.Resume(in.journal)
	}
	if in.replay {
		r.Buffer, r.Drain = d, d.Drain
		r.Progress = func() (int64, int64) { s := d.Stats(); return s.WriteBytes - s.DirtyBytes, s.BlockOps.Total() }
		if err := r.Replay(ctx, in.journal); err != nil {
			return nil, err
		}
	}
	if opts.bufferFile().EndRing(); in.journal != nil {
		if ring, err = r.Start(in.journal); err == nil {
			opts.bufferFile().BeginRing(ring.Header())
		}
	}
	return ring, err
}

func (d *Disk) startClocks(opts Options) {
	opened, step := time.Now(), opts.MaxAge/clockSteps
	var now time.Duration
	d.mu.Every(step, func() {
		previous := now
		now = time.Since(opened)
		d.buffer.SetClock(now)
		// What would be too old by the next step goes now.
		if limit := now + step - opts.MaxAge; d.log != nil {
			d.log.SaveOld(limit, previous)
		} else {
			d.queue.SaveOld(limit)
		}
	})
	if d.log != nil && opts.IdleDrain > 0 {
		d.log.DrainWhenIdle(opts.IdleDrain, opts.IdleDrain/clockSteps, d.reader.Reads, func() error { return d.drain(d.life) })
	}
	if d.states.keeper != nil && opts.MaxLag > 0 {
		d.limitLag(opts.MaxLag, opts.Logger)
	}
}

// Close drains the buffer and releases it. If the store does not take it all,
// the error says how much is unsaved, and the journal, if any, keeps that.
// Without a journal it gives up only after ten seconds without progress.
func (d *Disk) Close() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.mu.Closing() {
		return fs.ErrClosed
	}
	d.mu.BeginClose()
	d.awaitStates()
	d.queue.AwaitErasure()
	// Logged first, the data is safe even if the drain is cut short.
	logged := d.log != nil && d.log.Commit(context.Background()) == nil
	err := d.queue.LastDrain(logged)
	if err != nil {
		err = d.describeUnsaved(logged, err)
	} else if d.log != nil {
		if err = d.record(context.Background(), time.Now()); err == nil {
			d.states.unrecorded = time.Time{}
		}
	}
	released := d.stop()
	if err == nil && d.log != nil {
		err = d.log.Close()
	}
	return errors.Join(err, released)
}

func (d *Disk) describeUnsaved(logged bool, cause error) error {
	unsaved := fmt.Sprintf("%d bytes", int64(d.buffer.Dirty())*address.PageSize)
	if n := len(d.store.Erasures()); n > 0 {
		unsaved += fmt.Sprintf(" and %d trims or zeroes", n)
	}
	if logged {
		return fmt.Errorf("%s are not in the backing store; the journal keeps them for the next start: %w", unsaved, cause)
	}
	if d.inFile {
		return fmt.Errorf("%s could not be saved; the buffer file keeps them for a start before the next reboot: %w", unsaved, cause)
	}
	return fmt.Errorf("%s could not be saved: %w", unsaved, cause)
}

func (d *Disk) stop() error {
	d.mu.Stop()
	return errors.Join(d.buffer.Release(), d.reader.Release())
}
