package cache

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"coalesced/backend"
	"coalesced/coalesce"
	"coalesced/internal/address"
	"coalesced/internal/cache/internal/format"
	"coalesced/scheduler/online"
	"coalesced/test/faultstore"
)

var errInjected = errors.New("injected failure")

func setting(t *testing.T, name string, fallback int) int {
	n, err := strconv.Atoi(cmp.Or(os.Getenv(name), strconv.Itoa(fallback)))
	must(t, err)
	return n
}

// TestPowerCut runs clients on a tiny cache, and lets one call of either device at a time take
// effect or return, in a random order and with failures. At any point between those it starts
// another cache on what a power cut could leave.
func TestPowerCut(t *testing.T) {
	var total tally
	wanted := setting(t, "COALESCED_POWER_CUTS", 3000)
	for seed := uint64(setting(t, "COALESCED_SEED", 1)); (total.cuts < wanted || total.lacking() && total.cuts < wanted+20_000) && !t.Failed(); seed++ {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, seed, &total)
			for range 6 {
				if !w.live() {
					break
				}
			}
		})
	}
	t.Logf("%+v", total)
	if !t.Failed() && total.lacking() {
		t.Error("a kind of event never came up")
	}
}

type tally struct{ cuts, lives, states, abandoned, failures, hits, lostSectors int }

func (t tally) lacking() bool {
	return min(t.states, t.abandoned, t.failures, t.hits, t.lostSectors) == 0
}

// gate is a call that waits to take effect, or to return.
type gate struct {
	call faultstore.Call // zero after the effect
	slow bool
	open chan error
}

// world is a machine through several starts. Its lock guards it against the clients.
type world struct {
	sync.Mutex
	t      *testing.T
	seed   uint64
	total  *tally
	random *rand.Rand
	failed bool

	machine           *faultstore.Machine
	store, device     *faultstore.Store
	model             *versions
	disowned, givenUp bool    // as the store's marker would say
	readFaults        float64 // of the device; only these can lose pages

	life
}

// life is one process.
type life struct {
	cache             *Cache
	gates             []*gate
	clients           int
	dead, calm        bool
	flushing          bool
	recording         bool
	shaky             bool // unflushed changes may have been taken back
	forgetful, broken bool // a sync has failed; the device fails for good
	failedFlushes     int
	storeFaults       float64
	deviceFaults      float64
}

func newWorld(t *testing.T, seed uint64, total *tally) *world {
	w := &world{t: t, seed: seed, total: total, random: rand.New(rand.NewPCG(seed, 1))}
	g := format.Geometry{Slots: int64(pick(w, 8, 16, 24, 48)), RecordSize: int64(pick(w, 512, 512, 1024)), Batch: int64(pick(w, 1, 2, 4))}
	image := make([]byte, pick(w, 12, 24, 40)*page+pick(w, 0, 3)*sector)
	w.readFaults = pick(w, 0, 0, 0, 0.1)
	w.model = newVersions(image, stamp(image[len(image)/sector/4*sector:], 0))
	w.load([]faultstore.Image{faultstore.NewImage(image), faultstore.Blank(g.End())})
	must(t, format.Create(w.device, g, g.End(), ""))
	return w
}

func pick[T any](w *world, choices ...T) T { return choices[w.random.IntN(len(choices))] }

func (w *world) chance(p float64) bool { return w.random.Float64() < p }

func (w *world) load(images []faultstore.Image) {
	w.machine = faultstore.NewMachine(w.random.Uint64())
	w.store, w.device = w.machine.Load(images[0]), w.machine.Load(images[1])
	w.store.SetTrimming(pick(w, faultstore.TrimsAll, faultstore.TrimsWholeUnits, faultstore.TrimsNothing))
}

func (w *world) require(what string, err error) {
	if err != nil && !w.failed {
		w.failed = true
		w.t.Errorf("after %d cuts, seed %d: %s: %v", w.total.cuts, w.seed, what, err)
	}
}

// unlessLost excuses lost pages, if the device's reads may fail.
func (w *world) unlessLost(err error) error {
	if w.readFaults > 0 && errors.Is(err, ErrLost) {
		return nil
	}
	return err
}

