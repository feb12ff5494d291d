package cache

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"coalesced/backend"
	"coalesced/coalesce"
	"coalesced/internal/aligned"
	"coalesced/internal/cache/internal/format"
	"coalesced/internal/cache/internal/index"
	"coalesced/internal/cache/internal/recovery"
)

const gib = 1 << 30

// resident returns the process's memory, once the garbage is gone.
func resident(b *testing.B) int64 {
	runtime.GC()
	debug.FreeOSMemory()
	text, err := os.ReadFile("/proc/self/statm")
	must(b, err)
	var size, pages int64
	_, err = fmt.Sscan(string(text), &size, &pages)
	must(b, err)
	return pages * int64(os.Getpagesize())
}

// scatter writes at random places of the disk.
func scatter(b *testing.B, c *Cache, each, total int64) {
	random, p := rand.New(rand.NewPCG(1, 1)), aligned.Bytes(int(each))
	for range total / each {
		if _, err := c.WriteAt(p, random.Int64N(c.layout.Size/each)*each); err != nil {
			b.Error(err)
			return
		}
	}
}

// BenchmarkMemory writes one and a quarter times the cache's size, at random places of a disk.
func BenchmarkMemory(b *testing.B) {
	for _, size := range []int64{2 * gib, 20 * gib} {
		for _, row := range []struct{ each, caches int64 }{{page, 4}, {page, 4096}, {mib, 4}} {
			b.Run(fmt.Sprintf("%dGiB/%dKiB-over-%d-caches", size/gib, row.each/kib, row.caches), func(b *testing.B) {
				for b.Loop() {
					before := resident(b)
					c, _ := simulate(b, size, row.caches*size)
					scatter(b, c, row.each, size*5/4)
					b.ReportMetric(float64(resident(b)-before)/float64(size/page), "B/page")
					b.ReportMetric(float64(c.options.Memory(size))/float64(size/page), "predicted-B/page")
					b.ReportMetric(float64(c.Stats().DirtyBytes)/float64(size), "dirty/size")
				}
			})
		}
	}
	b.Run("256GiB/index", func(b *testing.B) {
		for b.Loop() {
			before, slots := resident(b), format.GeometryFor(256*gib).Slots
			table, err := index.New(slots)
			must(b, err)
			for s := range slots {
				table.Set(format.Slot(s), format.Entry{Page: s}, index.Dirty)
			}
			b.ReportMetric(float64(resident(b)-before)/float64(table.Dirty), "B/page")
		}
	})
}

// BenchmarkLongestWait has a cache of 20 GiB do all its bookkeeping, over devices that take no
// time, beside a client that reads and writes a page each millisecond.
func BenchmarkLongestWait(b *testing.B) {
	const size = 20 * gib
	h := format.Header{Geometry: format.GeometryFor(size), Size: size}
	h.Name("")
	table, err := index.New(h.Slots)
	must(b, err)
	in := &Contents{Identity: identityOf(h), header: h, found: recovery.Found{Table: table}}
	c, err := open(context.Background(), &tollStore{size: 4 * size}, nowhere(size), Options{Disk: coalesce.Options{Cheapest: true}, Contents: in, QuickZeroes: true}, dataless)
	must(b, err)
	c.Start()
	beside := func(name string, work func()) {
		var client sync.WaitGroup
		var done atomic.Bool
		var longest, longestSleep time.Duration
		client.Go(func() {
			for p := aligned.Bytes(page); !done.Load(); {
				began := time.Now()
				time.Sleep(time.Millisecond)
				longestSleep = max(longestSleep, time.Since(began))
				for _, request := range []func([]byte, int64) (int, error){c.WriteAt, c.ReadAt} {
					began := time.Now()
					if _, err := request(p, 0); err != nil {
						b.Error(err)
					}
					longest = max(longest, time.Since(began))
				}
			}
		})
		work()
		done.Store(true)
		client.Wait()
		b.ReportMetric(longest.Seconds()*1000, "ms-"+name)
		b.ReportMetric(longestSleep.Seconds()*1000, "ms-asleep-"+name) // what the machine alone does to a wait
	}
	for b.Loop() {
		beside("large-writes", func() { scatter(b, c, mib, size*5/4) })
		beside("small-writes", func() { scatter(b, c, page, size/8) })
		beside("extents", func() { _, err = c.Extents(0, 4*size); must(b, err) })
		beside("trim", func() { must(b, c.Trim(size, size)) })
		beside("drain", func() { must(b, c.Drain(context.Background())) })
	}
	must(b, c.Close())
}

