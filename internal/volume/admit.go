package volume

import (
	"context"
	"errors"
	"fmt"

	"coalesced/internal/journal"
)

var (
	// ErrNeedsJournal reports a store whose flushed data may lie in a journal
	// that was not given.
	ErrNeedsJournal = errors.New("the backing store is not whole without its journal")
	// ErrStaleJournal reports a journal that the store has moved on from.
	ErrStaleJournal = errors.New("the backing store has been used without this journal since, so its data is out of date")
)

// admit decides whether a store may be served with a journal. Either may be nil.
// It writes nothing.
func admit(ctx context.Context, spec Spec, s *store, j *journalFile) error {
	if j != nil {
		if err := j.checkUsable(spec.journalSize()); err != nil {
			return j.explain(err)
		}
		if err := checkBelongs(ctx, s, j, spec.Buffer.OnRecovery); err != nil {
			return j.explain(err)
		}
	}
	if s == nil || s.marker == nil || !s.marker.InUse {
		return nil
	}
	m := s.marker
	named := j
	if !j.is(m.Journal) {
		var err error
		if named, err = openJournal(m.Path, true); err == nil {
			defer named.close() //nolint:errcheck // only read
		}
	}
	if !named.is(m.Journal) {
		return fmt.Errorf("%w, which was %q and cannot be read there now: give that journal, or, if it is lost for good, "+
			"run `coalesced journal discard --backing %s`", ErrNeedsJournal, m.Path, spec.Backing)
	}
	// A journal that has passed to another store was empty when it did.
	if named == j && j.header.Names(s.Identity(), s.size) || !named.header.Names(m.Store, named.header.StoreSize) {
		return nil
	}
	contents, err := named.scan(ctx, journal.ScanOptions{OnProgress: spec.Buffer.OnRecovery})
	if err != nil || contents.Empty() {
		return named.explain(err)
	}
	return fmt.Errorf("%w: %q holds flushed data from a run that did not stop cleanly; "+
		"start with that journal, or run `coalesced journal replay`", ErrNeedsJournal, m.Path)
}

// checkBelongs refuses a journal whose data must not be replayed onto s.
func checkBelongs(ctx context.Context, s *store, j *journalFile, onProgress func(done, total int64)) error {
	if j.blank() {
		return nil
	}
	named := s != nil && j.header.Names(s.Identity(), s.size)
	if named && (s.marker == nil || s.marker.InUse && j.is(s.marker.Journal)) {
		return nil
	}
	contents, err := j.scan(ctx, journal.ScanOptions{OnProgress: onProgress})
	switch {
	case err != nil || contents.Empty():
		return err
	case s == nil:
		return fmt.Errorf("%w: it was written for %q, and the backing file given does not exist",
			journal.ErrOtherStore, contents.StoreName)
	case named:
		return ErrStaleJournal
	}
	return contents.CheckStore(s.Identity(), s.size)
}
