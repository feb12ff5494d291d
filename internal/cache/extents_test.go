package cache

import (
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"coalesced/backend"
)

// emptyStore is all one hole.
type emptyStore struct{ *tollStore }

func (emptyStore) Extents(_, length int64) ([]backend.Extent, error) {
	return []backend.Extent{{Length: length, Hole: true, Zero: true}}, nil
}

// The index is walked by slot, with pauses in which a writer moves pages to slots already passed.
func TestPagesThatAreRewrittenNeverSeemAHole(t *testing.T) {
	const size, written = 256 * mib, 16 * mib
	c, err := Simulate(emptyStore{&tollStore{size: 2 * size}}, size, Options{})
	must(t, err)
	p := make([]byte, written)
	_, err = c.WriteAt(p, 0)
	must(t, err)
	var writer sync.WaitGroup
	var done atomic.Bool
	defer writer.Wait()
	writer.Go(func() {
		defer done.Store(true)
		for range 200 {
			if _, err := c.WriteAt(p, 0); err != nil {
				t.Error(err)
			}
		}
	})
	want := []backend.Extent{{Length: written}, {Length: 2*size - written, Hole: true, Zero: true}}
	for !done.Load() {
		got, err := c.Extents(0, 2*size)
		if must(t, err); !slices.Equal(got, want) {
			t.Fatalf("got %+v", got)
		}
	}
}
