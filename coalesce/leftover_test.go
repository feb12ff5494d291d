package coalesce

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"coalesced/backend"
	"coalesced/internal/bufferfile"
	"coalesced/test/faultstore"
)

// corpse is what a kill leaves: what the stores show, what they would keep if they
// forgot all that is unsynced, and the buffer file.
type corpse struct {
	shown, synced [][]byte
	name          string
	file          []byte
	acked         cut // the versions that a kill may leave
	flushed       cut // and those that a power cut may
}

// life is a Disk whose buffer is in a file.
type life struct {
	*Disk
	dir     string
	file    *bufferfile.File
	machine *faultstore.Machine
	stores  []*faultstore.Store
	logs    lockedBuffer
}

// revive opens a disk on copies of images and of c's buffer file. hook sees the calls of the start.
func revive(dir string, c corpse, images [][]byte, opts Options, hook func(*life)) (l *life, err error) {
	l = &life{machine: faultstore.NewMachine(opts.Seed)}
	if l.dir, err = os.MkdirTemp(dir, ""); err == nil && c.file != nil {
		err = os.WriteFile(filepath.Join(l.dir, c.name), c.file, 0o600)
	}
	if err != nil {
		return nil, err
	}
	for _, image := range cloneImages(images) {
		l.stores = append(l.stores, l.machine.Add(image))
	}
	if len(images) > 1 {
		opts.Journal, opts.StoreID = l.stores[1], testStoreID
	}
	opts.Logger = slog.New(slog.NewTextHandler(&l.logs, nil))
	if l.file, err = bufferfile.Find(bufferfile.Owner{Dirs: []string{l.dir}, Key: testStoreID, Identity: testStoreID, Logger: opts.Logger}); err == nil {
		err = l.file.SetRuns(0, 0)
	}
	if err != nil {
		return nil, err
	}
	if hook != nil {
		l.machine.SetHook(func(faultstore.Call) error { hook(l); return nil })
	}
	opts.BufferFile = bufferfile.Wrap(bufferfile.Start{File: l.file})
	l.Disk, err = Open(context.Background(), faultstore.WithFUA{Store: l.stores[0]}, opts)
	l.machine.SetHook(nil)
	return l, err
}

func (l *life) end() error { return errors.Join(l.Close(), l.file.Close(), os.RemoveAll(l.dir)) }

// remains copies the buffer file before the stores, which can only have moved on by
// calls that were under way.
func (l *life) remains() (c corpse) {
	if names, _ := filepath.Glob(filepath.Join(l.dir, "*")); len(names) > 0 {
		c.name = filepath.Base(names[0])
		c.file, _ = os.ReadFile(names[0])
	}
	for _, s := range l.stores {
		c.shown, c.synced = append(c.shown, s.Bytes()), append(c.synced, s.Durable())
	}
	return c
}

// kill returns what a SIGKILL now would leave, and lets the disk run on.
func (l *life) kill(m *model) corpse {
	l.mu.Lock()
	defer l.mu.Unlock()
	m.mu.Lock()
	defer m.mu.Unlock()
	c := l.remains()
	for _, v := range m.sectors {
		c.acked.allowed, c.flushed.allowed = append(c.acked.allowed, v.all[v.acked:]), append(c.flushed.allowed, v.all[v.flushed:])
	}
	return c
}

func (l *life) contents() ([]byte, error) {
	disk := make([]byte, l.layout.Size)
	_, err := l.ReadAt(disk, 0)
	return disk, err
}

type killTally struct{ kills, inPlace, resumed, saved, inAdoption int }

