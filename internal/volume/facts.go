package volume

import (
	"context"
	"fmt"
	"math"

	"coalesced/internal/bufferfile"
	"coalesced/internal/evidence"
	"coalesced/internal/volume/continuity"
)

// gather opens and locks the files. It changes none, but may make a backing file.
func (v *Volume) gather(ctx context.Context) (f continuity.Facts, err error) {
	spec := v.spec
	switch {
	case spec.Cache != "":
		v.side, err = openCache(spec.Cache, false)
	case spec.Journal != "":
		v.side, err = openJournal(spec.Journal, false)
	}
	if err == nil && v.side != nil {
		err = v.side.explain(v.side.admit(ctx, spec))
	}
	if err != nil {
		return f, err
	}
	if v.store, err = connect(ctx, spec, v.side); err != nil {
		return f, err
	}
	s := v.store
	if f, err = s.facts(ctx, v.side); err != nil {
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
	if v.side != nil {
		f.Buffer.RingOpen, f.Buffer.SameRing = v.side.ring(v.buffer)
	}
	return f, nil
}

// facts describes s with a side file that has been read, or with none.
func (s *store) facts(ctx context.Context, given side) (f continuity.Facts, err error) {
	f.Store = continuity.Store{Identity: s.identity, Size: s.size, Run: s.lastRun, Behind: s.behind()}
	if s.unmake == nil { // otherwise the marker is that of a file which had its name
		f.Store.Marker = s.marks.Marker()
	}
	if given != nil {
		if f.Given = given.describe(s.identity, s.size); f.Given.Names {
			f.Given.Testimony = s.hear(given.file().stamp.Witnesses)
		}
		f.Forced, f.Given.Damaged = s.spec.lifted.Force, f.Given.Damaged && !s.spec.lifted.Salvage
	}
	if !f.Awaits() {
		return f, nil
	}
	m, awaited := f.Store.Marker, given
	if !f.Given.Is(m) {
		if awaited, err = sideAt(m); err != nil {
			return f, nil // it is not there
		}
		defer awaited.file().close() //nolint:errcheck // only read
		if awaited.describe(m.Store, math.MaxInt64).Is(m) {
			err = awaited.explain(awaited.read(ctx, s.spec))
		}
	}
	f.Awaited = awaited.describe(m.Store, math.MaxInt64)
	return f, err
}

func (s *store) hear(witnesses []evidence.Witness) evidence.Testimony {
	heard := evidence.Hear(s, witnesses)
	s.confirmed = append(s.confirmed, heard.For...)
	return heard
}

// refuse explains a refusal. Of its ways out, one that loses nothing comes first.
func (s *store) refuse(why continuity.Refusal, given side) error {
	m := s.marks.Marker()
	k := kindOf(m)
	if given != nil && why <= continuity.Damaged {
		k = given.file().sideKind
	}
	force, discard := "`"+k.rescue+" --force`", "`coalesced "+k.noun+" discard"
	giveUp := "run " + discard + " --backing " + s.spec.Backing + "`"
	switch why {
	case continuity.None:
	case continuity.OtherStore:
		return given.explain(fmt.Errorf("%w; give each disk its own %s, or, if this is the same disk moved or copied, run %s", given.misplaced(s), k.noun, force))
	case continuity.Stale:
		return given.explain(fmt.Errorf("%w, says %s; if there is a newer %s, or the last run had another state folder or user, start with that. To write this one "+
			"over newer data, run %s. To lose what it holds, as is right after a snapshot was restored, run %s` with --config, or with --%[3]s and --backing",
			k.stale, s.marks.Place, k.noun, force, discard))
	case continuity.Changed:
		return given.explain(fmt.Errorf("%w; if you have the store as it was, start with that. To write the %s's data into this one, run %s. "+
			"To keep it as it is and lose that data, run %s`", k.changed, k.noun, force, discard))
	case continuity.Damaged:
		return given.explain(given.damage())
	case continuity.Copied:
		return fmt.Errorf("%w: it was copied or moved while %q was in use. If that %s still holds its data, "+
			"run %s; if the copy was made right after a drain, %s", k.needed, m.Path, k.noun, force, giveUp)
	case continuity.Missing:
		return fmt.Errorf("%w, which was %q and is not there now: give that %s, not an older copy; if it is lost for good, %s",
			k.needed, m.Path, k.noun, giveUp)
	case continuity.Discarded:
		return fmt.Errorf("%w, which was emptied without it; to go back to its last consistent state, %s", k.needed, giveUp)
	case continuity.NotGiven:
		return fmt.Errorf("%w: %q holds %s; start with that %s, or give it to `%s`", k.needed, m.Path, k.unsaved, k.noun, k.rescue)
	}
	return nil
}
