// Package volume opens a backing store, its journal or cache and the buffer over them as one.
//
// A start gathers the facts, has package continuity judge them, and only then acts. Each
// kind of store has a file of its own, and the rest sees only the interface in store.go.
// The same goes for each kind of side file, and side.go.
package volume

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"coalesced/backend"
	"coalesced/backend/s3"
	"coalesced/coalesce"
	"coalesced/internal/bufferfile"
	"coalesced/internal/cache"
	"coalesced/internal/evidence"
	"coalesced/internal/stamp"
	"coalesced/internal/volume/continuity"
)

// Volume is an open disk.
type Volume struct {
	*coalesce.Disk
	BlockSize int64
	Direct    bool // the backing store is a file or device with direct I/O
	Costs     backend.Costs
	StoreKind string // what the backing store was taken for, in a few words

	// Lineage is the last process's if this one shows every write which that one
	// acknowledged, and no other. Otherwise it is new, and Gap says why.
	Lineage string
	Gap     error

	spec    Spec
	store   *store
	tracked *evidence.Tracker // the view of store through which all changes go
	side    side              // nil without a journal or a cache
	keeper  *stamp.Keeper     // likewise
	cache   *cache.Cache      // nil without one
	buffer  *bufferfile.File
	watch   watch
	calls   calls
	holding sync.Mutex
	forgot  atomic.Bool // the client no longer waits for the next process
}

// Open opens a volume, and recovers its journal or cache. What it refuses, it leaves as it found it.
func Open(ctx context.Context, spec Spec) (*Volume, error) {
	return openIf(ctx, spec, func(*Volume) error { return nil })
}

// openIf asks admit once the start is decided, and before anything changes.
func openIf(ctx context.Context, spec Spec, admit func(*Volume) error) (_ *Volume, err error) {
	if err := spec.Validate(); err != nil {
		return nil, err
	}
	v := &Volume{spec: spec}
	defer func() {
		if err != nil {
			err = errors.Join(err, v.closeFiles())
		}
	}()
	facts, err := v.gather(ctx)
	if err != nil {
		return nil, err
	}
	if verdict := continuity.Decide(facts); verdict.Refusal != continuity.None {
		return nil, v.store.refuse(verdict.Refusal, v.side)
	} else if verdict.SetAside != nil {
		v.narrow(v.buffer)
		v.buffer.GiveUp(verdict.SetAside)
	}
	if err := admit(v); err != nil {
		return nil, err
	}
	below, opts, err := v.begin(ctx, facts)
	if err != nil {
		return nil, err
	}
	if v.Disk, err = coalesce.Open(ctx, below, opts); err != nil && v.side != nil {
		return nil, v.side.explain(err)
	} else if err != nil {
		return nil, err
	}
	v.BlockSize, v.Direct, v.Costs, v.StoreKind = opts.BlockSize, v.store.direct, opts.Costs, v.store.name
	v.Lineage, v.Gap = v.lineage(facts.Store)
	v.watch.files[0] = watchFile(v.store.local(), spec.Backing, v.tracked.Contradicted)
	if v.side != nil {
		v.watch.files[1] = watchFile(v.side.file().File, v.side.file().path, v.keeper.Contradicted)
	}
	return v, nil
}

func (v *Volume) narrow(buffer *bufferfile.File) {
	if v.side != nil {
		v.side.narrow(buffer)
	}
}

// begin acts on a verdict that admits the start. It returns what the buffer writes to, and its options.
func (v *Volume) begin(ctx context.Context, facts continuity.Facts) (below backend.Backend, opts coalesce.Options, err error) {
	s := v.store
	if v.spec.ReadOnly {
		if !v.buffer.Leftover().Empty() {
			v.spec.logger().Warn("a crash left unflushed writes that a read-only disk does not show; to save them, serve it once with writing allowed")
		}
		err = v.buffer.Close()
	} else { // growing the store moves its meter, and starting it may change its token
		v.buffer.SetBounds(s.meter.Allow(evidence.Bounds{Low: facts.Store.Reading, High: facts.Store.Reading}, 0))
		err = v.buffer.SetRuns(*cmp.Or(s.lastRun, new(int64)), s.run)
	}
	if err == nil {
		err = s.start(ctx)
	}
	if err != nil {
		s.meter.Settle(v.buffer)
		return nil, opts, err
	}
	v.tracked = &evidence.Tracker{Store: s.kind, Meter: s.meter, Sampling: s.sampling, Keeper: v.buffer}
	v.tracked.Begin(s.confirmed)
	if opts = s.options(); v.spec.ReadOnly {
		return v.storeView(), opts, nil
	}
	if err := v.beginStates(ctx, facts); err != nil {
		return nil, opts, err
	}
	start := bufferfile.Start{File: v.buffer}
	if v.side != nil {
		below, err = v.side.begin(ctx, v, facts, &opts, &start)
	} else {
		below, err = v.view(), v.markRun(facts)
	}
	opts.BufferFile = bufferfile.Wrap(start)
	return below, opts, err
}

