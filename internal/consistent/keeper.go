// Package consistent keeps track of a store's consistent state, for every kind of store.
//
// That is the disk as a power cut at one moment could have left it. A bucket records it. Any
// other store is in it until its next change, which a hold puts off.
package consistent

import (
	"context"
	"sync"
	"time"

	"coalesced/backend"
)

// Keeper is a backend.StateKeeper for any store. Every change of the store has to go through Over.
type Keeper struct {
	recorder backend.StateKeeper // the store's own, or nil

	mu          sync.Mutex
	moved       sync.Cond
	running     int
	held        bool
	workingOnly bool
	moment      time.Time // of the state that the store is in, or zero
}

// Keep takes nil for a store that records no state.
func Keep(recorder backend.StateKeeper) *Keeper {
	k := &Keeper{recorder: recorder}
	k.moved.L = &k.mu
	return k
}

// enter waits for the end of a hold.
func (k *Keeper) enter() {
	k.mu.Lock()
	defer k.mu.Unlock()
	for k.held {
		k.moved.Wait()
	}
	k.running++
	k.moment = time.Time{}
}

func (k *Keeper) leave() {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.running--; k.held {
		k.moved.Broadcast()
	}
}

// SyncWorkingOnly implements backend.StateKeeper.
func (k *Keeper) SyncWorkingOnly(on bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.workingOnly = on; k.recorder != nil {
		k.recorder.SyncWorkingOnly(on)
	}
}

// WorkingOnly reports whether flushed data may lie above the store.
func (k *Keeper) WorkingOnly() bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.workingOnly
}

// RecordConsistent implements backend.StateKeeper.
func (k *Keeper) RecordConsistent(ctx context.Context, moment time.Time) error {
	if k.recorder != nil {
		if err := k.recorder.RecordConsistent(ctx, moment); err != nil {
			return err
		}
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if ctx.Value(holdKey{}) != nil {
		for k.held = true; k.running > 0; {
			k.moved.Wait()
		}
	}
	k.moment = moment
	return nil
}

// LastConsistent implements backend.StateKeeper.
func (k *Keeper) LastConsistent() (moment time.Time, current bool) {
	if k.recorder != nil {
		return k.recorder.LastConsistent()
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.moment, !k.moment.IsZero()
}

// Standing is what would be left of a disk if only its store were.
type Standing struct {
	// Moment is that of the store's consistent state, or zero if it has none.
	Moment time.Time
	// Lacks is the time of the oldest change that may be flushed and that the state lacks,
	// or zero if there is none.
	Lacks time.Time
}

// Standing takes the coalesce.Stats.UnrecordedSince of the disk above. It never waits.
func (k *Keeper) Standing(unrecorded time.Time) Standing {
	s := Standing{Lacks: unrecorded}
	s.Moment, _ = k.LastConsistent()
	if !k.WorkingOnly() { // each flush is in the store
		s.Lacks = time.Time{}
	}
	return s
}
