package main

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
)

// A recipe describes a workload in units of the buffer, so that one recipe gives
// an input for every k.
type recipe struct {
	BlockPages int      `json:"block_pages"`
	Seed       uint64   `json:"seed"`
	Sources    []source `json:"sources"`
}

// A source writes a set of blocks in rounds. The sources of a recipe take turns.
type source struct {
	// Size is the pages of the set, in buffers.
	Size float64 `json:"size"`
	// Footprint is the pages that are used of each block.
	Footprint int `json:"footprint"`
	// Request is the pages of one write. A block's writes go round its footprint.
	Request int   `json:"request"`
	Order   order `json:"order"`
	// Drift is the share of the set that new blocks replace while the set is
	// written once: 0 for a loop, 1 for a scan.
	Drift float64 `json:"drift"`
	// Shift is how often the set is written before all of it is replaced, or 0.
	Shift int `json:"shift"`
	// Turn is the pages written before the next source goes on, in buffers. Short
	// turns make a mixture, and long ones make phases.
	Turn float64 `json:"turn"`
}

// order says how a round goes through a set.
type order string

const (
	ascending  order = "ascending"
	descending order = "descending"
	scattered  order = "scattered" // the same permutation in every round
	shuffled   order = "shuffled"  // a new permutation in every round
	uniform    order = "uniform"   // drawn with replacement
	skewed     order = "skewed"    // the nth block is drawn with a chance of about 1/n
)

var orders = []order{ascending, descending, scattered, shuffled, uniform, skewed}

// The limits of a recipe.
const (
	maxBlockPages    = 64 // a block's pages are the bits of a word
	maxSources       = 3
	minSize, maxSize = 1.0 / 64, 4
	minTurn, maxTurn = 1.0 / 256, 32
	maxShift         = 64
)

func (r recipe) check() error {
	if r.BlockPages < 1 || r.BlockPages > maxBlockPages {
		return fmt.Errorf("a block has 1 to %d pages, not %d", maxBlockPages, r.BlockPages)
	}
	if len(r.Sources) == 0 {
		return errors.New("the recipe has no source")
	}
	for i, s := range r.Sources {
		if !slices.Contains(orders, s.Order) || s != s.within(r.BlockPages) {
			return fmt.Errorf("source %d is outside the limits: %+v", i+1, s)
		}
	}
	return nil
}

// within returns the nearest source that keeps the limits.
func (s source) within(blockPages int) source {
	s.Size, s.Turn = min(max(s.Size, minSize), maxSize), min(max(s.Turn, minTurn), maxTurn)
	s.Footprint = min(max(s.Footprint, 1), blockPages)
	s.Request = min(max(s.Request, 1), s.Footprint)
	s.Drift, s.Shift = min(max(s.Drift, 0), 1), min(max(s.Shift, 0), maxShift)
	return s
}

// input writes so many buffers of k pages by the recipe.
func (r recipe) input(k, buffers int) input {
	in := input{k: k, blockPages: r.BlockPages, seed: r.Seed}
	sets := make([]blockSet, len(r.Sources))
	for i, s := range r.Sources {
		sets[i] = newBlockSet(s, &in, rand.New(rand.NewPCG(r.Seed, uint64(i))))
	}
	for i, left := 0, k*buffers; left > 0; i = (i + 1) % len(sets) {
		for turn := sets[i].Turn * float64(k); turn > 0 && left > 0; {
			w := sets[i].next()
			in.writes = append(in.writes, w)
			turn, left = turn-float64(w.pages), left-int(w.pages)
		}
	}
	return in
}

// blockSet is a source at work.
type blockSet struct {
	source
	in       *input
	random   *rand.Rand
	members  []write // the next write to each block
	sequence []int   // of members, in this round
	position int     // in the sequence
	rounds   int
	owed     float64 // blocks that are yet to be replaced
}

func newBlockSet(s source, in *input, random *rand.Rand) blockSet {
	size := max(int(math.Round(s.Size*float64(in.k)/float64(s.Footprint))), 1)
	b := blockSet{source: s, in: in, random: random, members: make([]write, size), sequence: random.Perm(size)}
	b.replace(size)
	b.arrange()
	return b
}

func (b *blockSet) next() write {
	if b.position == len(b.sequence) {
		b.endRound()
	}
	member := &b.members[b.sequence[b.position]]
	b.position++
	w := *member
	w.pages = min(int16(b.Request), int16(b.Footprint)-w.first)
	member.first = (w.first + w.pages) % int16(b.Footprint)
	return w
}

func (b *blockSet) endRound() {
	b.position = 0
	b.rounds++
	roundsPerPass := (b.Footprint + b.Request - 1) / b.Request
	if b.Shift > 0 && b.rounds%(b.Shift*roundsPerPass) == 0 {
		b.replace(len(b.members))
	} else if b.rounds%roundsPerPass == 0 {
		b.owed += b.Drift * float64(len(b.members))
		b.replace(int(b.owed))
		b.owed -= math.Floor(b.owed)
	}
	b.arrange()
}

// replace puts new blocks in the place of all members, or of so many random ones.
func (b *blockSet) replace(count int) {
	for i := range count {
		if count < len(b.members) {
			i = b.random.IntN(len(b.members))
		}
		b.members[i] = write{block: b.in.newBlock()}
	}
}

func (b *blockSet) arrange() {
	size := len(b.sequence)
	for i := range b.sequence {
		switch b.Order {
		case ascending:
			b.sequence[i] = i
		case descending:
			b.sequence[i] = size - 1 - i
		case scattered:
		case shuffled:
			j := b.random.IntN(i + 1)
			b.sequence[i], b.sequence[j] = b.sequence[j], b.sequence[i]
		case uniform:
			b.sequence[i] = b.random.IntN(size)
		case skewed:
			b.sequence[i] = min(int(math.Pow(float64(size+1), b.random.Float64())), size) - 1
		}
	}
}
