package main

import (
	"math"
	"math/bits"
	"slices"

	"coalesced/scheduler/online"
)

// input is a sequence of writes for a buffer of k pages.
type input struct {
	k, blockPages int
	seed          uint64 // of the rule
	blocks        int32  // they are numbered from 0
	writes        []write
}

// write is a request within one block.
type write struct {
	block        int32
	first, pages int16
}

func (in *input) newBlock() int32 {
	in.blocks++
	return in.blocks - 1
}

func (in input) equal(other input) bool {
	return in.k == other.k && in.blockPages == other.blockPages && in.seed == other.seed && slices.Equal(in.writes, other.writes)
}

// operations counts a rule's block operations, the final drain included. It gives
// what simulate does, in a fraction of the time.
func (in input) operations(name string) int {
	return in.operationsUpTo(math.MaxInt, name)
}

// operationsUpTo gives up once the count reaches the limit.
func (in input) operationsUpTo(limit int, name string) int {
	rule, err := online.New(name, online.Config{Pages: in.k, BlockPages: in.blockPages, Seed: in.seed})
	if err != nil {
		panic(err) // names and sizes are checked where they come in
	}
	held := make([]uint64, in.blocks) // a bit for each page
	var pages, operations int
	for _, w := range in.writes {
		for page, end := int(w.first), int(w.first+w.pages); page < end; page++ {
			if held[w.block] == 0 {
				if operations++; operations >= limit { // the block has to go again some time
					return limit
				}
			}
			overwrite := held[w.block]>>page&1 != 0
			if !overwrite {
				held[w.block] |= 1 << page
				pages++
			}
			rule.Add(online.Write{Block: int64(w.block), Page: page, Overwrite: overwrite, More: page+1 < end})
			for pages > in.k || rule.Ready() {
				block, _ := rule.Evict()
				pages -= bits.OnesCount64(held[block])
				held[block] = 0
			}
		}
	}
	return operations
}

// best finds the rule with the fewest operations, if any takes fewer than the limit.
func (in input) best(limit int, rules []string) (name string, operations int) {
	for _, rule := range rules {
		if n := in.operationsUpTo(limit, rule); n < limit {
			name, limit = rule, n
		}
	}
	return name, limit
}
