// Package blockmap says which object holds each block of a disk.
//
// A map is a root page, which lists leaves, which list blocks, and beside them the latest
// changes. Nothing in a map ever changes, so maps share pages, and a copy is cheap.
package blockmap

import (
	"context"
	"errors"
	"slices"
	"unsafe"

	"coalesced/backend/s3/internal/lru"
	"coalesced/backend/s3/internal/object"
)

const (
	// LeafBlocks is how many consecutive blocks share a leaf. It is part of the format.
	LeafBlocks = 4096
	// MaxBlocks keeps a root within 1.5 MiB.
	MaxBlocks = 1 << 28
	// CacheBytes is the memory for pages.
	CacheBytes = 16 << 20

	pageOverhead = 256
)

// Map is a value. The zero value is a disk of zeroes.
type Map struct {
	// Root has one entry, of index 0, or none.
	Root Entries `json:"root,omitempty"`
	// Changes overrule the pages. One that refers to no object makes its block zeroes.
	Changes Entries `json:"changes,omitempty"`
}

// With returns m with more changes.
func (m Map) With(changes Entries) Map { return Map{m.Root, m.Changes.with(changes)} }

// Equal may be false for maps that describe the same disk in different ways.
func (m Map) Equal(other Map) bool {
	return slices.Equal(m.Root, other.Root) && slices.Equal(m.Changes, other.Changes)
}

// Check refuses what no map of so many blocks holds.
func (m Map) Check(blocks int64) error {
	if len(m.Root) > 1 || len(m.Root) == 1 && (m.Root[0].Index != 0 || m.Root[0].Claim == 0) {
		return errors.New("a map has no proper root")
	}
	if n := len(m.Changes); n > 0 && int64(m.Changes[n-1].Index) >= blocks {
		return errors.New("a map names blocks outside the disk")
	}
	return nil
}

// Pages reads and writes the pages of one disk's maps. It is safe for concurrent use.
type Pages struct {
	folder     *object.Folder
	leafBlocks uint32
	cache      *lru.Cache[object.Name, Entries]
}

// NewPages takes LeafBlocks, except in a simulation.
func NewPages(folder *object.Folder, leafBlocks uint32) *Pages {
	cost := func(e Entries) int64 { return pageOverhead + int64(cap(e))*int64(unsafe.Sizeof(Entry{})) }
	return &Pages{folder, leafBlocks, lru.New[object.Name](CacheBytes, cost)}
}

func (p *Pages) load(ctx context.Context, place object.Place, ref object.Ref) (Entries, error) {
	if ref.IsNone() {
		return nil, nil
	}
	return p.cache.Get(ref.At(place), func() (Entries, error) {
		from, count := place.Index*p.leafBlocks, p.leafBlocks
		if place.Kind == object.Root {
			count = MaxBlocks / LeafBlocks
		}
		data, err := p.folder.Get(ctx, place, ref, int64(count)*entrySize)
		if err != nil {
			return nil, err
		}
		entries, err := decode(data)
		if err == nil && slices.ContainsFunc(entries, func(e Entry) bool {
			return e.Index-from >= count || e.IsNone() || place.Kind == object.Root && e.Claim == 0
		}) {
			err = errors.New("has an entry that does not belong there")
		}
		if err != nil {
			return nil, object.Damage(p.folder.Of(ref.At(place)), err.Error())
		}
		return entries, nil
	})
}

var rootPlace = object.Place{Kind: object.Root}

func leafPlace(index uint32) object.Place  { return object.Place{Kind: object.Leaf, Index: index} }
func blockPlace(index uint32) object.Place { return object.Place{Kind: object.Block, Index: index} }

func (p *Pages) leaves(ctx context.Context, m Map) (Entries, error) {
	root, _ := m.Root.find(0)
	return p.load(ctx, rootPlace, root)
}

func (p *Pages) leaf(ctx context.Context, m Map, index uint32) (Entries, error) {
	ref, err := p.Find(ctx, m, leafPlace(index))
	if err != nil {
		return nil, err
	}
	return p.load(ctx, leafPlace(index), ref)
}

// Find returns what m has at a place.
func (p *Pages) Find(ctx context.Context, m Map, place object.Place) (ref object.Ref, err error) {
	page := m.Root
	switch place.Kind {
	case object.Leaf:
		page, err = p.leaves(ctx, m)
	case object.Block:
		if ref, changed := m.Changes.find(place.Index); changed {
			return ref, nil
		}
		page, err = p.leaf(ctx, m, place.Index/p.leafBlocks)
	}
	ref, _ = page.find(place.Index)
	return ref, err
}

// Scan returns the blocks that have objects, from one up to end, which lies after from and
// not after to. It reads at most one leaf.
func (p *Pages) Scan(ctx context.Context, m Map, from, to uint32) (blocks Entries, end uint32, err error) {
	leaves, err := p.leaves(ctx, m)
	if err != nil {
		return nil, 0, err
	}
	first := to
	if changes := m.Changes.within(from, to); len(changes) > 0 {
		first = changes[0].Index
	}
	if at, _ := leaves.search(from / p.leafBlocks); at < len(leaves) {
		first = min(first, max(from, leaves[at].Index*p.leafBlocks))
	}
	if first == to {
		return nil, to, nil
	}
	end = min(to, (first/p.leafBlocks+1)*p.leafBlocks)
	blocks, err = p.leaf(ctx, m, first/p.leafBlocks)
	return blocks.within(first, end).applied(m.Changes.within(first, end)), end, err
}

// Diff calls visit for every object that old names and next does not, and for some more.
// It reads only the leaves in which they differ. It passes over pages that are damaged,
// and then returns such an error at the end.
func (p *Pages) Diff(ctx context.Context, old, next Map, visit func(object.Name) error) error {
	var damage error
	spare := func(err error) error {
		if errors.Is(err, object.ErrDamaged) {
			damage, err = err, nil
		}
		return err
	}
	offer := func(place object.Place, ref object.Ref, err error) error {
		if err != nil || ref.IsNone() {
			return spare(err)
		}
		return visit(ref.At(place))
	}
	for _, e := range old.Changes {
		if !next.Changes.has(e) {
			if err := offer(blockPlace(e.Index), e.Ref, nil); err != nil {
				return err
			}
		}
	}
	for _, e := range next.Changes {
		if _, changed := old.Changes.find(e.Index); !changed {
			ref, err := p.Find(ctx, old, blockPlace(e.Index))
			if err := offer(blockPlace(e.Index), ref, err); err != nil {
				return err
			}
		}
	}
	if len(old.Root) == 0 || slices.Equal(old.Root, next.Root) {
		return damage
	}
	leaves, err := p.leaves(ctx, old)
	if err := spare(err); err != nil {
		return err
	}
	kept, err := p.leaves(ctx, next)
	if err := spare(err); err != nil {
		return err
	}
	for _, leaf := range leaves {
		if kept.has(leaf) {
			continue
		}
		blocks, err := p.load(ctx, leafPlace(leaf.Index), leaf.Ref)
		err = spare(err)
		for _, e := range blocks {
			_, changed := old.Changes.find(e.Index)
			if _, changedNext := next.Changes.find(e.Index); err == nil && !changed && !changedNext {
				err = visit(e.At(blockPlace(e.Index)))
			}
		}
		if err := offer(leafPlace(leaf.Index), leaf.Ref, err); err != nil {
			return err
		}
	}
	if err := visit(old.Root[0].At(rootPlace)); err != nil {
		return err
	}
	return damage
}
