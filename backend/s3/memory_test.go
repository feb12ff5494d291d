package s3

// A server in memory, for tests on a fake clock. Its network can lose, delay and repeat requests.

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/fnv"
	"iter"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"coalesced/backend/s3/internal/blockmap"
	"coalesced/backend/s3/internal/bucket"
	"coalesced/backend/s3/internal/descriptor"
	"coalesced/backend/s3/internal/object"
)

const memoryPrefix = "disk"

// inBubble runs test on a fake clock, on which a hang shows as a day going by.
func inBubble(t *testing.T, test func(t *testing.T)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		defer time.AfterFunc(24*time.Hour, func() { panic(t.Name() + " hangs") }).Stop()
		test(t)
	})
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want an error with %q", err, text)
	}
}

type objects map[string][]byte

// change is a PUT or a DELETE, which may take effect at any time and more than once.
type change func(objects) error

// memory is the server.
type memory struct {
	t      *testing.T
	limits limits

	mu      sync.Mutex // guards its links too
	random  *rand.Rand
	objects objects
	late    []change // on their way
	faults  [faultKinds]int
}

// What becomes of a change.
const (
	lost       = iota // it never arrives
	delayed           // it fails, and arrives later
	unanswered        // it arrives, and fails
	repeated          // it arrives, and so does the repeat whose answer counts
	echoed            // it succeeds, and arrives again later
	faultKinds
)

// newMemory has small pages and few changes, so that small disks use all parts of a map.
func newMemory(t *testing.T, seed uint64) *memory {
	return &memory{t: t, limits: limits{leafBlocks: 4, changes: 3}, random: rand.New(rand.NewPCG(seed, 1)), objects: objects{}}
}

func newFullSizeMemory(t *testing.T) *memory {
	m := newMemory(t, 0)
	m.limits = limits{leafBlocks: blockmap.LeafBlocks, changes: maxChanges}
	return m
}

// fork returns a server that has the same objects, and the same changes on their way.
func (m *memory) fork() *memory {
	m.mu.Lock()
	defer m.mu.Unlock()
	other := newMemory(m.t, m.random.Uint64())
	other.limits, other.objects, other.late = m.limits, maps.Clone(m.objects), slices.Clone(m.late)
	return other
}

// deliverOne needs mu.
func (m *memory) deliverOne() {
	i := m.random.IntN(len(m.late))
	_ = m.late[i](m.objects) // nobody waits for the answer
	m.late = slices.Delete(m.late, i, i+1)
}

func (m *memory) deliverAll() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for len(m.late) > 0 {
		m.deliverOne()
	}
}

// set deletes the object if data is nil.
func (m *memory) set(key string, data []byte) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.objects[key] = data; data == nil {
		delete(m.objects, key)
	}
}

func (m *memory) get(key string) []byte {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Clone(m.objects[key])
}

func (m *memory) keys(prefix string) []string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.DeleteFunc(slices.Sorted(maps.Keys(m.objects)), func(key string) bool { return !strings.HasPrefix(key, prefix) })
}

func etagOf(data []byte) string {
	sum := fnv.New64a()
	_, _ = sum.Write(data[:min(len(data), 1<<20)])
	return fmt.Sprintf("%x", sum.Sum64())
}

// link is one process's way to a memory.
type link struct {
	*memory
	latency time.Duration // the most, each way
	odds    int           // one request in so many has a fault; 0 for none
	lives   int           // the process is killed as it sends this request; 0 for never
	refusal error         // of each PUT
	dead    bool
	counts  bucket.Counts
}

var errCut = fmt.Errorf("the connection was cut: %w", bucket.ErrUnavailable)

func (l *link) with(do func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	do()
}

func (l *link) travel(ctx context.Context) error {
	var delay time.Duration
	l.with(func() { delay = time.Duration(l.random.Int64N(int64(l.latency) + 1)) })
	return cmp.Or(bucket.Sleep(ctx, delay), context.Cause(ctx))
}

