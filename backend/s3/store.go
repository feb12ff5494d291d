package s3

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"coalesced/backend"
	"coalesced/backend/internal/rangelock"
	"coalesced/backend/s3/internal/blockmap"
	"coalesced/backend/s3/internal/bucket"
	"coalesced/backend/s3/internal/descriptor"
	"coalesced/backend/s3/internal/format1"
	"coalesced/backend/s3/internal/lru"
	"coalesced/backend/s3/internal/object"
	"coalesced/internal/address"
)

const (
	// fanOut is how many requests one call makes at once, if their data fit in fanOutBytes.
	fanOut, fanOutBytes = 32, 16 << 20
	// recentBytes is the memory for blocks of which a part was read.
	recentBytes = 8 << 20
)

// callsAtOnce is how many blocks may be read at once, and how many written.
func callsAtOnce(blockSize int64) int64 { return max(2, fanOutBytes/blockSize) }

// limits are constants, except in a simulation.
type limits struct {
	leafBlocks uint32
	changes    int
}

// Store is a disk in a bucket. It is a backend.Backend, Trimmer, Zeroer, Mapper and
// StateKeeper. A block is always fetched whole, and a write of less reads the rest first.
type Store struct {
	location   location
	opts       Options
	limits     limits
	bucket     bucket.Objects
	keeper     *descriptor.Keeper
	folder     *object.Folder
	pages      *blockmap.Pages
	recent     *lru.Cache[object.Name, []byte]
	janitor    *janitor
	id         string
	found, own string // the names of claims
	blockSize  int64
	created    time.Time // of Options.Snapshot

	// Open, Start and Close set these, and must not run beside other calls that need them.
	size             int64
	unmapped         *format1.Disk // a disk of format 1, until Start
	claimed, started bool

	life       context.Context // ends at Close or a takeover
	end        context.CancelCauseFunc
	onLoss     sync.Once
	closed     atomic.Bool
	background sync.WaitGroup

	// These are taken in this order.
	reads, writes *semaphore.Weighted // bound the memory for blocks
	blocks        rangelock.Lock      // held, by block number, for each change
	recording     *semaphore.Weighted // see exclusively
	live          live

	recorded    uint64 // the live map's version in the descriptor; guarded by recording
	probed      bool   // likewise
	workingOnly atomic.Bool
}

// Size returns the disk's length. Start may grow it; after that it never changes.
func (s *Store) Size() (int64, error) { return s.size, nil }

// Geometry gives the block size as the optimal one.
func (s *Store) Geometry() backend.Geometry {
	return backend.Geometry{SectorSize: address.SectorSize, OptimalIOSize: s.blockSize}
}

// Identity names the disk by its random identifier and its URI, so a copy under
// another name is another disk. So is a snapshot.
func (s *Store) Identity() string {
	identity := "s3:id=" + s.id + ":" + s.location.String()
	if s.opts.Snapshot != "" {
		identity += "?snapshot=" + s.opts.Snapshot + "&created=" + s.created.Format(time.RFC3339Nano)
	}
	return identity
}

// Claims returns the name of the last claim that Open found, if any, and that of the
// one which Start makes. A name is 16 hex digits, and is never used again.
func (s *Store) Claims() (found, own string) { return s.found, s.own }

// Requests counts the requests that a Store has made, repeats included.
type Requests struct {
	Get, Put, Delete, List int64
	Failed                 int64 // of any kind; a missing key or a false condition is no failure
}

// Requests returns the counts since Open.
func (s *Store) Requests() Requests { return Requests(s.bucket.Counts()) }

// ErrUnavailable marks a failure that may pass, such as an outage or throttling.
var ErrUnavailable = bucket.ErrUnavailable

// ErrOtherWriter marks a failure because another process has claimed the disk.
var ErrOtherWriter = descriptor.ErrOtherWriter

// Outage returns why requests keep failing, until one succeeds. It never waits.
func (s *Store) Outage() error { return s.bucket.Outage() }

// ReadAt implements io.ReaderAt.
func (s *Store) ReadAt(p []byte, offset int64) (int, error) {
	length := min(int64(len(p)), max(0, s.size-offset))
	if err := s.checkRange(min(offset, s.size), length); err != nil {
		return 0, err
	}
	if err := s.eachPart(p[:length], offset, s.reads, s.read); err != nil {
		return 0, err
	}
	if length < int64(len(p)) {
		return int(length), io.EOF
	}
	return len(p), nil
}

// WriteAt implements io.WriterAt. After an error each block may hold the old data or
// the new.
func (s *Store) WriteAt(p []byte, offset int64) (int, error) {
	if err := s.checkChange(offset, int64(len(p))); err != nil {
		return 0, err
	}
	if err := s.eachPart(p, offset, s.writes, s.write); err != nil {
		return 0, err
	}
	return len(p), nil
}

