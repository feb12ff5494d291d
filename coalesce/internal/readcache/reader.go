// Package readcache reads the disk: from the buffer, then from what is known of
// the store, and only then from the store.
//
// Known are the blocks that are holes, copies of those that were lately read twice,
// and of what lies in front of a sequential reader. Each is right for every sector that is not buffered. So a page that
// leaves the buffer is copied in, and whoever changes the store says so with
// Written or Erased. What the store has yet to sync is still buffered, so no
// failure makes a copy wrong.
//
// Methods expect the monitor's lock. Those that may do I/O let go of it.
package readcache

import (
	"errors"
	"fmt"
	"io/fs"

	"coalesced/coalesce/internal/pages"
	"coalesced/internal/address"
	"coalesced/internal/aligned"
	"coalesced/internal/monitor"
	"coalesced/internal/store"
)

const (
	// Window is the most that is read under one hold of the lock.
	Window       = 1 << 20
	scratchCount = 4
	// Overhead is the most memory that a Reader takes beside its copies.
	Overhead = scratchCount*Window + maxHoleBits/8
)

// Reader serves reads.
type Reader struct {
	mu      *monitor.Monitor
	layout  address.Layout
	buffer  *pages.Buffer
	store   *store.Store
	holes   holeMap
	copies  blockCopies
	ahead   readAhead
	scratch chan []byte // for reads that are partly buffered; needs no lock

	reads, misses uint64
	err           error // of the last miss
}

// New surveys the store's holes. It takes memory for copies of some blocks.
func New(mu *monitor.Monitor, layout address.Layout, buffer *pages.Buffer, s *store.Store, blocks int) (*Reader, error) {
	r := &Reader{mu: mu, layout: layout, buffer: buffer, store: s, scratch: make(chan []byte, scratchCount)}
	if err := r.copies.allocate(blocks, layout.BlockSize); err != nil {
		return nil, fmt.Errorf("allocate a read cache of %d bytes: %w", int64(blocks)*layout.BlockSize, err)
	}
	r.copies.credit, r.copies.missed, r.copies.unfit = blocks*fetchPrice, make([]int64, 2*blocks), make([]int64, 2*blocks)
	for range scratchCount {
		r.scratch <- nil // allocated at its first use
	}
	r.holes = findHoles(s.Backend(), layout)
	buffer.OnLeave(r.absorb)
	return r, nil
}

// Release gives up the copies' memory.
func (r *Reader) Release() error { return errors.Join(r.copies.release(), r.ahead.release()) }

// Reads counts the clients' reads, and Misses those that went to the store.
func (r *Reader) Reads() uint64  { return r.reads }
func (r *Reader) Misses() uint64 { return r.misses }

// passing is a store's failure that knows when its cause has ended.
type passing interface {
	error
	Over() bool
}

// Err returns the failure of the last read that went to the store, unless that is over.
func (r *Reader) Err() error {
	if failure, ok := errors.AsType[passing](r.err); ok && failure.Over() {
		return nil
	}
	return r.err
}

// TryRead fills p, which is for s, if that needs no I/O.
func (r *Reader) TryRead(p []byte, s address.Span) bool {
	for piece := range s.Pieces(address.PageSize) {
		if r.readPage(piece.Of(p, s.From), piece) != 0 {
			return false
		}
	}
	r.reads++
	r.copies.used(s.From / r.layout.BlockSize)
	r.Follow(s)
	return true
}

// readPage fills what it can of p, which is for s, within one page. It returns
// the sectors that only the store has.
func (r *Reader) readPage(p []byte, s address.Span) (missing uint8) {
	missing = s.Sectors()
	buffered := r.buffer.Find(s.From / address.PageSize)
	if buffered != nil && missing&^buffered.Valid() == 0 {
		copy(p, r.buffer.Data(buffered)[s.From%address.PageSize:])
		return 0
	}
	if index := s.From / r.layout.BlockSize; r.holes.has(index) {
		clear(p)
		missing = 0
	} else if data := r.copies.covering(s); data != nil {
		copy(p, data)
		missing = 0
	} else if data := r.ahead.covering(s); data != nil {
		copy(p, data)
		missing, r.ahead.served = 0, true
	}
	if buffered != nil {
		r.buffer.CopyValid(p, s, buffered)
		missing &^= buffered.Valid()
	}
	return missing
}

// Read fills p, which is for s, of at most a Window. It copies from the buffer
// first: a sector that is not buffered at that moment is durable in the store,
// whereas one that is may be written back and freed while the store is being read.
func (r *Reader) Read(p []byte, s address.Span) (err error) {
	var missing [Window/address.PageSize + 1]uint8
	var hull address.Span
	var runs int
	r.reads++
	r.copies.used(s.From / r.layout.BlockSize)
	for fetched := false; ; {
		if r.mu.Stopped() {
			return fs.ErrClosed
		}
		for piece := range s.Pieces(address.PageSize) {
			missing[piece.From/address.PageSize-s.From/address.PageSize] = r.readPage(piece.Of(p, s.From), piece)
		}
		if hull, runs = s.Hull(missing[:]); runs == 0 {
			return nil
		}
		if r.awaitStretch(hull) {
			continue
		}
		if r.ahead.missed = true; fetched || !r.fetchBlock(hull) {
			break
		}
		fetched = true
	}
	r.misses++
	defer func() { r.err = err }()
	if runs == 1 {
		return r.store.Read(hull.Of(p, s.From), hull)
	}
	var scratch []byte
	r.mu.Unlocked(func() {
		if scratch = <-r.scratch; scratch == nil {
			scratch = aligned.Bytes(int(min(Window, r.layout.Size)))
		}
	})
	defer func() { r.scratch <- scratch }()
	if r.store.Read(scratch[:hull.Len()], hull) != nil {
		// The fault may lie under a buffered page.
		for run := range s.Runs(missing[:]) {
			if err := r.store.Read(run.Of(p, s.From), run); err != nil {
				return err
			}
		}
		return nil
	}
	r.mu.Unlocked(func() {
		for run := range s.Runs(missing[:]) {
			copy(run.Of(p, s.From), run.Of(scratch, hull.From))
		}
	})
	return nil
}

// Knows reports whether a block needs no read.
func (r *Reader) Knows(index int64) bool { return r.holes.has(index) || r.copies.ready(index) != nil }

// Recall fills p, which is for s, from a block that r Knows, leaving out the buffer.
func (r *Reader) Recall(p []byte, s address.Span) {
	index := s.From / r.layout.BlockSize
	if r.holes.has(index) {
		r.mu.Unlocked(func() { clear(p) })
		return
	}
	r.copies.used(index)
	copy(p, s.Of(r.copies.ready(index).data, index*r.layout.BlockSize))
}

// Filled is told that a write-back has read from a block. whole is all of the
// block's data, or nil if some is unknown.
func (r *Reader) Filled(index int64, whole []byte) {
	if r.copies.missedAgain(index) && whole != nil {
		if cached := r.copies.take(index); cached != nil {
			copy(r.layout.BlockSpan(index).Of(cached.data, index*r.layout.BlockSize), whole)
		}
	}
}

// Written is called before a block is written.
func (r *Reader) Written(index int64) { r.holes.remove(index) }

// Erased is called after a trim or zero of s, even one that failed and so may have
// been done in part. zeroes is what is known to read as zeroes now.
func (r *Reader) Erased(s, zeroes address.Span) {
	r.copies.dropIn(s)
	r.ahead.dropIn(s)
	if !zeroes.Empty() {
		r.holes.add(zeroes)
	}
}
