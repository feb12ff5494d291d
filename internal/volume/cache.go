package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"os"

	"golang.org/x/sys/unix"

	"coalesced/backend"
	"coalesced/coalesce"
	"coalesced/internal/bufferfile"
	"coalesced/internal/cache"
	"coalesced/internal/size"
	"coalesced/internal/stamp"
	"coalesced/internal/volume/continuity"
)

// Why a start is refused.
var (
	ErrNeedsCache   = errors.New("the backing store is not whole without its cache")
	ErrStaleCache   = errors.New("the backing store has been used without this cache since, or this is an older copy of the cache")
	ErrCacheOutrun  = errors.New("the backing store is not as this cache left it")
	errForeignCache = errors.New("the cache belongs to another backing store")
)

var cacheKind = &sideKind{
	noun: "cache", marked: "cache", rescue: "coalesced cache drain", unsaved: "data that the store lacks",
	needed: ErrNeedsCache, stale: ErrStaleCache, changed: ErrCacheOutrun,
}

type cacheFile struct {
	sideFile
	header    cache.Identity
	headerErr error
	contents  *cache.Contents // once it has been read, and until the cache is open
}

func openCache(path string, readOnly bool) (c *cacheFile, err error) {
	c = &cacheFile{headerErr: cache.ErrBlank}
	if c.sideFile, err = cacheKind.open(path, readOnly); err != nil || c.File == nil {
		return c, err
	}
	if c.header, c.headerErr = cache.Identify(c.File); c.headerErr == nil {
		c.stamp = stamp.Read(c.File)
	}
	return c, nil
}

func (c *cacheFile) blank() bool { return errors.Is(c.headerErr, cache.ErrBlank) }

// wanted returns the size that the cache will have.
func (c *cacheFile) wanted(spec Spec) int64 { return cmp.Or(spec.CacheSize, c.header.Size, c.size) }

func (c *cacheFile) admit(ctx context.Context, spec Spec) error {
	want := c.wanted(spec)
	switch {
	case c.headerErr != nil && !c.blank():
		return c.headerErr
	case want == 0:
		return errors.New("it does not exist: check the path, or give a cache size to create it")
	case want > c.size && isDevice(c.path):
		return fmt.Errorf("the device has only %s, and the cache size is %s", size.Format(c.size), size.Format(want))
	case c.blank() && spec.CacheSize == 0 && want > cache.MaxSize:
		return fmt.Errorf("%w, as the cache size", cache.CheckSize(want))
	case c.blank():
		return cache.CheckSize(want)
	}
	if err := c.read(ctx, spec); err != nil || want == c.header.Size || c.contents.Drained() {
		return err
	}
	return fmt.Errorf("it has a size of %s, and holds data that the backing store lacks; to resize it, first run `coalesced cache drain`", size.Format(c.header.Size))
}

func (c *cacheFile) read(ctx context.Context, spec Spec) (err error) {
	c.contents, err = cache.Read(ctx, &reportingReads{Backend: c.File, report: spec.progress(Preparing)})
	return err
}

func (c *cacheFile) describe(identity string, size int64) *continuity.Side {
	side := &continuity.Side{ID: c.header.ID, Sequence: c.header.Sequence, Count: c.stamp.Count, Bound: c.headerErr == nil}
	if c.contents != nil {
		side.Dirty, side.Damaged = !c.contents.Drained(), c.contents.Damage != nil
	}
	if !side.Dirty || c.header.State == cache.Stopped { // no write-back was under way
		side.Modified = c.stamp.Modified
	}
	side.Names = c.keepsName(identity, size) && (size >= c.header.StoreSize || !side.Dirty)
	return side
}

func (c *cacheFile) keepsName(identity string, _ int64) bool {
	return c.headerErr == nil && c.header.Names(identity)
}

// A buffer lies above the cache, and keeps each page until that has synced it.
func (*cacheFile) ring(*bufferfile.File) (open, same bool) { return false, true }
func (*cacheFile) narrow(*bufferfile.File)                 {}

func (c *cacheFile) damage() error { return c.contents.Damage }

func (c *cacheFile) misplaced(s *store) error {
	err := fmt.Errorf("%w: it was made for %q, of %d bytes, and this is %q, of %d", errForeignCache, c.header.StoreName, c.header.StoreSize, s.identity, s.size)
	if c.contents.Drained() {
		return fmt.Errorf("%w. It is drained, so `coalesced cache discard` frees it and loses nothing", err)
	}
	return err
}

