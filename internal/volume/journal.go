package volume

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"coalesced/backend"
	"coalesced/internal/aligned"
	"coalesced/internal/bufferfile"
	"coalesced/internal/journal"
	"coalesced/internal/size"
	"coalesced/internal/stamp"
	"coalesced/internal/volume/continuity"
)

// journalFile is the file or device that holds a journal, or will.
type journalFile struct {
	*backend.File // nil until it exists, and another once it has grown
	path          string
	size          int64
	header        journal.Header
	headerErr     error
	stamp         stamp.Stamp
	contents      *journal.Contents // once it has been scanned
}

// openJournal neither creates nor changes the file.
func openJournal(path string, readOnly bool) (*journalFile, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	j := &journalFile{path: path, headerErr: journal.ErrBlank}
	if absent(path) {
		return j, nil
	}
	if j.File, err = backend.OpenFile(path, backend.FileOptions{ReadOnly: readOnly}); err != nil {
		return nil, fmt.Errorf("journal: %w", err)
	}
	if j.size, err = j.Size(); err != nil {
		return nil, errors.Join(j.explain(err), j.close())
	}
	if j.header, j.headerErr = journal.ReadHeader(j.File); j.headerErr == nil {
		j.stamp = stamp.Read(j.File)
	}
	return j, nil
}

func (j *journalFile) close() error {
	if j == nil || j.File == nil {
		return nil
	}
	return j.Close()
}

func (j *journalFile) blank() bool { return errors.Is(j.headerErr, journal.ErrBlank) }

// describe returns nil for a nil j. Only one that has been scanned can be dirty.
func (j *journalFile) describe(identity string, size int64) *continuity.Side {
	if j == nil {
		return nil
	}
	side := &continuity.Side{Sequence: j.header.Sequence, Count: j.stamp.Count}
	if j.headerErr == nil {
		side.ID, side.Names = j.header.ID.String(), j.header.Names(identity, size)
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
	return j.scan(ctx, journal.ScanOptions{OnProgress: spec.Buffer.OnRecovery})
}

func (j *journalFile) scan(ctx context.Context, opts journal.ScanOptions) (err error) {
	j.contents, err = journal.Scan(ctx, j, j.header, opts)
	return err
}

// narrow is for a buffer that is not taken up. What had left it, the store has synced, so
// the records that its process had yet to revoke must not be replayed.
func (j *journalFile) narrow(buffer *bufferfile.File) {
	if j != nil && j.contents != nil {
		if open, same := buffer.Ring(j.header); open && same {
			j.contents.Narrow(buffer.Leftover().Unsynced)
		}
	}
}

// explain names the journal in err, and adds what to do about it.
func (j *journalFile) explain(err error) error {
	if err == nil || j == nil {
		return err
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

	var fs unix.Statfs_t
	if unix.Statfs(filepath.Dir(j.path), &fs) == nil {
		if free := int64(fs.Bfree) * fs.Bsize; fs.Blocks > 0 && want-j.size > free {
			return 0, j.explain(fmt.Errorf("it needs %s and its file system has %s free; make room, or give a smaller journal size: %w",
				size.Format(want), size.Format(free), unix.ENOSPC))
		}
	}
	if err := j.grow(want); err != nil {
		return 0, j.explain(err)
	}
	// The file is locked from here on, so it is ours to put back.
	if err := j.writeOut(ctx, want, spec.Buffer.OnRecovery); err != nil {
		if created {
			_ = os.Remove(j.path)
		} else if want > j.size {
			_ = os.Truncate(j.path, j.size)
		}
		return 0, j.explain(fmt.Errorf("allocate %s: %w", size.Format(want), err))
	}
	return want, nil
}

// grow creates or lengthens the file. j.size stays its former size.
func (j *journalFile) grow(want int64) (err error) {
	if want <= j.size {
		return nil
	}
	if j.File == nil && !absent(j.path) {
		return fmt.Errorf("it is the backing file, or another program has just made it: %w", unix.EBUSY)
	}
	if err := j.close(); err != nil {
		return err
	}
	j.File, err = backend.OpenFile(j.path, backend.FileOptions{Size: want})
	return err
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
