package coalesce

import (
	"cmp"
	"hash/crc32"
	"math/rand/v2"
	"sync"
	"syscall"

	"coalesced/backend"
	"coalesced/internal/address"
	"coalesced/internal/journal"
	"coalesced/test/faultstore"
)

// lifeKind is what a life is biased towards.
type lifeKind uint8

const (
	busyLife    lifeKind = iota // concurrent clients, cut at random
	turningLife                 // a ring that must make room over live pages; without one, many erasures
	shortLife                   // cut at every call
	settledLife                 // flushes that find write-back has done their work
	lifeKinds
)

// lifePlan is a run of a disk from Open to Close, which goes on after each power cut.
type lifePlan struct {
	opts     Options
	workload workload
	odds     lifeOdds
}

type lifeOdds struct {
	cutAtCall, cutAtFlush float64
	failCall, failSync    float64 // the latter is for the store's syncs
}

func planLife(kind lifeKind, journaled bool, random *rand.Rand) lifePlan {
	l := lifePlan{workload: workload{seed: random.Uint64(), clients: 1 + random.IntN(2), stripe: testStripe, flushEvery: 2 + random.IntN(8)}}
	_, l.opts = randomSetup(l.workload.seed)
	mode := random.IntN(3)
	l.opts.ChangedOnly, l.opts.Cheapest = mode == 1, mode == 2
	switch w := &l.workload; {
	case kind == shortLife:
		w.requests, l.odds = 20, lifeOdds{cutAtCall: 1, cutAtFlush: 1}
	case kind == settledLife:
		w.requests, w.settle, w.flushEvery, l.odds = 150/w.clients, true, 2+random.IntN(2), lifeOdds{cutAtCall: 0.03, cutAtFlush: 1}
		l.opts.BufferSize, l.opts.IdleDrain = 16*kib, 0
	case kind == turningLife && journaled:
		w.requests, w.turnRing, l.odds = 150/w.clients, true, lifeOdds{cutAtCall: 0.02, cutAtFlush: 0.05}
		l.opts.BufferSize, l.opts.IdleDrain = 256*kib, 0
	case kind == turningLife:
		w.requests, w.erase, w.flushEvery, l.odds = 200/w.clients, true, 3, lifeOdds{cutAtCall: 0.02, cutAtFlush: 1}
	default:
		w.clients, w.requests, l.odds = 3, 250, lifeOdds{cutAtCall: 0.05, cutAtFlush: 0.2}
	}
	return l
}

func (l *lifePlan) injectErrors() {
	l.workload.retry, l.odds.failCall, l.odds.failSync = true, 0.01, 0.1
}

// live runs the workload to its clean end, and returns the cuts made on the way.
func (l lifePlan) live(h host, tally *cutTally) ([]cut, error) {
	s := &saboteur{host: h, tally: tally, odds: l.odds, random: rand.New(rand.NewPCG(l.workload.seed, 4))}
	if h.journal != nil {
		h.journal = &ringWatcher{Backend: h.journal, tally: tally, seen: map[uint32]bool{}}
	}
	d, err := h.open(l.opts)
	if err != nil {
		return nil, err
	}
	s.layout, s.model = d.layout, newModel(h.store.Bytes())
	pause := jitter(l.workload.seed)
	h.machine.SetAfter(pause)
	h.machine.SetHook(func(c faultstore.Call) error {
		pause()
		return s.beforeCall(c)
	})
	l.workload.onFlushed, l.workload.looseTrims = s.afterFlush, h.unmapped || h.trimming != faultstore.TrimsAll
	err = l.workload.run(d, s.model)
	s.stopFailing()
	if err := cmp.Or(err, s.model.flush(span{To: d.layout.Size}, d.Close)); err != nil {
		return nil, err
	}
	return append(s.cuts, s.model.cutPower(h.machine)), nil
}

// saboteur cuts the power and fails calls during one life.
type saboteur struct {
	host
	layout address.Layout
	model  *model
	tally  *cutTally

	mu        sync.Mutex
	odds      lifeOdds
	random    *rand.Rand
	cuts      []cut
	tailMoved bool // since the last flush
}

func (s *saboteur) maybeCut(odds float64) {
	if s.random.Float64() < odds {
		s.cuts = append(s.cuts, s.model.cutPower(s.machine))
	}
}

func (s *saboteur) afterFlush() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.tailMoved = false
	s.maybeCut(s.odds.cutAtFlush)
}

func (s *saboteur) stopFailing() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.odds.failCall, s.odds.failSync = 0, 0
}

func (s *saboteur) beforeCall(c faultstore.Call) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.observe(c)
	s.maybeCut(s.odds.cutAtCall)
	storeSync, failOdds := c.Kind == faultstore.Sync && c.Store == s.store, s.odds.failCall
	// A move of the tail gives up records. If what replaces them is not durable yet,
	// that shows just before the next syncs.
	switch {
	case s.tailMoved && storeSync:
		s.tally.pending.Add(1)
		for range 3 {
			s.maybeCut(1)
		}
		s.tailMoved = false
	case s.tailMoved && c.Kind == faultstore.Sync:
		s.maybeCut(0.3)
	}
	if storeSync {
		failOdds = s.odds.failSync
	}
	if s.random.Float64() >= failOdds {
		return nil
	}
	s.tally.injected.Add(1)
	if storeSync && s.random.IntN(2) == 0 {
		return backend.ErrWritesLost
	}
	return syscall.EIO
}

func (s *saboteur) observe(c faultstore.Call) {
	switch {
	case c.Kind == faultstore.Trim:
		if s.trimming == faultstore.TrimsNothing || s.trimming == faultstore.TrimsWholeUnits && c.Offset%pageSize != 0 {
			s.tally.looseTrims.Add(1)
		}
	case c.Kind != faultstore.Write:
	case c.Store != s.store:
		s.tailMoved = s.tailMoved || c.Offset < ringStart
	default:
		if from := c.Offset + s.layout.Shift; from/s.layout.BlockSize != (from+c.Length-1)/s.layout.BlockSize {
			s.tally.merged.Add(1)
		}
		if c.Durably {
			s.tally.durable.Add(1)
		}
	}
}

// ringStart is where a journal's two headers end.
const ringStart = 2 * journal.UnitSize

// ringWatcher tallies what a journal's writes show. Clients write random bytes, so a
// record that ends in a repeated page has logged it again to make room.
type ringWatcher struct {
	backend.Backend
	tally    *cutTally
	seen     map[uint32]bool // checksums of units
	repeated bool            // a write since the last header ended in such a unit
}

func (w *ringWatcher) WriteAt(p []byte, offset int64) (int, error) {
	if offset < ringStart && w.repeated {
		w.tally.relogs.Add(1)
	}
	if offset+int64(len(p)) == testJournalSize {
		w.tally.wraps.Add(1)
	}
	last := false
	for at := journal.UnitSize; at < len(p); at += journal.UnitSize {
		sum := crc32.ChecksumIEEE(p[at:][:journal.UnitSize])
		last, w.seen[sum] = w.seen[sum], true
	}
	w.repeated = offset >= ringStart && (w.repeated || last)
	return w.Backend.WriteAt(p, offset)
}