func (w *world) chooseOptions() Options {
	mode := w.random.IntN(4)
	return Options{
		Disk: coalesce.Options{
			BlockSize: int64(pick(w, 1, 3, 4, 8)) * page, AlignmentOffset: int64(pick(w, 0, 0, 0, page, 3*sector, page+sector)),
			Cheapest: mode >= 2, ChangedOnly: mode == 1, Scheduler: pick(w, online.Names()...), Seed: w.seed,
			Parallelism: pick(w, 1, 3), IdleDrain: pick(w, 0, 0, time.Second),
		},
		KeepCopies: w.chance(0.8), QuickZeroes: w.chance(0.5),
	}
}

// wait is both hooks of the machine.
func (w *world) wait(call faultstore.Call) error {
	w.Lock()
	if w.dead {
		w.Unlock()
		return errors.ErrUnsupported // has no effect
	}
	if w.recording && call.Store == w.store && call.Kind != faultstore.Read && call.Kind != faultstore.Sync && !w.shaky {
		w.require("a consistent state", fmt.Errorf("wrong data: the store gets a %s while it records one", call.Kind))
	}
	g := &gate{call: call, slow: w.chance(0.05), open: make(chan error, 1)}
	w.gates = append(w.gates, g)
	w.Unlock()
	return <-g.open
}

func (w *world) openGate() {
	i := w.random.IntN(len(w.gates))
	g := w.gates[i]
	if g.slow && !w.chance(0.03) {
		return
	}
	w.gates = slices.Delete(w.gates, i, i+1)
	onDevice := g.call.Store == w.device && g.call.Kind != faultstore.Read
	for _, other := range w.gates {
		at := func(c faultstore.Call) address.Span { return address.Span{From: c.Offset, To: c.Offset + c.Length} }
		if onDevice && other.call.Store == w.device && other.call.Kind == faultstore.Read && at(other.call).Overlaps(at(g.call)) {
			w.require("the device", errors.New("wrong data: a slot is reused under a read"))
		}
	}
	switch {
	case w.calm:
	case onDevice && (w.broken || w.chance(w.deviceFaults)):
		w.shaky, w.broken = true, w.broken || w.chance(0.5)
		fallthrough
	case g.call.Store == w.store && w.chance(w.storeFaults), g.call.Store == w.device && !onDevice && w.chance(w.readFaults):
		w.forgetful = w.forgetful || g.call.Kind == faultstore.Sync
		w.total.failures++
		g.open <- errInjected
		return
	}
	g.open <- nil
}

// client runs a request, which begins and ends with the lock.
func (w *world) client(request func(outside func(func() error) error)) {
	w.clients++
	go func() {
		w.Lock()
		defer w.Unlock()
		request(func(call func() error) error {
			w.Unlock()
			err := call()
			if w.Lock(); w.storeFaults == 0 && !w.shaky && !w.dead {
				w.require("a request with no failure under it", w.unlessLost(err))
			}
			return err
		})
		w.clients--
	}()
}

// step lets the world come to rest, and then does one thing.
func (w *world) step(requests bool) {
	w.Unlock()
	synctest.Wait()
	w.Lock()
	switch {
	case w.chance(0.04):
		w.cut()
	case requests && w.clients < 4 && w.chance(0.15):
		w.client(w.request)
	case len(w.gates) > 0 && !w.chance(0.002):
		w.openGate()
	case !requests || w.chance(0.1):
		pause := pick(w, 10*time.Millisecond, 100*time.Millisecond, time.Second)
		w.Unlock()
		time.Sleep(pause) // on the bubble's clock
		w.Lock()
	}
}

func (w *world) finishRequests() {
	for steps := 0; w.clients > 0 && !w.failed; steps++ {
		if w.step(false); steps > 100_000 {
			w.require("the requests", errors.New("they never end"))
		}
	}
}

