package s3

// A disk loses its machine again and again, under writes that never pause and on a network
// that loses, delays and repeats requests. `make losses` runs this for long.

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"coalesced/backend"
	"coalesced/coalesce"
	"coalesced/internal/address"
	"coalesced/internal/cache"
	"coalesced/internal/consistent"
	"coalesced/test/faultstore"
)

const (
	lossBlock   = 8 << 10
	lossSize    = 12 * lossBlock
	lossClients = 2
	// A disk has so many machines, and each is lost at so many moments: the last time for
	// real, and before that in a copy of the bucket.
	machinesPerDisk, lossesPerMachine = 5, 5
)

type sideKind int

const (
	noSide sideKind = iota
	journalSide
	cacheSide
	sideKinds
)

func (k sideKind) String() string { return [sideKinds]string{"neither", "journal", "cache"}[k] }

// tally counts what the simulation has been through.
type tally struct {
	losses                                  [sideKinds]atomic.Int64
	wentBack, races, cuts, stops, snapshots atomic.Int64
	faults                                  [faultKinds]atomic.Int64
}

// life is one disk's.
type life struct {
	*memory
	choose  *rand.Rand // for the test's own goroutine
	tally   *tally
	side    sideKind
	history *history
	kept    map[string][]byte // what each snapshot has been seen to hold
}

// daemon is one run, in the layers of the real one.
type daemon struct {
	disk *coalesce.Disk
	process
	states  *consistent.Keeper
	cache   *cache.Cache // nil without one
	machine *faultstore.Machine
	gone    atomic.Bool // the process has been killed
	dismiss func()      // ends the clients, but does not wait for them
	clients sync.WaitGroup
}

func TestLostMachines(t *testing.T) {
	wanted, _ := strconv.Atoi(cmp.Or(os.Getenv("COALESCED_LOSSES"), "450"))
	first, _ := strconv.Atoi(os.Getenv("COALESCED_SEED"))
	var all tally
	var next atomic.Int64
	var cores sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		cores.Go(func() {
			for disk := int(next.Add(1) - 1); disk*machinesPerDisk*lossesPerMachine < wanted && !t.Failed(); disk = int(next.Add(1) - 1) {
				inBubble(t, func(t *testing.T) { simulate(t, uint64(first+disk), &all) })
			}
		})
	}
	cores.Wait()
	counts := map[string]*atomic.Int64{
		"losses that went back": &all.wentBack, "takeovers from a running daemon": &all.races, "power cuts": &all.cuts,
		"clean stops": &all.stops, "snapshots read": &all.snapshots, "lost requests": &all.faults[lost], "late requests": &all.faults[delayed],
		"lost answers": &all.faults[unanswered], "repeated requests": &all.faults[repeated], "late repeats": &all.faults[echoed],
	}
	for side := range sideKinds {
		counts[fmt.Sprint("losses with ", side)] = &all.losses[side]
	}
	for what, count := range counts {
		if t.Logf("%s: %d", what, count.Load()); count.Load() == 0 && wanted >= 450 {
			t.Errorf("there were no %s", what)
		}
	}
}

func simulate(t *testing.T, seed uint64, all *tally) {
	defer func() {
		if t.Failed() {
			t.Logf("COALESCED_SEED=%d begins with this disk", seed)
		}
	}()
	l := life{newMemory(t, seed), rand.New(rand.NewPCG(seed, 2)), all, sideKind(seed % uint64(sideKinds)), newHistory(lossSize), map[string][]byte{}}
	must(l.t, l.start(Options{Size: lossSize, BlockSize: lossBlock}).Close())
	for range machinesPerDisk {
		d := l.boot(faultstore.Blank(cache.MinSize))
		for range lossesPerMachine - 1 {
			l.pause()
			since, other := d.promise(), l.fork()
			l.judge(other.goBack(), since)
			other.audit()
			if l.choose.IntN(6) == 0 {
				d = l.restart(d)
			}
		}
		l.pause()
		l.lose(d)
	}
	l.wantTidy()
	l.checkSnapshots(nil)
	for kind, count := range l.faults {
		l.tally.faults[kind].Add(int64(count))
	}
}

func (l *life) pause() { <-time.After(time.Duration(l.choose.Int64N(int64(150 * time.Millisecond)))) }

