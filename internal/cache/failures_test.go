package cache

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"coalesced/coalesce"
	"coalesced/test/faultstore"
)

func wantError(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
}

// flip damages the device.
func (r *rig) flip(offset int64) {
	p := make([]byte, 1)
	_, _ = r.device.ReadAt(p, offset)
	_, _ = r.device.WriteAt([]byte{^p[0]}, offset)
	must(r.t, r.device.Sync())
}

// slotOf returns where the device has the page at an offset.
func (r *rig) slotOf(offset int) int64 {
	r.t.Helper()
	at := bytes.Index(r.device.Bytes(), r.want[offset:][:page])
	if at < 0 {
		r.t.Fatalf("the cache lacks the page at %d", offset)
	}
	return int64(at)
}

func (r *rig) wantLost(offset, length int) {
	r.t.Helper()
	_, err := r.ReadAt(make([]byte, length), int64(offset))
	wantError(r.t, err, ErrLost)
}

func (r *rig) above() *coalesce.Disk {
	d, err := coalesce.Open(context.Background(), r.Cache, r.Above())
	must(r.t, err)
	return d
}

func TestWritesGoOnUntilTheCacheIsFullWhileTheStoreHangs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, back := newRig(t, 24*mib).start(), make(chan struct{})
		r.wantRead(23*mib, 64*kib)
		r.machine.SetHook(func(c faultstore.Call) error {
			if c.Store == r.store {
				<-back
			}
			return nil
		})
		r.write(0, 14*mib)
		for range 1000 { // more than there is room to remember
			must(t, r.Trim(20*mib, page))
		}
		must(t, r.Zero(20*mib, 256*kib, 0))
		clear(r.want[20*mib:][:256*kib])
		r.wantRead(20*mib, 256*kib)
		must(t, r.Sync())
		r.wantRead(0, 14*mib)
		r.wantRead(23*mib, 64*kib)

		var done atomic.Bool
		go func() { r.write(14*mib, 4*mib); done.Store(true) }()
		time.Sleep(time.Minute)
		if s := r.Stats(); done.Load() || s.DirtyBytes < MinSize*98/100 || s.OldestAge < time.Minute || s.Stall < time.Minute {
			t.Fatalf("the write is done: %t; %+v", done.Load(), s)
		}
		must(t, r.Sync())
		close(back)
		if synctest.Wait(); !done.Load() {
			t.Fatal("the write still waits")
		}
		r.drain()
		r.wantStored()
	})
}

func TestAStoreThatIsGoneFailsWritesOnlyOnceTheCacheIsFull(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, 24*mib).start()
		r.machine.SetHook(func(c faultstore.Call) error {
			if c.Store == r.store {
				return errInjected
			}
			return nil
		})
		r.write(0, 15*mib)
		must(t, r.Sync())
		_, err := r.WriteAt(r.want[15*mib:], 15*mib)
		wantError(t, err, errInjected)
		wantError(t, r.Drain(context.Background()), errInjected)
		wantError(t, r.Through(coalesce.Stats{}).Err, errInjected)
		r.wantRead(0, 15*mib)

		r.machine.SetHook(nil)
		r.drain()
		r.wantStored()
		must(t, r.Through(coalesce.Stats{}).Err)
	})
}

func TestABadBlockOfTheStoreHoldsNoOtherBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, 8*mib).start()
		r.machine.SetHook(func(c faultstore.Call) error {
			if c.Store == r.store && c.Kind == faultstore.Write && c.Offset <= mib && mib < c.Offset+c.Length {
				return errInjected
			}
			return nil
		})
		r.write(0, 8*mib)
		wantError(t, r.Drain(context.Background()), errInjected)
		if dirty, s := r.Stats().DirtyBytes, r.Through(coalesce.Stats{}); dirty != 256*kib || s.FailingBlocks != 1 {
			t.Errorf("%d bytes are dirty, and %d blocks fail", dirty, s.FailingBlocks)
		}
	})
}

