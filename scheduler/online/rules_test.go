package online

import (
	"fmt"
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"
)

func TestNewRefusesBadInput(t *testing.T) {
	for _, c := range []struct {
		name string
		cfg  Config
		want string
	}{
		{"clock", Config{Pages: 1, BlockPages: 1}, `"clock": choose one of primal-dual, `},
		{Default, Config{BlockPages: 1}, "pages, not 0"},
		{Default, Config{Pages: maxItems + 1, BlockPages: 1}, "pages, not 268435457"},
		{Default, Config{Pages: 8*maxItems + 8, BlockPages: 1, Grain: 8}, "1 to 2147483648 pages"},
		{Default, Config{Pages: 1, BlockPages: 1, Grain: -1}, "at least 0 pages, not -1"},
		{"lru", Config{Pages: 1, BlockPages: -1}, "at least 1 page, not -1"},
	} {
		if _, err := New(c.name, c.cfg); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("New(%q, %+v) = %v, want an error with %q", c.name, c.cfg, err, c.want)
		}
	}
}

// The model buffer fails the test on any answer that breaks the contract.
func TestEveryRuleKeepsTheContractAndRepeats(t *testing.T) {
	for _, name := range Names() {
		for i, cfg := range patternConfigs {
			t.Run(fmt.Sprintf("%s/k=%d/block=%d", name, cfg.Pages, cfg.BlockPages), func(t *testing.T) {
				evictions := func() []int64 {
					m := newModelBuffer(t, name, cfg)
					for round := range 2 {
						patternMix(m, uint64(i+round), 800, true)
						m.drain()
					}
					return m.evicted
				}
				if !slices.Equal(evictions(), evictions()) {
					t.Error("equal calls gave different answers")
				}
			})
		}
	}
}

func TestEveryRuleSurvivesACallerThatHoldsTooMuch(t *testing.T) {
	for _, name := range Names() {
		m := newModelBuffer(t, name, Config{Pages: 70, BlockPages: 4})
		for round := range int64(3) {
			for block := range int64(1000) {
				m.add(Write{Block: math.MaxInt64 - 1000*round - block})
			}
			m.scheduler.Drop(1<<40, 3)
			m.scheduler.Drop(math.MaxInt64-1000*round, -1)
			m.drain()
			patternMix(m, 1, 2000, true)
			m.drain()
		}
	}
}

func TestClassicRulesChooseAsDefined(t *testing.T) {
	// Block 5 is the oldest, 3 is complete, and only 7 and 1 are written once.
	writes := []Write{
		{Block: 5}, {Block: 7}, {Block: 3}, {Block: 3, Page: 1}, {Block: 3, Page: 2},
		{Block: 2}, {Block: 2, Page: 1}, {Block: 1}, {Block: 5},
	}
	for name, want := range map[string][]int64{
		"fifo":    {5, 7, 3, 2, 1},
		"lru":     {7, 3, 2, 1, 5},
		"bplru":   {3, 7, 2, 1, 5},
		"wow":     {1, 7, 2, 3, 5},
		"largest": {3, 2, 5, 7, 1},
	} {
		m := newModelBuffer(t, name, Config{Pages: 16, BlockPages: 3})
		for _, w := range writes {
			m.add(w)
		}
		if m.drain(); !slices.Equal(m.evicted, want) {
			t.Errorf("%s chose %v, want %v", name, m.evicted, want)
		}
	}
}

func TestTrimmedBlockIsNoLongerCompleteOrLargest(t *testing.T) {
	for _, name := range []string{"bplru", "largest"} {
		m := newModelBuffer(t, name, Config{Pages: 16, BlockPages: 4})
		m.write(0, 2)
		m.write(4, 4)
		m.trim(1, 1)
		if m.drain(); !slices.Equal(m.evicted, []int64{0, 1}) {
			t.Errorf("%s chose %v", name, m.evicted)
		}
	}
}

func TestEveryRuleReservesLittleAndThenAllocatesNothing(t *testing.T) {
	const k, length = 1 << 10, 1 << 14
	for _, name := range Names() {
		for _, grain := range []int{1, 8} {
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			mustNew(t, name, Config{Pages: grain << 16, BlockPages: benchBlockPages, Grain: grain})
			runtime.ReadMemStats(&after)
			perItem := (after.TotalAlloc - before.TotalAlloc) >> 16
			if t.Logf("%s: %d bytes for %d pages", name, perItem, grain); perItem > 8*28 {
				t.Errorf("%s reserves %d bytes for %d pages", name, perItem, grain)
			}

			cfg := Config{Pages: k, BlockPages: benchBlockPages, Grain: grain}
			for _, pattern := range benchPatterns {
				tape := recordTape(mustNew(t, name, cfg), k, length, pattern.pages(rand.New(rand.NewPCG(1, 2)), 256*k))
				fresh := []Scheduler{mustNew(t, name, cfg), mustNew(t, name, cfg)} // one for the warm-up run
				if n := testing.AllocsPerRun(1, func() { tape.play(fresh[0]); fresh = fresh[1:] }); n > 0 {
					t.Errorf("%s allocates %v times on %s writes", name, n, pattern.name)
				}
			}
		}
	}
}
