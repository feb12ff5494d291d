// Package slots hands out free slots, and moves pages to and from them.
//
//   - A slot is free, or handed out, or retired.
//   - A retired slot becomes free once the edit that freed it is settled, and every read
//     of the device that began before that edit has ended.
//   - No page is returned unless it passes its checksum.
//
// Methods expect the monitor's lock. Read and Write let go of it.
package slots

import (
	"math/bits"
	"slices"

	"coalesced/backend"
	"coalesced/internal/cache/internal/commit"
	"coalesced/internal/cache/internal/format"
	"coalesced/internal/cache/internal/index"
	"coalesced/internal/monitor"
)

// lookAhead is how many words of the map are searched for a run of free slots.
const lookAhead = 64

// Pool is the slots of a device.
type Pool struct {
	mu       *monitor.Monitor
	device   backend.Backend
	dataless bool
	start    int64 // the offset of slot 0
	table    *index.Table
	log      *commit.Log

	free      []uint64 // a bit for each slot
	freeCount int64
	word      int       // where the search goes on
	retired   []retired // the oldest first
	readers   []int64   // the log's head when each read began, in order
	counts    Counts
}

type retired struct {
	slot     format.Slot
	position int64
}

// Counts are since New.
type Counts struct{ ReadBytes, WriteBytes int64 }

// Memory returns the bytes that a pool takes.
func Memory(g format.Geometry) int64 { return g.Slots/8 + 4*g.Batch*int64(g.Edits())*16*2 }

// New takes the slots that the table has as free. A dataless pool does no I/O.
func New(mu *monitor.Monitor, device backend.Backend, dataless bool, g format.Geometry, table *index.Table, log *commit.Log) *Pool {
	p := &Pool{mu: mu, device: device, dataless: dataless, start: g.SlotOffset(0), table: table, log: log, free: make([]uint64, g.Slots/64+1)}
	for s := range format.Slot(g.Slots) {
		if table.Flags(s) == 0 {
			p.Return(s)
		}
	}
	return p
}

func (p *Pool) Counts() Counts { return p.counts }

// Return frees a slot that no edit has named.
func (p *Pool) Return(s format.Slot) {
	p.free[s/64] |= 1 << (s % 64)
	p.freeCount++
}

// Retire is called before the edit that frees a slot is appended.
func (p *Pool) Retire(s format.Slot) {
	if p.log.Err() == nil {
		p.retired = append(p.retired, retired{s, p.log.Head()})
	}
}

// Retired returns the slots that will be free.
func (p *Pool) Retired() int64 { return int64(len(p.retired)) }

// Free returns the slots that can be taken now.
func (p *Pool) Free() int64 {
	limit := p.log.Settled()
	if len(p.readers) > 0 {
		limit = min(limit, p.readers[0])
	}
	for len(p.retired) > 0 && p.retired[0].position < limit {
		p.Return(p.retired[0].slot)
		p.retired = p.retired[1:]
	}
	return p.freeCount
}

// Unsettled reports whether a retired slot waits for the log.
func (p *Pool) Unsettled() bool {
	return len(p.retired) > 0 && p.retired[len(p.retired)-1].position >= p.log.Settled()
}

// Take appends up to n free slots, in runs where there are any.
func (p *Pool) Take(slots []format.Slot, n int) []format.Slot {
	n = int(min(int64(n), p.Free()))
	p.freeCount -= int64(n)
	for n > 0 {
		word, usable := p.find(n)
		for ; usable != 0 && n > 0; n-- {
			bit := bits.TrailingZeros64(usable)
			slots = append(slots, format.Slot(word*64+bit))
			usable &^= 1 << bit
			p.free[word] &^= 1 << bit
		}
	}
	return slots
}

// find returns a word and free slots in it. Lone pages fill the gaps in order, while
// longer writes look ahead for runs of eight.
func (p *Pool) find(n int) (word int, usable uint64) {
	for p.free[p.word] == 0 {
		if p.word++; p.word == len(p.free) {
			p.word = 0
		}
	}
	if n >= 8 {
		for i, w := range p.free[p.word:min(len(p.free), p.word+lookAhead)] {
			starts := w & (w >> 1)
			starts &= starts >> 2
			if starts &= starts >> 4; starts != 0 {
				run := w >> bits.TrailingZeros64(starts)
				return p.word + i, (run &^ (run + 1)) << bits.TrailingZeros64(starts)
			}
		}
	}
	return p.word, p.free[p.word]
}

// pinned runs io without the lock, while no slot that is now in use can be reused.
func (p *Pool) pinned(io func()) {
	head := p.log.Head()
	p.readers = append(p.readers, head)
	p.mu.Unlocked(io)
	i := slices.Index(p.readers, head)
	if p.readers = slices.Delete(p.readers, i, i+1); i == 0 && len(p.retired) > 0 && p.freeCount == 0 {
		p.mu.Broadcast()
	}
}
