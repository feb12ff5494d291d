package s3

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"coalesced/backend/s3/internal/blockmap"
	"coalesced/backend/s3/internal/descriptor"
	"coalesced/backend/s3/internal/object"
)

// maxChanges is how many changes of a map the descriptor carries. It takes 32 bytes for each.
const maxChanges = 1024

// exclusively runs do as the only one who writes pages or the descriptor.
func (s *Store) exclusively(ctx context.Context, do func() error) error {
	if err := s.recording.Acquire(ctx, 1); err != nil {
		return context.Cause(ctx)
	}
	defer s.recording.Release(1)
	return do()
}

// makeRoom keeps the changes in memory few, however seldom Sync is called.
func (s *Store) makeRoom(ctx context.Context) error {
	if len(s.live.get().Changes) <= 2*s.limits.changes {
		return nil
	}
	return s.exclusively(ctx, func() error { return s.fold(ctx) })
}

// fold moves the live map's changes into pages, if they are too many. It runs exclusively.
func (s *Store) fold(ctx context.Context) error {
	before := s.live.get()
	if len(before.Changes) <= s.limits.changes {
		return nil
	}
	// Nothing is captured before the rebase, so the pages can be listed as they are made.
	folded, err := s.pages.Fold(ctx, before, func(name object.Name) { s.live.change(nil, name) })
	if errors.Is(err, object.ErrDamaged) {
		return s.explainDamage(err)
	} else if err == nil {
		s.live.rebase(before, folded)
	}
	return err
}

// update changes the descriptor, and then tells the clean-up. It runs exclusively.
func (s *Store) update(ctx context.Context, edit func(*descriptor.Descriptor) error, settled ...object.Name) error {
	err := s.keeper.Update(ctx, edit)
	if err == nil {
		s.janitor.tell(s.keeper.Stored(), settled)
	}
	return err
}

// record has place put the live map into the descriptor. It runs exclusively.
func (s *Store) record(ctx context.Context, place func(*descriptor.Descriptor, blockmap.Map)) error {
	if err := s.fold(ctx); err != nil {
		return err
	}
	m, version, made := s.live.capture()
	if err := s.update(ctx, func(d *descriptor.Descriptor) error { place(d, m); return nil }, made...); err != nil {
		s.live.change(nil, made...) // the PUT may yet arrive, and name them
		return err
	}
	s.recorded = version
	return nil
}

// changed reports whether the descriptor may lack something. It runs exclusively.
func (s *Store) changed() bool {
	_, version := s.live.versioned()
	return version != s.recorded
}

// Sync records the disk as it is now as a consistent state, with one PUT. After
// SyncWorkingOnly, it records only the working state.
func (s *Store) Sync() error {
	if err := context.Cause(s.life); err != nil || s.checkWritable() != nil {
		return err
	}
	return s.exclusively(s.life, func() error { return s.sync(s.life) })
}

// sync runs exclusively.
func (s *Store) sync(ctx context.Context) error {
	switch {
	case !s.workingOnly.Load():
		return s.recordConsistent(ctx, time.Now())
	case s.changed():
		return s.record(ctx, (*descriptor.Descriptor).SetWorking)
	}
	return nil
}

// recordConsistent runs exclusively. A state that is the same as the last keeps that one's moment.
func (s *Store) recordConsistent(ctx context.Context, moment time.Time) error {
	if !s.changed() && s.keeper.Stored().IsConsistent() {
		return nil
	}
	return s.record(ctx, func(d *descriptor.Descriptor, m blockmap.Map) { d.SetConsistent(m, moment) })
}

// SyncWorkingOnly implements backend.StateKeeper.
func (s *Store) SyncWorkingOnly(on bool) { s.workingOnly.Store(on) }

// RecordConsistent implements backend.StateKeeper.
func (s *Store) RecordConsistent(ctx context.Context, moment time.Time) error {
	if err := s.checkWritable(); err != nil {
		return err
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(s.life, func() { cancel(context.Cause(s.life)) })()
	return s.exclusively(ctx, func() error { return s.recordConsistent(ctx, moment) })
}

// LastConsistent implements backend.StateKeeper.
func (s *Store) LastConsistent() (moment time.Time, current bool) {
	d := s.keeper.Stored()
	if d.Consistent == nil {
		return time.Time{}, false
	}
	return d.Consistent.Moment, d.IsConsistent()
}

// Note returns the JSON value that SetNote last stored with the disk, or nil. A snapshot
// has none.
func (s *Store) Note() []byte {
	if s.opts.Snapshot != "" {
		return nil
	}
	return slices.Clone(s.keeper.Stored().Note)
}

var errNoteNotJSON = errors.New("the note is not JSON")

// SetNote stores a small JSON value with the disk, for every later writer to see.
func (s *Store) SetNote(note []byte) error {
	if err := s.checkWritable(); err != nil {
		return err
	}
	if !json.Valid(note) {
		return errNoteNotJSON
	}
	return s.exclusively(s.life, func() error {
		return s.update(s.life, func(d *descriptor.Descriptor) error { d.Note = slices.Clone(note); return nil })
	})
}

// Restore makes the disk a snapshot again or, for an empty name, its last consistent state.
// The latter keeps a working state that differs as a snapshot before-discard-N, if there is
// room for one. In the same step it stores note, unless that is nil. The disk keeps its size. Restore
// follows Start directly, and after an error the Store can only be closed.
func (s *Store) Restore(name string, note []byte) error {
	if err := s.checkWritable(); err != nil {
		return err
	}
	if note != nil && !json.Valid(note) {
		return errNoteNotJSON
	}
	left := descriptor.Snapshot{Name: fmt.Sprint("before-discard-", s.keeper.Stored().Number), Created: time.Now().UTC()}
	err := s.exclusively(s.life, func() error {
		if s.changed() {
			return errors.New("a disk that is being written cannot be restored")
		}
		err := s.update(s.life, func(d *descriptor.Descriptor) error {
			state, err := stateOf(*d, name)
			if err != nil {
				return err
			}
			if note != nil {
				d.Note = slices.Clone(note)
			}
			if name == "" && d.Ahead != nil && admitName(*d, left.Name) == nil {
				left.State = descriptor.State{Map: *d.Ahead, Size: d.Size}
				d.Snapshots = append(d.Snapshots, left)
			}
			// Whatever it was, it is what the disk goes back to from now on.
			if state.Moment.IsZero() {
				state.Moment = d.Snapshots[d.Snapshot(name)].Created
			}
			d.SetConsistent(state.Map, state.Moment)
			return nil
		})
		s.live.reset(s.keeper.Stored().Working())
		return err
	})
	if err = s.explain(err); err != nil {
		s.end(err) // the PUT may yet arrive
	}
	return err
}
