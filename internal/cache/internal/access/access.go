// Package access serves the clients' reads, writes, trims and zeroes from the cache.
//
//   - One change at a time runs in a page. Reads wait for none.
//   - A change never waits for the store, unless there is no room for it, or it covers
//     only part of a sector.
//   - What the store returns becomes a copy only if no change to those pages came between
//     the lookup that missed them and the copy's entry.
//
// Methods expect the monitor's lock, and may let go of it.
package access

import (
	"io/fs"
	"math/bits"
	"slices"
	"sync"

	"coalesced/internal/address"
	"coalesced/internal/aligned"
	"coalesced/internal/cache/internal/format"
	"coalesced/internal/cache/internal/holdings"
	"coalesced/internal/cache/internal/writeback"
	"coalesced/internal/plan"
	"coalesced/internal/store"
)

const (
	// window is the most that is handled under one hold of the lock.
	window = 1 << 20
	// Memory estimates the buffers of the requests and copies under way.
	Memory = 2*maxCopying + 8*window
)

// Access is the clients' side of a cache.
type Access struct {
	*holdings.Holdings
	queue  *writeback.Queue
	store  *store.Store
	config writeback.Config

	claims   []address.Span // whole pages
	fills    []*fill
	copying  int64 // bytes that are being copied after their read has returned
	settling bool
	counts   Counts
}

// Counts are bytes that clients have read since New.
type Counts struct{ Hit, Missed int64 }

// New needs no lock.
func New(h *holdings.Holdings, q *writeback.Queue, s *store.Store, config writeback.Config) *Access {
	return &Access{Holdings: h, queue: q, store: s, config: config}
}

func (a *Access) Counts() Counts { return a.counts }

// Busy reports whether work goes on that a request has left behind.
func (a *Access) Busy() bool { return len(a.fills) > 0 || a.settling }

// claim keeps other changes out of the pages that s touches.
func (a *Access) claim(s address.Span) (release func()) {
	s = s.OutwardTo(address.PageSize)
	for slices.ContainsFunc(a.claims, s.Overlaps) {
		a.Mu.Wait()
	}
	a.claims = append(a.claims, s)
	return func() {
		i := slices.Index(a.claims, s)
		a.claims = slices.Delete(a.claims, i, i+1)
		a.Mu.Broadcast()
	}
}

// refusal returns why nothing may be put in the cache.
func (a *Access) refusal() error {
	if a.Mu.Closing() {
		return fs.ErrClosed
	}
	return a.Log.Err()
}

// room takes from 1 to n slots. Unless patient, it returns none rather than wait for the store.
func (a *Access) room(n int, patient bool) ([]format.Slot, error) {
	patience := a.queue.Patience()
	for {
		err := a.refusal()
		if err != nil {
			return nil, err
		}
		a.MakeRoom(n)
		switch free := a.Pool.Free(); {
		case free >= int64(n) || free > 0 && !a.Pool.Unsettled():
			defer a.settleAhead()
			return a.Pool.Take(make([]format.Slot, 0, n), n), nil
		case a.Pool.Unsettled():
			err = a.Log.Settle()
		case a.Pool.Retired() > 0:
			a.Mu.Wait() // for the reads that may use them
		case a.Table.Clean > 0:
			a.Mu.Yield()
		case !patient:
			return nil, nil
		default:
			err = a.queue.AwaitRoom(&patience)
		}
		if err != nil {
			return nil, err
		}
	}
}

// settleAhead frees the retired slots before a request has to wait for them.
func (a *Access) settleAhead() {
	half := a.Spare() / 2
	if a.settling || a.config.Inline || a.Pool.Free() >= half || a.Pool.Retired() < half {
		return
	}
	a.settling = true
	a.Mu.Go(func() {
		_ = a.Log.Settle() // a failure has its own consequences
		a.settling = false
		a.Mu.Broadcast()
	})
}

// mergesCopies reports whether a write to part of a clean page takes the rest along.
func (a *Access) mergesCopies() bool { return a.config.Mode != plan.Changed }

// buffers hold a page, two, four and so on, up to two windows.
var buffers [10]sync.Pool

// borrow returns memory with any contents, for whole pages.
func borrow(size int64) (buffer []byte, giveBack func()) {
	class := bits.Len64(uint64(size-1) / address.PageSize)
	held, _ := buffers[class].Get().(*[]byte)
	if held == nil {
		held = new(aligned.Bytes(address.PageSize << class))
	}
	return (*held)[:size], func() { buffers[class].Put(held) }
}
