package cache

import (
	"cmp"
	"log/slog"

	"coalesced/coalesce"
	"coalesced/internal/address"
	"coalesced/internal/cache/internal/access"
	"coalesced/internal/cache/internal/commit"
	"coalesced/internal/cache/internal/copies"
	"coalesced/internal/cache/internal/format"
	"coalesced/internal/cache/internal/holdings"
	"coalesced/internal/cache/internal/index"
	"coalesced/internal/cache/internal/slots"
	"coalesced/internal/cache/internal/writeback"
	"coalesced/internal/defaults"
	"coalesced/internal/plan"
	"coalesced/scheduler/online"
)

const (
	// The scheduler has an item for each page of a small cache. Past fineItems, an item stands
	// for more pages, up to maxGrain.
	fineItems, maxGrain = 1 << 16, 8
	itemMemory          = 240
)

// Options configure a Cache.
type Options struct {
	// Disk is how a coalesce.Disk would buffer the store with no cache and no journal. The
	// cache takes over its layout, write mode, costs, scheduler, parallelism and idle drain.
	Disk coalesce.Options

	// Contents, if set, saves reading the index again. Open uses it up.
	Contents *Contents

	// KeepCopies says that nobody else can have written the store since the last run.
	// Otherwise Open drops the clean copies for good.
	KeepCopies bool

	// QuickZeroes says that the store zeroes without writing. A trim is then a zero, and frees
	// the cache's pages. Otherwise it is a hint, which leaves dirty pages alone.
	QuickZeroes bool

	// Salvage opens a damaged index with what can be saved.
	Salvage bool

	// Rename takes a cache that names another store.
	Rename bool

	// OnAbandon, if set, is called when the device is given up and the store has all that could
	// be read, before anything bypasses the cache. It durably records that this cache must never
	// be used again, and whether data was lost. Changes and syncs fail until it, or the cache's
	// own header, has taken that note. It is called with no lock held.
	OnAbandon func(lost bool) error
}

func (o Options) withDefaults() Options {
	d := &o.Disk
	d.BlockSize, d.Parallelism = cmp.Or(d.BlockSize, defaults.BlockSize), cmp.Or(d.Parallelism, defaults.Parallelism)
	d.Scheduler, d.Logger = cmp.Or(d.Scheduler, online.Default), cmp.Or(d.Logger, slog.New(slog.DiscardHandler))
	return o
}

func (o Options) writeback(layout address.Layout) writeback.Config {
	d := o.Disk
	return writeback.Config{
		Mode: plan.ModeOf(d.Cheapest, d.ChangedOnly), Costs: plan.Costs(d.Costs).In(layout),
		Parallelism: d.Parallelism, IdleDrain: d.IdleDrain, QuickZeroes: o.QuickZeroes,
	}
}

func (o Options) scheduler(g format.Geometry) online.Config {
	pages := int(holdings.Share(g.Slots))
	return online.Config{
		Pages: pages, BlockPages: int(o.Disk.BlockSize / address.PageSize), Seed: o.Disk.Seed,
		Grain: min(maxGrain, (pages+fineItems-1)/fineItems),
	}
}

// Memory returns an upper estimate of the bytes that a cache of this size uses, without the
// Disk above it.
func (o Options) Memory(size int64) int64 {
	o = o.withDefaults()
	g := format.GeometryFor(min(max(size, MinSize), MaxSize))
	rule := o.scheduler(g)
	heap := copies.Memory(g.Slots) + int64(rule.Pages/rule.Grain)*itemMemory +
		commit.Memory(g) + slots.Memory(g) + holdings.Memory(g) + o.writeback(address.Layout{}).Memory(o.Disk.BlockSize) + access.Memory
	return index.Memory(g.Slots) + heap + heap/4 // the daemon lets a quarter more be garbage
}

// Above returns the options for the Disk above the cache. That passes on what was written
// and no more, since the cache plans the store's requests.
func (o Options) Above() coalesce.Options {
	d := o.Disk
	d.ChangedOnly, d.Cheapest = true, false
	d.Parallelism, d.IdleDrain, d.Journal, d.JournalSize = 0, 0, nil, 0
	return d
}

// Above is Options.Above, with the alignment offset that the cache has to keep while it is dirty.
func (c *Cache) Above() coalesce.Options { return c.options.Above() }
