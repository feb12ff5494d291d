package evidence

import (
	"errors"
	"slices"
	"sync"

	"coalesced/backend"
	"coalesced/internal/address"
)

const witnessesPerSync = 4 // of the writes between two syncs

// Store is what every kind of store can do.
type Store interface {
	backend.Backend
	backend.Trimmer
	backend.Zeroer
	backend.Mapper
	backend.Prefetcher
}

// Sampling gives the ranges that may stand in as witnesses, although we have not written them.
type Sampling struct {
	Ranges []address.Span
	Weak   bool // what was not written may read differently each time
}

// Keeper keeps the evidence through a crash of the process. It is called with the
// Tracker's lock, and must not wait.
type Keeper interface {
	Bounds() Bounds
	SetBounds(Bounds)
	SetWitnesses([]Witness)
}

// Stamp keeps the witnesses through a power cut. It is called without the lock.
type Stamp interface {
	// Withdraw comes before a change of a range, whose witnesses are no longer listed.
	Withdraw(address.Span)
	// Synced comes after the store has synced a change.
	Synced()
}

// Tracker is a store that keeps the evidence true. All changes have to go through it,
// and no two may overlap at once. Set the exported fields, and call Begin.
type Tracker struct {
	Store
	Meter    Meter
	Sampling Sampling
	Keeper   Keeper
	Stamp    Stamp // may be nil

	mu       sync.Mutex
	synced   []*Witness // the oldest first
	pending  []*Witness // until the next sync
	changed  bool       // since the last sync
	failures uint64     // of syncs
	begun    uint64     // changes
	running  int
}

// Begin goes on with witnesses that the store has just confirmed. Without any, it takes
// samples, which count after the next sync. The store must be at rest.
func (t *Tracker) Begin(confirmed []Witness) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.accept(confirmed)
	if t.Meter.Settle(t.Keeper); len(confirmed) > 0 {
		return
	}
	size, _ := t.Size() // a store that is open knows its size
	for _, s := range t.Sampling.Ranges {
		for _, w := range sample(t.Store, s.Clip(address.Span{To: size})) {
			w.Weak = t.Sampling.Weak
			t.pending = append(t.pending, &w)
		}
	}
}

// Witnesses returns those that hold now.
func (t *Tracker) Witnesses() []Witness {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.list()
}

// Contradicted reads the witnesses, and reports whether another program has changed one.
func (t *Tracker) Contradicted() bool {
	t.mu.Lock()
	heard := slices.Clone(t.synced)
	t.mu.Unlock()
	heard = slices.DeleteFunc(heard, func(w *Witness) bool { return Hear(t.Store, []Witness{*w}).Against == nil })
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.ContainsFunc(heard, func(w *Witness) bool { return slices.Contains(t.synced, w) })
}

// list and accept need mu.
func (t *Tracker) list() (witnesses []Witness) {
	for _, w := range t.synced {
		witnesses = append(witnesses, *w)
	}
	return witnesses
}

// accept pushes out the oldest, but not the store's start: whatever mounts or replaces
// a disk is most likely to change that.
func (t *Tracker) accept(witnesses []Witness) {
	for _, w := range witnesses {
		if !slices.Contains(t.list(), w) {
			t.synced = append(t.synced, &w)
		}
		if len(t.synced) > MaxWitnesses {
			oldest := max(0, slices.IndexFunc(t.synced, func(w *Witness) bool { return !w.inFirstPage() }))
			t.synced = slices.Delete(t.synced, oldest, oldest+1)
		}
	}
	t.Keeper.SetWitnesses(t.list())
}

