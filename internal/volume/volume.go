// Package volume opens a backing store, its journal and the buffer over them as
// one, and refuses the combinations that would lose data.
package volume

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"time"

	"coalesced/backend"
	"coalesced/coalesce"
	"coalesced/internal/bufferfile"
	"coalesced/internal/defaults"
	"coalesced/internal/journal"
	"coalesced/internal/stamp"
)

// Spec says which volume to open, and how.
type Spec struct {
	Backing  string // a path, an NBD URI or an s3:// URI
	Size     int64  // creates or grows a backing file, or a disk in a bucket
	ReadOnly bool
	NoDirect bool
	ForceRaw bool // serves a store that looks like a container, such as qcow2
	Upstream backend.UpstreamOptions
	// UpstreamWait is how long an upstream server may take to become reachable.
	UpstreamWait time.Duration

	// An object store takes these, and Upstream.Timeout and UpstreamWait too.
	TakeOver    string
	AllowUnsafe bool

	Journal     string // a path, or empty for none
	JournalSize int64  // 0 for DefaultJournalSize
	StateDir    string // empty for DefaultStateDir

	// BufferDirs are the folders in which the buffer may outlive a crash, the best first.
	BufferDirs []string
	// Client names a client that waits across restarts, such as /dev/nbd0. A lineage
	// passes only between processes that name the same.
	Client string

	// Buffer takes its block size, alignment and request cost from the device, if
	// they are 0, and the rest of its costs always. Its journal fields are set by Open.
	Buffer coalesce.Options
}

// DefaultJournalSize returns the journal's size for a buffer.
func DefaultJournalSize(buffer int64) int64 { return max(4*buffer, journal.MinSize(buffer)) }

func (s Spec) bufferSize() int64 { return cmp.Or(s.Buffer.BufferSize, defaults.BufferSize) }

// journalSize raises a size of four times a tiny buffer to the least that works.
func (s Spec) journalSize() int64 {
	buffer := s.bufferSize()
	if s.JournalSize == 0 || s.JournalSize >= 4*buffer {
		return max(s.JournalSize, DefaultJournalSize(buffer))
	}
	return s.JournalSize
}

func (s Spec) logger() *slog.Logger { return cmp.Or(s.Buffer.Logger, slog.New(slog.DiscardHandler)) }

// Validate reports what is wrong with s. It opens nothing.
func (s Spec) Validate() error {
	switch {
	case s.Backing == "":
		return errors.New("no backing store is given")
	case s.Size < 0 || s.JournalSize < 0:
		return errors.New("a size cannot be negative")
	case s.Size != 0 && backend.IsUpstreamURI(s.Backing):
		return errors.New("an upstream export has its own size: leave the size out")
	case s.Journal == "" && s.JournalSize != 0:
		return errors.New("a journal size is given, but no journal")
	case s.Journal != "" && s.ReadOnly:
		return errors.New("a read-only disk takes no journal: leave one of the two out")
	case s.Journal == s.Backing:
		return errors.New("the journal and the backing store must be different files")
	case IsURI(s.Journal):
		return errors.New("the journal must be a local file or device")
	}
	if backend.IsUpstreamURI(s.Backing) {
		if err := s.Upstream.Validate(s.Backing); err != nil {
			return err
		}
	}
	if err := s.validateObjects(); err != nil {
		return err
	}
	opts := s.Buffer
	if s.Journal != "" {
		opts.JournalSize = s.journalSize()
	}
	return opts.Validate()
}

// Volume is an open disk.
type Volume struct {
	*coalesce.Disk
	BlockSize int64
	Direct    bool // the backing store is a file or device with direct I/O
	Costs     backend.Costs
	StoreKind string // what the backing store was taken for, in a few words

	// Lineage is the last process's if this one shows every write which that one
	// acknowledged, and no other. Otherwise it is new, and Gap says why.
	Lineage, Gap string

	store    *store
	journal  *journalFile  // nil without one
	keeper   *stamp.Keeper // likewise
	heritage heritage
}