// TestKill stops a busy disk dead at random calls, and requires the next one to show
// every acknowledged write, also when it is killed in turn, has other settings, or
// finds that the store forgot what was unsynced. A power cut at any point of that
// must still keep what was flushed. COALESCED_KILLS sets the least number of kills.
func TestKill(t *testing.T) {
	goal, err := strconv.Atoi(cmp.Or(os.Getenv("COALESCED_KILLS"), "60"))
	if err != nil {
		t.Fatalf("COALESCED_KILLS: %v", err)
	}
	var tally killTally
	for seed, dir := uint64(0), t.TempDir(); tally.kills < goal && !t.Failed(); seed++ {
		inBubble(t, func(t *testing.T) {
			if err := liveAndKill(dir, seed, &tally); err != nil {
				t.Errorf("seed %d: %v", seed, err)
			}
		})
	}
	t.Logf("%+v", tally)
	if !t.Failed() && min(tally.inPlace, tally.resumed, tally.saved, tally.inAdoption) == 0 {
		t.Error("the runs missed a way of taking over, or a kill during one")
	}
}

// liveAndKill runs a disk for several lives, each from a kill of the one before.
func liveAndKill(dir string, seed uint64, tally *killTally) error {
	random := rand.New(rand.NewPCG(seed, 5))
	size, opts := randomSetup(seed)
	last := corpse{shown: [][]byte{randomBytes(seed, size)}}
	if seed%3 != 2 {
		last.shown = append(last.shown, make([]byte, testJournalSize))
	}
	for round := range 3 {
		l, err := revive(dir, last, last.shown, opts, nil)
		if err != nil {
			return err
		}
		disk, err := l.contents()
		if err != nil {
			return errors.Join(err, l.end())
		}
		m := newModel(disk)
		for i, versions := range last.flushed.allowed { // what was not flushed then is not now
			m.sectors[i] = sectorVersions{all: slices.Concat(versions, m.sectors[i].all), latest: len(versions), acked: len(versions)}
		}
		corpses, err := l.work(m, workload{seed: random.Uint64(), clients: 3, requests: 150, stripe: testStripe, flushEvery: 2 + random.IntN(20), retry: seed%2 == 0})
		if err != nil {
			return fmt.Errorf("life %d: %w", round, err)
		}
		for i, c := range corpses {
			next := opts
			if random.IntN(3) == 0 {
				_, next = randomSetup(random.Uint64())
			}
			tally.kills++
			if err := checkCorpse(dir, c, next, random, tally, true); err != nil {
				return fmt.Errorf("life %d, kill %d: %w", round, i, err)
			}
		}
		last = corpses[random.IntN(len(corpses))]
	}
	return nil
}

// work runs w to a clean end, and returns some kills on the way.
func (l *life) work(m *model, w workload) ([]corpse, error) {
	const kept = 4
	var mu sync.Mutex
	var closing atomic.Bool
	corpses, calls := []corpse{l.kill(m)}, 0
	pause, random := jitter(w.seed), rand.New(rand.NewPCG(w.seed, 6))
	maybeKill := func() (fail bool) {
		pause()
		mu.Lock()
		defer mu.Unlock()
		if calls++; closing.Load() {
			return false
		} else if len(corpses) < kept {
			corpses = append(corpses, l.kill(m))
		} else if i := random.IntN(calls); i < kept {
			corpses[i] = l.kill(m)
		}
		return w.retry && random.IntN(100) == 0
	}
	l.machine.SetAfter(func() { maybeKill() })
	l.machine.SetHook(func(c faultstore.Call) error {
		switch fail := maybeKill(); {
		case !fail || c.Store != l.stores[0] && c.Kind == faultstore.Sync: // see TestAFailedRingIsNotResumed
			return nil
		case c.Kind == faultstore.Sync:
			return backend.ErrWritesLost
		}
		return syscall.EIO
	})
	err := w.run(l.Disk, m)
	mu.Lock()
	closing.Store(true)
	mu.Unlock()
	return corpses, cmp.Or(err, l.end())
}

