// Package cleanup deletes the objects that no state of a disk names.
//
// A state is only ever made of other states of the stored descriptor, and of objects that
// its writer has just made. So an older object that one stored descriptor does not name is
// named by no later one, and anyone may delete it at any time, even an ousted writer.
// That is the only reason for which anything is deleted. A doubt keeps the object.
package cleanup

import (
	"context"
	"errors"
	"maps"
	"slices"

	"golang.org/x/sync/errgroup"

	"coalesced/backend/s3/internal/blockmap"
	"coalesced/backend/s3/internal/object"
)

const (
	deletesAtOnce = 32
	batch         = 1024
)

// Cleaner takes one call at a time.
type Cleaner struct {
	folder  *object.Folder
	pages   *blockmap.Pages
	cleaned []dated // whatever was dropped before these is deleted
	missed  bool
}

// New begins with the maps of a stored descriptor.
func New(folder *object.Folder, pages *blockmap.Pages, stored []blockmap.Map) *Cleaner {
	c := &Cleaner{folder: folder, pages: pages}
	c.cleaned = c.date(stored)
	return c
}

// dated is a map that names nothing made after it was first seen. So the pages of an old
// snapshot need not be read for each new object.
type dated struct {
	blockmap.Map
	seen object.Horizon
}

func (c *Cleaner) date(maps []blockmap.Map) []dated {
	all := make([]dated, len(maps))
	for i, m := range maps {
		if at := slices.IndexFunc(c.cleaned, func(old dated) bool { return old.Equal(m) }); at >= 0 {
			all[i] = c.cleaned[at]
		} else {
			all[i] = dated{m, c.folder.Horizon()}
		}
	}
	return all
}

// Missed reports whether a page could not be read, so that only a sweep can find the rest.
func (c *Cleaner) Missed() bool { return c.missed }

// Collect deletes what the maps of a later stored descriptor no longer name, and those of
// made that they do not name and no later map will. After an error it can be called again.
func (c *Cleaner) Collect(ctx context.Context, stored []blockmap.Map, made []object.Name) error {
	states, blocks, pages := c.date(stored), map[object.Name]bool{}, map[object.Name]bool{}
	consider := func(name object.Name) error {
		switch named, err := c.isNamed(ctx, states, name); {
		case named || err != nil:
			return err
		case name.Kind != object.Block:
			pages[name] = true // they are needed to find the blocks
		default:
			if blocks[name] = true; len(blocks) >= batch {
				return c.delete(ctx, blocks)
			}
		}
		return nil
	}
	for _, name := range made {
		if err := consider(name); err != nil {
			return err
		}
	}
	for _, old := range c.cleaned {
		if slices.ContainsFunc(stored, old.Equal) {
			continue
		}
		if err := c.pages.Diff(ctx, old.Map, stored[0], consider); errors.Is(err, object.ErrDamaged) {
			c.missed = true
		} else if err != nil {
			return err
		}
	}
	if err := c.delete(ctx, blocks); err != nil {
		return err
	}
	if err := c.delete(ctx, pages); err != nil {
		return err
	}
	c.cleaned = states
	return nil
}

func (c *Cleaner) isNamed(ctx context.Context, stored []dated, name object.Name) (bool, error) {
	for _, m := range stored {
		if m.seen.Precedes(name) {
			continue
		}
		ref, err := c.pages.Find(ctx, m.Map, name.Place)
		if errors.Is(err, object.ErrDamaged) {
			c.missed = true
			return true, nil
		}
		if err != nil || !ref.IsNone() && ref.At(name.Place) == name {
			return true, err
		}
	}
	return false, nil
}

// delete empties names.
func (c *Cleaner) delete(ctx context.Context, names map[object.Name]bool) error {
	defer clear(names)
	group, failed := errgroup.WithContext(context.Background())
	group.SetLimit(deletesAtOnce)
	for name := range maps.Keys(names) {
		if failed.Err() == nil {
			group.Go(func() error { return c.folder.Bucket.Delete(ctx, c.folder.Of(name)) })
		}
	}
	return group.Wait()
}

// Sweep lists a folder, and deletes the objects that the cleaned maps do not name, of the
// claims up to last, all of which must have ended by then. It calls between before each page
// of the listing, which may call Collect. It returns how many objects it has kept.
func (c *Cleaner) Sweep(ctx context.Context, folder string, last uint32, between func() error) (kept int, err error) {
	litter := map[object.Name]bool{}
	for page, err := range c.folder.Bucket.List(ctx, folder) {
		if err == nil {
			err = between()
		}
		if err != nil {
			return 0, err
		}
		for _, o := range page {
			name, ours := c.folder.Parse(o.Key)
			if !ours || name.Claim > last {
				continue
			}
			if named, err := c.isNamed(ctx, c.cleaned, name); err != nil {
				return 0, err
			} else if named {
				kept++
			} else {
				litter[name] = true
			}
		}
		if err := c.delete(ctx, litter); err != nil {
			return 0, err
		}
	}
	return kept, nil
}