func TestADamagedCleanPageIsReadFromTheStore(t *testing.T) {
	r := newRig(t, mib).start()
	r.write(0, mib)
	r.drain()
	r.flip(r.slotOf(8*page) + 100)
	reads := r.meter(r.store, faultstore.Read)
	if r.wantRead(0, mib); reads.bytes.Load() != page || r.Stats().DeviceErrors != 1 {
		t.Errorf("%d bytes came from the store: %+v", reads.bytes.Load(), r.Stats())
	}
}

type recorder struct {
	*faultstore.Store
	states      int
	workingOnly bool
}

func (k *recorder) SyncWorkingOnly(on bool)                           { k.workingOnly = on }
func (k *recorder) LastConsistent() (time.Time, bool)                 { return time.Time{}, k.states > 0 }
func (k *recorder) RecordConsistent(context.Context, time.Time) error { k.states++; return nil }

func (r *rig) startRecording() *recorder {
	k := &recorder{Store: r.store}
	r.startOn(k)
	return k
}

func TestADamagedDirtyPageIsAnErrorUntilItIsMended(t *testing.T) {
	for _, quick := range []bool{false, true} {
		r := newRig(t, mib)
		r.options.QuickZeroes = quick
		r.start().write(0, mib)
		r.stop()
		const written, trimmed = 8 * page, 100 * page
		r.flip(r.slotOf(written))
		r.flip(r.slotOf(trimmed) + page - 1)
		lost := []Range{{written, page}, {trimmed, page}}

		contents, err := Read(context.Background(), r.device)
		must(t, err)
		if bad, err := contents.Verify(context.Background(), nil); bad != 0 || err != nil || !slices.Equal(contents.Lost(), lost) {
			t.Fatalf("Verify gave %d, %v and %v", bad, err, contents.Lost())
		}
		for range 2 {
			k := r.startRecording()
			err := r.Drain(context.Background())
			wantError(t, err, ErrLost)
			r.wantLost(written, sector)
			r.wantRead(written+page, trimmed-written-page)
			if s := r.Stats(); !strings.Contains(err.Error(), "offset 409600") || !slices.Equal(r.LostRanges(), lost) ||
				s.DirtyBytes != 2*page || s.LostBytes != 2*page || s.Drained || k.states > 0 {
				t.Fatalf("%v; %v; %+v; %d states", err, r.LostRanges(), s, k.states)
			}
			r.cut()
		}

		r.start().write(written, sector)
		r.wantRead(written, sector)
		_, err = r.WriteAt([]byte{1}, written+sector)
		wantError(t, err, ErrLost)
		wantError(t, r.Drain(context.Background()), ErrLost)
		k := r.cut().startRecording()
		r.wantLost(written+sector, sector)
		r.write(written+sector, page-sector)
		must(t, r.Trim(trimmed, page))
		clear(r.want[trimmed:][:page])
		r.drain()
		if r.wantStored(); k.states != 1 || !k.workingOnly {
			t.Errorf("the store was told %+v", k)
		}
	}
}

func TestAPageThatCanBeReadAgainIsNotLost(t *testing.T) {
	r := newRig(t, mib).start()
	r.write(0, mib)
	at := r.slotOf(page)
	r.flip(at)
	wantError(t, r.Drain(context.Background()), ErrLost)
	r.flip(at)
	r.drain()
	r.wantStored()
}

