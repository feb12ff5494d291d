package volume

import (
	"context"
	"encoding/json"
	"time"

	"coalesced/backend"
	"coalesced/backend/s3"
	"coalesced/internal/consistent"
	"coalesced/internal/evidence"
	"coalesced/internal/volume/continuity"
)

// DefaultMaxLag is the default for an object store. Other stores have none.
const DefaultMaxLag = 10 * time.Minute

// history is what a kind keeps of its earlier states.
type history interface {
	backend.StateKeeper
	Restore(snapshot string, marker []byte) error
	Snapshots() *s3.Snapshots
}

// keepStates leaves the consistent state alone until a start has been decided.
func keepStates(h history) *consistent.Keeper {
	states := consistent.Keep(h)
	states.SyncWorkingOnly(true)
	return states
}

// beginStates follows the decision. A store that lacks nothing flushed is a consistent state.
func (v *Volume) beginStates(ctx context.Context, facts continuity.Facts) error {
	if v.store.states.SyncWorkingOnly(v.side != nil); v.side != nil && facts.Given.Dirty {
		return nil
	}
	return v.store.recordWhole(ctx)
}

// view returns the store for the layers that write to it.
func (v *Volume) view() evidence.Store { return v.store.states.Over(v.storeView()) }

// Standing says what would be left if the machine were lost now. ok is false for a disk
// whose store is not meant to outlive its side files. It never waits.
func (v *Volume) Standing() (_ consistent.Standing, ok bool) {
	ok = !v.spec.ReadOnly && (v.store.history != nil || v.spec.Buffer.MaxLag > 0 && v.store.states.WorkingOnly())
	return v.store.states.Standing(v.Stats().UnrecordedSince), ok
}

// behind reports whether the store has a consistent state to go back to, and needs more than itself to go on.
func (s *store) behind() bool {
	moment, current := s.states.LastConsistent()
	return !moment.IsZero() && !current
}

// goBack makes a started bucket a snapshot or, for an empty name, its last consistent state.
// In the same step it stops waiting for any side file, which would not fit it any more.
func (s *store) goBack(name string) error {
	m := s.marks.Marker()
	if m == nil {
		return s.history.Restore(name, nil)
	}
	released := *m
	released.InUse = false
	note, _ := json.Marshal(released) // fails only for other types
	if err := s.history.Restore(name, note); err != nil {
		return err
	}
	return s.marks.Release()
}

// recordWhole is for a store that has all that was flushed, and is not being written.
func (s *store) recordWhole(ctx context.Context) error {
	return s.states.RecordConsistent(ctx, time.Now())
}
