package online

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

// deferralCheck follows a rule with a second solver of the same seed, and works
// out from that solver's flushes which blocks are due. It charges each eviction to a
// flush of its own block, or else to a credit, and no flush has two of one kind.
type deferralCheck struct {
	*modelBuffer
	probe     *solverProbe
	items     []int64       // that the probe has yet to get
	flushesAt map[int64]int // by held block: its flushes before its oldest page
	real      map[int64]int // by block: its evictions while due

	credits, maxCredits int
	early, broke        int // evictions for a credit, and with none left
}

func newDeferralCheck(t *testing.T, name string, cfg Config) *deferralCheck {
	c := &deferralCheck{modelBuffer: newModelBuffer(t, name, cfg), flushesAt: map[int64]int{}, real: map[int64]int{}}
	var followed *solver
	switch rule := c.scheduler.(type) {
	case *primalDual:
		followed, c.maxCredits = rule.solver, cfg.items()/8+1
	case *eager:
		followed = rule.solver
	}
	c.probe = newSolverProbe(followed.k, cfg.Seed)
	var waiting []Write // the pages of the next item
	endItem := func() { c.items, waiting = append(c.items, waiting[0].Block), waiting[:0] }
	c.afterAdd = func(w Write) {
		if len(waiting) > 0 && waiting[0].Block != w.Block {
			endItem()
		}
		if !w.Overwrite && len(c.blocks[w.Block]) == 1 {
			c.flushesAt[w.Block] = c.probe.flushes[w.Block]
		}
		if waiting = append(waiting, w); !w.More || len(waiting) == cfg.grain() {
			endItem()
		}
		c.catchUp(followed.steps)
	}
	c.beforeEvict = c.charge
	return c
}

// catchUp takes the probe as far as the rule's solver has come.
func (c *deferralCheck) catchUp(steps int64) {
	before := c.probe.allFlushes
	for c.probe.solve(steps); c.probe.steps < steps; c.probe.solve(steps) {
		c.probe.arrive(c.items[0])
		c.items = c.items[1:]
	}
	c.credits = min(c.credits+c.probe.allFlushes-before, c.maxCredits)
}

func (c *deferralCheck) charge(block int64) {
	if c.credits == 0 {
		c.broke++
	}
	if c.isDue(block) {
		if c.real[block]++; c.real[block] > c.probe.flushes[block] {
			c.tb.Fatalf("block %d had %d operations, but only %d in the sampled strategy",
				block, c.real[block], c.probe.flushes[block])
		}
		return
	}
	c.early++
	if c.credits--; c.credits < 0 {
		c.tb.Fatalf("eviction %d took block %d, which is not due, and had no credit", len(c.evicted), block)
	}
	if p, ok := c.scheduler.(*primalDual); ok {
		r := p.ranking.least[due].winner().record()
		if other := p.blocks.blockAt(r); r == none || c.blocks[other] == nil || !c.isDue(other) {
			c.tb.Fatalf("eviction %d had no due block to choose", len(c.evicted))
		}
	}
}

func (c *deferralCheck) isDue(block int64) bool { return c.probe.flushes[block] > c.flushesAt[block] }

func forEachPattern(t *testing.T, test func(t *testing.T, cfg Config, drops bool)) {
	for i, cfg := range patternConfigs {
		for _, drops := range []bool{false, true} {
			cfg.Seed = 2*uint64(i) + cfg.Seed%2 + 1
			t.Run(fmt.Sprintf("k=%d/block=%d/grain=%d/drops=%v", cfg.Pages, cfg.BlockPages, cfg.Grain, drops), func(t *testing.T) {
				test(t, cfg, drops)
			})
		}
	}
}

// Every eviction from a full buffer must have a due block to choose, and is charged to
// an operation of the sampled strategy. With drops, the solver is also given no steps
// of its own, so that it lags as far as the backlog allows.
func TestFullBufferHasADueBlockAndOperationsAreAtMostTwiceTheSampledOnes(t *testing.T) {
	var early, broke int
	forEachPattern(t, func(t *testing.T, cfg Config, drops bool) {
		c := newDeferralCheck(t, Default, cfg)
		if drops {
			c.scheduler.(*primalDual).backlog.pace = 0
		}
		patternMix(c.modelBuffer, cfg.Seed, 5000, drops)
		if len(c.evicted) == 0 || len(c.evicted) > 2*c.probe.allFlushes {
			t.Errorf("%d operations, and %d in the sampled strategy", len(c.evicted), c.probe.allFlushes)
		}
		early, broke = early+c.early, broke+c.broke
	})
	if t.Logf("%d evictions spent a credit, and %d had none", early, broke); early == 0 || broke == 0 {
		t.Error("the inputs must do both")
	}
}

