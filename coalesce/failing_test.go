package coalesce

import (
	"context"
	"errors"
	"runtime"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"coalesced/backend"
	"coalesced/coalesce/internal/writeback"
	"coalesced/internal/monitor"
	"coalesced/test/faultstore"
)

func wantError(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("%s gave %v, want %v", what, got, want)
	}
}

func TestFailedSyncIsReportedAndRedone(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		r := newRig(t, mib, Options{BufferSize: 256 * kib, BlockSize: 16 * kib})
		r.mustZero(0, 200*kib)
		r.mustWrite(10*kib, 40*kib)
		r.failOnce(syscall.EIO, r.store, faultstore.Sync)
		wantError(t, "Sync", r.Sync(), syscall.EIO)
		if s := r.Stats(); s.Durable || s.Err == nil {
			t.Errorf("%+v", s)
		}
		r.checkReads()
		r.must(r.Sync())
		r.checkStore()
	})
}

func TestLostWritesAreRedoneQuietly(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		r := newRig(t, mib, Options{BufferSize: 256 * kib, BlockSize: 16 * kib})
		r.mustZero(0, 200*kib)
		r.must(r.Trim(40*kib, 400*kib))
		clear(r.want[40*kib:][:400*kib])
		r.mustWrite(10*kib, 40*kib)
		r.failOnce(backend.ErrWritesLost, r.store, faultstore.Sync)
		r.must(r.Sync())
		r.checkStore()

		r.mustWrite(0, 512)
		r.failWhile(backend.ErrWritesLost, func(c faultstore.Call) bool { return c.Kind == faultstore.Sync })
		wantError(t, "Sync on a store that always forgets", r.Sync(), backend.ErrWritesLost)
	})
}

// The kernel reports a lost write to whichever sync comes first, even one that
// began before the write returned.
func TestChangeInFlightOverAFailedSync(t *testing.T) {
	for name, change := range map[string]func(*rig){
		"write": func(r *rig) { r.mustWrite(512*kib, 16*kib); _ = r.SyncRange(512*kib, 1) },
		"zero":  func(r *rig) { r.mustZero(512*kib, 16*kib) },
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T) {
				r := newRig(t, mib, Options{BufferSize: mib, BlockSize: 16 * kib})
				r.mustWrite(0, 16*kib)
				var held atomic.Bool
				resume, done := make(chan struct{}), make(chan struct{})
				r.machine.SetAfter(func() {
					if !held.Swap(true) {
						<-resume // it has landed, and not returned
					}
				})
				go func() { change(r); close(done) }()
				synctest.Wait()
				r.failOnce(syscall.EIO, r.store, faultstore.Sync)
				wantError(t, "SyncRange", r.SyncRange(0, 1), syscall.EIO)
				close(resume)
				<-done
				r.must(r.Sync())
				r.checkStore()
			})
		})
	}
}

func TestFailingStoreKeepsDataAndClears(t *testing.T) {
	for _, kind := range []faultstore.Kind{faultstore.Write, faultstore.Sync} {
		for _, cause := range []error{syscall.ENOSPC, syscall.EIO} {
			inBubble(t, func(t *testing.T) {
				r := newRig(t, 2*mib, Options{BufferSize: 64 * kib, BlockSize: 16 * kib})
				r.failWhile(cause, func(c faultstore.Call) bool { return c.Kind == kind })
				var err error
				var offset int64
				for ; err == nil; offset += 16 * kib {
					err = r.tryWrite(offset, pageSize)
				}
				wantError(t, "a write to a full buffer", err, cause)
				wantError(t, "Sync", r.Sync(), cause)
				wantError(t, "Stats", r.Stats().Err, cause)
				for at, p := int64(0), make([]byte, pageSize); at < offset-16*kib; at += 16 * kib {
					_, err := r.ReadAt(p, at)
					r.must(err)
					sameBytes(t, "a kept page", p, r.want[at:][:pageSize])
				}

				synctest.Wait() // a call that has failed already is not cured
				r.machine.SetHook(nil)
				r.mustWrite(offset, 200*kib)
				r.must(r.Sync())
				r.checkStore()
				r.must(r.Stats().Err)
			})
		}
	}
}

func TestShortFailureIsRiddenOut(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		r := newRig(t, mib, Options{BufferSize: 16 * kib, BlockSize: 16 * kib})
		until := time.Now().Add(300 * time.Millisecond)
		r.failWhile(syscall.EIO, func(faultstore.Call) bool { return time.Now().Before(until) })
		r.mustWrite(0, 500*kib)
		r.failOnce(syscall.EIO, r.store, faultstore.Write)
		r.must(r.Sync())
		r.checkStore()
	})
}

func TestRetriesBackOff(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		r := newRig(t, mib, Options{BufferSize: 64 * kib, MaxAge: time.Hour})
		r.failWhile(syscall.EIO, func(c faultstore.Call) bool { return c.Kind == faultstore.Write })
		r.mustWrite(0, 512)
		wantError(t, "Sync", r.Sync(), syscall.EIO)
		time.Sleep(time.Minute)
		if n := r.Stats().StoreErrors; n < 50 || n > 80 {
			t.Errorf("%d attempts in a minute, want about one a second", n)
		}
		r.machine.SetHook(nil)
		time.Sleep(2 * monitor.MaxBackOff)
		sameBytes(t, "the store, with no request since", r.store.Bytes(), r.want)
	})
}

