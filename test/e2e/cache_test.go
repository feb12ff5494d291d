package e2e

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"coalesced/internal/service/control"
	"coalesced/internal/volume"
	"coalesced/test/testenv"
)

const cachedSize = 8 << 20

// cachedDisk is a store that holds noise(1) at first, and a cache of 32 MiB.
type cachedDisk struct {
	t              *testing.T
	backing, cache string
	image          string // holds the store's contents
	want           []byte
}

func newCachedDisk(t *testing.T) *cachedDisk {
	d := &cachedDisk{t: t, cache: filepath.Join(diskDir(t), "cache"), want: noise(1, cachedSize)}
	d.image = imageOf(t, d.want)
	d.backing = d.image
	return d
}

func (d *cachedDisk) flags(more ...string) []string {
	return slices.Concat([]string{"--backing", d.backing, "--cache", d.cache, "--state-dir", sandbox(d.t)}, more)
}

func (d *cachedDisk) serveFlags(more ...string) []string {
	return d.flags(slices.Concat([]string{"--cache-size", "32MiB", "--buffer", "1MiB", "--max-age", "1h"}, more)...)
}

func (d *cachedDisk) serve(more ...string) *server {
	d.t.Helper()
	return startServer(d.t, d.serveFlags(more...)...)
}

// change makes flushed changes of every kind, which fit the cache and not the buffer.
func (d *cachedDisk) change(s *server, seed byte) {
	d.t.Helper()
	c := s.connect()
	must(d.t, c.Write(0, overwrite(d.want, 0, noise(seed, 3<<20)), 0))
	must(d.t, c.Zero(256<<10, 512<<10, 0))
	clear(d.want[256<<10:][:512<<10])
	must(d.t, c.Write(300<<10+512, overwrite(d.want, 300<<10+512, noise(seed+1, 70_000)), 0))
	must(d.t, c.Flush())
}

// leaveDirty stops a daemon whose cache holds what the store lacks.
func (d *cachedDisk) leaveDirty(seed byte) *cachedDisk {
	d.t.Helper()
	s := d.serve()
	d.change(s, seed)
	s.stop()
	if bytes.Equal(readFile(d.t, d.image), d.want) {
		d.t.Fatal("the stop has drained the cache")
	}
	s.waitLog(`the cache holds data that the backing store lacks.* dirty_bytes=[1-9]`)
	return d
}

func (d *cachedDisk) command(name string, more ...string) []string {
	return slices.Concat([]string{"cache", name}, d.flags(more...))
}

func (d *cachedDisk) inspect(status int, more ...string) (r volume.CacheReport) {
	d.t.Helper()
	got := runCoalesced(d.t, append(d.command("inspect", more...), "--json")...)
	if err := json.Unmarshal([]byte(got.stdout), &r); err != nil || got.status != status {
		d.t.Fatalf("inspect gave %+v: %v", got, err)
	}
	return r
}

// wantRefused requires that a start is refused, and changes neither file.
func (d *cachedDisk) wantRefused(cause string, flags ...string) {
	d.t.Helper()
	store := readFile(d.t, d.image)
	cache, _ := os.ReadFile(d.cache)
	wantRefusal(d.t, cause, append([]string{"serve", "--state-dir", sandbox(d.t)}, flags...)...)
	wantBytes(d.t, "the store after a refusal", readFile(d.t, d.image), store)
	after, _ := os.ReadFile(d.cache)
	wantBytes(d.t, "the cache after a refusal", after, cache)
}

func (d *cachedDisk) wantServed(s *server) {
	d.t.Helper()
	wantOnDisk(d.t, s.connect(), 0, d.want)
}

func (d *cachedDisk) wantStored() {
	d.t.Helper()
	wantBytes(d.t, "the store", readFile(d.t, d.image), d.want)
}