// Whole items use up the pages and the items together, which leaves the least room.
func TestDueBlockExistsWhenEveryItemIsAWholeGrain(t *testing.T) {
	for _, name := range []string{Default, "primal-dual-eager"} {
		for pages := 1; pages < 200; pages += 3 {
			c := newDeferralCheck(t, name, Config{Pages: pages, BlockPages: 32, Grain: 8, Seed: uint64(pages)})
			if p, ok := c.scheduler.(*primalDual); ok && pages%2 == 0 {
				p.backlog.pace = 0
			}
			random := rand.New(rand.NewPCG(uint64(pages), 0))
			for range 300 {
				c.write(8*random.Int64N(int64(pages)+30), 8*(1+random.IntN(2)))
			}
			if len(c.evicted) == 0 {
				t.Errorf("%s: a buffer of %d pages never filled", name, pages)
			}
		}
	}
}

func TestEagerWritesEveryDueBlockAtOnce(t *testing.T) {
	forEachPattern(t, func(t *testing.T, cfg Config, drops bool) {
		c := newDeferralCheck(t, "primal-dual-eager", cfg)
		for round := range uint64(40) {
			patternMix(c.modelBuffer, cfg.Seed+round, 40, drops)
			for block := range c.blocks {
				if c.isDue(block) {
					t.Fatalf("block %d is due and still held", block)
				}
			}
		}
	})
}

// The solver's state is counted by walking it, so a leaked record shows too.
func TestStateStaysLinearInK(t *testing.T) {
	forEachPattern(t, func(t *testing.T, cfg Config, drops bool) {
		m, k := newModelBuffer(t, Default, cfg), cfg.items()
		p := m.scheduler.(*primalDual)
		s := p.solver
		for round := range uint64(10) {
			patternMix(m, cfg.Seed+round, 600, drops)
			s.solve(math.MaxInt64)
			var items, colours, runs, idle int
			for r := p.blocks.idle.front; r != none; r = p.blocks.links[r].next {
				idle++
			}
			for _, record := range p.blocks.records[1:] {
				if record.state.isIdle() {
					idle--
				}
				switch id := record.state.colour; {
				case id < none:
					items++
				case id > none:
					colours++
					items += int(s.runs.items[s.colours.items[id].last].items)
					for r := s.colours.items[id].first; r != none; r = s.runs.items[r].next {
						runs++
					}
				}
			}
			if items != s.items || items >= k || colours != s.colours.inUse() || runs != s.runs.inUse() {
				t.Fatalf("found %d items, %d colours and %d runs; the solver counts %d, %d and %d",
					items, colours, runs, s.items, s.colours.inUse(), s.runs.inUse())
			}
			if idle != 0 {
				t.Fatalf("the list of idle records is off by %d", idle)
			}
			if len(s.runs.items) > k+1 || len(s.colours.items) > k+1 || len(p.blocks.records) > 2*k+3 ||
				p.blocks.held != len(m.blocks) || s.clock >= rebaseAt {
				t.Fatalf("%d runs, %d colours, %d records, %d held blocks of %d, clock %g", len(s.runs.items),
					len(s.colours.items), len(p.blocks.records), p.blocks.held, len(m.blocks), s.clock)
			}
		}
	})
}