// BenchmarkFlushedWrites takes turns between a Disk with a journal and one over a cache, in
// files beside each other, and compares the median times of a write of 4 KiB with its flush.
func BenchmarkFlushedWrites(b *testing.B) {
	ctx, o := context.Background(), coalesce.Options{BufferSize: 16 * mib, Cheapest: true}
	newFile := func(name string) *backend.File {
		file, err := backend.OpenFile(filepath.Join(b.TempDir(), name), backend.FileOptions{Size: 64 * mib})
		must(b, err)
		b.Cleanup(func() { _ = file.Close() })
		_, err = file.WriteAt(aligned.Bytes(64*mib), 0)
		must(b, err)
		return file
	}
	device := newFile("cache")
	must(b, Format(device, 64*mib, ""))
	c, err := Open(ctx, &tollStore{size: 8 * mib}, device, Options{Disk: o})
	must(b, err)
	defer c.Close()
	c.Start()
	o.Journal = newFile("journal")
	journaled, err := coalesce.Open(ctx, &tollStore{size: 8 * mib}, o)
	must(b, err)
	defer journaled.Close()
	cached, err := coalesce.Open(ctx, c, c.Above())
	must(b, err)
	defer cached.Close()
	var times [2][]time.Duration
	for p := make([]byte, page); b.Loop(); {
		for i, d := range []*coalesce.Disk{journaled, cached} {
			began := time.Now()
			_, err := d.WriteAt(p, rand.Int64N(8*mib/page)*page)
			must(b, cmp.Or(err, d.Sync()))
			times[i] = append(times[i], time.Since(began))
		}
	}
	median := func(i int) float64 { return float64(slices.Sorted(slices.Values(times[i]))[b.N/2].Microseconds()) }
	b.ReportMetric(median(0), "us-journal")
	b.ReportMetric(median(1), "us-cache")
	b.ReportMetric(median(0)/median(1), "speed/journal")
}

// cuttable is a device that counts its reads, and can lose all later writes.
type cuttable struct {
	backend.Backend
	read atomic.Int64
	cut  atomic.Bool
}

func (d *cuttable) ReadAt(p []byte, offset int64) (int, error) {
	d.read.Add(int64(len(p)))
	return d.Backend.ReadAt(p, offset)
}

func (d *cuttable) WriteAt(p []byte, offset int64) (int, error) {
	if d.cut.Load() {
		return len(p), nil
	}
	return d.Backend.WriteAt(p, offset)
}

// BenchmarkStart opens a full cache of 20 GiB in a sparse file, whose index and last batch are real.
func BenchmarkStart(b *testing.B) {
	const size = 20 * gib
	ctx, store, o := context.Background(), &tollStore{size: 4 * size}, Options{Disk: coalesce.Options{Cheapest: true}, KeepCopies: true}
	file, err := backend.OpenFile(filepath.Join(b.TempDir(), "cache"), backend.FileOptions{Size: size})
	must(b, err)
	defer file.Close()
	device := &cuttable{Backend: file}
	must(b, Format(device, size, ""))
	c, err := open(ctx, store, device, o, inline|dataless)
	must(b, err)
	c.Start()
	scatter(b, c, 64*kib, size*5/4)
	must(b, c.Close())
	start := func(name string) {
		device.read.Store(0)
		device.cut.Store(false)
		began := time.Now()
		c, err = Open(ctx, store, device, o)
		must(b, err)
		b.ReportMetric(time.Since(began).Seconds(), "s-"+name)
		b.ReportMetric(float64(device.read.Load())/mib, "MiB-"+name)
	}
	for b.Loop() {
		start("after-a-stop")
		s := c.Stats()
		b.ReportMetric(float64(s.DirtyBytes+s.CleanBytes)/size, "used/size")
		scatter(b, c, mib, 28*mib) // each page also drops a copy, so this is nearly a batch
		must(b, c.Sync())
		device.cut.Store(true)
		must(b, c.Close())
		start("after-a-cut")
		must(b, c.Close())
	}
}
