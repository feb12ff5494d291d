package online

import (
	"fmt"
	"math/rand/v2"
	"testing"
)

// hotSet writes that many blocks in rounds, each in a new order. Before each round
// a new block takes the place of one.
func hotSet(m *modelBuffer, blocks, pagesEach, rounds int) {
	random, size := rand.New(rand.NewPCG(m.cfg.Seed, 0)), int64(m.cfg.BlockPages)
	hot := random.Perm(blocks)
	for round := range rounds {
		hot[random.IntN(blocks)] = blocks + round
		random.Shuffle(blocks, func(i, j int) { hot[i], hot[j] = hot[j], hot[i] })
		for _, block := range hot {
			m.write(int64(block)*size, pagesEach)
		}
	}
}

// LRU takes one operation a round. Only the evictions count, as the final drain
// would hide a collapse of a large buffer.
func TestHotSetThatJustFitsTakesLittleMoreThanLRU(t *testing.T) {
	for _, c := range []struct{ k, blocks, pagesEach, rounds int }{
		{3, 1, 1, 500}, {4, 2, 1, 500}, {7, 5, 1, 500}, {16, 14, 1, 500}, {64, 62, 1, 500}, {256, 254, 1, 300},
		{1024, 1022, 1, 200}, {64, 63, 1, 500}, {256, 240, 1, 300}, {256, 62, 4, 300}, {256, 14, 16, 300},
	} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			evictions := func(name string) int {
				m := newModelBuffer(t, name, Config{Pages: c.k, BlockPages: 16, Seed: uint64(c.k)})
				hotSet(m, c.blocks, c.pagesEach, c.rounds)
				return len(m.evicted)
			}
			ours, lru := evictions(Default), evictions("lru")
			t.Logf("%d evictions against %d", ours, lru)
			if 2*ours > 3*lru {
				t.Error("more than 1.5 times LRU")
			}
		})
	}
}

func TestFollowingLRUKeepsTheBoundAndEndsOnALoop(t *testing.T) {
	const k = 64
	c := newDeferralCheck(t, Default, Config{Pages: k, BlockPages: 4, Seed: 1})
	g := &c.scheduler.(*primalDual).regret
	if hotSet(c.modelBuffer, k-2, 1, 100); g.granted < 2 {
		t.Fatalf("LRU was granted %d turns on a hot set", g.granted)
	}
	// LRU would evict once for each write of a loop that is a little too long.
	const writes = 100 * (k + 4)
	before := len(c.evicted)
	for i := range int64(writes) {
		c.write(4*(1000+i%(k+4)), 1)
	}
	if evictions := len(c.evicted) - before; g.turns > 0 || evictions > writes/4 {
		t.Errorf("LRU has %d turns after a loop, on which %d writes took %d evictions", g.turns, writes, evictions)
	}
}
