package simulate

import (
	"context"
	"errors"
	"sync"
	"time"

	"coalesced/backend"
	"coalesced/coalesce"
	"coalesced/internal/address"
	"coalesced/internal/aligned"
	"coalesced/internal/cache"
	"coalesced/internal/plan"
	"coalesced/internal/trace"
)

const (
	// MaxReplayMemory is the most that the daemons of all sizes may take together.
	MaxReplayMemory = 4 << 30

	replayedDiskSize = 1 << 59  // a cache takes no more
	maxRequest       = 32 << 20 // as the NBD server takes
)

// Workload is all that a trace causes at the store, its reads included. It comes from
// running the daemon's own code, whose timing can move it a little.
type Workload struct {
	NoDaemon  Traffic  `json:"no_daemon"`
	NoJournal Traffic  `json:"no_journal"`
	Journal   Traffic  `json:"journal"`
	Cache     *Traffic `json:"cache,omitempty"` // with its last drain
}

// daemonOptions are those of `serve` at its defaults, but with no clock.
func daemonOptions(size Size, opts Options) coalesce.Options {
	return coalesce.Options{
		BufferSize: size.Buffer, BlockSize: size.Block, Cheapest: true, Costs: backend.Costs(*opts.Costs), Seed: opts.Seed, MaxAge: 1000 * time.Hour,
	}
}

// consumers returns those that fill in w.
func (w *Workload) consumers(size Size, opts Options) ([]consumer, error) {
	without, err := newPlayer(newNullStore(*opts.Costs, &w.NoJournal), daemonOptions(size, opts))
	if err != nil {
		return nil, err
	}
	with, err := newPlayer(newNullStore(*opts.Costs, &w.Journal), daemonOptions(size, opts))
	if err != nil {
		return nil, errors.Join(err, without.finish())
	}
	all := []consumer{meter{*opts.Costs, &w.NoDaemon}, without, filtered{consumer: with, ignoreFlushes: true}}
	if opts.CacheSize == 0 {
		return all, nil
	}
	w.Cache = new(Traffic)
	cached, err := newCachedPlayer(newNullStore(*opts.Costs, w.Cache), opts.CacheSize, cacheOptions(size, opts))
	if err != nil {
		return nil, errors.Join(err, without.finish(), with.finish())
	}
	return append(all, cached), nil
}

func cacheOptions(size Size, opts Options) cache.Options {
	return cache.Options{Disk: daemonOptions(size, opts), QuickZeroes: true}
}

// cachedPlayer has a real cache below its disk, with no device.
type cachedPlayer struct {
	*player
	cache *cache.Cache
}

func newCachedPlayer(store backend.Backend, size int64, opts cache.Options) (p cachedPlayer, err error) {
	if p.cache, err = cache.Simulate(store, size, opts); err != nil {
		return p, err
	}
	if p.player, err = newPlayer(p.cache, p.cache.Above()); err != nil {
		return p, errors.Join(err, p.cache.Close())
	}
	return p, nil
}

func (p cachedPlayer) finish() error {
	return errors.Join(p.player.finish(), p.cache.Drain(context.Background()), p.cache.Close())
}

// player sends a trace to a real disk. All data is zeroes.
type player struct {
	disk *coalesce.Disk
	data []byte
}

func newPlayer(store backend.Backend, opts coalesce.Options) (*player, error) {
	disk, err := coalesce.Open(context.Background(), store, opts)
	return &player{disk: disk}, err
}

func (r *player) apply(request trace.Request) (err error) {
	s := address.Span{From: request.Offset, To: request.Offset + request.Length}.Clip(address.Span{To: replayedDiskSize})
	switch {
	case request.Op == trace.Flush:
		return r.disk.Sync()
	case s.Empty():
		return nil
	case request.Op == trace.Trim:
		err = r.disk.Trim(s.From, s.Len())
	case request.Op == trace.Zero:
		err = r.disk.Zero(s.From, s.Len(), 0)
	case request.Op == trace.Read:
		return r.move(s, r.disk.ReadAt)
	default:
		err = r.move(s, r.disk.WriteAt)
	}
	if err == nil && request.FUA {
		err = r.disk.SyncRange(s.From, s.Len())
	}
	return err
}

func (r *player) move(s address.Span, call func([]byte, int64) (int, error)) (err error) {
	if length := min(s.Len(), maxRequest); int64(len(r.data)) < length {
		r.data = aligned.Bytes(int(length))
	}
	for from := s.From; from < s.To && err == nil; from += maxRequest {
		_, err = call(r.data[:min(s.To-from, maxRequest)], from)
	}
	return err
}

func (r *player) finish() error { return r.disk.Close() }

// nullStore counts what it is sent, keeps nothing, and answers at once. It has no holes,
// but what was last trimmed shows as one.
type nullStore struct {
	mu      sync.Mutex
	sent    meter
	trimmed address.Span
}

func newNullStore(costs plan.Costs, traffic *Traffic) *nullStore {
	return &nullStore{sent: meter{costs, traffic}}
}

func (s *nullStore) count(add func(address.Span), p []byte, offset int64) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	add(address.Span{From: offset, To: offset + int64(len(p))})
	return len(p), nil
}

func (s *nullStore) ReadAt(p []byte, offset int64) (int, error) {
	return s.count(s.sent.read, p, offset) // the memory that it is read into holds only zeroes
}

func (s *nullStore) WriteAt(p []byte, offset int64) (int, error) {
	return s.count(s.sent.write, p, offset)
}

func (*nullStore) Size() (int64, error)                       { return replayedDiskSize, nil }
func (*nullStore) Sync() error                                { return nil }
func (*nullStore) Zero(int64, int64, backend.ZeroFlags) error { return nil }

func (s *nullStore) Trim(offset, length int64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.trimmed = address.Span{From: offset, To: offset + length}
	return nil
}

func (s *nullStore) Extents(offset, length int64) ([]backend.Extent, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	hole := s.trimmed.Covers(address.Span{From: offset, To: offset + length})
	return []backend.Extent{{Length: length, Hole: hole, Zero: hole}}, nil
}