// Trim implements backend.Trimmer. The whole blocks in the range then read as zeroes.
func (s *Store) Trim(offset, length int64) error {
	if err := s.checkChange(offset, length); err != nil {
		return err
	}
	return s.erase(s.wholeBlocks(offset, length))
}

// Zero implements backend.Zeroer. It ignores backend.ZeroNoHole, since a bucket
// reserves no space.
func (s *Store) Zero(offset, length int64, flags backend.ZeroFlags) error {
	if err := s.checkChange(offset, length); err != nil || length == 0 {
		return err
	}
	first, last := s.wholeBlocks(offset, length)
	end := offset + length
	headEnd := min(end, first*s.blockSize)
	edges := []address.Span{{From: offset, To: headEnd}, {From: max(headEnd, min(end, last*s.blockSize)), To: end}}
	for _, edge := range edges {
		if block := edge.From / s.blockSize; flags&backend.ZeroFast != 0 && !edge.Empty() {
			if present, _, err := s.scan(block, block+1); err != nil || len(present) > 0 {
				return cmp.Or(err, errors.ErrUnsupported)
			}
		}
	}
	for _, edge := range edges {
		if err := s.eachPart(make([]byte, edge.Len()), edge.From, s.writes, s.write); err != nil {
			return err
		}
	}
	return s.erase(first, last)
}

// Extents implements backend.Mapper. It may read a few pages of the map.
func (s *Store) Extents(offset, length int64) (extents []backend.Extent, err error) {
	const mostExtents, mostLeaves = 4096, 16
	if err := s.checkRange(offset, length); err != nil {
		return nil, err
	}
	if length == 0 {
		return nil, fmt.Errorf("extents of an empty range: %w", fs.ErrInvalid)
	}
	if s.unmapped != nil {
		return []backend.Extent{{Length: length}}, nil
	}
	end := offset + length
	extend := func(block int64, hole bool) {
		if to := min(end, block*s.blockSize); to > offset {
			if n := len(extents); n == 0 || extents[n-1].Hole != hole {
				extents = append(extents, backend.Extent{Hole: hole, Zero: hole})
			}
			extents[len(extents)-1].Length += to - offset
			offset = to
		}
	}
	for leaves := 0; offset < end && leaves < mostLeaves && len(extents) < mostExtents; leaves++ {
		present, upTo, err := s.scan(offset/s.blockSize, (end+s.blockSize-1)/s.blockSize)
		if err != nil && len(extents) == 0 {
			return nil, err
		} else if err != nil {
			break // it concerns only what comes next
		}
		for _, e := range present {
			extend(int64(e.Index), true)
			extend(int64(e.Index)+1, false)
		}
		extend(upTo, true)
	}
	return extents, nil //nolint:nilerr // see the break
}

// wholeBlocks returns those that a range covers, the disk's partial last one too.
func (s *Store) wholeBlocks(offset, length int64) (from, to int64) {
	from, end := (offset+s.blockSize-1)/s.blockSize, offset+length
	if end == s.size {
		end += s.blockSize - 1
	}
	return from, max(from, end/s.blockSize)
}

func (s *Store) checkRange(offset, length int64) error {
	if offset < 0 || length < 0 || offset > s.size-length {
		return fmt.Errorf("%d bytes at offset %d lie outside the disk of %d bytes: %w", length, offset, s.size, fs.ErrInvalid)
	}
	return context.Cause(s.life)
}

func (s *Store) checkChange(offset, length int64) error {
	if err := s.checkRange(offset, length); err != nil {
		return err
	}
	return s.checkWritable()
}

func (s *Store) checkWritable() error {
	if s.opts.ReadOnly || !s.started {
		return fmt.Errorf("the disk is read-only, or has not been started: %w", syscall.EROFS)
	}
	return context.Cause(s.life)
}

// eachPart calls do for each block's part of p, with the offset within that block.
func (s *Store) eachPart(p []byte, offset int64, room *semaphore.Weighted, do func(block int64, part []byte, at int64) error) error {
	if len(p) == 0 {
		return nil
	}
	first, end := offset/s.blockSize, offset+int64(len(p))
	return inParallel(int((end-1)/s.blockSize-first+1), s.blockSize, func(i int) error {
		if room.Acquire(s.life, 1) != nil {
			return context.Cause(s.life)
		}
		defer room.Release(1)
		block := first + int64(i)
		from, to := max(offset, block*s.blockSize), min(end, (block+1)*s.blockSize)
		return do(block, p[from-offset:to-offset], from%s.blockSize)
	})
}

// inParallel makes n calls that each hold the given bytes, and begins none after a failure.
func inParallel(n int, bytes int64, do func(i int) error) error {
	if n == 1 {
		return do(0)
	}
	group, failed := errgroup.WithContext(context.Background())
	group.SetLimit(int(min(fanOut, max(2, fanOutBytes/max(1, bytes)))))
	for i := 0; i < n && failed.Err() == nil; i++ {
		group.Go(func() error { return do(i) })
	}
	return group.Wait()
}
