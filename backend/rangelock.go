package backend

import (
	"slices"
	"sync"
)

// rangeLock gives exclusive use of byte ranges. Ranges that overlap get it in the
// order in which they asked. The zero value is ready to use.
type rangeLock struct {
	mu       sync.Mutex
	released sync.Cond
	queue    []lockedRange // holders and waiters, oldest first
	tickets  uint64
}

type lockedRange struct {
	from, to int64
	ticket   uint64
}

func (l *rangeLock) lock(from, to int64) lockedRange {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.released.L == nil {
		l.released.L = &l.mu
	}
	l.tickets++
	mine := lockedRange{from, to, l.tickets}
	l.queue = append(l.queue, mine)
	for slices.ContainsFunc(l.queue, mine.waitsFor) {
		l.released.Wait()
	}
	return mine
}

func (l *rangeLock) unlock(held lockedRange) {
	l.mu.Lock()
	defer l.mu.Unlock()
	i := slices.Index(l.queue, held)
	l.queue = slices.Delete(l.queue, i, i+1)
	l.released.Broadcast()
}

func (r lockedRange) waitsFor(other lockedRange) bool {
	return other.ticket < r.ticket && other.from < r.to && r.from < other.to
}