// boot starts a daemon, whose network turns bad once it serves.
func (l *life) boot(side faultstore.Image) *daemon {
	d := &daemon{machine: faultstore.NewMachine(l.choose.Uint64()), dismiss: func() {}}
	var err error
	d.process, err = (&link{memory: l.memory, latency: 5 * time.Millisecond}).start(Options{TakeOver: l.descriptor().Claim})
	for tries := 0; err != nil && tries < 3; tries++ { // a late request has changed the descriptor
		d.process, err = (&link{memory: l.memory, latency: 5 * time.Millisecond}).start(Options{TakeOver: l.descriptor().Claim})
	}
	must(l.t, err)
	d.states = consistent.Keep(d.Store)
	opts := coalesce.Options{
		BufferSize: int64(16+16*l.choose.IntN(4)) << 10, BlockSize: lossBlock, MaxLag: time.Duration(20+l.choose.IntN(200)) * time.Millisecond,
		Parallelism: 1 + l.choose.IntN(4), Seed: l.choose.Uint64(), NoReadCache: true, StoreID: "the disk",
		IdleDrain: time.Duration(l.choose.IntN(2)) * 10 * time.Millisecond, // which writes back between the states
	}
	var below backend.Backend = d.states.Over(mortal{d.Store, &d.gone})
	switch device := d.machine.Load(side); l.side {
	case journalSide:
		opts.Journal, opts.JournalSize = device, 1<<20
	case cacheSide:
		if _, err := cache.Identify(device); errors.Is(err, cache.ErrBlank) {
			must(l.t, cache.Format(device, cache.MinSize, opts.StoreID))
		}
		d.cache, err = cache.Open(l.t.Context(), below, device, cache.Options{Disk: opts, QuickZeroes: true})
		must(l.t, err)
		d.cache.Start()
		below, opts = d.cache, d.cache.Above()
	default:
	}
	d.disk, err = coalesce.Open(l.t.Context(), below, opts)
	must(l.t, err)
	l.t.Cleanup(d.end)

	disk := make([]byte, lossSize)
	_, err = d.disk.ReadAt(disk, 0)
	must(l.t, errors.Join(err, l.history.judge(disk, never), d.disk.Sync()))
	l.history.settle(disk)
	d.link.with(func() { d.link.odds = []int{0, 8, 40}[l.choose.IntN(3)] })
	l.serve(d)
	return d
}

// mortal takes anything once its process is gone, so that the layers above close without a long wait.
type mortal struct {
	*Store
	gone *atomic.Bool
}

func (mortal) Prefetch(int64, int64) error { return nil }

func (s mortal) WriteAt(p []byte, offset int64) (int, error) {
	if s.gone.Load() {
		return len(p), nil
	}
	return s.Store.WriteAt(p, offset)
}

func (s mortal) Sync() error {
	if s.gone.Load() {
		return nil
	}
	return s.Store.Sync()
}

func (s mortal) Zero(offset, length int64, flags backend.ZeroFlags) error {
	if s.gone.Load() {
		return nil
	}
	return s.Store.Zero(offset, length, flags)
}

func (s mortal) Trim(offset, length int64) error {
	if s.gone.Load() {
		return nil
	}
	return s.Store.Trim(offset, length)
}

func (l *life) serve(d *daemon) {
	ctx, cancel := context.WithCancel(l.t.Context())
	d.dismiss = cancel
	repeat := func(pace time.Duration, step func(*rand.Rand)) {
		random := rand.New(rand.NewPCG(l.choose.Uint64(), 3))
		d.clients.Go(func() {
			for {
				select {
				case <-ctx.Done():
					return
				case <-time.After(1 + time.Duration(random.Int64N(int64(pace)))):
					step(random)
				}
			}
		})
	}
	for client := range lossClients {
		repeat(20*time.Millisecond, func(random *rand.Rand) { l.request(d, client, random) })
	}
	repeat(300*time.Millisecond, func(random *rand.Rand) { l.administer(ctx, d, random) })
}

// request is for the client's own part of the disk, which does not end where a block does.
func (l *life) request(d *daemon, client int, random *rand.Rand) {
	disk := d.disk
	const sectors = lossSize / address.SectorSize
	bounds := [lossClients + 1]int{0, sectors/2 + 3, sectors}
	first := bounds[client] + random.IntN(bounds[client+1]-bounds[client])
	count := 1 + random.IntN(min(bounds[client+1]-first, []int{8, 40}[random.IntN(2)]))
	offset, length := int64(first)*address.SectorSize, int64(count)*address.SectorSize
	switch choice := random.IntN(20); {
	case choice < 6:
		if began := time.Now(); disk.Sync() == nil && !d.gone.Load() {
			l.history.flushed(began)
		}
	case choice == 6:
		l.history.change(first, count, true, true, func([]byte) error { return disk.Trim(offset, length) })
	case choice == 7:
		l.history.change(first, count, true, false, func([]byte) error { return disk.Zero(offset, length, 0) })
	default:
		l.history.change(first, count, false, false, func(data []byte) (err error) {
			if choice%2 == 0 || !disk.TryWriteAt(data, offset) {
				_, err = disk.WriteAt(data, offset)
			}
			return err
		})
	}
}