// Each record is damaged in turn, after a stop and after a power cut that followed a quiet moment.
func TestDamageToTheIndexIsRefusedOrHarmless(t *testing.T) {
	for _, end := range []func(*rig) *rig{(*rig).stop, func(r *rig) *rig { time.Sleep(3 * tick); return r }} {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, mib).start()
			for i := range 60 {
				r.write(i%40*2*page, page)
				must(t, r.Sync())
			}
			g := end(r).header.Geometry
			r.cut()
			images, refused := []faultstore.Image{r.store.DurableImage(), r.device.DurableImage()}, 0
			for position := range g.Records() {
				r.load(images)
				r.flip(g.RecordOffset(position) + 200)
				contents, err := Read(context.Background(), r.device)
				if must(t, err); contents.Damage == nil {
					r.start().wantRead(0, 80*page)
					r.stop()
					continue
				}
				refused++
				writes := r.meter(r.device, faultstore.Write)
				_, err = Open(context.Background(), r.store, r.device, r.options)
				if wantError(t, err, ErrDamaged); writes.calls.Load() > 0 || contents.Drained() {
					t.Fatal("a damaged cache was written, or called drained")
				}
			}
			if refused == 0 {
				t.Error("no damage was refused")
			}
		})
	}
}

func TestSalvageSavesWhatTheOtherRecordsKnow(t *testing.T) {
	r := newRig(t, 4*mib).start()
	old := bytes.Clone(r.want)
	r.write(0, 4*mib)
	r.stop().flip(r.header.RecordOffset(6))
	contents, err := Read(context.Background(), r.device)
	must(t, err)
	if wantError(t, contents.Damage, ErrDamaged); contents.DirtyBytes < 3*mib || contents.DirtyBytes == 4*mib {
		t.Fatalf("%d bytes can be saved", contents.DirtyBytes)
	}
	if !strings.Contains(contents.Damage.Error(), "the backing store may have newer data") {
		t.Errorf("the risk is not named: %v", contents.Damage)
	}
	for _, saved := range contents.Dirty() {
		copy(old[saved.Offset:], r.want[saved.Offset:][:saved.Length])
	}
	r.want, r.options.Salvage = old, true
	r.start().cut()
	r.options.Salvage = false
	r.start().drain()
	r.wantStored()
}

func (r *rig) refuseWrites() {
	r.machine.SetHook(func(c faultstore.Call) error {
		if c.Store == r.device && c.Kind != faultstore.Read {
			return errors.ErrUnsupported // and has no effect
		}
		return nil
	})
}

func TestADeviceThatStopsTakingWritesIsDrainedAndBypassed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, 4*mib)
		var noteFails atomic.Bool
		var notes []bool
		r.options.Disk.BufferSize = 8 * mib
		r.options.OnAbandon = func(lost bool) error {
			if noteFails.Load() {
				return errInjected
			}
			notes = append(notes, lost)
			return nil
		}
		k, d := r.startRecording(), r.above()
		r.write(0, 2*mib)
		must(t, r.Sync())
		flushed := bytes.Clone(r.want)
		_, err := d.WriteAt(noise(50, 2*mib), mib)
		must(t, err)
		copy(r.want[mib:], noise(50, 2*mib))

		noteFails.Store(true)
		r.refuseWrites()
		wantError(t, d.Sync(), errInjected)
		if !bytes.Equal(r.store.Bytes(), flushed) {
			t.Fatal("the store is not what the cache held, though that is still trusted")
		}
		noteFails.Store(false)
		must(t, d.Sync())
		r.wantStored()
		r.wantRead(0, 4*mib)
		if s := r.Stats(); !slices.Equal(notes, []bool{false}) || !s.Abandoned || !s.Drained || s.DeviceErr == nil || k.workingOnly {
			t.Errorf("notes %v, %+v, %+v", notes, s, k)
		}
		must(t, errors.Join(d.Close(), r.Close()))
	})
}

func TestAnAbandonedCacheIsNeverTrustedAgain(t *testing.T) {
	r := newRig(t, mib).start()
	r.write(0, mib)
	must(t, r.Abandon(context.Background()))
	r.wantStored()
	r.write(page, page)
	must(t, r.Sync())
	r.cut().start().wantRead(0, mib)

	r.write(0, mib)
	r.flip(r.slotOf(page))
	wantError(t, r.Abandon(context.Background()), ErrLost)
	r.wantLost(page, page)
	r.write(page, sector)
	r.wantRead(0, page+sector)
	wantError(t, r.Drain(context.Background()), ErrLost)
	r.machine.SetHook(func(c faultstore.Call) error { return map[faultstore.Kind]error{faultstore.Sync: errInjected}[c.Kind] })
	_, err := r.WriteAt(r.want[page:][:page], page)
	wantError(t, err, errInjected)
	r.wantLost(page, page)
	r.machine.SetHook(nil)
	wantError(t, r.Close(), ErrLost)
	_, err = Open(context.Background(), r.cut().store, r.device, r.options)
	wantError(t, err, ErrDamaged)
}

