package consistent

import (
	"bytes"
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"coalesced/backend"
	"coalesced/coalesce"
	"coalesced/internal/cache"
	"coalesced/test/faultstore"
)

const diskSize = 32 << 20

type unhinted struct{ *faultstore.Store }

func (unhinted) Prefetch(int64, int64) error { return nil }

// rig is a disk whose store takes 10 ms for each write.
type rig struct {
	*coalesce.Disk
	t      *testing.T
	keeper *Keeper
	store  *faultstore.Store
}

func (r rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func onEachSideFile(t *testing.T, test func(r rig, side string)) {
	for _, side := range []string{"neither", "journal", "cache"} {
		t.Run(side, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				machine := faultstore.NewMachine(1)
				r := rig{t: t, keeper: Keep(nil), store: machine.Load(faultstore.Blank(diskSize))}
				machine.SetHook(func(c faultstore.Call) error {
					if c.Store == r.store && c.Kind == faultstore.Write {
						<-time.After(10 * time.Millisecond)
					}
					return nil
				})
				var below backend.Backend = r.keeper.Over(unhinted{r.store})
				opts, device := coalesce.Options{BufferSize: 1 << 20, StoreID: "disk"}, machine.Load(faultstore.Blank(cache.MinSize))
				switch side {
				case "journal":
					opts.Journal = device
				case "cache":
					r.must(cache.Format(device, cache.MinSize, opts.StoreID))
					c, err := cache.Open(t.Context(), below, device, cache.Options{Disk: opts})
					r.must(err)
					defer func() { r.must(c.Close()) }()
					c.Start()
					below, opts = c, c.Above()
				}
				var err error
				r.Disk, err = coalesce.Open(t.Context(), below, opts)
				r.must(err)
				test(r, side)
				r.must(r.Close())
			})
		})
	}
}

func (r rig) fill(b byte, length int) error {
	_, err := r.WriteAt(bytes.Repeat([]byte{b}, length), 0)
	return err
}

func TestClientsGoOnInAHoldAndTheStoreStandsStill(t *testing.T) {
	onEachSideFile(t, func(r rig, side string) {
		r.must(r.fill(1, 512<<10))
		r.must(r.keeper.Hold(r.t.Context(), r, func(ctx context.Context) error {
			if r.must(r.fill(2, 512<<10)); side != "neither" {
				r.must(r.Sync())
			}
			if <-time.After(3 * Patience); !bytes.Equal(r.store.Durable()[:512<<10], bytes.Repeat([]byte{1}, 512<<10)) {
				r.t.Error("the store is not as it was at the start of the hold")
			}
			return ctx.Err()
		}))
		if r.must(r.Drain(r.t.Context())); r.store.Durable()[0] != 2 {
			r.t.Error("write-back has not gone on")
		}
	})
}

func TestAClientThatHasWaitedTooLongBreaksAHold(t *testing.T) {
	onEachSideFile(t, func(r rig, _ string) {
		written := make(chan error, 1)
		err := r.keeper.Hold(r.t.Context(), r, func(ctx context.Context) error {
			<-time.After(Patience / 2)
			began := time.Now()
			go func() { written <- r.fill(1, diskSize) }()
			if <-ctx.Done(); time.Since(began) != Patience || r.store.Bytes()[0] != 0 {
				r.t.Errorf("the hold has ended after %v, or the store has changed", time.Since(began))
			}
			return nil
		})
		if r.must(<-written); !errors.Is(err, errImpatient) {
			r.t.Error(err)
		}
	})
}

func TestOnlyAJournalHoldsWritesForAConsistentState(t *testing.T) {
	onEachSideFile(t, func(r rig, side string) {
		r.must(r.fill(1, 512<<10))
		drained := make(chan error, 1)
		go func() { drained <- r.Drain(r.t.Context()) }()
		var longest time.Duration
		for len(drained) == 0 {
			began := time.Now()
			r.must(r.fill(2, 4096))
			longest = max(longest, time.Since(began))
			<-time.After(time.Millisecond)
		}
		pause := r.Stats().ConsistentPause
		if r.must(<-drained); (longest > 0) != (side == "journal") || pause < longest {
			r.t.Errorf("a write has waited %v, and the pause is given as %v", longest, pause)
		}
	})
}