// send makes one request. One that changes nothing cannot be late.
func (l *link) send(ctx context.Context, count *int64, changes bool, request change) (err error) {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	var sent bool
	l.with(func() { sent = !l.dead })
	gaveUp := l.travel(ctx)
	l.with(func() {
		*count++
		for len(l.late) > 0 && l.random.IntN(16) == 0 {
			l.deliverOne()
		}
		fault := faultKinds
		if l.lives--; l.lives == 0 {
			l.dead = true
		}
		switch {
		case !sent:
			fault = lost
		case l.dead || gaveUp != nil:
			fault = delayed
		case l.odds > 0 && l.random.IntN(l.odds) == 0:
			fault = l.random.IntN(faultKinds)
			l.faults[fault]++
		}
		if fault >= unanswered {
			err = request(l.objects)
		}
		if fault == repeated {
			err = request(l.objects)
		}
		if changes && (fault == delayed || fault == echoed) {
			l.late = append(l.late, request)
		}
		if fault <= unanswered {
			err = errCut
		}
		if fault < faultKinds {
			l.counts.Failed++
		}
	})
	return cmp.Or(l.travel(ctx), err)
}

func (l *link) ReadAll(ctx context.Context, key string, limit int64) (data []byte, o bucket.Object, err error) {
	err = l.send(ctx, &l.counts.Get, false, func(all objects) error {
		found, ok := all[key]
		if !ok {
			return bucket.ErrAbsent
		} else if int64(len(found)) > limit {
			return bucket.ErrTooLong
		}
		data, o = slices.Clone(found), bucket.Object{Key: key, ETag: etagOf(found), Size: int64(len(found))}
		return nil
	})
	return data, o, err
}

func (l *link) Read(ctx context.Context, key string, p []byte, offset int64) (bucket.Object, error) {
	data, o, err := l.ReadAll(ctx, key, 1<<30)
	if err == nil {
		copy(p, data[offset:])
	}
	return o, err
}

func (l *link) put(ctx context.Context, key string, data []byte, holds func(objects) bool) error {
	return l.send(ctx, &l.counts.Put, true, func(all objects) error {
		if l.refusal != nil {
			return l.refusal
		} else if !holds(all) {
			return bucket.ErrChanged
		}
		all[key] = data
		return nil
	})
}

func (l *link) Put(ctx context.Context, key string, data []byte) error {
	return l.put(ctx, key, data, func(objects) bool { return true })
}

func (l *link) Replace(ctx context.Context, key string, data []byte, etag string) (string, error) {
	return etagOf(data), l.put(ctx, key, data, func(all objects) bool {
		found, ok := all[key]
		return ok && etagOf(found) == etag || !ok && etag == ""
	})
}

func (l *link) Delete(ctx context.Context, key string) error {
	return l.send(ctx, &l.counts.Delete, true, func(all objects) error { delete(all, key); return nil })
}

func (l *link) List(ctx context.Context, prefix string) iter.Seq2[[]bucket.Object, error] {
	return func(yield func([]bucket.Object, error) bool) {
		for after := ""; ; {
			var page []bucket.Object
			err := l.send(ctx, &l.counts.List, false, func(all objects) error {
				page = nil
				for _, key := range slices.Sorted(maps.Keys(all)) {
					if rest, ok := strings.CutPrefix(key, prefix); ok && key > after && !strings.Contains(rest, "/") && len(page) < 2*int(l.limits.leafBlocks) {
						page = append(page, bucket.Object{Key: key, ETag: etagOf(all[key]), Size: int64(len(all[key]))})
					}
				}
				return nil
			})
			if err != nil {
				page = nil
			}
			if !yield(page, err) || len(page) == 0 {
				return
			}
			after = page[len(page)-1].Key
		}
	}
}

func (l *link) HasAny(ctx context.Context, prefix string) (found bool, err error) {
	err = l.send(ctx, &l.counts.List, false, func(all objects) error {
		found = slices.ContainsFunc(slices.Collect(maps.Keys(all)), func(key string) bool { return strings.HasPrefix(key, prefix) })
		return nil
	})
	return found, err
}

