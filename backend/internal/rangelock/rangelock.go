// Package rangelock locks ranges of bytes.
package rangelock

import (
	"slices"
	"sync"
)

// Lock gives exclusive use of byte ranges. Ranges that overlap get it in the
// order in which they asked. The zero value is ready to use.
type Lock struct {
	mu       sync.Mutex
	released sync.Cond
	queue    []Range // holders and waiters, oldest first
	tickets  uint64
}

// Range is what one call holds, to be passed to Unlock.
type Range struct {
	from, to int64
	ticket   uint64
}

func (l *Lock) Lock(from, to int64) Range {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.released.L == nil {
		l.released.L = &l.mu
	}
	l.tickets++
	mine := Range{from, to, l.tickets}
	l.queue = append(l.queue, mine)
	for slices.ContainsFunc(l.queue, mine.waitsFor) {
		l.released.Wait()
	}
	return mine
}

func (l *Lock) Unlock(held Range) {
	l.mu.Lock()
	defer l.mu.Unlock()
	i := slices.Index(l.queue, held)
	l.queue = slices.Delete(l.queue, i, i+1)
	l.released.Broadcast()
}

func (r Range) waitsFor(other Range) bool {
	return other.ticket < r.ticket && other.from < r.to && r.from < other.to
}