func TestSampledStrategyFitsTheBufferAndCostsWhatZDoes(t *testing.T) {
	for _, k := range []int{1, 2, 5, 64, 500} {
		var flushes, z float64
		for input, colourOf := range agreementInputs {
			random, p := rand.New(rand.NewPCG(uint64(k), 0)), newSolverProbe(k, 7)
			for i := range 10000 {
				block := colourOf(random, i, k)
				// Property 1: what the strategy still holds came after s_c.
				if p.unflushed[block] > p.itemsSinceS(block) {
					t.Fatalf("%s, k = %d: s passed an item that was never flushed", input, k)
				}
				if p.step(block); p.items >= k || p.zSinceS(block) >= 2 {
					t.Fatalf("%s, k = %d: W = %d, z = %g", input, k, p.items, p.zSinceS(block))
				}
			}
			for _, n := range p.flushes {
				flushes += float64(n)
			}
			z += p.primalCost() * solverGamma
		}
		if math.Abs(flushes/z-1) > 0.02 {
			t.Errorf("k = %d: %g flushes for a z of %g", k, flushes, z)
		}
	}
}

func TestSeedChangesTheRoundingButNotTheFractionalSolution(t *testing.T) {
	const k = 300
	random, a, b := rand.New(rand.NewPCG(1, 0)), newSolverProbe(k, 1), newSolverProbe(k, 2)
	for i := range 5000 {
		block := agreementInputs["skewed"](random, i, k)
		a.step(block)
		if b.step(block); a.items != b.items {
			t.Fatalf("item %d: W is %d and %d", i, a.items, b.items)
		}
	}
	if maps.Equal(a.flushes, b.flushes) {
		t.Error("two seeds sampled the same strategy")
	}
}

// The twin starts just short of a rebase, with ticks and stamps about to wrap around.
func TestChoicesDoNotDependOnWhereTheClocksStart(t *testing.T) {
	cfg := Config{Pages: 200, BlockPages: 16, Seed: 3}
	fresh, old := newModelBuffer(t, Default, cfg), newModelBuffer(t, Default, cfg)
	p := old.scheduler.(*primalDual)
	p.solver.startAt(rebaseAt - 2)
	p.now, p.writes = math.MaxUint32-1000, 1<<32-1<<10
	freshW, oldW := []int{}, []int{}
	fresh.afterAdd = func(Write) { freshW = append(freshW, fresh.scheduler.(*primalDual).solver.items) }
	old.afterAdd = func(Write) { oldW = append(oldW, p.solver.items) }
	patternMix(fresh, 1, 1500, false)
	patternMix(old, 1, 1500, false)
	if p.solver.rebased == 0 || p.now > 1<<31 || p.writes < 1<<32 {
		t.Fatal("the clocks did not turn over")
	}
	if !slices.Equal(freshW, oldW) || !slices.Equal(fresh.evicted, old.evicted) {
		t.Error("the runs differ")
	}
}

func TestStreamsGoOutAsCompleteBlocks(t *testing.T) {
	for _, blockPages := range []int{4, 48, 64, 256} {
		for _, buffer := range []float64{2, 3.5, 4, 14, 56} {
			for _, requestPages := range []int{1, blockPages / 4, blockPages, 4*blockPages + 1} {
				cfg := Config{Pages: int(buffer * float64(blockPages)), BlockPages: blockPages, Seed: uint64(requestPages)}
				m := newModelBuffer(t, Default, cfg)
				m.beforeEvict = func(block int64) {
					if pages := len(m.blocks[block]); block > 0 && pages < blockPages {
						t.Fatalf("%+v, requests of %d: block %d went with %d pages", cfg, requestPages, block, pages)
					}
				}
				for page := 1; page < 100*blockPages; page += requestPages {
					m.write(int64(page), requestPages)
				}
			}
		}
	}
}

func operationsOf(t *testing.T, cfg Config, input func(m *modelBuffer)) (ours, bestClassic int) {
	count := func(name string) int {
		m := newModelBuffer(t, name, cfg)
		input(m)
		return m.drain()
	}
	return count(Default), min(count("fifo"), count("lru"), count("bplru"), count("wow"), count("largest"))
}

// The input is that of testdata/traces/slow-trickle, with each whole block sent
// page by page, as there, and in one request.
func TestSlowTrickleTakesAQuarterOfTheBestClassicRule(t *testing.T) {
	const size, trickles, rounds = 1024, 32, 200
	for _, request := range []int{1, size} {
		ours, classic := operationsOf(t, Config{Pages: size, BlockPages: size}, func(m *modelBuffer) {
			for round := range int64(rounds) {
				for block := range int64(trickles) {
					m.write(block*size+round, 1)
				}
				for page := 0; page < size; page += request {
					m.write((trickles+round)*size+int64(page), request)
				}
			}
		})
		t.Logf("requests of %d pages: %d operations against %d", request, ours, classic)
		if 4*ours > classic {
			t.Errorf("requests of %d pages: more than a quarter", request)
		}
	}
}