func (r *rig) failDevice(kinds ...faultstore.Kind) {
	r.machine.SetHook(func(c faultstore.Call) error {
		if c.Store == r.device && slices.Contains(kinds, c.Kind) {
			return errInjected
		}
		return nil
	})
}

func TestAWriteToPartOfAPageNeverFreesWhatItCouldNotRead(t *testing.T) {
	r := newRig(t, mib).start()
	r.write(0, page)
	r.write(page, sector)
	r.failDevice(faultstore.Read)
	for range 2 {
		_, err := r.WriteAt(make([]byte, sector), 0)
		wantError(t, err, errInjected)
	}
	r.write(page, 2*sector)
	r.machine.SetHook(nil)
	r.drain()
	r.wantStored()
}

func TestADeviceThatIsAwayForAWhileLosesNothing(t *testing.T) {
	for _, restart := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, 4*mib)
			var noted atomic.Bool
			r.options.OnAbandon = func(bool) error { noted.Store(true); return nil }
			r.start().write(0, 2*mib)
			must(t, r.Sync())
			r.failDevice(faultstore.Read, faultstore.Write, faultstore.Sync)
			wantError(t, r.Abandon(context.Background()), ErrLost)
			_, err := r.WriteAt(r.want[:page], 0)
			wantError(t, err, ErrLost)
			if time.Sleep(10 * time.Second); noted.Load() || r.Stats().Abandoned {
				t.Fatal("the cache was given up")
			}
			if restart {
				wantError(t, r.Close(), errInjected)
				r.cut().start().drain()
			}
			r.machine.SetHook(nil)
			if time.Sleep(2 * time.Second); r.Stats().Abandoned == restart {
				t.Errorf("with the device back: %+v", r.Stats())
			}
			r.wantStored()
			r.wantRead(0, 4*mib)
		})
	}
}

func TestAPageThatIsMendedInMemoryCanBeReadAtOnce(t *testing.T) {
	r := newRig(t, mib).start()
	r.write(0, mib)
	r.flip(r.slotOf(page))
	d, got := r.above(), make([]byte, 3*page)
	_, err := d.WriteAt(r.want[page:][:page], page)
	must(t, err)
	_, err = d.ReadAt(got, 0)
	if must(t, errors.Join(err, d.Close())); !bytes.Equal(got, r.want[:3*page]) {
		t.Error("wrong data")
	}
}

// A page that is partly lost stays dirty, so each drain writes the rest of it again.
func TestDrainsThatWaitedWriteNothingOnceTheCacheIsGivenUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, mib)
		var givenUp atomic.Bool
		r.options.OnAbandon = func(bool) error { givenUp.Store(true); time.Sleep(time.Second); return nil }
		r.start().write(0, page)
		r.flip(r.slotOf(0))
		r.write(0, sector)
		must(t, r.Sync())
		r.machine.SetHook(func(c faultstore.Call) error {
			switch time.Sleep(time.Millisecond); {
			case c.Store == r.device && c.Kind == faultstore.Write:
				return errInjected
			case c.Kind == faultstore.Write && givenUp.Load():
				t.Error("the cache's data reaches the store, where newer may be")
			}
			return nil
		})
		var drains sync.WaitGroup
		for range 32 {
			drains.Go(func() {
				if err := r.Drain(context.Background()); !errors.Is(err, ErrLost) {
					t.Errorf("a drain gave %v", err)
				}
			})
		}
		drains.Wait()
	})
}