func (c *cacheFile) explain(err error) error {
	if err == nil {
		return nil
	}
	advice := ""
	switch {
	case errors.Is(err, cache.ErrNotCache):
		advice = "; give a new path, or a device that is all zeroes"
	case errors.Is(err, cache.ErrDamaged):
		advice = "; see `coalesced cache inspect`, then use `coalesced cache drain --salvage` or `coalesced cache discard`"
	}
	return fmt.Errorf("cache %q: %w%s", c.path, err, advice)
}

// begin marks the store only once the cache has dropped any copies that are in doubt, since
// a later start trusts those of a store that is marked.
func (c *cacheFile) begin(ctx context.Context, v *Volume, facts continuity.Facts, opts *coalesce.Options, _ *bufferfile.Start) (_ backend.Backend, err error) {
	s := v.store
	if want := c.wanted(v.spec); want != c.header.Size {
		if err := c.format(s, want); err != nil {
			return nil, c.explain(err)
		}
	} else if err := c.Sync(); err != nil { // a killed run may have left the stamp unsynced
		return nil, c.explain(err)
	}
	opts.StoreID = s.identity
	device := v.keep(facts)
	v.keeper.End() // the old stamp has to stay until the copies that it speaks against are gone
	v.cache, err = cache.Open(ctx, v.view(), device, cache.Options{
		Disk: *opts, Contents: c.contents, KeepCopies: continuity.Decide(facts).Untouched, QuickZeroes: s.quickZeroes,
		Salvage: v.spec.lifted.Salvage, Rename: facts.Forced, OnAbandon: v.disownCache,
	})
	if c.contents = nil; err == nil {
		err = v.keeper.Begin()
	}
	if err != nil {
		return nil, c.explain(err)
	}
	if err := v.markSide(v.cache.Identity().ID, v.cache.Identity().Sequence); err != nil {
		return nil, err
	}
	v.cache.Start()
	*opts = v.cache.Above()
	return v.cache, nil
}

// format makes an empty cache of a blank, or of one that is drained.
func (c *cacheFile) format(s *store, want int64) (err error) {
	if !c.blank() {
		if err = c.release(s); err == nil {
			err = c.empty()
		}
		if err != nil {
			return err
		}
	}
	if created := c.File == nil; !isDevice(c.path) {
		if err := c.reserve(want); err != nil {
			if created && c.File != nil { // it is locked, so it is ours
				_ = os.Remove(c.path)
			}
			return err
		}
	}
	c.contents, c.stamp = nil, stamp.Stamp{}
	return cache.Format(c.File, want, s.identity)
}

func (c *cacheFile) release(s *store) error {
	if m := s.marks.Marker(); m == nil || m.ID != c.header.ID {
		return nil
	}
	return s.marks.Release()
}

// empty gives a file's space back, and makes a device blank.
func (c *cacheFile) empty() error {
	if isDevice(c.path) {
		return cache.Discard(c.File)
	}
	c.size = 0
	return withDescriptor(c, func(fd int) error { return unix.Ftruncate(fd, 0) })
}

// reserve makes sure that no later write needs space, where the file system can.
func (c *cacheFile) reserve(want int64) error {
	if err := c.grow(want); err != nil {
		return err
	}
	if err := withDescriptor(c, func(fd int) error { return unix.Fallocate(fd, 0, 0, want) }); err != nil && !errors.Is(err, errors.ErrUnsupported) {
		return fmt.Errorf("allocate %s: %w", size.Format(want), err)
	}
	return nil
}

const disownedSequence = math.MaxUint64

// disownCache sees to it that no later start takes the cache up. If data was lost with it,
// the store goes on waiting, for a cache newer than any, until the admin gives that up.
func (v *Volume) disownCache(lost bool) error {
	v.keeper.End()
	return v.store.marks.Amend(func(m *continuity.Marker) {
		if m.InUse = lost; lost {
			m.Sequence = disownedSequence
		}
	})
}

// CacheStats returns nil without a cache. It never waits.
func (v *Volume) CacheStats() *cache.Stats {
	if v.cache == nil {
		return nil
	}
	return new(v.cache.Stats())
}
