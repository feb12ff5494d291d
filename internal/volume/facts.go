package volume

import (
	"context"
	"errors"
	"fmt"
	"math"

	"coalesced/internal/bufferfile"
	"coalesced/internal/evidence"
	"coalesced/internal/journal"
	"coalesced/internal/volume/continuity"
)

var (
	// ErrNeedsJournal reports a store whose flushed data may lie in a journal
	// that was not given.
	ErrNeedsJournal = errors.New("the backing store is not whole without its journal")
	// ErrStaleJournal reports a journal that the store has moved on from.
	ErrStaleJournal = errors.New("the backing store has been used without this journal since, or this is an older copy of the journal")
	// ErrStoreChanged reports a store that is not in the state which its journal
	// continues.
	ErrStoreChanged = errors.New("the backing store is not as this journal left it")
)

// gather opens and locks the files. It changes none, but may make a backing file.
func (v *Volume) gather(ctx context.Context) (f continuity.Facts, err error) {
	spec := v.spec
	if spec.Journal != "" {
		if v.journal, err = openJournal(spec.Journal, false); err != nil {
			return f, err
		}
		if err := v.journal.admit(ctx, spec); err != nil {
			return f, v.journal.explain(err)
		}
	}
	if v.store, err = connect(ctx, spec, v.journal); err != nil {
		return f, err
	}
	s := v.store
	if f, err = s.facts(ctx, v.journal); err != nil {
		return f, err
	}
	if f.Store.Marker == nil && (f.Given == nil || !f.Given.Names) {
		if err := s.checkContents(); err != nil {
			return f, err
		}
	}
	v.buffer, err = bufferfile.Find(bufferfile.Owner{
		Dirs: spec.BufferDirs, Key: v.StoreID(), Identity: s.identity, Backing: spec.Name,
		Metered: s.meter.Read != nil, Client: spec.Client, Logger: spec.logger(),
	})
	if err == nil && s.meter.Read != nil {
		// A meter shows a write only when it has left the page cache.
		if err = s.Sync(); err == nil {
			f.Store.Reading, err = s.meter.Read()
		}
	}
	if err != nil || !v.buffer.Continues() {
		return f, err
	}
	left := v.buffer.Evidence()
	f.Buffer = &continuity.Buffer{
		StoreSize: v.buffer.Leftover().StoreSize, Runs: left.Runs, Elsewhere: left.Elsewhere, Testimony: s.hear(left.Witnesses),
	}
	if s.meter.Read != nil {
		f.Buffer.Bounds = v.buffer.Bounds()
	}
	if v.journal != nil {
		f.Buffer.RingOpen, f.Buffer.SameRing = v.buffer.Ring(v.journal.header)
	}
	return f, nil
}

// facts describes s with a journal that has been read, or with none.
func (s *store) facts(ctx context.Context, j *journalFile) (f continuity.Facts, err error) {
	f.Store = continuity.Store{Identity: s.identity, Size: s.size, Run: s.lastRun}
	if s.unmake == nil { // otherwise the marker is that of a file which had its name
		f.Store.Marker = s.marks.Marker()
	}
	if f.Given = j.describe(s.identity, s.size); j != nil && f.Given.Names {
		f.Given.Testimony = s.hear(j.stamp.Witnesses)
	}
	if !f.Awaits() {
		return f, nil
	}
	if m := f.Store.Marker; !f.Given.Is(m) {
		if j, err = openJournal(m.Path, true); err != nil || j.headerErr != nil {
			return f, j.close() // it is not there
		}
		defer j.close() //nolint:errcheck // only read
		err = j.explain(j.scan(ctx, journal.ScanOptions{OnProgress: s.spec.Buffer.OnRecovery}))
	}
	f.Awaited = j.describe(f.Store.Marker.Store, math.MaxInt64)
	return f, err
}

func (s *store) hear(witnesses []evidence.Witness) evidence.Testimony {
	heard := evidence.Hear(s, witnesses)
	s.confirmed = append(s.confirmed, heard.For...)
	return heard
}

// refuse explains a refusal. Of its ways out, one that loses nothing comes first.
func (s *store) refuse(why continuity.Refusal, j *journalFile) error {
	m, force, giveUp := s.marks.Marker(), "`coalesced journal replay --force`", "run `coalesced journal discard --backing "+s.spec.Backing+"`"
	switch why {
	case continuity.None:
	case continuity.OtherStore:
		err := j.contents.CheckStore(s.identity, s.size)
		if s.unmake != nil {
			err = fmt.Errorf("%w: it was written for %q, and the backing file given does not exist", journal.ErrOtherStore, j.header.StoreName)
		}
		return j.explain(fmt.Errorf("%w; give each disk its own journal, or, if this is the same disk moved or copied, run %s", err, force))
	case continuity.Stale:
		return j.explain(fmt.Errorf("%w, says %s; if there is a newer journal, or the last run had another state folder or user, start with that. To write this one "+
			"over newer data, run %s. To lose what it holds, run `coalesced journal discard` with --journal and --backing", ErrStaleJournal, s.marks.Place, force))
	case continuity.Changed:
		return j.explain(fmt.Errorf("%w; if you have the store as it was, start with that. To write the journal's data into this one, run %s. "+
			"To keep it as it is and lose that data, run `coalesced journal discard`", ErrStoreChanged, force))
	case continuity.Damaged:
		return j.explain(j.contents.Damage)
	case continuity.Copied:
		return fmt.Errorf("%w: it was copied or moved while %q was in use. If that journal still holds its data, "+
			"run %s; if the copy was made right after a drain, %s", ErrNeedsJournal, m.Path, force, giveUp)
	case continuity.Missing:
		return fmt.Errorf("%w, which was %q and is not there now: give that journal, not an older copy; if it is lost for good, %s",
			ErrNeedsJournal, m.Path, giveUp)
	case continuity.NotGiven:
		return fmt.Errorf("%w: %q holds flushed data from a run that did not stop cleanly; "+
			"start with that journal, or give it to `coalesced journal replay`", ErrNeedsJournal, m.Path)
	}
	return nil
}