// markRun leaves this run's token, and ends the wait for a side file that is not needed.
func (v *Volume) markRun(facts continuity.Facts) error {
	err := v.mark(func(m *continuity.Marker) { m.InUse = m.InUse && v.side != nil && !facts.Awaits() })
	if !facts.Awaits() {
		return nil // without a token, only the evidence tells the next run from this one
	}
	return err
}

// mark stores the marker with this run's token, after which no other token is the buffer's.
func (v *Volume) mark(change func(*continuity.Marker)) error {
	if err := v.store.mark(change); err != nil {
		return err
	}
	return v.buffer.SetRuns(v.store.run, v.store.run)
}

// Stats describes the backing store, also through a cache. It never waits.
func (v *Volume) Stats() coalesce.Stats {
	if v.cache == nil {
		return v.Disk.Stats()
	}
	return v.cache.Through(v.Disk.Stats())
}

// AbandonSideFile drains, and goes on without the journal or the cache.
func (v *Volume) AbandonSideFile(ctx context.Context) error {
	if v.cache != nil {
		return v.cache.Abandon(ctx)
	}
	err := v.AbandonJournal(ctx, v.store.marks.Release)
	if err == nil && v.keeper != nil {
		v.keeper.End()
	}
	return err
}

// Outage returns why the backing store is out of reach, if it is a remote one. It never waits.
func (v *Volume) Outage() error { return v.store.Outage() }

// TakenOver yields an error once the disk is found to have another writer. It is
// nil for a store that cannot be taken over.
func (v *Volume) TakenOver() <-chan error { return v.store.takenOver }

// ObjectRequests returns nil unless the backing store is an object store.
func (v *Volume) ObjectRequests() *s3.Requests { return v.store.requests() }

// Close drains the buffer, but no cache, and closes the files. It waits for the end of a Hold.
func (v *Volume) Close() error {
	v.holding.Lock()
	defer v.holding.Unlock()
	err := v.Disk.Close()
	_, side := v.Look() // the next start must know what became of the store
	whole, copied := v.side != nil, false
	if v.cache != nil {
		if side.Fate > Moved { // no start would find it
			err = errors.Join(err, v.cache.Abandon(context.Background()))
		}
		err = errors.Join(err, v.cache.Close())
		left := v.cache.Stats()
		whole, copied = left.Drained, !left.Abandoned
	}
	if m := v.store.marks.Marker(); err == nil && whole && m != nil {
		if err := v.store.release(copied); err != nil {
			v.spec.logger().Warn("the backing store is whole, but its marker does not say so; keep the "+v.side.file().noun+" until the next start", "error", err)
		}
	}
	if err == nil {
		err = v.buffer.Retire(v.spec.Client != "" && !v.forgot.Load())
	}
	return errors.Join(err, v.closeFiles())
}

func (v *Volume) closeFiles() (err error) {
	v.watch.close()
	if v.cache != nil && v.Disk == nil {
		_ = v.cache.Close() // the start has failed
	}
	if v.keeper != nil {
		v.keeper.End()
	}
	if v.buffer != nil {
		err = v.buffer.Close()
	}
	if v.store != nil {
		if v.Disk == nil && v.store.unmake != nil {
			v.store.unmake()
		}
		err = errors.Join(err, v.store.Close())
	}
	if v.side != nil {
		err = errors.Join(err, v.side.file().close())
	}
	return err
}
