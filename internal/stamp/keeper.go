package stamp

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"coalesced/backend"
	"coalesced/internal/address"
	"coalesced/internal/evidence"
)

// countInterval is how often flushes alone make the count grow.
const countInterval = 100 * time.Millisecond

// Marker is kept with the store.
type Marker interface {
	// KeepCount need not be durable, nor succeed. Unless the store has just been
	// synced, it should cost the store no work.
	KeepCount(count uint64, storeSynced bool)
	// Distrust durably records that the stamp's witnesses no longer count.
	Distrust() error
}

// Keeper keeps a journal's stamp true. All I/O to the journal has to go through its view.
type Keeper struct {
	journal backend.Backend
	store   *evidence.Tracker
	marker  Marker
	trail   trail

	// saving is held across each write of the stamp and each sync of the journal,
	// and is taken before mu.
	saving    sync.Mutex
	active    bool // the journal has a header, and so may have a stamp
	count     uint64
	modified  int64
	countedAt time.Time // zero while a write of a header is not synced
	swallowed error     // a sync of ours failed, which the journal's writer must hear

	telling sync.Mutex // held across KeepCount, and taken before mu
	tellers sync.WaitGroup

	mu     sync.Mutex         // is taken before the tracker's
	listed []evidence.Witness // all that the journal may hold
	mute   bool               // no more witnesses are listed
	synced uint64             // the highest count that the journal has synced
	queued bool               // a goroutine is about to tell the marker of it
}

// Keep becomes the Stamp of store. It continues found, which must be durable, from a
// count no lower than the marker's.
func Keep(journal backend.Backend, found Stamp, store *evidence.Tracker, marker Marker, marked uint64) *Keeper {
	k := &Keeper{
		journal: journal, store: store, marker: marker,
		active: found.Count > 0, count: max(found.Count, marked), listed: found.Witnesses, countedAt: time.Now(),
		modified: store.Meter.Time(),
	}
	store.Stamp = k
	return k
}

// Begin stamps a journal that now has a header, before any client writes.
func (k *Keeper) Begin() error {
	k.saving.Lock()
	defer k.saving.Unlock()
	k.active = true
	return k.save()
}

// End stops the stamping, and waits until the marker has been told.
func (k *Keeper) End() {
	k.saving.Lock()
	defer k.saving.Unlock()
	k.active = false
	k.tellers.Wait()
}

// Contradicted reads the journal, and reports whether it lacks something that was written.
func (k *Keeper) Contradicted() bool {
	broken := k.trail.broken(k.journal)
	k.saving.Lock()
	defer k.saving.Unlock()
	return k.active && (broken || Read(k.journal).Count < k.synced)
}

// next needs saving. It returns the stamp to write.
func (k *Keeper) next() Stamp {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.count++
	s := Stamp{Count: k.count, Modified: k.modified}
	// While the journal fails, listed must not grow without end.
	if !k.mute && len(k.listed) < 4*evidence.MaxWitnesses {
		s.Witnesses = slices.DeleteFunc(k.store.Witnesses(), func(w evidence.Witness) bool { return w.Weak })
	}
	k.listed = append(k.listed, s.Witnesses...)
	return s
}

// save needs saving. It writes a stamp and syncs the journal.
func (k *Keeper) save() (err error) {
	s := k.next()
	if k.countedAt.IsZero() {
		err = k.syncJournal() // a large sector holds a header too, and only one may be torn
	}
	if err == nil {
		_, err = k.journal.WriteAt(s.encode(), place)
	}
	if err == nil {
		err = k.syncJournal()
	}
	if err != nil {
		return err
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.listed, k.countedAt = s.Witnesses, time.Now()
	if k.synced = s.Count; !k.queued {
		k.queued = true
		k.tellers.Go(func() { k.tell(false) }) // a store that stalls must not hold up the journal
	}
	return nil
}

// syncJournal needs saving.
func (k *Keeper) syncJournal() error {
	err := k.journal.Sync()
	k.swallowed = cmp.Or(k.swallowed, err)
	return err
}

func (k *Keeper) tell(storeSynced bool) {
	k.telling.Lock()
	defer k.telling.Unlock()
	k.mu.Lock()
	count := k.synced
	k.queued = k.queued && storeSynced
	k.mu.Unlock()
	k.marker.KeepCount(count, storeSynced)
}

func (k *Keeper) lists(s address.Span) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return slices.ContainsFunc(k.listed, func(w evidence.Witness) bool { return w.Overlaps(s) })
}

// Withdraw implements evidence.Stamp. If neither the journal nor the marker can be
// written, the change is made all the same: a wrong refusal loses no data.
func (k *Keeper) Withdraw(s address.Span) {
	if !k.lists(s) {
		return
	}
	k.saving.Lock()
	defer k.saving.Unlock()
	if k.active && k.lists(s) && k.save() != nil && k.marker.Distrust() == nil {
		k.mu.Lock()
		defer k.mu.Unlock()
		k.listed, k.mute = nil, true
	}
}

// Synced implements evidence.Stamp. After a failure the old stamp is still true, and the
// journal's writer hears of it.
func (k *Keeper) Synced() {
	modified := k.store.Meter.Time() // it may stall, so no lock is held
	k.saving.Lock()
	k.modified = modified
	stamped := k.active && k.save() == nil
	k.saving.Unlock()
	if stamped {
		k.tell(true)
	}
}

// View returns the view of the journal.
func (k *Keeper) View() backend.Backend { return journalView{k.journal, k} }

type journalView struct {
	backend.Backend
	k *Keeper
}

// WriteAt keeps the stamp in a header that is written over it.
func (v journalView) WriteAt(p []byte, offset int64) (int, error) {
	k := v.k
	if offset >= headersEnd {
		return k.trail.write(v.Backend, p, offset)
	}
	k.saving.Lock()
	defer k.saving.Unlock()
	if k.countedAt = (time.Time{}); k.active && offset == 0 && len(p) >= place+size {
		p = slices.Concat(p[:place], k.next().encode(), p[place+size:])
	}
	return v.Backend.WriteAt(p, offset)
}

func (v journalView) Sync() error {
	k := v.k
	k.saving.Lock()
	defer k.saving.Unlock()
	var err error
	if k.active && time.Since(k.countedAt) >= countInterval {
		err = k.save()
	} else if err = v.Backend.Sync(); err == nil && k.countedAt.IsZero() {
		k.countedAt = time.Now()
	}
	err, k.swallowed = cmp.Or(err, k.swallowed), nil
	return err
}