func checkCorpse(dir string, c corpse, opts Options, random *rand.Rand, tally *killTally, again bool) (err error) {
	images := c.shown
	if random.IntN(2) == 0 {
		images = append([][]byte{c.synced[0]}, c.shown[1:]...)
	}
	var mu sync.Mutex
	var second *corpse
	var cuts [][]faultstore.Image
	calls, killAt := 0, 1+random.IntN(16)
	l, err := revive(dir, c, images, opts, func(l *life) {
		mu.Lock()
		defer mu.Unlock()
		if calls++; calls == killAt {
			second, cuts = new(l.remains()), append(cuts, l.machine.CutImages())
		}
	})
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(err, l.end()) }()
	mu.Lock()
	killAt = 0 // a call that began during the start may still reach the hook
	mu.Unlock()
	cuts = append(cuts, l.machine.CutImages())
	switch logs := l.logs.String(); {
	case strings.Contains(logs, "saving the buffer"):
		tally.saved++
	case !strings.Contains(logs, "going on with"):
	case l.Stats().JournalUsedBytes > 0:
		tally.resumed++
	default:
		tally.inPlace++
	}
	disk, err := l.contents()
	if err = cmp.Or(err, c.acked.check(faultstore.NewImage(disk)), l.Sync()); err != nil {
		return fmt.Errorf("after the kill: %w", err)
	}
	for _, images := range cuts {
		if err := recoverOnce(cut{images: images, allowed: c.flushed.allowed}, random); err != nil {
			return fmt.Errorf("after a power cut in the next start: %w", err)
		}
	}
	if err := recoverOnce(newModel(disk).cutPower(l.machine), random); err != nil {
		return fmt.Errorf("after a flush by the next process, and a power cut: %w", err)
	}
	if second == nil || !again {
		return nil
	}
	tally.inAdoption++
	second.acked, second.flushed = c.acked, c.flushed
	if err := checkCorpse(dir, *second, opts, random, tally, false); err != nil {
		return fmt.Errorf("after a second kill: %w", err)
	}
	return nil
}

// Each overwrote buffered data, so the store's older bytes must not come back.
func TestTrimsAndZeroesOutlastAStoreThatForgetsThem(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		dir, opts, want := t.TempDir(), Options{BufferSize: 64 * kib}, randomBytes(1, 32*kib)
		l, err := revive(dir, corpse{}, [][]byte{randomBytes(2, 32*kib)}, opts, nil)
		if err != nil {
			t.Fatal(err)
		}
		for range 3 * bufferfile.MaxErasures / 2 { // so that the slots are used again
			err = errors.Join(err, l.Zero(0, pageSize, 0))
		}
		_, written := l.WriteAt(want, 0)
		err = errors.Join(err, written, l.Trim(4*kib, 8*kib), l.Zero(17*kib, 10*kib, 0))
		clear(want[4*kib:][:8*kib])
		clear(want[17*kib:][:10*kib])
		want[20*kib] = 1
		_, written = l.WriteAt([]byte{1}, 20*kib)
		c := l.kill(newModel(nil))
		next, opened := revive(dir, c, c.synced, opts, nil)
		if err := errors.Join(err, written, opened); err != nil {
			t.Fatal(err)
		}
		if err := errors.Join(l.end(), next.end()); err != nil {
			t.Error(err)
		}
		sameBytes(t, "the store", next.stores[0].Durable(), want)
	})
}

// A sync that failed may have lost records which reads of the journal still show.
func TestAFailedRingIsNotResumed(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		dir, opts, want := t.TempDir(), Options{BufferSize: 64 * kib}, randomBytes(1, 16*kib)
		images := [][]byte{make([]byte, len(want)), make([]byte, testJournalSize)}
		l, err := revive(dir, corpse{}, images, opts, nil)
		if err != nil {
			t.Fatal(err)
		}
		_, err = l.WriteAt(want[:pageSize], 0)
		err = errors.Join(err, l.Sync())
		l.machine.SetHook(func(faultstore.Call) error { return syscall.EIO })
		if _, later := l.WriteAt(want[pageSize:], pageSize); err != nil || later != nil || l.Sync() == nil {
			t.Fatal("only the second flush should fail: ", err, later)
		}
		c := l.kill(newModel(nil))
		l.machine.SetHook(nil)
		next, err := revive(dir, c, c.shown, opts, nil)
		if err != nil {
			t.Fatal(err)
		}
		sameBytes(t, "the store", next.stores[0].Durable(), want)
		if err := errors.Join(l.end(), next.end()); err != nil {
			t.Error(err)
		}
	})
}
