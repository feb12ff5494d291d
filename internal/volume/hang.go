package volume

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"coalesced/backend"
	"coalesced/internal/evidence"
)

// calls knows which calls to a volume's storage have not returned. A call that hangs
// gives no error, so nothing else would show it.
type calls struct {
	mu      sync.Mutex
	running []call // the oldest first
	last    uint64
}

type call struct {
	number       uint64
	target, kind string
	began        time.Time
}

// Hung names each part of the storage that has left a call unanswered for patience. It never waits.
func (v *Volume) Hung(patience time.Duration) (err error) {
	c := &v.calls
	c.mu.Lock()
	defer c.mu.Unlock()
	var named []string
	for _, old := range c.running {
		if age := time.Since(old.began); age >= patience && !slices.Contains(named, old.target) {
			named = append(named, old.target)
			err = errors.Join(err, fmt.Errorf("the %s has not answered a %s for %v", old.target, old.kind, age.Truncate(time.Second)))
		}
	}
	return err
}

// storeView returns the backing store with its calls timed.
func (v *Volume) storeView() evidence.Store { return v.calls.timed("backing store", v.tracked.View()) }

// timed returns a view of s whose calls are known, and that can do all that s can.
func (c *calls) timed(target string, s evidence.Store) evidence.Store {
	view := timedStore{s, c, target}
	if writer, ok := s.(backend.DurableWriter); ok {
		return timedDurableStore{view, writer}
	}
	return view
}

type timedStore struct {
	evidence.Store
	calls  *calls
	target string
}

func (s timedStore) begin(kind string) (number uint64) {
	c := s.calls
	c.mu.Lock()
	defer c.mu.Unlock()
	c.last++
	c.running = append(c.running, call{c.last, s.target, kind, time.Now()})
	return c.last
}

func (s timedStore) end(number uint64) {
	c := s.calls
	c.mu.Lock()
	defer c.mu.Unlock()
	c.running = slices.DeleteFunc(c.running, func(other call) bool { return other.number == number })
}

func (s timedStore) ReadAt(p []byte, offset int64) (int, error) {
	defer s.end(s.begin("read"))
	return s.Store.ReadAt(p, offset)
}

func (s timedStore) WriteAt(p []byte, offset int64) (int, error) {
	defer s.end(s.begin("write"))
	return s.Store.WriteAt(p, offset)
}

func (s timedStore) Sync() error {
	defer s.end(s.begin("sync"))
	return s.Store.Sync()
}

func (s timedStore) Trim(offset, length int64) error {
	defer s.end(s.begin("trim"))
	return s.Store.Trim(offset, length)
}

func (s timedStore) Zero(offset, length int64, flags backend.ZeroFlags) error {
	defer s.end(s.begin("zeroing"))
	return s.Store.Zero(offset, length, flags)
}

func (s timedStore) Extents(offset, length int64) ([]backend.Extent, error) {
	defer s.end(s.begin("search for holes"))
	return s.Store.Extents(offset, length)
}

func (s timedStore) Prefetch(offset, length int64) error {
	defer s.end(s.begin("prefetch"))
	return s.Store.Prefetch(offset, length)
}

type timedDurableStore struct {
	timedStore
	writer backend.DurableWriter
}

func (s timedDurableStore) WriteDurably(p []byte, offset int64) error {
	defer s.end(s.begin("write"))
	return s.writer.WriteDurably(p, offset)
}
