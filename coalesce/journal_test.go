package coalesce

import (
	"bytes"
	"compress/gzip"
	"context"
	"io"
	"os"
	"sync"
	"syscall"
	"testing"
	"time"

	"coalesced/coalesce/internal/pages"
	"coalesced/internal/journal"
	"coalesced/internal/monitor"
	"coalesced/test/faultstore"
)

func TestFlushesStayInTheJournal(t *testing.T) {
	// The ring turns many times around pages that are never written again.
	for _, buffer := range []int64{16 * kib, 256 * kib, mib} {
		images := [][]byte{randomBytes(0, 2*mib), make([]byte, journal.MinSize(buffer))}
		r := openRig(t, images, Options{BufferSize: buffer, MaxAge: time.Hour})
		r.mustWrite(0, int64(pages.Share(r.buffer.Capacity()))*pageSize)
		for i := range int64(700) {
			r.mustWrite(i%2*pageSize, pageSize)
			r.must(r.Sync())
		}
		if s := r.Stats(); s.BlockOps.Total() != 0 || s.StoreSyncs != 0 || s.JournalWriteBytes < 2*s.JournalBytes || !s.Durable || s.NotDurableBytes != 0 {
			t.Errorf("%+v", s)
		}
		r.checkCut()
	}
}

func TestNoFlushLogsTheWholeBufferAgain(t *testing.T) {
	const buffer, hot, record = 8 * mib, 64 * kib, 516 * kib
	for _, ring := range []int64{journal.MinSize(buffer), 4 * buffer} {
		r := openRig(t, [][]byte{make([]byte, buffer), make([]byte, ring)}, Options{BufferSize: buffer, MaxAge: time.Hour})
		r.mustWrite(0, int64(pages.Share(r.buffer.Capacity()))*pageSize)
		r.must(r.Sync())
		var heaviest int64
		for range 2 * ring / hot {
			before := r.Stats().JournalWriteBytes
			r.mustWrite(0, hot)
			r.must(r.Sync())
			heaviest = max(heaviest, r.Stats().JournalWriteBytes-before)
		}
		if s := r.Stats(); heaviest > 5*hot+2*record || s.JournalWriteBytes > 3*s.WriteBytes || s.BlockOps.Total() != 0 {
			t.Errorf("in a ring of %d bytes, a flush of %d logged %d; %+v", ring, hot, heaviest, s)
		}
		r.checkCut()
	}
}

func TestWaitingFlushesShareASync(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		r := newJournalRig(t, mib, Options{BufferSize: 256 * kib})
		r.machine.SetAfter(func() { time.Sleep(time.Millisecond) })
		var clients sync.WaitGroup
		for i := range int64(32) {
			clients.Go(func() {
				if _, err := r.WriteAt(make([]byte, 512), i*pageSize); err != nil || r.Sync() != nil {
					t.Error("a write or flush failed")
				}
			})
		}
		clients.Wait()
		if syncs := r.Stats().JournalSyncs; syncs < 1 || syncs > 2 {
			t.Errorf("%d syncs for 32 flushes at once", syncs)
		}
	})
}

func TestOldDataDoesNotReturn(t *testing.T) {
	pushOut := func(r *rig) { r.mustWrite(512*kib, 512*kib) }
	for name, replace := range map[string]func(*rig){
		"zero":                      func(r *rig) { r.mustZero(0, 64*kib) },
		"zero of part of a page":    func(r *rig) { r.mustZero(5000, 100) },
		"overwrite":                 func(r *rig) { r.mustWrite(0, 8*kib) },
		"overwrite, never logged":   func(r *rig) { r.mustWrite(0, 8*kib); pushOut(r) },
		"write-back, then the same": func(r *rig) { pushOut(r); r.mustWrite(0, 8*kib); pushOut(r) },
		"zero, then part anew":      func(r *rig) { r.mustZero(0, 64*kib); r.mustWrite(512, 512) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newJournalRig(t, mib, Options{BufferSize: 64 * kib, BlockSize: 16 * kib, Scheduler: "fifo"})
			r.mustWrite(0, 8*kib)
			r.must(r.Sync())
			replace(r)
			r.must(r.Sync())
			r.checkCut()
		})
	}
}

func TestJournalFailure(t *testing.T) {
	for _, kind := range []faultstore.Kind{faultstore.Write, faultstore.Sync} {
		inBubble(t, func(t *testing.T) {
			r := newJournalRig(t, mib, Options{BufferSize: 64 * kib})
			r.mustWrite(0, 8*kib)
			r.must(r.Sync())
			r.failWhile(syscall.ENOSPC, func(c faultstore.Call) bool { return c.Store == r.ring && c.Kind == kind })
			for range 3 {
				r.mustWrite(4*kib, 8*kib)
				wantError(t, "Sync", r.Sync(), syscall.ENOSPC)
			}
			r.checkStore() // it fell back on the store

			r.machine.SetHook(nil)
			time.Sleep(2 * monitor.MaxBackOff)
			r.must(r.Stats().Err)
			r.mustWrite(0, 512)
			r.must(r.Sync())
			r.checkCut()
		})
	}
}

