package s3

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"coalesced/test/s3test"
)

// The old writer has a PUT on its way, which arrives after its successor has gone on.
func TestRequestsOfAnEndedWriterChangeNothing(t *testing.T) {
	t.Parallel()
	for name, matches := range map[string]func(*s3test.Request) bool{
		"of a block":        (*s3test.Request).IsForBlock,
		"of the descriptor": func(request *s3test.Request) bool { return !request.IsForBlock() },
	} {
		for _, ending := range []string{"taken over", "killed"} {
			t.Run(name+" "+ending, func(t *testing.T) {
				onEachServer(t, func(r *rig) {
					old := r.create()
					old.fill(0, 1)
					deliver := old.stall(matches, func() error { return old.tryFill(0, 2) })
					var next writer
					if ending == "killed" {
						crash(old.Store)
						next = r.start(Options{Machine: "a"})
					} else {
						next = r.takeOver()
					}
					next.fill(1, 3)
					if deliver() == nil {
						r.t.Error("the old writer's change was acknowledged")
					}
					if ending == "taken over" {
						r.wantError(old.Close(), "taken over")
					}
					want := slices.Concat(filled(1), filled(3))
					next.wantBytes(want, 0)
					r.must(next.Close())
					r.wantStored(want)
				})
			})
		}
	}
}

// A writer that was paused between requests makes new ones after the takeover.
func TestAPausedWriterStopsAndDamagesNothing(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(writer) error{
		"replace":      func(w writer) error { return w.tryFill(0, 7) },
		"replace part": func(w writer) error { _, err := w.WriteAt([]byte{7}, 5); return errors.Join(err, w.Sync()) },
		"create":       func(w writer) error { return w.tryFill(2, 7) },
		"far away":     func(w writer) error { return w.tryFill(5000, 7) },
		"trim":         func(w writer) error { return errors.Join(w.Trim(0, testSize), w.Sync()) },
		"snapshot":     func(w writer) error { _, err := w.Snapshots().Create(w.t.Context(), "a"); return err },
		"note":         func(w writer) error { return w.SetNote([]byte("1")) },
		"stop":         func(w writer) error { return w.Close() },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			var losses atomic.Int32
			old := r.start(Options{Size: 1 << 30, BlockSize: testBlock, Machine: "a", OnLoss: func(error) { losses.Add(1) }})
			old.fill(0, 1)
			next := r.takeOver()
			r.wantError(change(old), "taken over")
			if old.tryFill(3, 7) == nil || losses.Load() != 1 {
				t.Errorf("the old writer goes on, or was told %d times", losses.Load())
			}
			want := slices.Concat(filled(1), make([]byte, testSize-testBlock))
			next.wantBytes(want, 0)
			r.must(next.Close())
			r.wantStored(want)
		})
	}
}

func TestRepeatedRequestsUndoNothing(t *testing.T) {
	onEachServer(t, func(r *rig) {
		w := r.create()
		repeat := w.record()
		for _, b := range []byte{1, 2, 1, 0, 2, 0} {
			w.fill(0, b)
			repeat()
			w.want(0, b)
		}
		w.fill(1, 1)
		w.fill(1, 0)
		w.fill(1, 1)
		r.must(w.Close())
		repeat()

		w = r.start(Options{Machine: "b"})
		w.want(0, 0)
		w.want(1, 1)
		r.must(w.Close())
		r.wantStored(slices.Concat(filled(0), filled(1)))
	})
}