func (w *world) request(outside func(func() error) error) {
	c, m := w.cache, w.model
	first := w.random.IntN(len(m.sectors))
	count := 1 + w.random.IntN(pick(w, 8, 8, 32, 120))
	if shift := int(c.layout.Shift / sector); w.chance(0.7) {
		first, count = max(0, (first+shift)/8*8-shift), (count+7)/8*8
	}
	count = min(count, len(m.sectors)-first)
	offset, length := int64(first*sector), int64(count*sector)
	change := func(zeroes, certain bool, call func(p []byte) error) {
		if p, free := m.begin(first, count, zeroes); free {
			failedFlushes := w.failedFlushes
			err := outside(func() error { return call(p) })
			m.end(first, count, certain && err == nil && failedFlushes == w.failedFlushes && !w.dead)
		}
	}
	acked, flushed := m.acked(), m.flushed()
	judge := func(what string, p []byte, first int) {
		if w.shaky {
			acked = flushed
		}
		if !w.dead {
			w.require(what, m.check(p, first, acked))
		}
	}
	switch n := w.random.IntN(100); {
	case n < 40:
		change(false, true, func(p []byte) error { _, err := c.WriteAt(p, offset); return err })
	case n < 45:
		flags := pick(w, 0, backend.ZeroNoHole)
		change(true, true, func([]byte) error { return c.Zero(offset, length, flags) })
	case n < 50:
		change(true, false, func([]byte) error { return c.Trim(offset, length) })
	case n < 78:
		p := make([]byte, length)
		if outside(func() error { _, err := c.ReadAt(p, offset); return err }) == nil {
			judge("a read", p, first)
		}
	case n < 82:
		var extents []backend.Extent
		_ = outside(func() (err error) { extents, err = c.Extents(offset, length); return err })
		for _, e := range extents {
			if e.Zero {
				judge("an extent of zeroes", make([]byte, e.Length), first)
			}
			first += int(e.Length / sector)
		}
	case n < 85:
		ctx, cancel := context.WithTimeout(context.WithValue(context.Background(), sinceKey{}, m.clock), pick(w, time.Hour, 50*time.Millisecond))
		defer cancel()
		_ = outside(func() error {
			if err := c.Drain(ctx); ctx.Err() == nil {
				return err
			}
			return nil
		})
	case n < 86 && w.deviceFaults > 0 && w.chance(0.2):
		w.shaky = true
		_ = outside(func() error { return c.Abandon(context.Background()) })
	case !w.flushing:
		w.flushing = true
		if err := outside(c.Sync); err == nil && !w.dead {
			m.flush(acked)
		} else {
			w.failedFlushes++
			m.doubt()
		}
		w.flushing = false
	}
}

// garbler is the device, whose reads may return a wrong byte.
type garbler struct {
	*faultstore.Store
	w *world
}

func (g garbler) ReadAt(p []byte, offset int64) (int, error) {
	n, err := g.Store.ReadAt(p, offset)
	g.w.Lock()
	defer g.w.Unlock()
	if !g.w.calm && g.w.chance(2*g.w.readFaults) {
		p[g.w.random.IntN(len(p))]++
	}
	return n, err
}

type sinceKey struct{}

// keeper is the store, and judges each consistent state as the loss of the machine would find it.
type keeper struct {
	*faultstore.Store
	w *world
}

func (keeper) SyncWorkingOnly(bool)              {}
func (keeper) LastConsistent() (time.Time, bool) { return time.Time{}, false }

func (k keeper) RecordConsistent(ctx context.Context, _ time.Time) error {
	w := k.w
	w.Lock()
	if !w.dead && !w.shaky {
		w.total.states++
		w.require("a consistent state", w.model.checkInstant(w.machine.CutImages()[0].Bytes(), ctx.Value(sinceKey{}).(int)))
	}
	w.recording = true
	w.Unlock()
	err := w.wait(faultstore.Call{})
	w.Lock()
	defer w.Unlock()
	w.recording = false
	return err
}

func (w *world) onAbandon(lost bool) error {
	w.Lock()
	defer w.Unlock()
	if w.dead || w.chance(0.3) {
		return errInjected
	}
	if w.disowned, w.givenUp = true, lost; lost {
		w.require("wrong data at the abandonment", w.unlessLost(ErrLost))
	}
	w.total.abandoned++
	return nil
}

func (w *world) cut() {
	w.total.cuts++
	w.examine(w.machine.CutImages())
}

