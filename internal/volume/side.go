package volume

import (
	"context"
	"fmt"
	"io/fs"
	"path/filepath"

	"golang.org/x/sys/unix"

	"coalesced/backend"
	"coalesced/coalesce"
	"coalesced/internal/bufferfile"
	"coalesced/internal/size"
	"coalesced/internal/stamp"
	"coalesced/internal/volume/continuity"
)

// side is a journal or a cache: a side file that holds flushed data.
type side interface {
	file() *sideFile
	// admit reads one that a start was given, or accepts a blank.
	admit(context.Context, Spec) error
	// read finds out whether one that describe has given an ID is dirty or damaged.
	read(context.Context, Spec) error
	describe(identity string, size int64) *continuity.Side
	// keepsName reports whether its last run knew the store by identity, and has not let go of that.
	keepsName(identity string, size int64) bool
	// ring gives RingOpen and SameRing of a continuity.Buffer.
	ring(*bufferfile.File) (open, same bool)
	// narrow is for a buffer that is not taken up.
	narrow(*bufferfile.File)

	// discard gives up what it holds.
	discard() error

	// misplaced and damage explain those refusals.
	misplaced(*store) error
	damage() error
	// explain names the file in err, and adds what to do about it.
	explain(error) error

	// begin acts on a verdict that admits the start. It returns what the buffer writes to.
	begin(context.Context, *Volume, continuity.Facts, *coalesce.Options, *bufferfile.Start) (backend.Backend, error)
}

// sideKind has the words for a journal or a cache.
type sideKind struct {
	noun    string
	marked  string // its Kind in a marker
	rescue  string // the command that writes its data to the store
	unsaved string // says why it holds data

	needed, stale, changed error
}

// sideFile is the file or device that holds a journal or a cache, or will.
type sideFile struct {
	*backend.File // nil until it exists, and another once it has grown
	*sideKind
	path  string
	size  int64 // as it was found
	stamp stamp.Stamp
}

// open neither creates nor changes the file.
func (k *sideKind) open(path string, readOnly bool) (f sideFile, err error) {
	f.sideKind = k
	if f.path, err = filepath.Abs(path); err != nil || absent(f.path) {
		return f, err
	}
	if f.File, err = backend.OpenFile(f.path, backend.FileOptions{ReadOnly: readOnly}); err != nil {
		return f, fmt.Errorf("%s: %w", k.noun, err)
	}
	f.size, _ = f.Size() // a File knows its size
	return f, nil
}

// sideAt opens the side file that a marker names.
func sideAt(m *continuity.Marker) (side, error) {
	if kindOf(m) == cacheKind {
		return openCache(m.Path, true)
	}
	return openJournal(m.Path, true)
}

func kindOf(m *continuity.Marker) *sideKind {
	if m != nil && m.Kind == cacheKind.marked {
		return cacheKind
	}
	return journalKind
}

func (f *sideFile) file() *sideFile { return f }

func (f *sideFile) close() error {
	if f.File == nil {
		return nil
	}
	return f.Close()
}

// present fails for a file that does not exist.
func (f *sideFile) present() error {
	if f.File == nil {
		return fmt.Errorf("%s %q: it is missing or empty: %w", f.noun, f.path, fs.ErrNotExist)
	}
	return nil
}

// grow creates or lengthens the file. f.size stays its former size.
func (f *sideFile) grow(want int64) (err error) {
	if want <= f.size {
		return nil
	}
	var room unix.Statfs_t
	if unix.Statfs(filepath.Dir(f.path), &room) == nil {
		if free := int64(room.Bfree) * room.Bsize; room.Blocks > 0 && want-f.size > free {
			return fmt.Errorf("it needs %s and its file system has %s free; make room, or give a smaller %s size: %w",
				size.Format(want), size.Format(free), f.noun, unix.ENOSPC)
		}
	}
	if f.File == nil && !absent(f.path) {
		return fmt.Errorf("it is the backing file, or another program has just made it: %w", unix.EBUSY)
	}
	if err := f.close(); err != nil {
		return err
	}
	f.File, err = backend.OpenFile(f.path, backend.FileOptions{Size: want})
	return err
}

// keep returns the view through which all I/O to the side file has to go.
func (v *Volume) keep(facts continuity.Facts) backend.Backend {
	var marked uint64
	if m := facts.Store.Marker; facts.Given.Is(m) {
		marked = m.Count
	}
	f := v.side.file()
	v.keeper = stamp.Keep(v.calls.timed(f.noun, f), f.stamp, v.tracked, v.store.marks, marked)
	return v.keeper.View()
}

// markSide tells the store which side file it depends on, before any write does.
func (v *Volume) markSide(id string, sequence uint64) error {
	f := v.side.file()
	return v.mark(func(m *continuity.Marker) {
		*m = continuity.Marker{ID: id, Kind: f.marked, Sequence: sequence, Path: f.path, Store: v.store.identity, InUse: true}
	})
}
