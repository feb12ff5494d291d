package volume

import (
	"cmp"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"coalesced/backend"
	"coalesced/backend/s3"
	"coalesced/coalesce"
	"coalesced/internal/address"
	"coalesced/internal/cache"
	"coalesced/internal/defaults"
	"coalesced/internal/journal"
	"coalesced/internal/sysfs"
)

// Spec says which volume to open, and how.
type Spec struct {
	Backing  string // a path, an NBD URI or an s3:// URI
	Name     string // Backing, as it reads from any folder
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
	HostStyle   bool
	Snapshot    string // is served in place of the disk, and needs ReadOnly

	Cache       string // a path, or empty for none
	CacheSize   int64  // 0 to leave it as it is, or to use all of a blank
	Journal     string // a path, or empty for none
	JournalSize int64  // 0 for DefaultJournalSize
	StateDir    string // empty for DefaultStateDir

	// BufferDirs are the folders in which the buffer may outlive a crash, the best first.
	BufferDirs []string
	// Client names a client that waits across restarts, such as /dev/nbd0. A lineage
	// passes only between processes that name the same.
	Client string

	// OnProgress, if set, is told how far Open has come, in a unit of the stage's own.
	OnProgress func(stage Stage, done, total int64)

	// Buffer takes its block size, alignment and request cost from the device, if
	// they are 0, and the rest of its costs always. Its journal fields and OnRecovery are set by Open.
	Buffer coalesce.Options

	lifted Guards
}

// DefaultJournalSize returns the journal's size for a buffer.
func DefaultJournalSize(buffer int64) int64 { return max(4*buffer, journal.MinSize(buffer)) }

// journalSize raises a size of four times a tiny buffer to the least that works.
func (s Spec) journalSize() int64 {
	buffer := cmp.Or(s.Buffer.BufferSize, defaults.BufferSize)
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
	case s.Size < 0 || s.JournalSize < 0 || s.CacheSize < 0:
		return errors.New("a size cannot be negative")
	case s.Journal == "" && s.JournalSize != 0:
		return errors.New("a journal size is given, but no journal")
	case s.Snapshot != "" && s.Journal+s.Cache != "":
		return errors.New("a snapshot is served with no journal or cache: give --backing in place of the disk's settings")
	case s.Journal != "" && s.ReadOnly:
		return errors.New("a read-only disk takes no journal: leave one of the two out")
	case s.Journal == s.Backing:
		return errors.New("the journal and the backing store must be different files")
	case IsURI(s.Journal):
		return errors.New("the journal must be a local file or device")
	}
	if err := cmp.Or(s.validateCache(), s.validateExport(), s.validateBucket()); err != nil {
		return err
	}
	opts := s.Buffer
	if s.Journal != "" {
		opts.JournalSize = s.journalSize()
	}
	return opts.Validate()
}

func (s Spec) validateCache() error {
	switch {
	case s.Cache == "" && s.CacheSize != 0:
		return errors.New("a cache size is given, but no cache")
	case s.Cache == "":
		return nil
	case s.Journal != "":
		return errors.New("a cache takes the journal's place: leave the journal out")
	case s.ReadOnly:
		return errors.New("a read-only disk takes no cache: leave one of the two out")
	case s.Cache == s.Backing:
		return errors.New("the cache and the backing store must be different files")
	case IsURI(s.Cache):
		return errors.New("the cache must be a local file or device")
	case s.CacheSize != 0:
		return cache.CheckSize(s.CacheSize)
	}
	return nil
}

// Memory returns an upper estimate of what the buffer and the cache's index take. It opens nothing.
func (s Spec) Memory() int64 {
	if s.Cache == "" {
		return s.Buffer.Memory()
	}
	size := s.CacheSize
	if info, err := os.Stat(s.Cache); err == nil && size == 0 {
		size = cmp.Or(sysfs.At(s.Cache).Number("size")*address.SectorSize, info.Size())
	}
	opts := cache.Options{Disk: s.Buffer}
	return opts.Above().Memory() + opts.Memory(min(max(size, cache.MinSize), cache.MaxSize))
}

// IsURI reports whether backing names an NBD export or an object store, and not a path.
func IsURI(backing string) bool { return backend.IsUpstreamURI(backing) || s3.IsURI(backing) }

func (s Spec) stateDir() string { return cmp.Or(s.StateDir, DefaultStateDir()) }

// DefaultStateDir returns the folder for markers that a store cannot carry.
func DefaultStateDir() string {
	if os.Geteuid() != 0 {
		if dir := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(dir) {
			return filepath.Join(dir, "coalesced")
		}
		if home, err := os.UserHomeDir(); err == nil {
			return filepath.Join(home, ".local", "state", "coalesced")
		}
	}
	return "/var/lib/coalesced"
}
