package s3

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"coalesced/backend/s3/internal/blockmap"
	"coalesced/backend/s3/internal/descriptor"
	"coalesced/internal/defaults"
)

const defaultTimeout = time.Minute

// Options configure a Store. The zero value of each field is its default.
type Options struct {
	// Size creates a disk, adopts one of nbdkit's S3 plugin, or grows one. By
	// default the disk must exist.
	Size int64

	// BlockSize is that of a new disk's objects, 256 KiB by default. For an
	// existing disk it must be 0, or what the disk has.
	BlockSize int64

	// ReadOnly claims and changes nothing.
	ReadOnly bool

	// Snapshot names one to read in place of the disk, whoever writes that. It needs
	// ReadOnly.
	Snapshot string

	// Machine names the writer. A claim that was left under the same name is taken
	// over without asking, so give it to one live process at a time. By default
	// no claim is.
	Machine string

	// TakeOver is the name of another writer's claim, to be taken over. The error
	// of an Open without it gives that name.
	TakeOver string

	// AllowUnsafe accepts a server that ignores conditions or checksums. A late
	// request or a second writer can then damage the disk.
	AllowUnsafe bool

	// HostStyle names the bucket in the endpoint's host, as BUCKET.HOST. By default
	// it is in the path, except for Amazon itself.
	HostStyle bool

	// Timeout is how long one request may take, and how long into an outage
	// requests are repeated: a minute by default.
	Timeout time.Duration

	// OnLoss, if set, is called once on finding that the disk has been taken over.
	// It must not block. Every call fails from then on.
	OnLoss func(error)

	// OnProgress, if set, is told how many blocks of a start have been dealt with.
	OnProgress func(done, total int64)

	// Logger is told of outages and takeovers. By default they are discarded.
	Logger *slog.Logger
}

// Validate reports what Open would refuse about uri and the options, without any I/O.
func (o Options) Validate(uri string) error {
	if _, err := locate(uri); err != nil {
		return err
	}
	switch {
	case o.Timeout < 0:
		return fmt.Errorf("a timeout of %v is not possible", o.Timeout)
	case o.ReadOnly && o.TakeOver != "":
		return errors.New("a read-only disk takes over nothing: leave one of the two out")
	case o.Snapshot != "" && !o.ReadOnly:
		return errors.New("a snapshot can only be read")
	case o.Snapshot != "" && descriptor.CheckSnapshotName(o.Snapshot) != nil:
		return descriptor.CheckSnapshotName(o.Snapshot)
	}
	// The disk's own block size is not known yet.
	return descriptor.CheckShape(cmp.Or(o.Size, defaults.BlockSize), cmp.Or(o.BlockSize, defaults.MaxBlockSize))
}

// Memory returns an upper estimate of the bytes that a Store uses, whatever the size of its
// disk. Give an existing disk's BlockSize too.
func (o Options) Memory() int64 {
	const bookkeeping = 16 << 20 // the descriptor, the compressor and what awaits its deletion
	block := cmp.Or(o.BlockSize, defaults.BlockSize)
	// A read or a write holds its block twice: as it is, and as it is stored.
	return blockmap.CacheBytes + max(recentBytes, block) + 2*2*callsAtOnce(block)*block + bookkeeping
}

func (o Options) withDefaults() Options {
	o.Timeout = cmp.Or(o.Timeout, defaultTimeout)
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	if o.OnLoss == nil {
		o.OnLoss = func(error) {}
	}
	if o.OnProgress == nil {
		o.OnProgress = func(int64, int64) {}
	}
	return o
}