// Recency and size say nothing here: only the forecast can tell that a block
// written at its start comes back, and one written at its end does not.
func TestOrderLearnsWhichBlocksComeBack(t *testing.T) {
	const k, size, rounds, delay = 256, 8, 8000, 100
	ours, classic := operationsOf(t, Config{Pages: k, BlockPages: size}, func(m *modelBuffer) {
		random := rand.New(rand.NewPCG(1, 0))
		returning := random.Perm(3 * rounds)
		for i := delay; i < rounds; i++ {
			m.write(int64(returning[i])*size, 1)
			m.write(int64(returning[i-delay])*size+size-1, 1)
			m.write(int64(returning[rounds+i])*size+size-1, 1)
			m.write(int64(returning[2*rounds+i])*size+size-1, 1)
		}
	})
	if float64(ours) > 0.9*float64(classic) {
		t.Errorf("%d operations against %d", ours, classic)
	}
}

func TestLargeBufferKeepsTheContractAndTheBound(t *testing.T) {
	const k = 1 << 15
	for _, name := range []string{Default, "primal-dual-eager"} {
		c := newDeferralCheck(t, name, Config{Pages: k, BlockPages: 48, Seed: 1})
		patternMix(c.modelBuffer, 1, 2*k, false)
		if len(c.evicted) == 0 {
			t.Errorf("%s: the buffer never filled", name)
		}
		patternMix(c.modelBuffer, 2, 4000, true)
	}
}

func TestLargeBufferAllocatesNothing(t *testing.T) {
	const k = 1 << 15
	cfg := Config{Pages: k, BlockPages: benchBlockPages, Seed: 1}
	for _, pattern := range benchPatterns {
		tape := recordTape(newPrimalDual(cfg), k, 4*k, pattern.pages(rand.New(rand.NewPCG(1, 2)), 256*k))
		fresh := []Scheduler{newPrimalDual(cfg), newPrimalDual(cfg)} // one for the warm-up run
		if n := testing.AllocsPerRun(1, func() { tape.play(fresh[0]); fresh = fresh[1:] }); n > 0 {
			t.Errorf("%s: %v allocations", pattern.name, n)
		}
	}
}

// The solver's bursts are many times the limits here, and the backlog absorbs them.
func TestLargeBufferDoesLittleWorkInEachCall(t *testing.T) {
	const (
		k = 1 << 15
		// An Evict takes the first, and an Add the second.
		maxRanks = max((1+len(handAges))*maxReranks+maxTriesPerChoice, loneSteps*stepsPerWrite+2)
	)
	longest := 0
	for _, pattern := range benchPatterns {
		p := newAboutToRebase(k)
		var steps, ranked, mostSteps, mostRanks int64
		backlog := 0
		eachWrite(p, 3*k, pattern, func() {
			mostSteps, mostRanks = max(mostSteps, p.solver.steps-steps), max(mostRanks, p.ranked-ranked)
			steps, ranked, backlog = p.solver.steps, p.ranked, max(backlog, p.backlog.count)
		})
		t.Logf("%s: at most %d steps and %d ranks in a call, and %d items waiting; %.1f steps an item",
			pattern.name, mostSteps, mostRanks, backlog, float64(steps)/(3*k))
		if mostSteps > stepsPerWrite || mostRanks > int64(maxRanks) || backlog > p.backlog.room/8 || p.solver.rebased == 0 {
			t.Errorf("%s: too much, or no rebase", pattern.name)
		}
		longest = max(longest, backlog)
	}
	if longest*stepsPerWrite < k/2 {
		t.Errorf("no burst was long: at most %d items waited", longest)
	}
}

func (p *pool[T, P]) inUse() int {
	count := len(p.items) - 1
	for r := p.free; r != none; r = *P(&p.items[r]).nextFree() {
		count--
	}
	return count
}