func TestOfRacingWritersOneWins(t *testing.T) {
	r := newRig(t)
	for round := range 3 { // the first creates the disk
		stores := make([]*Store, 4)
		for i := range stores {
			var err error
			stores[i], err = r.openWith(r.newProxy().URL, r.uri(), Options{Size: testSize, BlockSize: testBlock, Machine: fmt.Sprint(i)})
			r.must(err)
		}
		var starts sync.WaitGroup
		winners := make(chan *Store, len(stores))
		for _, s := range stores {
			starts.Go(func() {
				if err := s.Start(t.Context()); err == nil {
					winners <- s
				} else if err := s.Close(); err != nil {
					t.Error(err)
				}
			})
		}
		if starts.Wait(); len(winners) != 1 {
			t.Fatalf("round %d had %d winners", round, len(winners))
		}
		for _, opts := range []Options{{}, {Machine: "x"}, {ReadOnly: true}, {TakeOver: "0123456789abcdef"}} {
			if _, err := r.try(opts); !errors.Is(err, syscall.EBUSY) {
				t.Fatalf("%+v: %v", opts, err)
			}
		}
		r.must((<-winners).Close())
	}
}

// What the old writer had synced is there, and nothing changes once the new one has started.
func TestTakeoverFromABusyWriter(t *testing.T) {
	r := newRig(t)
	old := r.create()
	var synced [8]byte
	var writes, warm sync.WaitGroup
	for block := range synced {
		warm.Add(1)
		writes.Go(func() {
			for b := byte(1); old.tryFill(int64(block), b) == nil; b = b%250 + 1 {
				if synced[block] == 0 {
					warm.Done()
				}
				synced[block] = b
			}
		})
	}
	warm.Wait()
	next := r.takeOver()
	found := make([]byte, testSize)
	_, err := next.ReadAt(found, 0)
	r.must(err)
	writes.Wait()
	for block, b := range synced {
		if got := found[block*testBlock]; got != b && got != b%250+1 {
			t.Errorf("block %d holds write %d, and %d was synced", block, got, b)
		}
	}
	r.must(next.Close())
	r.wantStored(found)
}

// Each of several goroutines works on its own blocks, so that waits overlap.
func TestRandomCallsMatchAModelThroughFaultsAndCrashes(t *testing.T) {
	r := newRig(t)
	const workers, share = 16, 3 * testBlock
	want := make([]byte, workers*share-512)
	saboteur := s3test.NewSaboteur(1)
	for run := range 3 {
		proxy := r.newProxy()
		proxy.Follow(saboteur.Rule)
		s, err := r.openWith(proxy.URL, r.uri(), Options{Size: int64(len(want)), BlockSize: testBlock, Machine: "a"})
		r.must(err)
		r.must(s.Start(t.Context()))
		w := writer{s, r, proxy}
		saboteur.RepeatAll()
		w.wantBytes(want, 0)

		var calls sync.WaitGroup
		for worker := range workers {
			calls.Go(func() {
				random := rand.New(rand.NewPCG(uint64(run), uint64(worker)))
				for range 8 {
					from, to := worker*share+random.IntN(3)*testBlock, min(len(want), (worker+1)*share)
					if random.IntN(2) == 0 {
						from += random.IntN(to - from)
						to = from + 1 + random.IntN(to-from)
					}
					if err := randomCall(s, random, want[from:to], int64(from)); err != nil {
						t.Error(err)
						return
					}
				}
			})
		}
		calls.Wait()
		r.must(s.Sync())
		saboteur.RepeatAll()
		if w.wantBytes(want, 0); run < 2 {
			crash(s)
		} else {
			proxy.Follow(nil)
			r.must(s.Close())
		}
	}
	r.wantStored(want)
	if faults := saboteur.Faults(); slices.Min(faults) == 0 {
		t.Errorf("not every fault occurred: %v", faults)
	}
}

func randomCall(s *Store, random *rand.Rand, model []byte, offset int64) (err error) {
	switch random.IntN(5) {
	case 0:
		clear(model)
		return s.Zero(offset, int64(len(model)), 0)
	case 1:
		got := make([]byte, len(model))
		if _, err = s.ReadAt(got, offset); err == nil && !slices.Equal(got, model) {
			err = fmt.Errorf("wrong data in %d bytes at %d", len(got), offset)
		}
		return err
	}
	b := byte(random.IntN(3)) // so that blocks often go back to what they held
	for i := range model {
		model[i] = b
	}
	_, err = s.WriteAt(model, offset)
	return err
}
