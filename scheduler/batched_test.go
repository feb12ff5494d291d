package scheduler

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

// smallBatched is what a large buffer gets, at a k where a queue matters far more.
func smallBatched(cfg Config, scouting bool) *batched {
	b := newBatched(cfg)
	b.inner.solver.scout.enabled = scouting
	return b
}

// The check's own solver has no queue, so this also shows that none is charged
// for a flush that the paper's algorithm has not made.
func TestQueuedWritesKeepTheContractAndTheBound(t *testing.T) {
	forEachPattern(t, func(t *testing.T, cfg Config, drops bool) {
		c, b := newDeferralCheck(t, Default, cfg), smallBatched(cfg, true)
		c.scheduler = b
		checkDue, aheadOfQueue := c.beforeEvict, 0
		c.beforeEvict = func(block int64) {
			checkDue(block)
			if len(b.queue) > 0 {
				aheadOfQueue++
			}
		}
		patternMix(c.modelBuffer, cfg.Seed, 6000, drops)
		if cfg.Pages > batchPages && aheadOfQueue == 0 {
			t.Error("no block went while writes were queued")
		}
		c.beforeEvict = func(int64) {}
		if c.drain(); b.inner.held != 0 || len(b.queue) != 0 {
			t.Errorf("an empty buffer leaves %d blocks and %d queued writes", b.inner.held, len(b.queue))
		}
	})
}

func TestLargeBufferKeepsTheContractAndTheBound(t *testing.T) {
	for _, name := range []string{Default, "primal-dual-eager"} {
		c := newDeferralCheck(t, name, Config{Pages: largeBufferPages, BlockPages: 48, Seed: 1})
		patternMix(c.modelBuffer, 1, 2*largeBufferPages, false)
		if len(c.evicted) == 0 {
			t.Errorf("%s: the buffer never filled", name)
		}
		patternMix(c.modelBuffer, 2, 4000, true)
	}
}

func TestScoutingChangesNoChoice(t *testing.T) {
	forEachPattern(t, func(t *testing.T, cfg Config, drops bool) {
		evictions := func(scouting bool) []int64 {
			m, b := newModelBuffer(t, Default, cfg), smallBatched(cfg, scouting)
			m.scheduler = b
			b.inner.solver.clock = rebaseAt - 2
			patternMix(m, cfg.Seed, 6000, drops)
			return m.evicted
		}
		if with := evictions(true); len(with) == 0 || !slices.Equal(with, evictions(false)) {
			t.Errorf("%d evictions, which must be some, and the same as without scouting", len(with))
		}
	})
}

func TestQueueCostsALargeBufferNoOperationsAndNoAllocations(t *testing.T) {
	const k = largeBufferPages
	cfg := Config{Pages: k, BlockPages: benchBlockPages, Seed: 1}
	for _, pattern := range benchPatterns {
		record := func(s Scheduler) (tape benchTape, evictions float64) {
			tape = recordTape(s, k, 4*k, pattern.pages(rand.New(rand.NewPCG(1, 2)), 256*k))
			for _, step := range tape {
				evictions += float64(step.evictions)
			}
			return tape, evictions
		}
		tape, queued := record(mustNew(t, Default, cfg).(*batched))
		if _, direct := record(newPrimalDual(cfg)); math.Abs(queued-direct) > 0.01*direct {
			t.Errorf("%s: %g operations with a queue, %g without", pattern.name, queued, direct)
		}
		fresh := []Scheduler{newBatched(cfg), newBatched(cfg)} // one for the warm-up run
		if n := testing.AllocsPerRun(1, func() { tape.play(fresh[0]); fresh = fresh[1:] }); n > 0 {
			t.Errorf("%s: %v allocations", pattern.name, n)
		}
	}
}
