// Package cache keeps dirty pages and clean copies of a backing store on a faster device.
// docs/design/cache-device.md describes it.
//
// Its parts share one lock, which is never held across I/O. Each uses only those before it:
//
//	format     the bytes on the device
//	index      what each slot holds
//	recovery   the index, from the device
//	commit     the index's edits, to the device
//	slots      free slots, and their I/O
//	copies     which clean copies to keep
//	holdings   every change to what the cache holds
//	writeback  dirty pages and erasures, to the store
//	access     the clients' requests
//
// This package opens and closes them, makes consistent states, and gives a failed device up.
package cache

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"coalesced/backend"
	"coalesced/internal/address"
	"coalesced/internal/cache/internal/access"
	"coalesced/internal/cache/internal/format"
	"coalesced/internal/cache/internal/holdings"
	"coalesced/internal/cache/internal/writeback"
	"coalesced/internal/monitor"
	"coalesced/internal/store"
)

// Cache is a backend.Backend that can trim, zero, map, prefetch and keep consistent states.
type Cache struct {
	options Options
	layout  address.Layout
	config  writeback.Config
	device  backend.Backend
	keeper  backend.StateKeeper // the store's, or nil
	life    context.Context     // ends as Close begins
	end     context.CancelFunc

	mu       *monitor.Monitor
	header   format.Header
	store    *store.Store
	holdings *holdings.Holdings
	queue    *writeback.Queue
	access   *access.Access

	requests         int // under way
	started, marking bool
	failure          failureState
}

// SyncsCheaply implements store.Cache.
func (c *Cache) SyncsCheaply() {}

// Size returns that of the backing store.
func (c *Cache) Size() (int64, error) { return c.layout.Size, nil }

// request calls do with the lock, and keeps Close waiting.
func (c *Cache) request(do func() error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.mu.Closing() {
		return fs.ErrClosed
	}
	c.requests++
	err := do()
	if c.requests--; c.mu.Closing() {
		c.mu.Broadcast()
	}
	return err
}

// requestAt is request for a range within the disk.
func (c *Cache) requestAt(offset, length int64, do func(address.Span) error) error {
	s, inside := c.layout.Locate(offset, length)
	if !inside {
		return fmt.Errorf("%d bytes at offset %d lie outside the disk of %d bytes: %w", length, offset, c.layout.Size, fs.ErrInvalid)
	}
	return c.request(func() error { return do(s) })
}

// ReadAt fails with ErrLost where the only copy is damaged.
func (c *Cache) ReadAt(p []byte, offset int64) (int, error) {
	length := min(int64(len(p)), max(0, c.layout.Size-offset))
	if err := c.requestAt(min(offset, c.layout.Size), length, func(s address.Span) error { return c.access.Read(p, s) }); err != nil {
		return 0, err
	}
	if length < int64(len(p)) {
		return int(length), io.EOF
	}
	return len(p), nil
}

// WriteAt waits while the cache is full, and fails with the store's error if write-back keeps
// failing to make room.
func (c *Cache) WriteAt(p []byte, offset int64) (int, error) {
	err := c.requestAt(offset, int64(len(p)), func(s address.Span) error {
		return c.change(s, func() error { return c.access.Write(p, s) }, func() error { return c.queue.Write(p, s, writeback.ForBypass) })
	})
	if err != nil {
		return 0, err
	}
	return len(p), nil
}

// WriteDurably spares the Disk above a change of goroutine between a flush's write and its sync.
func (c *Cache) WriteDurably(p []byte, offset int64) error {
	if _, err := c.WriteAt(p, offset); err != nil {
		return err
	}
	return c.Sync()
}

// Trim acts on whole pages, as Options.QuickZeroes says. It does nothing if it would have to
// wait long for the store, but zeroes the pages that are lost in any case.
func (c *Cache) Trim(offset, length int64) error {
	return c.requestAt(offset, length, func(s address.Span) error {
		s = c.layout.InwardTo(address.PageSize, s)
		for _, lost := range c.holdings.LostIn(s) {
			if err := c.zero(lost.OutwardTo(address.PageSize).Clip(s), holdings.Hole); err != nil {
				return err
			}
		}
		kind := holdings.Hint
		if c.config.QuickZeroes {
			kind = holdings.Hole
		}
		return c.change(address.Span{}, func() error { return c.access.Trim(s, kind) }, func() error { return c.queue.Send(s, kind) })
	})
}

// Zero is fast only with Options.QuickZeroes.
func (c *Cache) Zero(offset, length int64, flags backend.ZeroFlags) error {
	return c.requestAt(offset, length, func(s address.Span) error {
		switch {
		case flags&backend.ZeroFast != 0 && !c.config.QuickZeroes:
			return errors.ErrUnsupported
		case flags&backend.ZeroNoHole != 0:
			return c.zero(s, holdings.Allocated)
		}
		return c.zero(s, holdings.Hole)
	})
}

func (c *Cache) zero(s address.Span, kind holdings.Kind) error {
	return c.change(s, func() error { return c.access.Zero(s, kind) }, func() error { return c.queue.Send(s, kind) })
}

// Extents counts dirty pages as data.
func (c *Cache) Extents(offset, length int64) (extents []backend.Extent, err error) {
	err = c.requestAt(offset, length, func(s address.Span) (err error) {
		if s.Empty() {
			return fmt.Errorf("extents of an empty range: %w", fs.ErrInvalid)
		}
		extents, err = c.access.Extents(s)
		return err
	})
	return extents, err
}

// Prefetch passes the hint on to the store.
func (c *Cache) Prefetch(offset, length int64) error {
	return c.requestAt(offset, length, c.store.Prefetch)
}

// Sync syncs the cache device once, and not the store, until the device is given up.
func (c *Cache) Sync() error {
	return c.request(func() error {
		if err := c.holdings.Log.Commit(c.holdings.Changed()); c.holdings.Log.Err() == nil {
			return err
		}
		return c.syncWithoutDevice()
	})
}