func TestOneBadBlock(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		const block, bad = 32 * kib, 96 * kib
		r := newRig(t, 2*mib, Options{BufferSize: 64 * kib, BlockSize: block}) // it outweighs the reserve
		r.failWhile(syscall.EIO, func(c faultstore.Call) bool { return c.Kind == faultstore.Write && c.Offset == bad })
		r.mustWrite(0, mib)
		wantError(t, "Sync", r.Sync(), syscall.EIO)
		time.Sleep(time.Minute)
		r.mustWrite(mib, mib)
		r.must(r.SyncRange(mib, mib))
		r.checkReads()
		stored := r.store.Durable()
		sameBytes(t, "the store before the bad block", stored[:bad], r.want[:bad])
		sameBytes(t, "the store after it", stored[bad+block:], r.want[bad+block:])
		if s := r.Stats(); s.FailingBlocks != 1 || s.DirtyBytes != block || !strings.Contains(r.logs.String(), "offset=98304") {
			t.Errorf("%+v\n%s", s, r.logs.String())
		}
		r.must(r.Trim(bad, block)) // the way out
		r.must(r.Sync())
	})
}

// Behind a page cache or an upstream export, a bad block fails at the sync.
func TestZeroGivesUpABlockThatFailsEverySync(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		r := newRig(t, mib, Options{BufferSize: 256 * kib, BlockSize: 64 * kib})
		var bad atomic.Bool
		r.failWhile(syscall.ENOSPC, func(c faultstore.Call) bool {
			if c.Offset == 0 && (c.Kind == faultstore.Write || c.Kind == faultstore.Zero) {
				bad.Store(c.Kind == faultstore.Write)
			}
			return c.Kind == faultstore.Sync && bad.Load()
		})
		r.mustWrite(0, pageSize)
		r.mustZero(512*kib, pageSize)
		wantError(t, "Sync", r.Sync(), syscall.ENOSPC)
		time.Sleep(time.Minute)
		r.mustZero(0, 64*kib)
		r.must(r.Sync())
		r.checkStore()
	})
}

func TestJournalKeepsWritesThoughATrimCannotBeSynced(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		r := newJournalRig(t, mib, Options{BufferSize: 64 * kib})
		r.mustWrite(0, pageSize)
		r.must(r.Trim(512*kib, pageSize))
		r.failWhile(syscall.EIO, func(c faultstore.Call) bool { return c.Store == r.store })
		wantError(t, "Close", r.Close(), syscall.EIO)
		after := openRig(t, [][]byte{r.store.Durable(), r.ring.Durable()}, Options{BufferSize: 64 * kib})
		sameBytes(t, "the write", after.want[:pageSize], r.want[:pageSize])
	})
}

func TestStalledStore(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		r := newRig(t, mib, Options{BufferSize: 64 * kib, BlockSize: 16 * kib})
		resume := make(chan struct{})
		r.machine.SetHook(func(faultstore.Call) error { <-resume; return nil })
		data := randomBytes(9, mib)
		done := make(chan error, 1)
		go func() { _, err := r.WriteAt(data, 0); done <- err }()
		time.Sleep(10 * time.Minute)
		synctest.Wait()
		if s := r.Stats(); len(done) != 0 || s.DirtyBytes != 64*kib || s.WriterStalls != 1 {
			t.Errorf("the writer did not wait: %+v", s)
		}
		p := make([]byte, 64*kib)
		_, err := r.ReadAt(p, 0)
		r.must(err)
		sameBytes(t, "buffered data", p, data[:64*kib])

		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		wantError(t, "Drain", r.Drain(ctx), context.DeadlineExceeded)
		close(resume)
		r.must(<-done)
		r.must(r.Close())
		sameBytes(t, "the store", r.store.Durable(), data)
	})
}

func TestLastDrainFails(t *testing.T) {
	for want, open := range map[string]func(*testing.T, int64, Options) *rig{
		"12288 bytes could not be saved":                              newRig,
		"12288 bytes are not in the backing store; the journal keeps": newJournalRig,
	} {
		inBubble(t, func(t *testing.T) {
			r := open(t, mib, Options{BufferSize: 64 * kib})
			r.mustWrite(0, 12*kib)
			r.failWhile(syscall.ENOSPC, func(c faultstore.Call) bool { return c.Store == r.store })
			err := r.Close()
			if wantError(t, "Close", err, syscall.ENOSPC); !strings.Contains(err.Error(), want) {
				t.Errorf("got %q, want %q", err, want)
			}
			if r.ring != nil {
				r.checkCut()
			}
		})
	}
}

func TestLastDrainRidesOutAShortFailure(t *testing.T) {
	for _, kind := range []faultstore.Kind{faultstore.Write, faultstore.Sync} {
		inBubble(t, func(t *testing.T) {
			r := newRig(t, mib, Options{BufferSize: 256 * kib})
			r.mustWrite(0, 128*kib)
			until := time.Now().Add(writeback.LastDrainPatience - monitor.MaxBackOff)
			r.failWhile(syscall.EIO, func(c faultstore.Call) bool { return c.Kind == kind && time.Now().Before(until) })
			r.must(r.Close())
			sameBytes(t, "the store", r.store.Durable(), r.want)
		})
	}
}

func TestWaitingFlushesShareTheirListOfBlocks(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		const blocks, flushes = 1500, 200
		r := newRig(t, 8*mib, Options{BufferSize: 8 * mib, BlockSize: pageSize})
		r.mustWrite(0, blocks*pageSize)
		resume, results := make(chan struct{}), make(chan error)
		r.machine.SetHook(func(faultstore.Call) error { <-resume; return nil })
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		for range flushes {
			go func() { results <- r.Sync() }()
		}
		synctest.Wait()
		runtime.ReadMemStats(&after)
		close(resume)
		for range flushes {
			r.must(<-results)
		}
		if each := (after.TotalAlloc - before.TotalAlloc) / flushes; each > 8*blocks {
			t.Errorf("each flush took %d bytes, enough for a list of its own", each)
		}
		r.checkStore()
	})
}
