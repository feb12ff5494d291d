package nbdclient

import (
	"sync"
)

// ledger knows whether a flush can vouch for the changes before it. A
// server may forget what it has not flushed when the connection ends or a flush
// fails, and a flush that succeeds after that says nothing about it.
type ledger struct {
	mu       sync.Mutex
	flushing chan struct{} // while a flush runs; closed at its end
	changes  uint64        // that have returned
	flushed  uint64        // how many of them are durable, or reported as lost
	settled  bool          // a flush has covered what earlier clients left, too
	mishaps  uint64        // times that the server may have forgotten something
	lost     bool          // the next Sync has to say so
	failures uint64        // of Sync
	failure  error         // the last one
}

// recordMishap is called when the server may have forgotten changes: after a lost
// connection, before any request can use the next.
func (l *ledger) recordMishap() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.mishaps++
	l.lost = l.lost || l.changes != l.flushed
}

// record runs a change. One that overlaps a mishap counts as lost, since a part
// of it may have been answered before.
func (l *ledger) record(change func() error) error {
	l.mu.Lock()
	mishaps := l.mishaps
	l.mu.Unlock()
	if err := change(); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.changes++
	l.lost = l.lost || mishaps != l.mishaps
	return nil
}

func (l *ledger) sync(flush func() error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	failures := l.failures
	for l.flushing != nil {
		ended := l.flushing
		l.mu.Unlock()
		<-ended
		l.mu.Lock()
	}
	if l.failures != failures {
		return l.failure // this caller has had no chance to write again either
	}

	var err error
	covered := l.changes
	if !l.lost && (covered != l.flushed || !l.settled) {
		l.flushing = make(chan struct{})
		l.mu.Unlock()
		err = flush()
		l.mu.Lock()
		close(l.flushing)
		l.flushing = nil
	}
	switch {
	case err != nil:
		l.mishaps++
	case l.lost:
		err = ErrWritesLost
	default:
		l.flushed, l.settled = covered, true
		return nil
	}
	l.flushed, l.settled, l.lost = l.changes, false, false
	l.failures++
	l.failure = err
	return err
}
