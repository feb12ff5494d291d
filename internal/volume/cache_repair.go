package volume

import (
	"cmp"
	"context"
	"errors"
	"time"

	"coalesced/internal/cache"
)

// CacheReport describes a cache.
type CacheReport struct {
	Path       string    `json:"path"`
	ID         string    `json:"id"`
	Size       int64     `json:"size_bytes"`
	State      State     `json:"state"`
	Store      string    `json:"backing_store"`
	StoreSize  int64     `json:"backing_store_bytes"`
	DirtyBytes int64     `json:"dirty_bytes"`
	CleanBytes int64     `json:"clean_bytes"`
	Oldest     time.Time `json:"oldest_unwritten,omitzero"`
	// Dirty is what a drain would write, zeroes included; after damage, a salvage.
	Dirty     []Range `json:"dirty_ranges"`
	Lost      []Range `json:"lost_ranges"`
	Verified  bool    `json:"verified"`
	BadCopies int64   `json:"damaged_clean_pages"`
	Damage    string  `json:"damage,omitempty"` // to the index
}

// InspectCache describes the cache at path, and changes nothing. If verify is not nil,
// every page is checked, and it is told of the progress.
func InspectCache(ctx context.Context, path string, verify func(done, total int64)) (CacheReport, error) {
	c, err := openCache(path, true)
	if err = cmp.Or(err, c.present()); err != nil {
		return CacheReport{}, err
	}
	defer c.close() //nolint:errcheck // only read
	return c.report(ctx, verify)
}

func (c *cacheFile) report(ctx context.Context, verify func(done, total int64)) (r CacheReport, err error) {
	r = CacheReport{Path: c.path, State: Clean, Size: c.size, Dirty: []Range{}, Lost: []Range{}}
	switch {
	case c.blank():
		return r, nil
	case errors.Is(c.headerErr, cache.ErrDamaged):
		r.State, r.Damage = Damaged, c.headerErr.Error()
		return r, nil
	}
	if err = c.read(ctx, Spec{}); err == nil && verify != nil {
		r.Verified = true
		r.BadCopies, err = c.contents.Verify(ctx, verify)
	}
	if err != nil {
		return r, c.explain(err)
	}
	found := c.contents
	r.ID, r.Size, r.Store, r.StoreSize = found.ID, found.Size, found.StoreName, found.StoreSize
	r.DirtyBytes, r.CleanBytes, r.Oldest = found.DirtyBytes, found.CleanBytes, found.Oldest
	r.Dirty, r.Lost = ranges(found.Dirty()), ranges(found.Lost())
	switch {
	case found.Damage != nil:
		r.State, r.Damage = Damaged, found.Damage.Error()
	case len(r.Lost) > 0:
		r.State = Damaged
	case !found.Drained():
		r.State = Dirty
	}
	return r, nil
}

func ranges(list []cache.Range) []Range {
	converted := make([]Range, len(list))
	for i, r := range list {
		converted[i] = Range(r)
	}
	return converted
}

// OpenToDrain opens a volume with the cache that it has, and creates or resizes nothing.
func OpenToDrain(ctx context.Context, spec Spec, lifted Guards) (*Volume, error) {
	c, err := openCache(spec.Cache, true)
	if err = cmp.Or(err, c.present(), c.explain(c.headerErr), c.close()); err != nil {
		return nil, err
	}
	spec.Size, spec.CacheSize, spec.lifted = 0, 0, lifted
	return Open(ctx, spec)
}

// DiscardCache makes spec's cache blank, and lets its backing store start without one.
// Either may be left out. Nothing changes unless confirm returns nil. That is told of the
// cache, if there is one to read.
func DiscardCache(ctx context.Context, spec Spec, confirm func(*CacheReport, Fallout) error) (err error) {
	if spec.Cache == "" || spec.Backing != "" && absent(spec.Cache) {
		return discard(ctx, spec, cacheKind, nil, func(f Fallout) error { return confirm(nil, f) })
	}
	c, err := openCache(spec.Cache, false)
	if err = cmp.Or(err, c.present()); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, c.close()) }()
	report, err := c.report(ctx, nil)
	if err != nil {
		return err
	}
	return discard(ctx, spec, cacheKind, c, func(f Fallout) error { return confirm(&report, f) })
}

func (c *cacheFile) discard() error { return cache.Discard(c.File) }
