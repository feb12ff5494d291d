package backend

import (
	"context"
	"io"
	"time"

	"coalesced/backend/internal/nbdclient"
)

// Backend is a fixed-size store of bytes. Every method may be called from
// several goroutines at once.
type Backend interface {
	io.ReaderAt
	io.WriterAt

	// Size returns the store's length in bytes, which never changes.
	Size() (int64, error)

	// Sync makes every change that returned before the call durable. After an
	// error, any change not covered by an earlier successful Sync may be gone,
	// and a later Sync vouches for it only if it was made again.
	Sync() error
}

// ErrWritesLost is what Sync returns when the store is healthy but may have
// forgotten unsynced changes, as after a reconnect. The caller makes them again
// and repeats the Sync.
var ErrWritesLost = nbdclient.ErrWritesLost

// DurableWriter is a store that can write and sync a range in one step.
type DurableWriter interface {
	// WriteDurably is WriteAt, but returns nil only once p is durable. It says
	// nothing of other changes. It returns errors.ErrUnsupported if the store turns
	// out to be unable to, and the caller then uses WriteAt and Sync.
	WriteDurably(p []byte, offset int64) error
}

// StateKeeper is a store that keeps its last consistent state beside the working one, so
// that it has one to go back to if a journal or a cache above it is lost. A consistent state
// is the disk as a power cut at one moment could have left it.
type StateKeeper interface {
	// SyncWorkingOnly says whether flushed data may lie above the store from now on. If so,
	// a Sync leaves the consistent state alone. At first, each Sync records one.
	SyncWorkingOnly(on bool)
	// RecordConsistent makes the store, as it is now, the durable consistent state of a
	// moment. The caller sees to it that the store has all that was flushed before then, and
	// gets nothing meanwhile that was written after something flushed which it lacks.
	RecordConsistent(ctx context.Context, moment time.Time) error
	// LastConsistent returns that state's moment, or zero if there is none, and whether the
	// working state as last synced is the same. It never waits.
	LastConsistent() (moment time.Time, current bool)
}

// Trimmer is a store that can release space.
type Trimmer interface {
	// Trim releases the range, whose contents are then unspecified. Bytes
	// outside it never change. It returns errors.ErrUnsupported, having changed
	// nothing, if the store turns out to be unable to trim.
	Trim(offset, length int64) error
}

// ZeroFlags qualify a call to Zero.
type ZeroFlags uint8

const (
	// ZeroNoHole keeps the range allocated.
	ZeroNoHole ZeroFlags = 1 << iota
	// ZeroFast asks for errors.ErrUnsupported, with nothing changed, unless
	// zeroing is quicker than writing.
	ZeroFast
)

// Zeroer is a store that can zero a range without being sent the zeroes.
type Zeroer interface {
	// Zero makes the range, which need not be aligned, read as zeroes.
	Zero(offset, length int64, flags ZeroFlags) error
}

// Extent describes a run of bytes. The zero values of Hole and Zero are always
// a safe answer.
type Extent struct {
	Length int64
	Hole   bool // no space is allocated
	Zero   bool // reads as zeroes
}

// Mapper is a store that knows where its data lies.
type Mapper interface {
	// Extents describes consecutive runs from offset on. It returns at least
	// one, never goes past offset+length, and may stop short of it.
	Extents(offset, length int64) ([]Extent, error)
}

// Prefetcher is a store that can prepare for reads.
type Prefetcher interface {
	// Prefetch hints that the range will be read soon.
	Prefetch(offset, length int64) error
}

// Geometry is what a store reports about its layout, in bytes.
type Geometry struct {
	// SectorSize is the smallest write that needs no read.
	SectorSize int64
	// OptimalIOSize is the preferred size of a write, or 0 if there is none.
	OptimalIOSize int64
	// AlignmentOffset is the first offset that lies on a natural boundary of
	// the device, such as the start of a RAID stripe.
	AlignmentOffset int64
	// IgnoredIOSize is what a device reported as its optimal I/O size, if that
	// cannot be a stripe or an erase block. OptimalIOSize is then 0.
	IgnoredIOSize int64
}

// Costs say what a request costs a store. The zero value suits a store of which
// nothing is known.
type Costs struct {
	// Request is the number of bytes that take as long as one request, so that a
	// request of n bytes costs 1 + n/Request. 0 stands for 128 KiB.
	Request int64

	// The rest describe a parity RAID, and are otherwise 0. Request then applies
	// to each member disk.
	Chunk        int64 // consecutive bytes on one member, a multiple of 4 KiB
	DataDisks    int64
	ParityDisks  int64
	StripeOffset int64 // where one stripe starts
}