func TestCacheKeepsTheDiskThroughEveryEnd(t *testing.T) {
	t.Parallel()
	for kind, connect := range map[string]func(*testing.T, *cachedDisk){
		"file": func(*testing.T, *cachedDisk) {},
		"device": func(t *testing.T, d *cachedDisk) {
			d.backing, d.cache = testenv.LoopDevice(t, d.image), testenv.LoopDevice(t, newImage(t, 40<<20), "--sector-size", "4096")
		},
		"export": func(t *testing.T, d *cachedDisk) {
			testenv.Need(t, "nbdkit")
			socket := testenv.SocketPath(t)
			startUpstream(t, fmt.Sprintf("nbdkit --foreground --unix %s file '%s'", socket, d.image), socket)
			d.backing = "nbd+unix:///?socket=" + socket
		},
	} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			d := newCachedDisk(t)
			connect(t, d)
			s := d.leaveDirty(10).serve("--buffer", "2MiB", "--block-size", "192KiB")
			d.wantServed(s)
			d.change(s, 20)
			s.kill()

			s = d.serve("--alignment-offset", "512")
			d.wantServed(s)
			must(t, s.connect().Write(5<<20, overwrite(d.want, 5<<20, noise(30, 5000)), 0))
			s.crash()
			s = d.serve()
			d.wantServed(s)
			s.stop()

			d.wantRefused("not whole without its cache", "--backing", d.backing)
			d.wantRefused("not whole without its cache", "--backing", d.backing, "--journal", filepath.Join(diskDir(t), "journal"))
			wantRefusal(t, "cache", "journal", "discard", "--yes", "--backing", d.backing, "--state-dir", sandbox(t))
			if r := d.inspect(0, "--verify"); r.State != volume.Dirty || len(r.Dirty) == 0 || len(r.Lost) > 0 {
				t.Errorf("before the drain: %+v", r)
			}
			succeed(t, d.command("drain")...)
			if d.wantStored(); d.inspect(0).State != volume.Clean {
				t.Error("the cache is dirty after a drain")
			}
			s = startServer(t, "--backing", d.backing)
			d.wantServed(s)
			s.stop()
		})
	}
}

func TestCacheAnswersFlushesAndShowsInStatus(t *testing.T) {
	t.Parallel()
	d := newCachedDisk(t)
	s := d.serve()
	c, before := s.connect(), s.status()
	const flushes = 50
	for i := range int64(flushes) {
		must(t, c.Write(i*8192, overwrite(d.want, i*8192, noise(byte(i), 4096)), 0))
		must(t, c.Flush())
	}
	got := s.status()
	if syncs := got.Cache.Syncs - before.Cache.Syncs; syncs != flushes || got.BlockOps != 0 || !got.SafeToPowerOff ||
		got.Cache.DirtyBytes != flushes*4096 || got.DirtyBytes != flushes*4096 || got.Cache.WrittenBytes-before.Cache.WrittenBytes > 3*flushes*4096 {
		t.Errorf("after %d flushed writes: %+v and %+v", flushes, got, got.Cache)
	}
	wantMentions(t, succeed(t, "status", "--control", s.control), "200 KiB dirty", "keep the cache")
	succeed(t, "drain", "--control", s.control)
	if got = s.status(); got.DirtyBytes != 0 || !got.Cache.Drained || got.BlockOps == 0 || got.CostRatio <= 0 || got.CostRatio > 1 {
		t.Errorf("after a drain: %+v and %+v", got, got.Cache)
	}
	d.wantStored()
	s.stop()
	if strings.Contains(s.log.String(), "would help") {
		t.Errorf("the log advises a journal:\n%s", &s.log)
	}
}

func TestIdleCacheDrainsByItself(t *testing.T) {
	t.Parallel()
	d := newCachedDisk(t)
	s := d.leaveDirty(10).serve("--idle-drain", "100ms")
	s.waitStatus("a drained cache", func(s control.Status) bool { return s.Cache.Drained })
	d.wantStored()
	s.stop()
}

