package writeback

import (
	"errors"
	"syscall"
	"testing"
	"testing/synctest"

	"coalesced/coalesce/internal/readcache"
	"coalesced/coalesce/test/parttest"
	"coalesced/internal/address"
	"coalesced/internal/plan"
	"coalesced/internal/store"
	"coalesced/test/faultstore"
)

func withQueue(t *testing.T, mode plan.Mode, test func(t *testing.T, q *Queue, base *parttest.Base)) {
	synctest.Test(t, func(t *testing.T) {
		base := parttest.New(t)
		reader, err := readcache.New(base.Mu, base.Layout, base.Buffer, base.Store, 0)
		parttest.Must(t, err)
		config := Config{Layout: base.Layout, Mode: mode, Workers: 2, GroupBlocks: 2, Logger: base.Logger}
		test(t, Start(config, base.Mu, base.Buffer, nil, base.Store, reader), base)
	})
}

func TestAFailedSyncSendsEverythingAgainInOrder(t *testing.T) {
	withQueue(t, plan.Cheapest, func(t *testing.T, q *Queue, base *parttest.Base) {
		parttest.Must(t, q.Erase(store.Erasure{Span: base.Layout.BlockSpan(0)}))
		base.Put(1, 7)
		base.FailNext(base.Backend, faultstore.Sync, syscall.EIO)
		if err := q.Flush(base.Layout.Whole()); !errors.Is(err, syscall.EIO) || q.Durable() || q.Err() == nil {
			t.Fatalf("the flush gave %v", err)
		}
		parttest.Must(t, q.Flush(base.Layout.Whole()))
		stored := base.Backend.Durable()
		if stored[0] != 0 || stored[address.PageSize] != 7 || q.Counts().Writes[ForFlush] != 2 || !q.Durable() || len(q.jobs)+base.Buffer.Blocks() != 0 {
			t.Errorf("the store has %d and %d, after %+v", stored[0], stored[address.PageSize], q.Counts())
		}
	})
}

func TestAZeroWaitsForTheWriteBackThatItTouches(t *testing.T) {
	withQueue(t, plan.Whole, func(t *testing.T, q *Queue, base *parttest.Base) {
		resume := make(chan struct{})
		base.Machine.SetHook(func(c faultstore.Call) error {
			if c.Kind == faultstore.Write {
				<-resume
			}
			return nil
		})
		base.Put(0, 7)
		q.Evict()
		base.Mu.Unlocked(synctest.Wait)
		go func() { synctest.Wait(); close(resume) }()
		parttest.Must(t, q.Erase(store.Erasure{Span: address.Page(1)}))
		parttest.Must(t, q.Drain(t.Context(), ForDrain))
		if stored := base.Backend.Durable(); stored[0] != 7 || stored[address.PageSize] != 0 {
			t.Errorf("the store has %d and %d", stored[0], stored[address.PageSize])
		}
	})
}

func TestANeighbourThatGoesAlongStaysHeld(t *testing.T) {
	withQueue(t, plan.Cheapest, func(t *testing.T, q *Queue, base *parttest.Base) {
		for index := range int64(2 * parttest.BlockPages) {
			base.Put(index, 7)
		}
		q.Evict()
		base.Mu.Unlocked(synctest.Wait)
		if held := base.Buffer.Held(); held != parttest.BlockPages || !q.Durable() {
			t.Errorf("%d pages are held, and %d dirty", held, base.Buffer.Dirty())
		}
		if q.Evict(); base.Buffer.Free() != parttest.Capacity || q.Counts().AllWrites() != 1 {
			t.Errorf("%d pages are free, after %+v", base.Buffer.Free(), q.Counts())
		}
	})
}