func TestDrainAndCloseEmptyTheJournal(t *testing.T) {
	for _, finish := range []func(*rig) error{func(r *rig) error { return r.Drain(t.Context()) }, (*rig).Close} {
		r := newJournalRig(t, mib, Options{BufferSize: 64 * kib})
		r.mustWrite(0, 20*kib)
		r.must(r.Sync())
		r.must(finish(r))
		r.checkStore()
		ring := faultstore.NewMachine(0).Add(r.ring.Durable())
		header, err := journal.ReadHeader(ring)
		r.must(err)
		contents, err := journal.Scan(t.Context(), ring, header, journal.ScanOptions{})
		if r.must(err); !contents.Empty() {
			t.Errorf("the journal would replay %d bytes", contents.Bytes())
		}
	}
}

func TestOpenRefusesAndTouchesNothing(t *testing.T) {
	r := newJournalRig(t, mib, Options{BufferSize: 64 * kib})
	for range 3 {
		r.mustWrite(0, 8*kib)
		r.must(r.Sync())
	}
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	for _, c := range []struct {
		want  error
		id    string
		ctx   context.Context
		spoil func(ring []byte)
	}{
		{journal.ErrOtherStore, "another disk", t.Context(), func([]byte) {}},
		{journal.ErrDamaged, testStoreID, t.Context(), func(ring []byte) { ring[6*pageSize]++ }},
		{journal.ErrVersion, testStoreID, t.Context(), func(ring []byte) { ring[8], ring[pageSize+8] = 2, 2 }},
		{journal.ErrNotJournal, testStoreID, t.Context(), func(ring []byte) { copy(ring, randomBytes(1, 2*pageSize)) }},
		{journal.ErrNotJournal, testStoreID, t.Context(), func(ring []byte) { clear(ring); ring[len(ring)-1] = 1 }},
		{context.Canceled, testStoreID, cancelled, func([]byte) {}},
	} {
		images := [][]byte{r.store.Durable(), r.ring.Durable()}
		c.spoil(images[1])
		machine, before := faultstore.NewMachine(0), cloneImages(images)
		store, ring := machine.Add(images[0]), machine.Add(images[1])
		_, err := Open(c.ctx, store, Options{BufferSize: 64 * kib, Journal: ring, StoreID: c.id})
		wantError(t, "Open", err, c.want)
		sameBytes(t, "the store", store.Bytes(), before[0])
		sameBytes(t, "the journal", ring.Bytes(), before[1])
	}
}

func TestRecoveryShowsProgress(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		r := newJournalRig(t, mib, Options{BufferSize: 256 * kib})
		r.mustWrite(0, 200*kib)
		r.must(r.Sync())
		machine := faultstore.NewMachine(0)
		store, ring := machine.Add(r.store.Durable()), machine.Add(r.ring.Durable())
		machine.SetAfter(func() { time.Sleep(time.Second) })
		seen := map[int64]bool{}
		var last, total int64
		d, err := Open(t.Context(), store, Options{
			BufferSize: 32 * kib, BlockSize: 8 * kib, Journal: ring, StoreID: testStoreID,
			OnRecovery: func(done, of int64) {
				if done < last || done > of {
					t.Errorf("progress %d of %d after %d", done, of, last)
				}
				seen[done], last, total = true, done, of
			},
		})
		r.must(err)
		if len(seen) < 6 || last != total {
			t.Errorf("%d steps, ending at %d of %d", len(seen), last, total)
		}
		r.must(d.Close())
	})
}

// Every release must recover this journal, so its files never change. Its ring
// has wrapped, and it has partial pages, revocations, a page that starts before
// the disk, and a torn tail.
func TestRecoversVersion1Journal(t *testing.T) {
	read := func(name string) []byte {
		packed, err := os.ReadFile("testdata/journal-v1/" + name + ".gz")
		if err != nil {
			t.Fatal(err)
		}
		z, err := gzip.NewReader(bytes.NewReader(packed))
		if err != nil {
			t.Fatal(err)
		}
		data, err := io.ReadAll(z)
		if err != nil {
			t.Fatal(err)
		}
		return data
	}
	if bytes.Equal(read("store"), read("recovered")) {
		t.Fatal("the fixture has nothing to recover")
	}
	r := openRig(t, [][]byte{read("store"), read("journal")}, Options{BufferSize: 128 * kib})
	sameBytes(t, "the recovered store", r.store.Durable(), read("recovered"))
}

func cloneImages(images [][]byte) (clones [][]byte) {
	for _, image := range images {
		clones = append(clones, bytes.Clone(image))
	}
	return clones
}