func (l *link) Probe(context.Context, string, int64) error { return nil }
func (l *link) Dialect() bucket.Dialect                    { return bucket.Dialect{Conditional: true, Checksums: true} }
func (l *link) Outage() error                              { return nil }
func (l *link) Close()                                     {}

func (l *link) Counts() (c bucket.Counts) {
	l.with(func() { c = l.counts })
	return c
}

// process is a Store on a link.
type process struct {
	*Store
	link *link
}

func (l *link) connect(opts Options) process {
	p := process{newStore(l, location{"bucket", memoryPrefix}, opts.withDefaults(), l.limits), l}
	l.t.Cleanup(p.kill)
	return p
}

func (l *link) start(opts Options) (process, error) {
	p := l.connect(opts)
	if err := p.open(l.t.Context()); err != nil {
		return p, err
	}
	return p, p.Start(l.t.Context())
}

func (m *memory) start(opts Options) process {
	m.t.Helper()
	p, err := (&link{memory: m}).start(opts)
	must(m.t, err)
	return p
}

// snapshots is OpenSnapshots.
func (l *link) snapshots() (*Snapshots, error) {
	p := l.connect(Options{})
	return &Snapshots{store: p.Store, owned: true}, p.load(l.t.Context())
}

// kill leaves the requests that are on their way to arrive later.
func (p process) kill() {
	p.link.with(func() { p.link.dead = true })
	p.closed.Store(true)
	p.end(os.ErrProcessDone)
	p.background.Wait()
}

func (p process) write(block int64, data []byte) {
	p.link.t.Helper()
	_, err := p.WriteAt(data, block*p.blockSize)
	must(p.link.t, err)
}

func (p process) contents() []byte {
	p.link.t.Helper()
	data := make([]byte, p.size)
	_, err := p.ReadAt(data, 0)
	must(p.link.t, err)
	return data
}

func (m *memory) descriptor() descriptor.Descriptor {
	m.t.Helper()
	d, err := descriptor.Parse(m.get(memoryPrefix + descriptorSuffix))
	must(m.t, err)
	return d
}

// audit requires every object that a state names, and returns the keys of the others.
func (m *memory) audit() (litter []string) {
	m.t.Helper()
	m = m.fork()
	m.late = nil
	d, ctx := m.descriptor(), m.t.Context()
	folder := &object.Folder{Keys: object.KeysOf(memoryPrefix, d.ID), Bucket: &link{memory: m}, BlockSize: d.BlockSize}
	pages, named := blockmap.NewPages(folder, m.limits.leafBlocks), map[string]bool{memoryPrefix + descriptorSuffix: true}
	for _, state := range d.Maps() {
		name := func(kind object.Kind, index int64) {
			place := object.Place{Kind: kind, Index: uint32(index)}
			ref, err := pages.Find(ctx, state, place)
			if key := folder.Of(ref.At(place)); err == nil && !ref.IsNone() {
				if named[key] = true; m.objects[key] == nil {
					err = errors.New("a state names " + key + ", which has been deleted")
				}
			}
			must(m.t, err)
		}
		name(object.Root, 0)
		for block := range d.Blocks() {
			if name(object.Block, block); block%int64(m.limits.leafBlocks) == 0 {
				name(object.Leaf, block/int64(m.limits.leafBlocks))
			}
		}
	}
	return slices.DeleteFunc(m.keys(""), func(key string) bool { return named[key] })
}

// wantTidy lets a writer sweep, after which the states must name every object.
func (m *memory) wantTidy() {
	m.t.Helper()
	m.deliverAll()
	p := m.start(Options{TakeOver: m.descriptor().Claim})
	<-time.After(2 * sweepDelay)
	must(m.t, p.Close())
	if litter, d := m.audit(), m.descriptor(); len(litter) > 0 || d.Litter != 0 {
		m.t.Fatalf("a clean-up left %q, and the mark %d", litter, d.Litter)
	}
}