// administer makes or deletes a snapshot, through the daemon or beside it. It may be killed.
func (l *life) administer(ctx context.Context, d *daemon, random *rand.Rand) {
	snapshots, err := d.Snapshots(), error(nil)
	if random.IntN(2) == 0 {
		snapshots, err = (&link{memory: l.memory, latency: 5 * time.Millisecond, odds: 40, lives: random.IntN(30)}).snapshots()
	} else if random.IntN(2) == 0 {
		err = d.disk.Drain(ctx)
	}
	if err != nil {
		return
	}
	// What fails may have happened or not, and either must do.
	if list, _ := snapshots.List(ctx); len(list) > random.IntN(4) {
		_ = snapshots.Delete(ctx, list[random.IntN(len(list))].Name)
	} else {
		_, _ = snapshots.Create(ctx, fmt.Sprint(random.Uint64()))
	}
}

// promise returns the time before which status says that nothing flushed would be lost.
func (d *daemon) promise() time.Time {
	return cmp.Or(d.states.Standing(d.disk.Stats().UnrecordedSince).Lacks, time.Now())
}

// end kills the process. What its goroutines still do reaches nobody.
func (d *daemon) end() {
	d.dismiss()
	d.gone.Store(true)
	d.kill()
	_ = d.close()
	d.clients.Wait()
}

func (d *daemon) close() error {
	err := d.disk.Close()
	if d.cache != nil {
		err = errors.Join(err, d.cache.Close())
	}
	return err
}

// goBack does what `discard` does on another machine, and returns the disk.
func (m *memory) goBack() []byte {
	m.t.Helper()
	return m.restore("")
}

func (m *memory) restore(snapshot string) []byte {
	m.t.Helper()
	p := m.start(Options{TakeOver: m.descriptor().Claim})
	p.SyncWorkingOnly(true)
	must(m.t, p.Restore(snapshot, nil))
	disk := p.contents()
	must(m.t, p.Close())
	return disk
}

func (l *life) judge(disk []byte, since time.Time) {
	l.t.Helper()
	if err := l.history.judge(disk, since); err != nil {
		l.t.Fatalf("with %v: %v", l.side, err)
	}
	if l.tally.losses[l.side].Add(1); l.history.judge(disk, never) != nil {
		l.tally.wentBack.Add(1)
	}
}

// restart keeps the machine, so all that was flushed must be there.
func (l *life) restart(d *daemon) *daemon {
	if l.choose.IntN(3) == 0 {
		d.dismiss()
		d.clients.Wait()
		if began := time.Now(); errors.Join(d.close(), d.Close()) == nil {
			l.history.flushed(began)
			l.tally.stops.Add(1)
		}
	} else {
		l.tally.cuts.Add(1)
	}
	d.machine.SetHook(func(faultstore.Call) error { return errCut })
	side := d.machine.CutImages()[0]
	d.end()
	return l.boot(side)
}

// lose ends a machine, which may go on running after its disk has been taken from it.
func (l *life) lose(d *daemon) {
	since := d.promise()
	racing := l.choose.IntN(2) == 0
	if !racing {
		d.kill()
	}
	disk := l.goBack()
	if racing {
		l.tally.races.Add(1)
		next := l.start(Options{})
		next.write(0, disk)
		must(l.t, next.Sync())
		l.pause()
		must(l.t, next.Close())
	}
	if d.end(); l.side == noSide {
		since = never // not even after the takeover may a flush succeed and be lost
	}
	l.judge(disk, since)
	l.checkSnapshots(disk)
	if list := l.descriptor().Snapshots; len(list) > 0 && l.choose.IntN(3) == 0 {
		l.deliverAll()
		l.checkSnapshots(disk)
		if list = l.descriptor().Snapshots; len(list) > 0 {
			if disk = l.restore(list[0].Name); !bytes.Equal(disk, l.kept[list[0].Name]) {
				l.t.Fatal("a disk that was restored is not its snapshot")
			}
		}
	}
	l.history.forget(disk)
}

// checkSnapshots requires that a new one is of its moment or later, and that no old one has changed.
// One that was made after a takeover is of what the disk went back to.
func (l *life) checkSnapshots(wentBackTo []byte) {
	l.t.Helper()
	l.audit()
	still := l.fork()
	still.late = nil
	for _, s := range still.descriptor().Snapshots {
		p := still.start(Options{ReadOnly: true, Snapshot: s.Name})
		disk := p.contents()
		if l.kept[s.Name] == nil {
			if l.kept[s.Name] = disk; !bytes.Equal(disk, wentBackTo) && !s.Moment.IsZero() {
				must(l.t, l.history.judge(disk, s.Moment))
			}
		} else if !bytes.Equal(disk, l.kept[s.Name]) {
			l.t.Fatalf("the snapshot %s has changed", s.Name)
		}
		l.tally.snapshots.Add(1)
	}
}
