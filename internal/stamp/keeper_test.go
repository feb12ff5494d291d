package stamp

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"

	"coalesced/coalesce"
	"coalesced/internal/address"
	"coalesced/internal/evidence"
	"coalesced/test/faultstore"
)

const (
	storeSize   = 512 << 10
	journalSize = 1 << 20
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type marker struct {
	count      atomic.Uint64
	distrusted atomic.Bool
}

func (n *marker) KeepCount(count uint64, _ bool) { n.count.Store(count) }
func (n *marker) Distrust() error                { n.distrusted.Store(true); return nil }

type unhinted struct{ *faultstore.Store }

func (unhinted) Prefetch(_, _ int64) error { return nil }

type rig struct {
	*coalesce.Disk
	marker
	machine        *faultstore.Machine
	store, journal *faultstore.Store
	keeper         *Keeper
}

func newRig(seed uint64, images [][]byte) *rig {
	r := &rig{machine: faultstore.NewMachine(seed)}
	r.store, r.journal = r.machine.Add(images[0]), r.machine.Add(images[1])
	return r
}

func blank() [][]byte { return [][]byte{make([]byte, storeSize), make([]byte, journalSize)} }

// noBuffer keeps no evidence.
type noBuffer struct{ evidence.Keeper }

func (noBuffer) SetWitnesses([]evidence.Witness) {}

func (r *rig) keep(found Stamp) *evidence.Tracker {
	store := &evidence.Tracker{Store: unhinted{r.store}, Sampling: evidence.Sampling{Ranges: []address.Span{{To: evidence.SampleLength}}}, Keeper: noBuffer{}}
	r.keeper = Keep(r.journal, found, store, &r.marker, 0)
	return store
}

func (r *rig) open(t *testing.T) {
	found := Read(r.journal)
	store := r.keep(found)
	store.Begin(evidence.Hear(r.store, found.Witnesses).For)
	var err error
	r.Disk, err = coalesce.Open(t.Context(), store, coalesce.Options{
		BufferSize: 64 << 10, BlockSize: 32 << 10, Cheapest: true, Journal: r.keeper.View(), StoreID: "store",
	})
	must(t, err)
	must(t, r.keeper.Begin())
}

// Whatever a power cut leaves, in a run or in the recovery from another cut, the
// store passes the stamp and the count is not behind the marker's.
func TestNoPowerCutLooksLikeARestore(t *testing.T) {
	var cuts, witnessed int
	images := blank()
	for seed := range uint64(6) {
		r := newRig(seed, images)
		var mu sync.Mutex
		chance := rand.New(rand.NewPCG(seed, 1))
		r.machine.SetAfter(func() {
			mu.Lock()
			defer mu.Unlock()
			marked := r.count.Load()
			left := r.machine.Cut()
			s := Read(bytes.NewReader(left[1]))
			if against := evidence.Hear(bytes.NewReader(left[0]), s.Witnesses).Against; against != nil || s.Count < marked {
				t.Errorf("seed %d: against %v, count %d, marked %d", seed, against, s.Count, marked)
			}
			if cuts++; len(s.Witnesses) > 0 {
				witnessed++
			}
			if chance.IntN(50) == 0 {
				images = left
			}
		})
		r.open(t)
		random := rand.New(rand.NewPCG(seed, 2))
		for range 60 {
			offset, length := random.Int64N(storeSize-48<<10), 1+random.Int64N(48<<10)
			switch random.IntN(10) {
			case 0:
				must(t, r.Trim(offset, length))
			case 1:
				must(t, r.Zero(offset, length, 0))
			case 2:
				must(t, r.Drain(t.Context()))
			case 3, 4:
				must(t, r.Sync())
			default:
				_, err := r.WriteAt(bytes.Repeat([]byte{byte(random.Int())}, int(length)), offset)
				must(t, err)
			}
		}
		must(t, r.Close())
		r.keeper.End()
	}
	if witnessed < cuts/2 {
		t.Errorf("only %d of %d cuts had a witness", witnessed, cuts)
	}
}

func TestStoreMovesOnWhileTheJournalFails(t *testing.T) {
	r := newRig(1, blank())
	r.open(t)
	r.machine.SetHook(func(c faultstore.Call) error {
		if c.Store == r.journal {
			return errors.New("gone")
		}
		return nil
	})
	_, err := r.WriteAt([]byte("over a witness"), 0)
	must(t, err)
	if r.Close() == nil {
		t.Error("the journal's failure was hidden")
	}
	r.keeper.End()
	if !bytes.HasPrefix(r.store.Durable(), []byte("over a witness")) || !r.distrusted.Load() {
		t.Errorf("the store begins %q, and distrust is %v", r.store.Durable()[:14], r.distrusted.Load())
	}
}

func TestFailedSyncReachesTheJournalsWriter(t *testing.T) {
	r := newRig(1, blank())
	store := r.keep(Stamp{Count: 1})
	lost := errors.New("lost")
	r.machine.SetHook(func(c faultstore.Call) error {
		if c.Store == r.journal && c.Kind == faultstore.Sync {
			return lost
		}
		return nil
	})
	_, err := store.WriteAt([]byte{1}, 0)
	must(t, errors.Join(err, store.Sync()))
	r.machine.SetHook(nil)
	if err := r.keeper.View().Sync(); !errors.Is(err, lost) {
		t.Errorf("Sync gave %v", err)
	}
	r.keeper.End()
}