func TestCacheRefusesWhatWouldDoHarm(t *testing.T) {
	t.Parallel()
	d := newCachedDisk(t)
	for cause, flags := range map[string][]string{
		"takes the journal's place": d.flags("--journal", d.cache+".journal"),
		"read-only":                 d.flags("--read-only"),
		"16MiB":                     d.flags("--cache-size", "1MiB"),
		"1TiB":                      d.flags("--cache-size", "1PiB"),
		"--cache":                   {"--backing", d.backing, "--cache-size", "1GiB"},
		"different":                 {"--backing", d.backing, "--cache", d.backing},
		"local":                     {"--backing", d.backing, "--cache", "nbd://127.0.0.1/cache"},
	} {
		if got := runCoalesced(t, append([]string{"serve"}, flags...)...); got.status != 2 || !strings.Contains(got.stderr, cause) {
			t.Errorf("%q: %+v, want a message with %q", flags, got, cause)
		}
	}
	d.wantRefused("cache size", d.flags()...)
	must(t, os.WriteFile(d.cache, append(make([]byte, 32<<20-4096), noise(2, 4096)...), 0o600))
	d.wantRefused("not a cache", d.serveFlags()...)
	must(t, os.Remove(d.cache))

	d.leaveDirty(10)
	d.wantRefused("coalesced cache drain", d.serveFlags("--cache-size", "64MiB")...)
	d.wantRefused("Give it as --cache", "--backing", d.cache)
	other := newCachedDisk(t)
	other.cache = d.cache
	other.wantRefused("another backing store", other.serveFlags()...)

	older := readFile(t, d.cache)
	newer := readFile(t, d.leaveDirty(20).cache)
	must(t, os.WriteFile(d.cache, older, 0o600))
	d.wantRefused("older copy", d.serveFlags()...)
	must(t, os.WriteFile(d.cache, newer, 0o600))
	succeed(t, d.command("drain")...)
	other.wantRefused("another backing store", other.serveFlags()...)

	s := d.serve("--cache-size", "16MiB")
	if d.wantServed(s); s.status().Cache.SizeBytes != 16<<20 {
		t.Errorf("a drained cache was not resized: %+v", s.status().Cache)
	}
	s.stop()
}

func TestCacheIsReplayedOntoAMovedStoreOnlyByForce(t *testing.T) {
	t.Parallel()
	d := newCachedDisk(t).leaveDirty(10)
	d.image = imageOf(t, readFile(t, d.image))
	d.backing = d.image
	wantRefusal(t, "--force", d.command("drain")...)
	succeed(t, d.command("drain", "--force")...)
	d.wantStored()
	s := d.serve()
	d.wantServed(s)
	s.stop()
}

func TestDiskGrowsUnderADirtyCache(t *testing.T) {
	t.Parallel()
	d := newCachedDisk(t).leaveDirty(10)
	d.want = append(d.want, noise(3, 1<<20)...)
	s := d.serve("--size", fmt.Sprint(len(d.want)))
	must(t, s.connect().Write(cachedSize, d.want[cachedSize:], 0))
	s.stop()
	succeed(t, d.command("drain")...)
	d.wantStored()
}

func TestCopiesOfAStoreThatChangedAreNeverRead(t *testing.T) {
	t.Parallel()
	for _, device := range []bool{false, true} {
		d := newCachedDisk(t)
		if device {
			d.backing = testenv.LoopDevice(t, d.image)
		}
		s := d.serve()
		d.change(s, 10)
		succeed(t, "drain", "--control", s.control)
		s.kill()
		for _, kept := range []bool{true, !device} { // only a file shows that nobody wrote to it
			s = d.serve()
			if got := s.status().Cache; got.CleanBytes > 0 != kept {
				t.Errorf("on a device: %t; the copies should be kept: %t; %+v", device, kept, got)
			}
			s.stop()
		}
		store, err := os.OpenFile(d.backing, os.O_WRONLY|os.O_SYNC, 0)
		must(t, err)
		for offset := int64(2<<20 + 400<<10); offset < 3<<20; offset += 256 << 10 {
			_, err = store.WriteAt(overwrite(d.want, offset, noise(40, 512)), offset)
			must(t, err)
		}
		must(t, store.Close())
		s = d.serve()
		d.wantServed(s)
		s.stop()
	}
}

// The marker is still in use after each of these ends.
func TestCopiesOfAFileThatChangedBehindTheMarkerAreNeverRead(t *testing.T) {
	t.Parallel()
	const unwitnessed = 1<<20 + 600<<10
	for _, end := range []func(*server){(*server).kill, func(s *server) {
		must(t, s.connect().Write(7<<20, noise(1, cachedSize)[7<<20:][:4096], 0))
		s.stop()
	}} {
		d := newCachedDisk(t)
		s := d.serve()
		d.change(s, 10)
		succeed(t, "drain", "--control", s.control)
		end(s)
		if s = d.serve(); s.status().Cache.CleanBytes == 0 {
			t.Error("the copies of an untouched file were dropped")
		}
		end(s)

		store, err := os.OpenFile(d.backing, os.O_WRONLY, 0)
		must(t, err)
		_, err = store.WriteAt(overwrite(d.want, unwitnessed, noise(40, 512)), unwitnessed)
		must(t, errors.Join(err, store.Close()))
		s = d.serve()
		d.wantServed(s)
		s.stop()
	}
}