// Open opens a volume, and recovers its journal. What it refuses, it leaves as
// it found it.
func Open(ctx context.Context, spec Spec) (_ *Volume, err error) {
	if err := spec.Validate(); err != nil {
		return nil, err
	}
	v := &Volume{}
	_, statErr := os.Lstat(spec.Backing)
	defer func() {
		if err == nil {
			return
		}
		if v.store != nil && v.store.file != "" && errors.Is(statErr, fs.ErrNotExist) {
			_ = os.Remove(spec.Backing) // made just now, and still locked
		}
		err = errors.Join(err, v.closeFiles())
	}()
	if spec.Journal != "" {
		if v.journal, err = openJournal(spec.Journal, false); err != nil {
			return nil, err
		}
	}
	admit := func(s *store) error {
		if err := admit(ctx, spec, s, v.journal); err != nil {
			return err
		}
		return v.heritage.find(spec, s)
	}
	if v.store, err = openStore(ctx, spec, v.journal, admit); err != nil {
		return nil, err
	}

	v.store.warnOfClaimants(spec)
	opts := v.store.tune(spec.Buffer)
	device, file, err := v.heritage.watch(spec, v.store)
	if err != nil {
		return nil, err
	}
	opts.BufferFile = bufferfile.Wrap(file)
	if v.journal != nil {
		if opts.JournalSize, err = v.journal.allocate(ctx, spec); err != nil {
			return nil, err
		}
		if v.keeper, err = newKeeper(v.store, device, v.journal); err != nil {
			return nil, v.journal.explain(err)
		}
		device, opts.Journal, opts.StoreID = v.keeper.Store(), v.keeper.Journal(), v.store.Identity()
	}
	if v.Disk, err = coalesce.Open(ctx, device, opts); err != nil {
		return nil, v.journal.explain(err)
	}
	v.BlockSize, v.Direct = opts.BlockSize, v.store.direct
	v.Costs, v.StoreKind = opts.Costs, v.store.kind
	v.Lineage, v.Gap = v.heritage.lineage(spec)
	if err := v.mark(spec); err != nil {
		return nil, errors.Join(err, v.Disk.Close())
	}
	v.heritage.countRun(v.store)
	return v, nil
}

// mark notes on the store which journal it depends on, before any write does.
func (v *Volume) mark(spec Spec) error {
	if v.journal == nil {
		switch {
		case spec.ReadOnly:
			return nil
		case v.store.marker == nil:
			// Without it, only a header that a client writes could stop the next start.
			_ = v.store.setMarker(marker{Store: v.store.Identity()})
		}
		return v.store.release()
	}
	header, err := journal.ReadHeader(v.journal.file)
	if err == nil {
		err = v.keeper.Begin(v.store.file != "")
	}
	if err != nil {
		return v.journal.explain(err)
	}
	err = v.store.setMarker(marker{
		Journal: header.ID.String(), Sequence: header.Sequence, Path: v.journal.path, Store: v.store.Identity(), InUse: true,
	})
	switch last := v.store.marker; {
	case err == nil:
		v.store.noteCountsFor(header.Sequence)
	case v.store.objects != nil:
		return err
	case last == nil:
		spec.logger().Warn("no marker can be kept, so a start without the journal after a crash will not be refused", "error", err)
	case last.InUse && v.journal.is(last) && last.Path == v.journal.path && last.Store == v.store.Identity():
		spec.logger().Warn("the last run's marker is kept, so a copy of the journal from that run may not be refused", "error", err)
	default:
		return err
	}
	return nil
}

// AbandonJournal drains, and goes on without the journal.
func (v *Volume) AbandonJournal(ctx context.Context) error {
	err := v.Disk.AbandonJournal(ctx, v.store.disown)
	if err == nil && v.keeper != nil {
		v.keeper.End()
	}
	return err
}

// disown is release, but fails unless a marker then keeps the journal from being replayed.
func (s *store) disown() (err error) {
	s.amending.Lock()
	if s.marker == nil {
		err = s.setMarker(marker{Store: s.Identity()})
	}
	s.amending.Unlock()
	return cmp.Or(err, s.release())
}

// Close drains the buffer and closes the files.
func (v *Volume) Close() error {
	err := v.Disk.Close()
	if err == nil && v.journal != nil {
		err = v.store.release()
	}
	if err == nil {
		err = v.heritage.retire()
	}
	return errors.Join(err, v.closeFiles())
}

func (v *Volume) closeFiles() (err error) {
	if v.keeper != nil {
		v.keeper.End()
	}
	err = v.heritage.close()
	if v.store != nil {
		err = errors.Join(err, v.store.Close())
	}
	if v.journal != nil {
		err = errors.Join(err, v.journal.close())
	}
	return err
}
