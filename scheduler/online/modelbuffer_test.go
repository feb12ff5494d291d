package online

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
)

// modelBuffer is a plain buffer around a Scheduler, which it holds to the contract.
type modelBuffer struct {
	tb        testing.TB
	cfg       Config
	scheduler Scheduler
	blocks    map[int64]map[int]bool
	held      int
	evicted   []int64

	afterAdd    func(w Write)
	beforeEvict func(block int64) // sees the block's pages still in place
}

func newModelBuffer(tb testing.TB, name string, cfg Config) *modelBuffer {
	return &modelBuffer{
		tb: tb, cfg: cfg, scheduler: mustNew(tb, name, cfg), blocks: map[int64]map[int]bool{},
		afterAdd: func(Write) {}, beforeEvict: func(int64) {},
	}
}

func mustNew(tb testing.TB, name string, cfg Config) Scheduler {
	tb.Helper()
	s, err := New(name, cfg)
	if err != nil {
		tb.Fatal(err)
	}
	return s
}

// write is one request, in pages of the disk.
func (m *modelBuffer) write(first int64, pages int) {
	size := int64(m.cfg.BlockPages)
	for page := first; page < first+int64(pages); page++ {
		m.add(Write{Block: page / size, Page: int(page % size), More: page+1 < first+int64(pages)})
		for m.held > m.cfg.Pages || m.scheduler.Ready() {
			m.evict()
		}
		if len(m.blocks) > m.cfg.items() {
			m.tb.Fatalf("%d blocks are held, and the rule is not ready", len(m.blocks))
		}
	}
}

func (m *modelBuffer) add(w Write) {
	if m.blocks[w.Block] == nil {
		m.blocks[w.Block] = map[int]bool{}
	}
	if w.Overwrite = m.blocks[w.Block][w.Page]; !w.Overwrite {
		m.blocks[w.Block][w.Page] = true
		m.held++
	}
	m.scheduler.Add(w)
	m.afterAdd(w)
}

func (m *modelBuffer) evict() {
	block, ok := m.scheduler.Evict()
	if ok != (m.held > 0) || ok && m.blocks[block] == nil {
		m.tb.Fatalf("Evict() = %d, %v with %d pages held, %d in that block", block, ok, m.held, len(m.blocks[block]))
	}
	if ok {
		m.beforeEvict(block)
		m.held -= len(m.blocks[block])
		delete(m.blocks, block)
		m.evicted = append(m.evicted, block)
	}
}

// trim drops the block's pages from that one on.
func (m *modelBuffer) trim(block int64, from int) {
	before := m.held
	for page := range m.blocks[block] {
		if page >= from {
			delete(m.blocks[block], page)
			m.held--
		}
	}
	if len(m.blocks[block]) == 0 {
		delete(m.blocks, block)
	}
	m.scheduler.Drop(block, before-m.held)
}

// drain evicts all that is held, and returns the number of evictions so far.
func (m *modelBuffer) drain() int {
	for m.held > 0 {
		m.evict()
	}
	m.evict()
	return len(m.evicted)
}

// patternConfigs go from a buffer of one page to one where weights are cut off,
// and then have coarser grains.
var patternConfigs = []Config{
	{Pages: 1, BlockPages: 1}, {Pages: 1, BlockPages: 8}, {Pages: 2, BlockPages: 4}, {Pages: 3, BlockPages: 2},
	{Pages: 7, BlockPages: 64}, {Pages: 41, BlockPages: 3}, {Pages: 64, BlockPages: 1},
	{Pages: 100, BlockPages: 48}, {Pages: 300, BlockPages: 16}, {Pages: 1024, BlockPages: 256},
	{Pages: 3, BlockPages: 16, Grain: 8}, {Pages: 23, BlockPages: 5, Grain: 2}, {Pages: 64, BlockPages: 16, Grain: 8},
	{Pages: 1001, BlockPages: 64, Grain: 8},
}

// patternMix writes in phases of lone pages, streams, hot blocks and mixtures.
// With drops, it also trims and flushes. Its blocks are below 2^20.
func patternMix(m *modelBuffer, seed uint64, requests int, drops bool) {
	random := rand.New(rand.NewPCG(seed, 0))
	k, size := int64(m.cfg.Pages), int64(m.cfg.BlockPages)
	var stream, kinds int64
	for i := range requests {
		if i%(requests/8) == 0 {
			kinds = 1 + random.Int64N(15)
		}
		kind := random.IntN(4)
		for kinds>>kind&1 == 0 {
			kind = random.IntN(4)
		}
		switch kind {
		case 0:
			m.write(random.Int64N(16*k*size), 1)
		case 1:
			m.write(random.Int64N(3*size), 1)
		case 2:
			m.write(random.Int64N(2*k+size), 1+random.IntN(4))
		case 3:
			pages := 1 + random.IntN(12)
			m.write(stream, pages)
			stream += int64(pages)
		}
		if drops && random.IntN(10) == 0 {
			m.trim(random.Int64N(2*k/size+3), random.IntN(2)*random.IntN(m.cfg.BlockPages))
		}
		if drops && random.IntN(1000) == 0 {
			for _, block := range slices.Sorted(maps.Keys(m.blocks)) {
				m.trim(block, 0)
			}
		}
	}
}
