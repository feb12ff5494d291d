package cache

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"coalesced/coalesce"
	"coalesced/internal/cache/internal/format"
	"coalesced/test/faultstore"
)

func TestAFlushIsOneSyncOfTheDevice(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log bytes.Buffer
		r := newRig(t, 20*mib)
		r.options.Disk.Logger = slog.New(slog.NewTextHandler(&log, nil))
		r.start().write(0, 20*mib) // so that each write needs a slot to be freed
		r.drain()
		var syncs, written, onStore atomic.Int64
		r.machine.SetHook(func(c faultstore.Call) error {
			switch {
			case c.Store == r.store:
				onStore.Add(1)
			case c.Kind == faultstore.Sync:
				syncs.Add(1)
			case c.Kind == faultstore.Write:
				written.Add(c.Length)
			}
			return nil
		})
		const flushes = 500
		d, before := r.above(), r.Stats()
		for i := range int64(flushes) {
			_, err := d.WriteAt(r.want[:page], i*3*page)
			must(t, errors.Join(err, d.Sync()))
		}
		must(t, d.Close())
		s := r.Stats()
		if syncs.Load() != flushes || onStore.Load() > 0 || written.Load() != 2*flushes*page || log.Len() > 0 {
			t.Errorf("%d syncs, %d bytes, %d calls of the store, and the log %q", syncs.Load(), written.Load(), onStore.Load(), &log)
		}
		if s.DeviceSyncs-before.DeviceSyncs != flushes || s.DeviceWriteBytes-before.DeviceWriteBytes != written.Load() {
			t.Errorf("the statistics went from %+v to %+v", before, s)
		}
	})
}

func simulate(t testing.TB, size, diskSize int64) (*Cache, *tollStore) {
	store := &tollStore{size: diskSize}
	c, err := Simulate(store, size, Options{Disk: coalesce.Options{Cheapest: true}})
	must(t, err)
	return c, store
}

func TestLargeWritesCostTheDeviceLittleMoreThanTheirBytes(t *testing.T) {
	const total = 256 * mib
	c, store := simulate(t, 64*mib, total)
	p := make([]byte, mib)
	for offset := int64(0); offset < total; offset += mib {
		_, err := c.WriteAt(p, offset)
		must(t, errors.Join(err, c.Sync()))
	}
	must(t, c.Drain(context.Background()))
	ratio := float64(c.Stats().DeviceWriteBytes) / total
	if t.Logf("%.3f times the bytes, and %d requests to the store", ratio, store.writes.Requests); ratio > 1.1 || store.writes.Requests > total/mib || store.writes.Bytes != total {
		t.Errorf("the store got %+v", store.writes)
	}
}

func TestAStartReadsTheIndexAndTheLastBatch(t *testing.T) {
	for size := int64(MinSize); size <= MaxSize; size += size / 7 {
		g := format.GeometryFor(size)
		if index, tail := g.SlotOffset(0), g.Batch*int64(g.Edits())*page; index > size/100 || tail > 64*mib || g.End() > size {
			t.Errorf("a cache of %d bytes has an index of %d and a tail of %d", size, index, tail)
		}
	}
	r := newRig(t, 16*mib).start()
	r.write(0, 16*mib)
	must(t, r.Sync())
	g := r.cut().header.Geometry
	for _, tail := range []int64{g.Batch * int64(g.Edits()) * page, 0} {
		reads := r.meter(r.device, faultstore.Read)
		c, err := Open(context.Background(), r.store, r.device, r.options)
		must(t, err)
		if must(t, c.Close()); reads.bytes.Load() > g.SlotOffset(0)+tail {
			t.Errorf("a start read %d bytes", reads.bytes.Load())
		}
	}
}

// Only a cache of over 2 GiB has the coarsest grain, so this is the scheduler's limit by itself.
func TestUniformWritesCanFillHalfOfTheLargestCache(t *testing.T) {
	rule := Options{}.withDefaults().scheduler(format.GeometryFor(MaxSize))
	if blocks := 4 * MaxSize / page / rule.BlockPages; rule.Pages/rule.Grain < blocks || rule.Pages < MaxSize/page/2 {
		t.Errorf("%+v cannot hold the %d blocks of a disk of four caches", rule, blocks)
	}
}

func TestAHotSetSurvivesAScanARestartAndAPowerCut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const hot = 4 * mib
		r := newRig(t, page)
		r.want = append(noise(1, hot), make([]byte, 4*MinSize)...)
		r.load([]faultstore.Image{faultstore.NewImage(r.want), r.device.DurableImage()})
		r.start()
		read := func(from, to, size int) (missed int64) {
			before := r.Stats().ReadMissBytes
			for offset := from; offset < to; offset += size {
				r.wantRead(offset, size)
				synctest.Wait()
			}
			return r.Stats().ReadMissBytes - before
		}
		wantHits := func(after string) {
			if missed := read(0, hot, 64*kib); missed > 0 {
				t.Errorf("after %s, %d bytes of the hot set were missed", after, missed)
			}
		}
		read(0, hot, 64*kib)
		wantHits("one read")
		read(hot, len(r.want), mib)
		wantHits("a scan")
		r.stop().start()
		wantHits("a restart")
		read(hot, len(r.want), 128*kib)
		time.Sleep(3 * tick)
		r.cut().start()
		wantHits("a scan and a power cut")
	})
}

