package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"coalesced/coalesce"
	"coalesced/internal/evidence"
	"coalesced/internal/journal"
	"coalesced/internal/stamp"
	"coalesced/internal/volume/continuity"
)

// Report describes a journal.
type Report struct {
	Path      string `json:"path"`
	Version   int    `json:"version"`
	ID        string `json:"id"`
	Size      int64  `json:"size_bytes"`
	State     State  `json:"state"`
	Store     string `json:"backing_store"`
	StoreSize int64  `json:"backing_store_bytes"`
	Records   int64  `json:"records"`
	// Pending is the data that a replay would write; after damage, a salvage.
	Pending int64   `json:"pending_bytes"`
	Ranges  []Range `json:"pending_ranges"`
	Damage  string  `json:"damage,omitempty"`
}

// Inspect describes the journal at path, and changes nothing.
func Inspect(ctx context.Context, path string) (Report, error) {
	j, err := openExisting(path, true)
	if err != nil {
		return Report{}, err
	}
	defer j.close() //nolint:errcheck // only read
	return j.report(ctx)
}

func openExisting(path string, readOnly bool) (*journalFile, error) {
	j, err := openJournal(path, readOnly)
	return j, cmp.Or(err, j.present())
}

func (j *journalFile) report(ctx context.Context) (Report, error) {
	r := Report{Path: j.path, Version: journal.Version, State: Clean, Size: j.size, Ranges: []Range{}}
	if j.blank() {
		return r, j.explain(journal.CheckRoom(j, j.header, j.size))
	}
	if errors.Is(j.headerErr, journal.ErrDamaged) {
		r.State, r.Damage = Damaged, j.headerErr.Error()
		return r, nil
	}
	if err := j.salvage(ctx); err != nil {
		return Report{}, j.explain(err)
	}
	contents := j.contents
	r.ID, r.Size, r.Store, r.StoreSize = j.header.ID.String(), j.header.Size(), j.header.StoreName, j.header.StoreSize
	r.Records = contents.Records
	for run := range contents.Runs() {
		r.State = Dirty
		r.Pending += run.Length
		if n := len(r.Ranges); n > 0 && r.Ranges[n-1].Offset+r.Ranges[n-1].Length == run.Offset {
			r.Ranges[n-1].Length += run.Length
		} else {
			r.Ranges = append(r.Ranges, Range{run.Offset, run.Length})
		}
	}
	if contents.Damage != nil {
		r.State, r.Damage = Damaged, contents.Damage.Error()
	}
	return r, nil
}

// salvage scans for what a recovery would replay or, after damage, all that can be read.
func (j *journalFile) salvage(ctx context.Context) error {
	if j.headerErr != nil {
		return j.headerErr
	}
	if err := j.scan(ctx, journal.ScanOptions{}); err != nil || j.contents.Damage == nil {
		return err
	}
	return j.scan(ctx, journal.ScanOptions{Salvage: true})
}

// ReplayOptions lift the guards of Replay.
type ReplayOptions struct {
	Salvage, Force bool // as in Guards
	// OnProgress, if set, is told how many bytes have been replayed.
	OnProgress func(done, total int64)
}

// Replay writes spec's journal to its backing store, empties the journal, and
// returns the bytes written.
func Replay(ctx context.Context, spec Spec, opts ReplayOptions) (written int64, err error) {
	j, err := openExisting(spec.Journal, false)
	if err != nil {
		return 0, err
	}
	spec.Size, spec.ReadOnly = 0, false
	s, err := connect(ctx, spec, j)
	if err != nil {
		return 0, errors.Join(err, j.close())
	}
	defer func() { err = errors.Join(err, s.Close(), j.close()) }()

	if err := j.salvage(ctx); err != nil {
		return 0, j.explain(err)
	}
	facts, err := s.facts(ctx, j)
	if err != nil {
		return 0, err
	}
	contents := j.contents
	facts.Given.Damaged = facts.Given.Damaged && !opts.Salvage
	switch {
	case !opts.Force:
		err = s.refuse(continuity.Decide(facts).Refusal, j)
	case facts.Given.Dirty && s.size < contents.StoreSize:
		err = j.explain(fmt.Errorf("it was written for a disk of %d bytes, and this one has only %d", contents.StoreSize, s.size))
	case facts.Given.Damaged:
		err = j.explain(contents.Damage)
	}
	if err == nil {
		err = s.overrule(ctx)
	}
	if err == nil {
		err = j.explain(stamp.DropWitnesses(j))
	}
	if err != nil {
		return 0, err
	}
	// The view keeps no states, since a store that is half replayed is in none.
	disk, err := coalesce.Open(ctx, struct{ evidence.Store }{s.kind}, s.options())
	if err != nil {
		return 0, err
	}
	written = contents.Bytes()
	err = errors.Join(contents.Replay(ctx, disk, opts.OnProgress), disk.Close())
	if m := facts.Store.Marker; err == nil && (m == nil || !m.InUse || facts.Given.Is(m)) {
		err = s.recordWhole(ctx)
	}
	if err != nil {
		return 0, fmt.Errorf("the replay did not finish, and the journal is kept: %w", err)
	}
	if err := journal.Discard(j); err != nil {
		return 0, j.explain(err)
	}
	if facts.Given.Is(facts.Store.Marker) {
		return written, s.marks.Release()
	}
	facts.Given = nil
	if err := s.refuse(continuity.Decide(facts).Refusal, nil); err != nil {
		return written, fmt.Errorf("replayed %d bytes, but %w", written, err)
	}
	return written, nil
}

// Loss is what Discard would give up.
type Loss struct {
	// Journal describes the journal to be emptied, if one can be read.
	Journal *Report
	Fallout
}

// Discard empties spec's journal, and lets its backing store start without one.
// Either may be left out. Nothing changes unless confirm returns nil.
func Discard(ctx context.Context, spec Spec, confirm func(Loss) error) (err error) {
	if spec.Journal == "" || spec.Backing != "" && absent(spec.Journal) {
		return discard(ctx, spec, journalKind, nil, func(f Fallout) error { return confirm(Loss{nil, f}) })
	}
	j, err := openExisting(spec.Journal, false)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, j.close()) }()
	report, err := j.report(ctx)
	if err != nil {
		return err
	}
	return discard(ctx, spec, journalKind, j, func(f Fallout) error { return confirm(Loss{&report, f}) })
}

func (j *journalFile) discard() error { return journal.Discard(j) }
