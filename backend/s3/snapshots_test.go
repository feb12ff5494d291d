package s3

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"coalesced/backend/s3/internal/descriptor"
)

// sweepNow waits for the sweep of a writer that has just started.
func (p process) sweepNow() error {
	if <-time.After(2 * sweepDelay); p.keeper.Stored().Litter != 0 {
		return errors.New("there has been no sweep")
	}
	return nil
}

func TestASnapshotIsMadeServedRestoredAndDeleted(t *testing.T) {
	onEachServer(t, func(r *rig) {
		ctx, w, beside := r.t.Context(), r.create(), r.snapshots()
		w.fill(0, 1)
		_, err := w.Snapshots().Create(ctx, "first")
		r.must(err)
		w.fill(0, 2)
		_, err = beside.Create(ctx, "second")
		r.must(err)
		w.fill(0, 3) // the writer keeps its claim

		first, second := r.start(Options{ReadOnly: true, Snapshot: "first"}), r.start(Options{ReadOnly: true, Snapshot: "second"})
		first.want(0, 1)
		r.must(beside.Delete(ctx, "second"))
		_, err = second.ReadAt(make([]byte, testBlock), 0)
		r.wantError(err, `the snapshot "second" has been deleted`)
		r.must(w.Close())

		w = r.start(Options{Size: 2 * testSize})
		r.must(w.Restore("first", nil))
		w.want(0, 1)
		r.must(errors.Join(w.Snapshots().Delete(ctx, "first"), w.Close()))
		r.wantStored(filled(1))
		if list, err := beside.List(ctx); len(r.objects()) != 1 || len(list) != 0 || err != nil {
			r.t.Errorf("left are %q, and the snapshots %v: %v", r.objects(), list, err)
		}
	})
}

func TestWhatIsRefusedOfSnapshots(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		m, ctx := newFullSizeMemory(t), t.Context()
		p := m.start(Options{Size: 1 << 20})
		create := func(name string) error { _, err := p.Snapshots().Create(ctx, name); return err }
		for _, name := range []string{"", "-a", "a b", "a/b", "a\n", string(bytes.Repeat([]byte{'a'}, 65))} {
			wantError(t, create(name), "cannot name a snapshot")
		}
		for i := range descriptor.MaxSnapshots {
			must(t, create(fmt.Sprint(i)))
		}
		wantError(t, create("more"), "delete one first")
		<-time.After(time.Second)
		if err := create("7"); !errors.Is(err, fs.ErrExist) {
			t.Error(err)
		}
		_, opening := (&link{memory: m}).start(Options{ReadOnly: true, Snapshot: "none"})
		for _, err := range []error{opening, p.Snapshots().Delete(ctx, "none"), p.Restore("none", nil)} {
			if !errors.Is(err, fs.ErrNotExist) {
				t.Error(err)
			}
		}
	})
}

func TestAWriterDeletesWhatItDropsWithoutAListing(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		m := newMemory(t, 1)
		p := m.start(Options{Size: 32 * 4096, BlockSize: 4096})
		p.SyncWorkingOnly(true)
		lists := p.link.Counts().List
		for round := range byte(40) {
			p.write(int64(round)%23, noise(round, int(1+round%9)*4096))
			must(t, errors.Join(p.Trim(int64(round)%29*4096, 8192), p.Sync()))
			if round%3 == 0 {
				must(t, p.RecordConsistent(t.Context(), time.Now()))
			}
			switch round % 10 {
			case 3:
				_, err := p.Snapshots().Create(t.Context(), "a")
				must(t, err)
			case 8:
				must(t, p.Snapshots().Delete(t.Context(), "a"))
			}
			if synctest.Wait(); len(m.audit()) > 0 {
				t.Fatalf("round %d left %q", round, m.audit())
			}
		}
		if must(t, p.Close()); p.link.Counts().List != lists || m.descriptor().Litter != 0 {
			t.Error("there was a listing, or the next start is to make one")
		}
	})
}

