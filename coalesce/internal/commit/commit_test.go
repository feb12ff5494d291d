package commit

import (
	"context"
	"errors"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"coalesced/coalesce/internal/ledger"
	"coalesced/coalesce/internal/readcache"
	"coalesced/coalesce/internal/writeback"
	"coalesced/coalesce/test/parttest"
	"coalesced/internal/address"
	"coalesced/internal/journal"
	"coalesced/test/faultstore"
)

const ringSize = 1 << 20

type rig struct {
	*parttest.Base
	*Log
	t       *testing.T
	journal *faultstore.Store
}

func withLog(t *testing.T, test func(t *testing.T, r rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := rig{Base: parttest.New(t), t: t}
		r.journal = r.Machine.Add(make([]byte, ringSize))
		ring, err := journal.Start(r.journal, journal.Header{}, ringSize, "", parttest.Size)
		parttest.Must(t, err)
		reader, err := readcache.New(r.Mu, r.Layout, r.Buffer, r.Store, 0)
		parttest.Must(t, err)
		records := ledger.New(r.Layout, parttest.Capacity)
		queue := writeback.Start(writeback.Config{Layout: r.Layout, Workers: 1, GroupBlocks: 1, Logger: r.Logger}, r.Mu, r.Buffer, records, r.Store, reader)
		r.Log = Start(ring, nobody{}, r.Mu, r.Layout, r.Buffer, records, r.Store, queue, r.Logger)
		test(t, r)
	})
}

func (r rig) write(page int64, value byte) { r.ledger.Changed(r.Put(page, value)) }

// afterCut returns the first byte of each of two pages, after a power cut and a recovery.
func (r rig) afterCut() [2]byte {
	machine := faultstore.NewMachine(0)
	store := machine.Add(r.Backend.Durable())
	recovery := Recovery{
		Journal: machine.Add(r.journal.Durable()), Size: ringSize, StoreSize: parttest.Size, Logger: r.Logger, Report: func(_, _ int64) {},
		Buffer: store, Drain: func(context.Context) error { return store.Sync() }, Progress: func() (_, _ int64) { return 0, 0 },
	}
	contents, err := recovery.Read(r.t.Context())
	parttest.Must(r.t, err)
	parttest.Must(r.t, recovery.Replay(r.t.Context(), contents))
	image := store.Durable()
	return [2]byte{image[0], image[address.PageSize]}
}

func TestAnOldPageSurvivesManyTurnsOfTheRing(t *testing.T) {
	withLog(t, func(t *testing.T, r rig) {
		r.write(0, 7)
		for i := range 400 {
			r.write(1, byte(i))
			parttest.Must(t, r.Commit(t.Context()))
		}
		if got := r.afterCut(); got != [2]byte{7, 399 % 256} || r.Counts().WriteBytes < 3*ringSize || r.Store.Counts().WriteBytes != 0 || !r.Durable() {
			t.Errorf("recovered %v, after %+v", got, r.Counts())
		}
	})
}

func TestABrokenRingIsNotContinued(t *testing.T) {
	withLog(t, func(t *testing.T, r rig) {
		r.write(0, 7)
		parttest.Must(t, r.Commit(t.Context()))
		r.write(0, 8)
		r.FailNext(r.journal, faultstore.Sync, syscall.EIO)
		if err := r.Commit(t.Context()); !errors.Is(err, syscall.EIO) || r.Err() == nil || r.Durable() {
			t.Fatalf("the commit gave %v", err)
		}
		parttest.Must(t, r.Commit(t.Context()))
		if got := r.afterCut(); got[0] != 8 || r.Backend.Durable()[0] != 8 || r.Err() != nil {
			t.Errorf("recovered %v: %v", got, r.Err())
		}
	})
}

func TestAChangeIsDatedByTheStepBeforeIt(t *testing.T) {
	withLog(t, func(t *testing.T, r rig) {
		r.write(0, 7)
		r.SaveOld(4*time.Second, 5*time.Second)
		if r.Mu.Unlocked(synctest.Wait); r.Durable() {
			t.Error("committed early")
		}
		r.write(1, 8)
		r.SaveOld(5*time.Second, 6*time.Second)
		if r.Mu.Unlocked(synctest.Wait); r.afterCut() != [2]byte{7, 8} {
			t.Error("not committed in time")
		}
	})
}

type nobody struct{}

func (nobody) BeginRing(journal.Header) {}
func (nobody) EndRing()                 {}