// examine returns the disk that a start on these images shows, or nil if it is rightly refused.
func (w *world) examine(images []faultstore.Image) []byte {
	m := faultstore.NewMachine(0)
	store, device, disk := m.Load(images[0]), m.Load(images[1]), images[0].Bytes()
	if id, _ := Identify(device); w.givenUp || id.State == GivenUp && w.readFaults > 0 {
		return nil
	}
	if !w.disowned {
		w.require("wrong data after a cut", w.readTwice(store, device, disk))
	}
	w.require("after a cut", w.model.check(disk, 0, w.model.flushed()))
	return disk
}

// readTwice requires that the disk is the same once the store alone has it, as after any eviction.
func (w *world) readTwice(store, device *faultstore.Store, disk []byte) error {
	c, err := open(context.Background(), store, device, w.chooseOptions(), inline)
	if err != nil {
		return err
	}
	c.Start()
	var lost []int
	if _, err = c.ReadAt(disk, 0); w.unlessLost(err) != nil {
		return err
	}
	for offset := 0; err != nil && offset < len(disk); offset += sector {
		if _, err := c.ReadAt(disk[offset:][:sector], int64(offset)); err != nil {
			lost = append(lost, offset)
		}
	}
	drained := c.Drain(context.Background())
	if err := errors.Join(w.unlessLost(drained), c.Close()); err != nil || (drained == nil) != (lost == nil) {
		return errors.Join(err, fmt.Errorf("with %d lost sectors, the drain gave %w", len(lost), drained))
	}
	stored := store.Durable()
	for _, offset := range lost {
		stamp(disk[offset:][:sector], unreadable-1)
		stamp(stored[offset:][:sector], unreadable-1)
	}
	if w.total.lostSectors += len(lost); !bytes.Equal(stored, disk) {
		return errors.New("the drained store differs from what was read")
	}
	return nil
}

// live runs one process, and reports whether another can follow.
func (w *world) live() bool {
	w.Lock()
	defer w.Unlock()
	w.total.lives++
	found := w.examine([]faultstore.Image{faultstore.NewImage(w.store.Bytes()), faultstore.NewImage(w.device.Bytes())})
	if found == nil {
		return false
	}
	w.life = life{calm: true}
	w.machine.SetHook(w.wait)
	w.machine.SetAfter(func() { _ = w.wait(faultstore.Call{}) })
	o := w.chooseOptions()
	o.OnAbandon = w.onAbandon
	w.client(func(outside func(func() error) error) {
		var c *Cache
		if outside(func() (err error) {
			if c, err = Open(context.Background(), keeper{w.store, w}, garbler{w.device, w}, o); err == nil {
				c.Start()
			}
			return err
		}) == nil {
			w.cache = c
		}
	})
	w.finishRequests()
	w.model = newVersions(found, w.model.stamps) // whatever a start has found is there to stay
	w.calm, w.storeFaults, w.deviceFaults = false, pick(w, 0, 0, 0.02, 0.2), pick(w, 0, 0, 0, 0.005)
	for steps := pick(w, 30, 300, 1500); steps > 0 && !w.failed; steps-- {
		w.step(true)
	}
	if w.chance(0.25) && !w.failed {
		w.stop()
	}
	w.Unlock()
	synctest.Wait()
	w.Lock()
	images := w.machine.CutImages()
	w.kill()
	// After a failed sync, reads may see what is not durable. That ends with the machine alone.
	if w.forgetful || w.shaky || w.chance(0.6) {
		w.load(images)
	}
	return !w.failed && !w.disowned
}

func (w *world) stop() {
	w.finishRequests()
	w.client(func(outside func(func() error) error) {
		if outside(w.cache.Close) == nil {
			w.model.flush(w.model.acked())
		}
	})
	w.finishRequests()
	if w.cut(); !w.shaky && w.cache.Stats().Drained {
		w.require("the store after a stop", w.model.check(w.store.Durable(), 0, w.model.flushed()))
	}
}

// kill ends the process with no further effect on the devices.
func (w *world) kill() {
	w.dead = true
	for _, g := range w.gates {
		g.open <- errors.ErrUnsupported
	}
	w.Unlock()
	if w.cache != nil {
		_ = w.cache.Close()
	}
	synctest.Wait()
	if w.Lock(); w.cache != nil {
		w.total.hits += int(w.cache.Stats().ReadHitBytes / page)
	}
}
