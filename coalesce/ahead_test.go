package coalesce

import (
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"coalesced/test/faultstore"
)

const aheadTestSize = 48 << 20

// newDistantRig has a store that takes this long for each of any number of reads. cost
// counts those in bytes, with 128 KiB for each request.
func newDistantRig(t *testing.T, delay time.Duration, opts Options) (r *rig, cost *atomic.Int64) {
	r, cost = newRig(t, aheadTestSize, opts), new(atomic.Int64)
	r.machine.SetHook(func(c faultstore.Call) error {
		if c.Kind == faultstore.Read {
			cost.Add(128*kib + c.Length)
			time.Sleep(delay)
		}
		return nil
	})
	return r, cost
}

func (r *rig) checkRange(offset, length int64) {
	r.t.Helper()
	got := make([]byte, length)
	if !r.TryReadAt(got, offset) {
		_, err := r.ReadAt(got, offset)
		r.must(err)
	}
	sameBytes(r.t, "a read", got, r.want[offset:][:length])
}

// The times are the bubble's, so they count the store's delays and nothing else.
func TestASequentialReaderWaitsLessAndCostsLess(t *testing.T) {
	const request = 128 * kib
	var took [2]time.Duration
	var costs [2]int64
	for i, opts := range []Options{{NoReadCache: true}, {}} {
		inBubble(t, func(t *testing.T) {
			r, cost := newDistantRig(t, 30*time.Millisecond, opts)
			began := time.Now()
			for offset := int64(0); offset < aheadTestSize; offset += request {
				r.checkRange(offset, request)
			}
			took[i], costs[i] = time.Since(began), cost.Load()
		})
	}
	if took[0] < 10*took[1] || costs[1] > costs[0] {
		t.Errorf("without and with reading ahead, it took %v and cost %v", took, costs)
	}
}

func TestReadingAheadDoesNotRaiseTheCost(t *testing.T) {
	for name, c := range map[string]struct{ request, run, allowed int64 }{
		"random":              {128 * kib, 128 * kib, 0},
		"random and large":    {4 << 20, 4 << 20, 0},
		"runs that end early": {128 * kib, 1280 * kib, 48 << 20}, // its first savings, and a small share
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T) {
				r, cost := newDistantRig(t, 30*time.Millisecond, Options{})
				var direct, last int64
				for random := rand.New(rand.NewPCG(1, 2)); direct < 400<<20; {
					from := random.Int64N((aheadTestSize-c.run)/pageSize) * pageSize
					if c.run > 1<<20 && from > last-3*c.run && from < last+3*c.run {
						continue // on so small a disk, it would look like a stream
					}
					for last = from; from < last+c.run; from += c.request {
						r.checkRange(from, c.request)
						direct += c.request + (c.request+(1<<20)-1)>>20*128*kib
					}
				}
				if cost.Load() > direct+c.allowed {
					t.Errorf("it cost %d, and %d with no daemon", cost.Load(), direct)
				}
			})
		})
	}
}

func TestWhatIsReadAheadFollowsEveryChange(t *testing.T) {
	for seed := range uint64(4) {
		inBubble(t, func(t *testing.T) {
			const size, request = 12 << 20, 48 * kib
			r := newRig(t, size, Options{BufferSize: 1 << 20, BlockSize: 64 * kib, AlignmentOffset: int64(seed) * 512, Cheapest: true})
			var mu sync.Mutex
			var stretches int
			chance, random := rand.New(rand.NewPCG(seed, 1)), rand.New(rand.NewPCG(seed, 2))
			r.machine.SetAfter(func() { // so that a read's data is old when it returns
				mu.Lock()
				pause := time.Duration(chance.IntN(4)) * time.Millisecond
				mu.Unlock()
				time.Sleep(pause)
			})
			r.machine.SetHook(func(c faultstore.Call) error {
				mu.Lock()
				defer mu.Unlock()
				if c.Kind == faultstore.Read && c.Length == 128*kib {
					if stretches++; chance.IntN(10) == 0 {
						return syscall.EIO
					}
				}
				return nil
			})
			for offset := int64(0); offset < size-1<<20; offset += request {
				r.checkRange(offset, request)
				switch ahead := offset + request + random.Int64N(400*kib); random.IntN(4) {
				case 0:
					r.mustZero(ahead, 1+random.Int64N(64*kib))
				case 1, 2:
					r.mustWrite(ahead, 1+random.Int64N(16*kib))
					r.must(r.Drain(t.Context()))
				}
			}
			mu.Lock()
			defer mu.Unlock()
			if stretches < 20 {
				t.Errorf("only %d stretches were read ahead", stretches)
			}
		})
	}
}
