package cache

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"testing"

	"coalesced/backend"
	"coalesced/coalesce"
	"coalesced/internal/cache/internal/format"
	"coalesced/test/faultstore"
)

// TestBothLayersAreOneDisk compares a Disk over a cache with an array of bytes, through restarts
// that change the layout, on requests of any alignment.
func TestBothLayersAreOneDisk(t *testing.T) {
	for seed := range uint64(8) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 2))
			r := newRig(t, mib+random.IntN(2)*random.IntN(page))
			g := format.Geometry{Slots: 96, RecordSize: sector, Batch: 4}
			r.load([]faultstore.Image{faultstore.NewImage(r.want), faultstore.Blank(g.End())})
			must(t, format.Create(r.device, g, g.End(), "the store"))
			r.store.SetTrimming(faultstore.TrimsNothing)
			for range 5 {
				o := &r.options.Disk
				o.BufferSize, o.BlockSize = int64(4+random.IntN(40))*page, int64(1+random.IntN(20))*page
				o.AlignmentOffset, o.Cheapest = int64(random.IntN(2)*random.IntN(40))*sector, random.IntN(2) == 0
				disk, err := coalesce.Open(context.Background(), r.start().Cache, r.Above())
				must(t, err)
				for range 150 {
					r.randomRequest(random, disk)
				}
				must(t, disk.Close())
				if random.IntN(3) == 0 {
					r.drain()
					r.wantStored()
				}
				r.cut()
			}
			r.start().drain()
			r.wantStored()
		})
	}
}

func (r *rig) randomRequest(random *rand.Rand, disk *coalesce.Disk) {
	unit := []int{1, sector, page}[random.IntN(3)]
	offset := random.IntN(len(r.want)) / unit * unit
	length := min(len(r.want)-offset, (random.IntN(1<<random.IntN(18))/unit+1)*unit)
	want := r.want[offset:][:length]
	switch n := random.IntN(20); {
	case n < 10:
		copy(want, noise(byte(random.Uint32()), length))
		_, err := disk.WriteAt(want, int64(offset))
		must(r.t, err)
	case n < 12:
		clear(want)
		must(r.t, disk.Zero(int64(offset), int64(length), backend.ZeroFlags(n%2)))
	case n < 14:
		must(r.t, disk.Sync())
	default:
		got := make([]byte, length)
		_, err := disk.ReadAt(got, int64(offset))
		if must(r.t, err); !bytes.Equal(got, want) {
			r.t.Fatalf("wrong data in %d bytes at offset %d", length, offset)
		}
	}
}
