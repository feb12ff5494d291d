package blockmap

import (
	"context"
	"errors"
	"slices"

	"golang.org/x/sync/errgroup"

	"coalesced/backend/s3/internal/object"
)

const leavesAtOnce = 16

// Fold returns the same disk as m, with the changes in new pages. Those for a damaged leaf
// stay changes. made is told of each object that may exist now, from several goroutines.
func (p *Pages) Fold(ctx context.Context, m Map, made func(object.Name)) (Map, error) {
	leaves, err := p.leaves(ctx, m)
	if err != nil {
		return m, err
	}
	var parts []Entries
	for rest := m.Changes; len(rest) > 0; rest = rest[len(parts[len(parts)-1]):] {
		parts = append(parts, rest.within(0, (rest[0].Index/p.leafBlocks+1)*p.leafBlocks))
	}
	fresh := make(Entries, len(parts))
	group, failed := errgroup.WithContext(context.Background())
	group.SetLimit(leavesAtOnce)
	for i := 0; i < len(parts) && failed.Err() == nil; i++ {
		group.Go(func() error {
			leaf := &fresh[i]
			leaf.Index = parts[i][0].Index / p.leafBlocks
			leaf.Ref, _ = leaves.find(leaf.Index)
			blocks, err := p.load(ctx, leafPlace(leaf.Index), leaf.Ref)
			if errors.Is(err, object.ErrDamaged) {
				return nil
			} else if err == nil {
				leaf.Ref, err = p.store(ctx, leafPlace(leaf.Index), blocks.applied(parts[i]), made)
				parts[i] = nil
			}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return m, err
	}
	root, err := p.store(ctx, rootPlace, leaves.applied(fresh), made)
	return Map{Entries{}.applied(Entries{{Ref: root}}), slices.Concat(parts...)}, err
}

// store makes no object for a page without entries.
func (p *Pages) store(ctx context.Context, place object.Place, entries Entries, made func(object.Name)) (object.Ref, error) {
	if len(entries) == 0 {
		return object.Ref{}, nil
	}
	ref, err := p.folder.Put(ctx, place, entries.encode())
	if made(ref.At(place)); err == nil {
		_, err = p.cache.Get(ref.At(place), func() (Entries, error) { return entries, nil })
	}
	return ref, err
}

// Rebase returns m, which is before with later changes, on the pages that Fold made of before.
func (m Map) Rebase(before, folded Map) Map {
	return folded.With(slices.DeleteFunc(slices.Clone(m.Changes), before.Changes.has))
}
