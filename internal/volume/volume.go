// Package volume opens a backing store, its journal and the buffer over them as one.
//
// A start gathers the facts, has package continuity judge them, and only then acts. Each
// kind of store has a file of its own, and the rest sees only the interface in store.go.
package volume

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"

	"coalesced/backend"
	"coalesced/backend/s3"
	"coalesced/coalesce"
	"coalesced/internal/bufferfile"
	"coalesced/internal/evidence"
	"coalesced/internal/journal"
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
	journal *journalFile      // nil without one
	keeper  *stamp.Keeper     // likewise
	buffer  *bufferfile.File
	watch   watch
	forgot  atomic.Bool // the client no longer waits for the next process
}

// Open opens a volume, and recovers its journal. What it refuses, it leaves as it found it.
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
		return nil, v.store.refuse(verdict.Refusal, v.journal)
	} else if verdict.SetAside != nil {
		v.journal.narrow(v.buffer)
		v.buffer.GiveUp(verdict.SetAside)
	}
	if err := admit(v); err != nil {
		return nil, err
	}
	opts, err := v.begin(ctx, facts)
	if err != nil {
		return nil, err
	}
	if v.Disk, err = coalesce.Open(ctx, v.tracked.View(), opts); err != nil {
		return nil, v.journal.explain(err)
	}
	v.BlockSize, v.Direct, v.Costs, v.StoreKind = opts.BlockSize, v.store.direct, opts.Costs, v.store.name
	v.Lineage, v.Gap = v.lineage(facts.Store)
	v.watch.files[0] = watchFile(v.store.local(), spec.Backing, v.tracked.Contradicted)
	if v.journal != nil {
		v.watch.files[1] = watchFile(v.journal.File, v.journal.path, v.keeper.Contradicted)
	}
	return v, nil
}

// begin acts on a verdict that admits the start, and returns the buffer's options.
func (v *Volume) begin(ctx context.Context, facts continuity.Facts) (opts coalesce.Options, err error) {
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
		return opts, err
	}
	v.tracked = &evidence.Tracker{Store: s.kind, Meter: s.meter, Sampling: s.sampling, Keeper: v.buffer}
	v.tracked.Begin(s.confirmed)
	if opts = s.options(); v.spec.ReadOnly {
		return opts, nil
	}
	start := bufferfile.Start{File: v.buffer}
	if j := v.journal; j != nil {
		if opts.JournalSize, err = j.allocate(ctx, v.spec); err != nil {
			return opts, err
		}
		var marked uint64
		if m := facts.Store.Marker; facts.Given.Is(m) {
			marked = m.Count
		}
		v.keeper = stamp.Keep(j, j.stamp, v.tracked, s.marks, marked)
		opts.Journal, opts.StoreID, start.Logged, start.Ready = v.keeper.Journal(), s.identity, j.contents, v.markJournal
	}
	opts.BufferFile = bufferfile.Wrap(start)
	// A first marker has to name the journal, or it would make that stale.
	if facts.Store.Marker != nil || v.journal == nil {
		err = v.mark(func(m *continuity.Marker) { m.InUse = m.InUse && v.journal != nil && !facts.Awaits() })
	}
	if !facts.Awaits() {
		err = nil // without a token, only the evidence tells the next run from this one
	}
	return opts, err
}

// mark stores the marker with this run's token, after which no other token is the buffer's.
func (v *Volume) mark(change func(*continuity.Marker)) error {
	if err := v.store.mark(change); err != nil {
		return err
	}
	return v.buffer.SetRuns(v.store.run, v.store.run)
}

// markJournal tells the store which journal it depends on, before any write does.
func (v *Volume) markJournal() error {
	header, err := journal.ReadHeader(v.journal)
	if err == nil {
		err = v.keeper.Begin()
	}
	if err != nil {
		return err
	}
	want := continuity.Marker{ID: header.ID.String(), Sequence: header.Sequence, Path: v.journal.path, Store: v.store.identity, InUse: true}
	err = v.mark(func(m *continuity.Marker) { *m = want })
	last := v.store.marks.Marker()
	if err != nil && !v.store.shared && (last == nil || last.InUse && last.ID == want.ID && last.Path == want.Path) {
		v.spec.logger().Warn("no marker can be written, so after a crash a start without the journal, or with an old copy, may not be refused", "error", err)
		return nil
	}
	return err
}

// AbandonJournal drains, and goes on without the journal.
func (v *Volume) AbandonJournal(ctx context.Context) error {
	err := v.Disk.AbandonJournal(ctx, v.store.marks.Release)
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

// Close drains the buffer and closes the files.
func (v *Volume) Close() error {
	err := v.Disk.Close()
	v.Look() // the next start must know what became of the store
	if m := v.store.marks.Marker(); err == nil && v.journal != nil && m != nil {
		if err := v.store.marks.Release(); err != nil {
			v.spec.logger().Warn("the backing store is whole, but its marker does not say so; keep the journal until the next start", "error", err)
		}
	}
	if err == nil {
		err = v.buffer.Retire(v.spec.Client != "" && !v.forgot.Load())
	}
	return errors.Join(err, v.closeFiles())
}

func (v *Volume) closeFiles() (err error) {
	v.watch.close()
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
	return errors.Join(err, v.journal.close())
}
