package e2e

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"coalesced/internal/service/control"
	"coalesced/internal/volume"
	"coalesced/test/testenv"
)

// damage spoils the cache's copy of the page at offset, as the disk has it now.
func (d *cachedDisk) damage(offset int64) {
	d.t.Helper()
	raw := readFile(d.t, d.cache)
	at := bytes.Index(raw, d.want[offset:][:4096])
	if at < 0 {
		d.t.Fatalf("the cache lacks the page at %d", offset)
	}
	raw[at+100] ^= 1
	must(d.t, os.WriteFile(d.cache, raw, 0o600))
}

func TestCacheRidesOutAHungStore(t *testing.T) {
	t.Parallel()
	d, disk := newCachedDisk(t), newFileSystem(t, 64<<20)
	d.image = disk.file("image", d.want)
	d.backing = d.image
	s := d.serve("--idle-drain", "100ms")
	thaw := disk.freeze()
	defer thaw()
	c := s.connect()
	for round := range byte(3) {
		must(t, c.Write(0, overwrite(d.want, 0, noise(round+2, 2<<20)), 0))
		must(t, c.Flush())
		wantOnDisk(t, c, 0, d.want[:2<<20])
		s.awaitUptime(0) // the idle drain has begun, and hangs
	}
	thaw()
	s.waitStatus("a drained cache", func(s control.Status) bool { return s.Cache.Drained })
	d.wantStored()
	s.stop()
}

func TestDamagedCleanPageIsReadFromTheStore(t *testing.T) {
	t.Parallel()
	d := newCachedDisk(t).leaveDirty(10)
	succeed(t, d.command("drain")...)
	d.damage(2 << 20)
	s := d.serve()
	if d.wantServed(s); s.status().Cache.Errors == 0 {
		t.Error("the damage was not met")
	}
	s.stop()
}

func TestDamagedDirtyPageIsAnErrorUntilItIsMended(t *testing.T) {
	t.Parallel()
	const mended, givenUp = 2 << 20, 1 << 20
	d := newCachedDisk(t).leaveDirty(10)
	d.damage(mended)
	d.damage(givenUp)
	if r := d.inspect(1, "--verify"); len(r.Lost) != 2 || r.Lost[0] != (volume.Range{Offset: givenUp, Length: 4096}) {
		t.Errorf("inspect found %+v", r)
	}
	for range 2 {
		s := d.serve()
		c := s.connect()
		if _, err := c.Read(mended, 4096); err == nil {
			t.Error("a damaged page was read")
		}
		wantOnDisk(t, c, mended+4096, d.want[mended+4096:])
		wantRefusal(t, "2097152", "drain", "--control", s.control)
		if got := s.status(); got.Cache.LostBytes != 8192 || !failing(got) {
			t.Errorf("status gives %+v and %+v", got, got.Cache)
		}
		s.stop()
		d.wantRefused("not whole without its cache", "--backing", d.backing)
	}
	s := d.serve()
	must(t, s.connect().Write(mended, d.want[mended:][:4096], 0))
	s.stop()
	wantRefusal(t, "1048576", d.command("drain")...)
	wantMentions(t, succeed(t, d.command("discard", "--yes")...), "1048576")
	copy(d.want[givenUp:][:4096], noise(1, cachedSize)[givenUp:])
	d.wantStored()
	startServer(t, "--backing", d.backing).stop()
}

func TestCacheThatStopsTakingWritesIsDrainedAndNeverTrustedAgain(t *testing.T) {
	t.Parallel()
	d, ssd := newCachedDisk(t), newFileSystem(t, 96<<20)
	d.cache = ssd.path("cache")
	s := d.serve()
	d.change(s, 10)
	setImmutable(t, d.cache, true)
	c := s.connect()
	eventually(t, "a flush to reach the store", func() bool {
		return c.Write(0, overwrite(d.want, 0, noise(20, 1<<20)), 0) == nil && c.Flush() == nil
	})
	d.wantStored()
	wantMentions(t, s.waitStatus("a failure", failing).Error, "cache")
	s.kill()
	setImmutable(t, d.cache, false)
	d.wantRefused("has been used without this cache", d.serveFlags()...)
	s = startServer(t, "--backing", d.backing)
	d.wantServed(s)
	s.stop()
}

func TestDeletedCacheIsDrained(t *testing.T) {
	t.Parallel()
	for _, noticed := range []bool{true, false} {
		d := newCachedDisk(t)
		s := d.serve()
		d.change(s, 10)
		if must(t, os.Remove(d.cache)); noticed {
			s.waitLog("no longer needs the cache")
		}
		s.stop()
		d.wantStored()
		s = d.serve()
		d.wantServed(s)
		s.stop()
	}
}

func TestCacheInMemoryIsDrainedByAStop(t *testing.T) {
	t.Parallel()
	d := newCachedDisk(t)
	d.cache = filepath.Join(memoryDir(t), "cache")
	s := d.serve()
	if d.change(s, 10); s.status().SafeToPowerOff {
		t.Error("a cache in memory is called safe")
	}
	s.stop()
	d.wantStored()
}

func TestLostCacheIsGivenUpOnlyAtTheAdminsWord(t *testing.T) {
	t.Parallel()
	d := newCachedDisk(t).leaveDirty(10)
	must(t, os.Remove(d.cache))
	d.wantRefused("coalesced cache discard", d.serveFlags()...)
	wantRefusal(t, "--yes", d.command("discard")...)
	d.wantRefused("not whole without its cache", "--backing", d.backing)
	wantMentions(t, succeed(t, d.command("discard", "--yes")...), d.cache, "would be lost")
	d.want = readFile(t, d.image)
	s := d.serve()
	d.wantServed(s)
	s.stop()
}

// setImmutable makes ext4 refuse writes to a file, open or not, and allow reads.
func setImmutable(t *testing.T, path string, on bool) {
	t.Helper()
	testenv.Run(t, "chattr", map[bool]string{true: "+i", false: "-i"}[on], path)
}
