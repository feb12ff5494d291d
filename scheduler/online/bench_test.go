package online

import (
	"fmt"
	"math"
	"math/bits"
	"math/rand/v2"
	"runtime"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

const benchBlockPages = 64

// A benchPattern gives the pages written to a disk that is 256 times the buffer.
type benchPattern struct {
	name  string
	pages func(random *rand.Rand, disk uint64) func() uint64
}

var benchPatterns = []benchPattern{
	{"uniform", func(random *rand.Rand, disk uint64) func() uint64 {
		return func() uint64 { return random.Uint64N(disk) }
	}},
	{"zipf", func(random *rand.Rand, disk uint64) func() uint64 {
		ranks := rand.NewZipf(random, 1.1, 1, disk-1)
		return func() uint64 { return ranks.Uint64() * 0x9e3779b1 % disk }
	}},
	{"sequential", func(*rand.Rand, uint64) func() uint64 {
		var page uint64
		return func() uint64 { page++; return page }
	}},
	{"hot-block", func(random *rand.Rand, _ uint64) func() uint64 {
		return func() uint64 { return random.Uint64N(benchBlockPages) }
	}},
	{"hot-block-and-uniform", func(random *rand.Rand, disk uint64) func() uint64 {
		return func() uint64 { return random.Uint64N([]uint64{benchBlockPages, disk}[random.IntN(2)]) }
	}},
}

// benchTape is a run of writes with the number of evictions after each, so that
// a replay times the scheduler without a buffer or a generator around it.
type benchTape []struct {
	page      uint32
	evictions uint16
	overwrite bool
}

func recordTape(s Scheduler, k, length int, next func() uint64) benchTape {
	tape, held, pages := make(benchTape, length), map[int64]uint64{}, 0
	for i := range tape {
		step := &tape[i]
		step.page = uint32(next())
		block, bit := int64(step.page/benchBlockPages), uint64(1)<<(step.page%benchBlockPages)
		if step.overwrite = held[block]&bit != 0; !step.overwrite {
			held[block] |= bit
			pages++
		}
		s.Add(Write{Block: block, Page: int(step.page % benchBlockPages), Overwrite: step.overwrite})
		for ; pages > k || s.Ready(); step.evictions++ {
			victim, _ := s.Evict()
			pages -= bits.OnesCount64(held[victim])
			delete(held, victim)
		}
	}
	return tape
}

func (tape benchTape) play(s Scheduler) {
	for _, step := range tape {
		s.Add(Write{
			Block: int64(step.page / benchBlockPages), Page: int(step.page % benchBlockPages), Overwrite: step.overwrite,
		})
		s.Ready()
		for range step.evictions {
			s.Evict()
		}
	}
}

// threadTime is the processor time of the thread, to which the caller is locked.
func threadTime(b *testing.B) time.Duration {
	var now unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &now); err != nil {
		b.Fatal(err)
	}
	return time.Duration(now.Nano())
}

// BenchmarkPage reports the processor time per written page, evictions included, after
// the buffer has turned over three times. The solver works in bursts of up to k
// items, so an iteration is a whole number of buffers.
func BenchmarkPage(b *testing.B) {
	const timed = 1 << 21
	for _, name := range Names() {
		for _, pattern := range benchPatterns {
			for _, k := range []int{1 << 14, 1 << 20} {
				b.Run(fmt.Sprintf("%s/%s/k=%d", name, pattern.name, k), func(b *testing.B) {
					cfg, warm := Config{Pages: k, BlockPages: benchBlockPages, Seed: 1}, 3*k
					next := pattern.pages(rand.New(rand.NewPCG(1, 2)), 256*uint64(k))
					tape := recordTape(mustNew(b, name, cfg), k, warm+timed, next)
					runtime.LockOSThread()
					defer runtime.UnlockOSThread()
					var took time.Duration
					b.ReportAllocs()
					for b.Loop() {
						b.StopTimer()
						s := mustNew(b, name, cfg)
						tape[:warm].play(s)
						runtime.GC()
						b.StartTimer()
						start := threadTime(b)
						tape[warm:].play(s)
						took += threadTime(b) - start
					}
					b.ReportMetric(float64(took.Nanoseconds())/float64(b.N)/timed, "ns/page")
				})
			}
		}
	}
}

// eachWrite writes so many pages to a rule, with the evictions that they need, and
// calls done after each call of the rule. It allocates nothing once it has begun.
func eachWrite(p *primalDual, writes int, pattern benchPattern, done func()) {
	disk := 256 * uint64(p.cfg.Pages)
	next, held, pages := pattern.pages(rand.New(rand.NewPCG(1, 2)), disk), make([]uint64, disk/benchBlockPages), 0
	clear(held) // so that its pages are in memory
	for range writes {
		page := next()
		block, bit := page/benchBlockPages, uint64(1)<<(page%benchBlockPages)
		overwrite := held[block]&bit != 0
		if held[block] |= bit; !overwrite {
			pages++
		}
		p.Add(Write{Block: int64(block), Page: int(page % benchBlockPages), Overwrite: overwrite})
		for done(); pages > p.cfg.Pages; done() {
			victim, _ := p.Evict()
			pages -= bits.OnesCount64(held[victim])
			held[victim] = 0
		}
	}
}

// newAboutToRebase makes a rule that will move its clock back when it is first full.
func newAboutToRebase(k int) *primalDual {
	p := newPrimalDual(Config{Pages: k, BlockPages: benchBlockPages, Seed: 1})
	p.solver.startAt(rebaseAt - 1.0/(1<<24))
	return p
}

// slowCalls gives, by their number, the processor time of the calls that took over
// two ticks. The thread's clock is dear, so it is read only once a tick, and each
// time may include up to a tick of the calls before.
func slowCalls(b *testing.B, k int, pattern benchPattern) map[int]time.Duration {
	const tick = 50 * time.Microsecond
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	slow, call := map[int]time.Duration{}, 0
	var readAt time.Time
	last := time.Duration(math.MaxInt64) // the first call also sets up, and does not count
	eachWrite(newAboutToRebase(k), 5*k/2, pattern, func() {
		if call++; time.Since(readAt) < tick {
			return
		}
		now := threadTime(b)
		if took := now - last; took > 2*tick {
			slow[call] = took
		}
		last, readAt = now, time.Now()
	})
	return slow
}

// BenchmarkSlowestCall reports the most processor time that one Add or Evict takes,
// in two and a half buffers of writes and a rebase. It needs 5 GiB of memory.
//
// A thread is also charged for interrupts and page faults, and in a VM for the host's
// pauses. So the same calls are made twice, and "both" takes the lesser time of each.
func BenchmarkSlowestCall(b *testing.B) {
	const k = 1 << 23
	for _, pattern := range benchPatterns {
		b.Run(pattern.name, func(b *testing.B) {
			var inEither, inBoth time.Duration
			for b.Loop() {
				first := slowCalls(b, k, pattern)
				runtime.GC()
				for call, took := range slowCalls(b, k, pattern) {
					inEither, inBoth = max(inEither, took), max(inBoth, min(took, first[call]))
				}
				for _, took := range first {
					inEither = max(inEither, took)
				}
			}
			b.ReportMetric(inEither.Seconds()*1000, "ms/either")
			b.ReportMetric(inBoth.Seconds()*1000, "ms/both")
		})
	}
}
