package online

import (
	"math/rand/v2"
	"testing"
)

// Nothing is written twice here, so a block that has just been completed is worth least.
func TestLongRequestIsNotCutUpForACredit(t *testing.T) {
	const k, size, length = 4096, 64, 256
	m := newModelBuffer(t, Default, Config{Pages: k, BlockPages: size, Seed: 1})
	random := rand.New(rand.NewPCG(1, 0))
	var first int64
	cuts := 0
	m.beforeEvict = func(block int64) {
		if block >= first/size && block <= (first+length)/size {
			cuts++
		}
	}
	const requests = 200
	for range requests {
		first = random.Int64N(1 << 30)
		m.write(first, length)
	}
	if t.Logf("%d of %d evictions", cuts, len(m.evicted)); cuts > requests/50 || len(m.evicted) < requests {
		t.Error("too many took a block of the request in progress")
	}
}

// A loop of lone pages fills the buffer, and a block of a stream comes in each round.
func TestLongVisitDoesNotPushOutALoop(t *testing.T) {
	const k, size, loop, rounds = 256, 64, 240, 100
	ours, classic := operationsOf(t, Config{Pages: k, BlockPages: size, Seed: 1}, func(m *modelBuffer) {
		for round := range int64(rounds) {
			for block := range int64(loop) {
				m.write(block*size, 1)
			}
			m.write((loop+round)*size, size)
		}
	})
	if t.Logf("%d operations against %d", ours, classic); 2*ours > 3*classic {
		t.Error("more than 1.5 times the best classic rule")
	}
}
