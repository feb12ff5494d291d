package volume

import (
	"context"
	"errors"
	"fmt"
	"os"

	"coalesced/backend"
	"coalesced/coalesce"
	"coalesced/internal/aligned"
	"coalesced/internal/bufferfile"
	"coalesced/internal/journal"
	"coalesced/internal/size"
	"coalesced/internal/stamp"
	"coalesced/internal/volume/continuity"
)

// Why a start is refused.
var (
	ErrNeedsJournal = errors.New("the backing store is not whole without its journal")
	ErrStaleJournal = errors.New("the backing store has been used without this journal since, or this is an older copy of the journal")
	ErrStoreChanged = errors.New("the backing store is not as this journal left it")
)

var journalKind = &sideKind{
	noun: "journal", rescue: "coalesced journal replay", unsaved: "flushed data from a run that did not stop cleanly",
	needed: ErrNeedsJournal, stale: ErrStaleJournal, changed: ErrStoreChanged,
}

type journalFile struct {
	sideFile
	header    journal.Header
	headerErr error
	contents  *journal.Contents // once it has been scanned
}

func openJournal(path string, readOnly bool) (j *journalFile, err error) {
	j = &journalFile{headerErr: journal.ErrBlank}
	if j.sideFile, err = journalKind.open(path, readOnly); err != nil || j.File == nil {
		return j, err
	}
	if j.header, j.headerErr = journal.ReadHeader(j.File); j.headerErr == nil {
		j.stamp = stamp.Read(j.File)
	}
	return j, nil
}

func (j *journalFile) blank() bool { return errors.Is(j.headerErr, journal.ErrBlank) }

func (j *journalFile) describe(identity string, size int64) *continuity.Side {
	side := &continuity.Side{Sequence: j.header.Sequence, Count: j.stamp.Count}
	if j.headerErr == nil {
		side.ID, side.Names = j.header.ID.String(), j.header.Names(identity, size)
		side.Closed = j.header.Closed()
	}
	if j.contents != nil {
		side.Dirty, side.Damaged = !j.contents.Empty(), j.contents.Damage != nil
	}
	return side
}

// admit scans a journal, or accepts a blank, with zeroes wherever it would grow.
func (j *journalFile) admit(ctx context.Context, spec Spec) error {
	size := spec.journalSize()
	switch {
	case j.File == nil:
		return nil
	case j.blank() && !isDevice(j.path):
		size = j.size // a file is given whole; a device may have room to spare
	case j.headerErr != nil && !j.blank():
		return j.headerErr
	}
	if err := journal.CheckRoom(j, j.header, size); err != nil {
		return err
	}
	return j.read(ctx, spec)
}

func (j *journalFile) read(ctx context.Context, spec Spec) error {
	return j.scan(ctx, journal.ScanOptions{OnProgress: spec.progress(Reading)})
}

func (j *journalFile) keepsName(identity string, size int64) bool {
	return j.header.Names(identity, size) && !j.header.Closed()
}

func (j *journalFile) ring(buffer *bufferfile.File) (open, same bool) { return buffer.Ring(j.header) }
func (j *journalFile) damage() error                                  { return j.contents.Damage }

func (j *journalFile) misplaced(s *store) error {
	if s.unmake != nil {
		return fmt.Errorf("%w: it was written for %q, and the backing file given does not exist", journal.ErrOtherStore, j.header.StoreName)
	}
	return j.contents.CheckStore(s.identity, s.size)
}

func (j *journalFile) scan(ctx context.Context, opts journal.ScanOptions) (err error) {
	j.contents, err = journal.Scan(ctx, j, j.header, opts)
	return err
}

// narrow drops the records that the buffer's process had yet to revoke. What had left the
// buffer, the store has synced, so they must not be replayed.
func (j *journalFile) narrow(buffer *bufferfile.File) {
	if open, same := j.ring(buffer); open && same && j.contents != nil {
		j.contents.Narrow(buffer.Leftover().Unsynced)
	}
}

func (j *journalFile) explain(err error) error {
	if err == nil {
		return nil
	}
	advice := ""
	switch {
	case errors.Is(err, journal.ErrNotJournal):
		advice = "; give a new path, or a device that is all zeroes"
	case errors.Is(err, journal.ErrDamaged):
		advice = "; see `coalesced journal inspect`, then use `coalesced journal replay --salvage` or `coalesced journal discard`"
	}
	return fmt.Errorf("journal %q: %w%s", j.path, err, advice)
}

func (j *journalFile) begin(ctx context.Context, v *Volume, facts continuity.Facts, opts *coalesce.Options, start *bufferfile.Start) (_ backend.Backend, err error) {
	if opts.JournalSize, err = j.allocate(ctx, v.spec); err != nil {
		return nil, err
	}
	opts.Journal, opts.StoreID, start.Logged = v.keep(facts), v.store.identity, j.contents
	start.Ready = func() error { return j.mark(v) }
	if facts.Store.Marker == nil { // a first marker has to name the journal, or it would make that stale
		return v.view(), nil
	}
	return v.view(), v.markRun(facts)
}

func (j *journalFile) mark(v *Volume) error {
	header, err := journal.ReadHeader(j)
	if err == nil {
		err = v.keeper.Begin()
	}
	if err != nil {
		return err
	}
	err = v.markSide(header.ID.String(), header.Sequence)
	last := v.store.marks.Marker()
	if err != nil && !v.store.shared && (last == nil || last.InUse && last.ID == header.ID.String() && last.Path == j.path) {
		v.spec.logger().Warn("no marker can be written, so after a crash a start without the journal, or with an old copy, may not be refused", "error", err)
		return nil
	}
	return err
}

// allocate makes sure that no later write to the journal needs space, and
// returns how much of it to use.
func (j *journalFile) allocate(ctx context.Context, spec Spec) (int64, error) {
	want := spec.journalSize()
	info, err := os.Stat(j.path)
	if err == nil && !info.Mode().IsRegular() {
		if spec.JournalSize == 0 {
			want = min(want, j.size)
		}
		return want, j.explain(j.Sync()) // a killed run may have left the stamp unsynced
	}
	created := err != nil
	if err := j.grow(want); err != nil {
		return 0, j.explain(err)
	}
	// The file is locked from here on, so it is ours to put back.
	if err := j.writeOut(ctx, want, spec.progress(Preparing)); err != nil {
		if created {
			_ = os.Remove(j.path)
		} else if want > j.size {
			_ = os.Truncate(j.path, j.size)
		}
		return 0, j.explain(fmt.Errorf("allocate %s: %w", size.Format(want), err))
	}
	return want, nil
}

// writeOut writes zeroes to what is new or sparse. Merely reserved space would
// cost the file system a commit of its own at each first write.
func (j *journalFile) writeOut(ctx context.Context, want int64, onProgress func(done, total int64)) error {
	zeroes := aligned.Bytes(1 << 20)
	for at := int64(0); at < want && ctx.Err() == nil; {
		length := min(want-at, int64(len(zeroes)))
		if at < j.size {
			extents, err := j.Extents(at, min(want, j.size)-at)
			if err != nil {
				return err
			}
			if !extents[0].Hole || !extents[0].Zero {
				at += extents[0].Length
				continue
			}
			length = min(length, extents[0].Length)
		}
		if _, err := j.WriteAt(zeroes[:length], at); err != nil {
			return err
		}
		if at += length; onProgress != nil {
			onProgress(at, want)
		}
	}
	return errors.Join(ctx.Err(), j.Sync())
}