// change runs do on a range. do gets the witnesses that this has withdrawn, and returns
// those that the next sync will make true.
func (t *Tracker) change(offset, length int64, do func(withdrawn []*Witness, wanted bool) []Witness) {
	s := address.Span{From: offset, To: offset + length}
	t.mu.Lock()
	t.pending = slices.DeleteFunc(t.pending, func(w *Witness) bool { return w.Overlaps(s) })
	withdrawn := slices.DeleteFunc(slices.Clone(t.synced), func(w *Witness) bool { return !w.Overlaps(s) })
	if len(withdrawn) > 0 {
		t.synced = slices.DeleteFunc(t.synced, func(w *Witness) bool { return w.Overlaps(s) })
		t.Keeper.SetWitnesses(t.list())
	}
	if t.begun++; t.Meter.Read != nil {
		t.Keeper.SetBounds(t.Meter.Allow(t.Keeper.Bounds(), length))
	}
	t.running++
	failures, wanted := t.failures, len(t.pending) < witnessesPerSync || offset < address.PageSize
	t.mu.Unlock()

	if t.Stamp != nil {
		t.Stamp.Withdraw(s)
	}
	made := do(withdrawn, wanted)

	t.mu.Lock()
	defer t.mu.Unlock()
	t.changed = true
	if failures == t.failures { // a sync that failed beside the change may have taken it along
		for _, w := range made {
			t.pending = append(t.pending, &w)
		}
	}
	if t.running--; t.running == 0 && !t.Meter.Lags {
		t.Meter.Settle(t.Keeper)
	}
}

// WriteAt implements backend.Backend.
func (t *Tracker) WriteAt(p []byte, offset int64) (n int, err error) {
	t.change(offset, int64(len(p)), func(_ []*Witness, wanted bool) []Witness {
		if n, err = t.Store.WriteAt(p, offset); err != nil || n < len(p) || !wanted {
			return nil
		}
		return witnessesOf(p, offset)
	})
	return n, err
}

// Trim implements backend.Trimmer.
func (t *Tracker) Trim(offset, length int64) error {
	return t.erase(offset, length, func() error { return t.Store.Trim(offset, length) })
}

// Zero implements backend.Zeroer.
func (t *Tracker) Zero(offset, length int64, flags backend.ZeroFlags) error {
	return t.erase(offset, length, func() error { return t.Store.Zero(offset, length, flags) })
}

// erase reads anew the witnesses that it takes. Otherwise mkfs, which clears the whole
// disk, would leave none.
func (t *Tracker) erase(offset, length int64, do func() error) (err error) {
	t.change(offset, length, func(withdrawn []*Witness, _ bool) (made []Witness) {
		if err = do(); t.Sampling.Weak || t.Sampling.Ranges == nil || err != nil && !errors.Is(err, errors.ErrUnsupported) {
			return nil
		}
		for _, old := range withdrawn {
			part := old.Clip(address.Span{From: offset, To: offset + length}) // the rest may be changing
			part.To = min(part.To, part.From+SampleLength)
			made = append(made, sample(t.Store, part)...)
		}
		return made
	})
	return err
}

// Sync implements backend.Backend.
func (t *Tracker) Sync() error {
	t.mu.Lock()
	covered, changed, quiet, begun := slices.Clone(t.pending), t.changed, t.running == 0, t.begun
	t.changed = false
	t.mu.Unlock()
	err := t.Store.Sync()

	t.mu.Lock()
	if err != nil {
		t.pending, t.changed = nil, true
		t.failures++
	} else if quiet && begun == t.begun && t.Meter.Lags {
		t.Meter.Settle(t.Keeper)
	}
	for _, w := range covered {
		if i := slices.Index(t.pending, w); i >= 0 {
			t.pending = slices.Delete(t.pending, i, i+1)
			t.accept([]Witness{*w})
		}
	}
	t.mu.Unlock()
	if err == nil && changed && t.Stamp != nil {
		t.Stamp.Synced()
	}
	return err
}

// View returns t, as a backend.DurableWriter if its store is one.
func (t *Tracker) View() Store {
	if writer, ok := t.Store.(backend.DurableWriter); ok {
		return durableView{t, writer}
	}
	return t
}

type durableView struct {
	*Tracker
	writer backend.DurableWriter
}

func (v durableView) WriteDurably(p []byte, offset int64) (err error) {
	v.change(offset, int64(len(p)), func([]*Witness, bool) []Witness {
		if err = v.writer.WriteDurably(p, offset); err == nil {
			made := witnessesOf(p, offset)
			v.mu.Lock()
			defer v.mu.Unlock()
			v.accept(made)
		}
		return nil
	})
	return err
}