// Its sweep is due when it wakes, and lists what its successor has made and not yet recorded.
func TestAPausedWriterSweepsNothingOfItsSuccessor(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		m := newMemory(t, 1)
		m.start(Options{Size: 8192, BlockSize: 4096, Machine: "a"}).kill()
		paused := m.start(Options{Machine: "a"})
		next := m.start(Options{TakeOver: paused.own})
		next.write(0, page(1))
		must(t, next.Sync())
		next.write(1, page(2))
		if must(t, next.sweepNow()); paused.link.Counts().List == 0 {
			t.Fatal("the old writer has not swept")
		}
		if must(t, next.Close()); !bytes.Equal(m.start(Options{}).contents(), slices.Concat(page(1), page(2))) {
			t.Error("the disk differs")
		}
	})
}

func TestAReaderThatAWriterHasOvertakenSaysSo(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		m := newMemory(t, 1)
		p := m.start(Options{Size: 4096, BlockSize: 4096})
		p.write(0, page(1))
		must(t, p.Close())
		reader := m.start(Options{ReadOnly: true})
		p = m.start(Options{})
		p.write(0, page(2))
		must(t, p.Close())
		_, err := reader.ReadAt(page(0), 0)
		wantError(t, err, "a writer has changed the disk")
	})
}

func TestAReaderFollowsASnapshotToItsNewPages(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		m, want := newMemory(t, 1), noise(1, 16*4096)
		p := m.start(Options{Size: 16 * 4096, BlockSize: 4096})
		p.write(0, want)
		must(t, p.Sync())
		p.write(0, want[:4096])
		must(t, p.Close())
		beside, err := (&link{memory: m}).snapshots()
		must(t, err)
		_, err = beside.Create(t.Context(), "a")
		must(t, err)
		reader, first := m.start(Options{ReadOnly: true, Snapshot: "a"}), m.descriptor().Snapshots[0].Map

		p = m.start(Options{})
		p.write(0, noise(2, len(want)))
		must(t, p.Sync())
		if synctest.Wait(); first.Equal(m.descriptor().Snapshots[0].Map) {
			t.Fatal("the snapshot has not been folded")
		}
		if !bytes.Equal(reader.contents(), want) {
			t.Error("the snapshot differs")
		}

		<-time.After(time.Second)
		must(t, beside.Delete(t.Context(), "a"))
		_, err = beside.Create(t.Context(), "a")
		if must(t, err); m.start(Options{ReadOnly: true, Snapshot: "a"}).Identity() == reader.Identity() {
			t.Error("a new snapshot of that name is taken for the old one")
		}
	})
}

func TestGoingBackKeepsTheWorkingState(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		m := newFullSizeMemory(t).putSample("disk-v2")
		working := m.start(Options{ReadOnly: true, Machine: "a"}).contents()
		if m.goBack(); !bytes.Equal(m.start(Options{ReadOnly: true, Snapshot: "before-discard-2"}).contents(), working) {
			t.Error("the snapshot differs")
		}
	})
}

func TestNewObjectsAreDeletedWithoutReadingOldSnapshots(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		m := newMemory(t, 1)
		p := m.start(Options{Size: 4 * 4096, BlockSize: 4096})
		for i := range byte(20) {
			p.write(0, noise(i, 4*4096))
			must(t, p.Sync())
			_, err := p.Snapshots().Create(t.Context(), fmt.Sprint(i))
			must(t, err)
		}
		must(t, p.Close())
		p = m.start(Options{})
		for i := range byte(3) {
			p.write(0, page(1+i))
			must(t, p.Sync())
		}
		if synctest.Wait(); p.link.Counts().Get > 5 || len(m.audit()) > 0 {
			t.Errorf("%+v, and %q are left", p.link.Counts(), m.audit())
		}
	})
}