func TestReadsThatAreSeldomHitHardlyWearTheDevice(t *testing.T) {
	for _, size := range []int64{page, 64 * kib} {
		c, _ := simulate(t, MinSize, 20*MinSize)
		random, p := rand.New(rand.NewPCG(1, 1)), make([]byte, size)
		read := func(total int64) (written int64) {
			before := c.Stats().DeviceWriteBytes
			for range total / size {
				_, err := c.ReadAt(p, random.Int64N(20*MinSize/size)*size)
				must(t, err)
			}
			return c.Stats().DeviceWriteBytes - before
		}
		read(2 * MinSize)
		share := float64(read(20*MinSize)) / (20 * MinSize)
		if t.Logf("reads of %d bytes: %.3f", size, share); share > 0.1 {
			t.Error("that is more than a tenth")
		}
	}
}

func TestCopiesAreKeptOnlyOnTheCallersWord(t *testing.T) {
	for _, dirty := range []int{0, page} {
		r := newRig(t, mib).start()
		r.write(0, mib)
		r.drain()
		r.write(0, dirty)
		r.stop()
		copy(r.want[8*page:], noise(99, page))
		_, err := r.store.WriteAt(noise(99, page), 8*page)
		must(t, errors.Join(err, r.store.Sync()))
		r.options.KeepCopies = false
		r.start().cut()
		r.options.KeepCopies = true
		r.start().wantRead(0, mib)
	}
}

func TestWriteBackFillsGapsFromCopies(t *testing.T) {
	const block = 256 * kib
	r := newRig(t, 2*block).start()
	r.write(0, block)
	r.drain()
	before := r.Through(coalesce.Stats{})
	for offset := 0; offset < 2*block; offset += 2 * page {
		r.write(offset, page)
	}
	r.drain()
	r.wantStored()
	if s := r.Through(coalesce.Stats{}); s.FillReads != 1 || r.Stats().FillReadsSaved != 1 || s.BlockOps.Total()-before.BlockOps.Total() != 2 {
		t.Errorf("%+v and %+v", s, r.Stats())
	}
}

func TestStatisticsDescribeTheStoreThroughBothLayers(t *testing.T) {
	r := newRig(t, mib).start()
	d := r.above()
	for range 4 {
		_, err := d.WriteAt(r.want[:256*kib], 0)
		must(t, errors.Join(err, d.Sync()))
	}
	if s := r.Through(d.Stats()); s.DirtyBytes != 256*kib || !s.Durable || s.StoreWriteBytes+s.BlockOps.Total() > 0 || s.AbsorbedOverwrites != 3*64 {
		t.Errorf("before a drain: %+v", s)
	}
	must(t, d.Close())
	r.drain()
	if s := r.Through(d.Stats()); s.DirtyBytes > 0 || s.StoreWriteBytes != 256*kib || s.BlockOps.Drain != 1 || s.StoreCost*4 != s.UnbufferedCost {
		t.Errorf("after a drain: %+v", s)
	}
}

func TestADrainEndsUnderWritesThatNeverPause(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, 24*mib).start()
		r.write(0, 10*mib)
		r.machine.SetHook(func(c faultstore.Call) error {
			if time.Sleep(100 * time.Microsecond); c.Store == r.store {
				time.Sleep(50 * time.Millisecond)
			}
			return nil
		})
		var writer sync.WaitGroup
		var stop atomic.Bool
		var writes atomic.Int64
		marked := bytes.Clone(r.want)
		writer.Go(func() {
			for time.Sleep(time.Millisecond); !stop.Load(); writes.Add(1) {
				r.write(int(writes.Load())%96*256*kib, 256*kib)
			}
		})
		r.drain()
		stored := r.store.Durable()
		stop.Store(true)
		if writer.Wait(); !bytes.Equal(stored, marked) || writes.Load() < 20 {
			t.Errorf("after %d writes, the store is the marked state: %t", writes.Load(), bytes.Equal(stored, marked))
		}
	})
}

func TestAFullCacheKeepsWritersWaitingBrieflyOnASlowStore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, 20*mib)
		r.options.Disk.BlockSize, r.options.Disk.Cheapest, r.options.Disk.Parallelism = page, false, 1
		r.start().machine.SetHook(func(c faultstore.Call) error {
			if c.Store == r.store {
				time.Sleep(10 * time.Millisecond)
			}
			return nil
		})
		var longest time.Duration
		for offset := 0; offset < len(r.want); offset += 16 * page {
			began := time.Now()
			r.write(offset, 16*page)
			longest = max(longest, time.Since(began))
		}
		if longest == 0 || longest > time.Second {
			t.Errorf("the longest write took %v", longest)
		}
	})
}

func TestOnlyWritesHoldOffAnIdleDrain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, mib)
		r.options.Disk.IdleDrain = time.Minute
		r.start()
		for range 3 {
			r.write(0, page)
			if time.Sleep(50 * time.Second); r.Stats().Drained {
				t.Fatal("the cache was drained too soon")
			}
		}
		r.wantRead(0, mib)
		time.Sleep(20 * time.Second)
		r.wantStored()
	})
}
