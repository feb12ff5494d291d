package bufferfile

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"coalesced/backend"
	"coalesced/internal/address"
	"coalesced/internal/evidence"
	"coalesced/test/testenv"
)

const page = address.PageSize

var (
	shape = Shape{PageShift: 512, StoreSize: 1 << 20, Frames: 4}
	pages = []Page{{Frame: 3, Offset: -512, Valid: 0xfe}, {Frame: 1, Offset: 3*page - 512, Valid: 0x18}}
	// Version 1 has only the first.
	erasures = []Erasure{
		{Zeroes: address.Span{From: 8192, To: 65536}, Flags: backend.ZeroNoHole},
		{Trimmed: address.Span{From: 128 << 10, To: 1 << 20}, Zeroes: address.Span{From: 256 << 10, To: 512 << 10}},
	}
	known = Evidence{Runs: [2]int64{3, 4}, Witnesses: []evidence.Witness{{Span: address.Span{From: 512, To: 9000}, Sum: 77, Weak: true}}}
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newOwner(t *testing.T) Owner {
	return Owner{Dirs: []string{t.TempDir()}, Key: "a store", Identity: "its identity", Backing: "/disk", Metered: true, Client: "a client", Logger: slog.New(slog.DiscardHandler)}
}

func find(t *testing.T, owner Owner) *File {
	t.Helper()
	f, err := Find(owner)
	must(t, err)
	t.Cleanup(func() { must(t, f.Close()) })
	return f
}

func begin(t *testing.T, owner Owner, shape Shape) (*File, *Frames) {
	t.Helper()
	f := find(t, owner)
	must(t, f.SetRuns(3, 4))
	frames, err := f.Prepare(shape)
	must(t, errors.Join(err, f.Begin()))
	return f, frames
}

// pagesIn returns the path of the file that has the pages, if any does.
func pagesIn(f *File) string {
	if !f.Survives() {
		return ""
	}
	return f.path
}

func contentsOf(p Page) []byte { return bytes.Repeat([]byte{'a' + byte(p.Frame)}, page) }

// crash leaves the pages, the erasures and the evidence above.
func crash(t *testing.T, owner Owner) (path string) {
	t.Helper()
	f, frames := begin(t, owner, shape)
	frames.KeepErasure(erasures[0].Zeroes, erasures[0].Zeroes, false, true)
	frames.KeepErasure(erasures[1].Trimmed, erasures[1].Zeroes, true, false)
	for _, p := range pages {
		copy(frames.frame(p.Frame)[:], contentsOf(p))
		frames.Describe(p.Frame, p.Offset, p.Valid)
	}
	f.SetBounds(evidence.Bounds{Low: 5, High: 9})
	f.SetWitnesses(known.Witnesses)
	path = f.path
	must(t, errors.Join(frames.Release(), f.Close()))
	return path
}

func wantLeft(t *testing.T, f *File, erased []Erasure, want Evidence) {
	t.Helper()
	left, got := f.Leftover(), f.Evidence()
	if !slices.Equal(left.Pages, pages) || !slices.Equal(left.Erasures, erased) || left.Shape != shape || f.Bounds() != (evidence.Bounds{Low: 5, High: 9}) ||
		got.Runs != want.Runs || got.Elsewhere != want.Elsewhere || !slices.Equal(got.Witnesses, want.Witnesses) {
		t.Fatalf("found %+v, %+v and %+v: %v", left, got, f.Bounds(), f.gap)
	}
	for _, p := range pages {
		if !bytes.Equal(f.frames.frame(p.Frame)[:], contentsOf(p)) {
			t.Errorf("frame %d has other data", p.Frame)
		}
	}
}

func files(dirs ...string) (paths []string) {
	for _, dir := range dirs {
		found, _ := filepath.Glob(filepath.Join(dir, "*"))
		paths = append(paths, found...)
	}
	return paths
}

func inBoot(t *testing.T, id string) {
	actual := thisBoot
	thisBoot = func() digest { return digestOf(id) }
	t.Cleanup(func() { thisBoot = actual })
}

// The files hold what crash leaves. That of version 1 has one page of each kind of check.
func TestEveryVersionIsStillRead(t *testing.T) {
	inBoot(t, "a boot")
	for _, c := range []struct {
		file    string
		metered bool
		erased  []Erasure
		want    Evidence
	}{{"v1", true, erasures[:1], Evidence{}}, {"v1", false, erasures[:1], Evidence{Runs: [2]int64{5, 9}}}, {"v2", true, erasures, known}} {
		packed, err := os.ReadFile("testdata/" + c.file + ".buffer.gz")
		must(t, err)
		unpacker, err := gzip.NewReader(bytes.NewReader(packed))
		must(t, err)
		raw, err := io.ReadAll(unpacker)
		owner := newOwner(t)
		owner.Metered = c.metered
		must(t, errors.Join(err, os.WriteFile(filepath.Join(owner.Dirs[0], nameFor(owner.Key)), raw, 0o600)))
		wantLeft(t, find(t, owner), c.erased, c.want)
	}
}

func TestFileIsFoundAfterARemount(t *testing.T) {
	owner := newOwner(t)
	former := crash(t, owner)
	owner.Key = "under another number"
	for _, other := range []Owner{{Identity: owner.Identity, Backing: "/a/clone"}, {Identity: "another", Backing: owner.Backing}} {
		if other.Dirs, other.Key = owner.Dirs, owner.Key; find(t, other).Continues() {
			t.Errorf("%+v found it", other)
		}
	}
	f, elsewhere := find(t, owner), known
	elsewhere.Elsewhere = true
	wantLeft(t, f, erasures, elsewhere)
	must(t, errors.Join(f.SetRuns(3, 4), f.Close()))
	wantLeft(t, find(t, owner), erasures, known)
	if left := files(owner.Dirs...); len(left) != 1 || left[0] == former {
		t.Errorf("the folder has %q", left)
	}
}

func TestDamageIsNeverTakenUp(t *testing.T) {
	owner := newOwner(t)
	path := crash(t, owner)
	whole, err := os.ReadFile(path)
	must(t, err)
	flip := func(at int64) []byte { b := bytes.Clone(whole); b[at] ^= 0x10; return b }
	wipe := func(at, length int64) []byte { b := bytes.Clone(whole); clear(b[at:][:length]); return b }
	data := framesAt(shape.Frames)
	damaged := [][]byte{
		nil, whole[:100], whole[:page], whole[:len(whole)-1], wipe(0, page), wipe(erasuresAt, page), wipe(entriesAt, page),
		flip(data + page + 3), wipe(data+3*page, 512), flip(headerSize - 1),
	}
	for _, field := range []address.Span{{To: 112}, {From: erasuresAt, To: erasuresAt + 2*32}, {From: entriesAt + 16, To: entriesAt + 40}} {
		for at := field.From; at < field.To; at++ {
			damaged = append(damaged, flip(at))
		}
	}
	for i, raw := range damaged {
		must(t, os.WriteFile(path, raw, 0o600))
		f := find(t, owner)
		if !errors.Is(f.gap, errDamaged) || len(f.Leftover().Pages) > 0 {
			t.Errorf("damage %d: %v", i, f.gap)
		}
		must(t, f.Close())
		if after, _ := os.ReadFile(path); !bytes.Equal(after, raw) {
			t.Errorf("damage %d: looking changed the file", i)
		}
	}
}

func TestAnotherBootOrVersion(t *testing.T) {
	owner := newOwner(t)
	path := crash(t, owner)
	raw, err := os.ReadFile(path)
	must(t, err)
	binary.NativeEndian.PutUint32(raw[12:], version+1)
	binary.NativeEndian.PutUint32(raw[8:], crc32.Checksum(raw[12:headerSize], castagnoli))
	must(t, os.WriteFile(path, raw, 0o600))
	if _, err := Find(owner); !errors.Is(err, ErrVersion) {
		t.Errorf("another version's data: %v", err)
	}
	inBoot(t, "the next boot")
	if f := find(t, owner); !errors.Is(f.gap, errOtherBoot) {
		t.Errorf("another boot: %v", f.gap)
	}
}

func TestTwinsAreTakenOnce(t *testing.T) {
	owner := newOwner(t)
	f, frames := begin(t, owner, shape)
	frames.Describe(0, -512, 2)
	frames.Describe(2, -512, 6)
	must(t, errors.Join(frames.Release(), f.Close()))
	f = find(t, owner)
	taken, frames := f.Leftover().Pages, f.Adopt()
	frames.Vacate(taken[0].Frame)
	must(t, errors.Join(frames.Release(), f.Close()))
	if later := find(t, owner).Leftover().Pages; len(taken) != 1 || len(later) != 0 {
		t.Errorf("took %v, and later %v", taken, later)
	}
}

func TestOtherUsersFilesAndFoldersAreLeftAlone(t *testing.T) {
	for name, spoil := range map[string]func(t *testing.T, path string){
		"readable":    func(t *testing.T, path string) { must(t, os.Chmod(path, 0o640)) },
		"linked":      func(t *testing.T, path string) { must(t, os.Link(path, path+".link")) },
		"open folder": func(t *testing.T, path string) { must(t, os.Chmod(filepath.Dir(path), 0o777)) },
		"another's":   func(t *testing.T, path string) { testenv.NeedRoot(t); must(t, os.Chown(path, 1234, 1234)) },
		"symbolic link": func(t *testing.T, path string) {
			must(t, errors.Join(os.Rename(path, path+".real"), os.Symlink(path+".real", path)))
		},
	} {
		t.Run(name, func(t *testing.T) {
			owner := newOwner(t)
			path := crash(t, owner)
			before, _ := os.ReadFile(path)
			spoil(t, path)
			f, frames := begin(t, owner, shape)
			if after, _ := os.ReadFile(path); f.Continues() || frames != nil || !bytes.Equal(after, before) {
				t.Errorf("the file was used: %v", f.gap)
			}
		})
	}
}

func TestRoom(t *testing.T) {
	small, large := testenv.Mount(t, "none", "tmpfs", "size=1m"), testenv.Mount(t, "none", "tmpfs", "size=8m")
	var log strings.Builder
	owner := newOwner(t)
	owner.Dirs, owner.Logger = []string{small, large}, slog.New(slog.NewTextHandler(&log, nil))
	var lineages []string
	for _, run := range []struct {
		frames int64
		dir    string
	}{{16, small}, {240, large}, {4096, "."}, {16, small}} {
		f, frames := begin(t, owner, Shape{StoreSize: 1 << 20, Frames: run.frames})
		var stat unix.Stat_t
		if filepath.Dir(pagesIn(f)) != run.dir || len(files(small, large)) != 1 {
			t.Fatalf("%d frames are in %q, among %q", run.frames, pagesIn(f), files(small, large))
		}
		if frames != nil {
			if must(t, errors.Join(unix.Stat(pagesIn(f), &stat), frames.Release())); stat.Blocks*512 < fileSize(run.frames) || stat.Mode&0o777 != 0o600 {
				t.Errorf("%d frames have %d sectors and the mode %o", run.frames, stat.Blocks, stat.Mode)
			}
		}
		id, _ := f.Lineage()
		lineages = append(lineages, id)
		if must(t, errors.Join(f.Retire(true), unix.Stat(files(small, large)[0], &stat))); stat.Size != page {
			t.Errorf("the record has %d bytes", stat.Size)
		}
	}
	if len(slices.Compact(lineages)) != 1 || strings.Count(log.String(), "private memory") != 1 || !strings.Contains(log.String(), "to spare") {
		t.Errorf("lineages %q, and the log:\n%s", lineages, &log)
	}
	f, _ := begin(t, owner, Shape{Frames: 4096})
	if must(t, f.Close()); find(t, owner).Continues() {
		t.Error("a crash in private memory left no gap")
	}
}

func TestOnlyTheAdminRemovesData(t *testing.T) {
	owner := newOwner(t)
	other := owner
	other.Key, other.Identity = "another store", "another identity"
	theirs, before := crash(t, other), []byte(nil)
	for _, spoil := range []func(path string){
		func(path string) { must(t, os.Truncate(path, page+10)) },
		func(string) {},
	} {
		path := crash(t, owner)
		spoil(path)
		before, _ = os.ReadFile(path)
		f := find(t, owner)
		f.GiveUp(errors.New("a doubt"))
		f.SetWitnesses(nil)
		frames, err := f.Prepare(shape)
		must(t, errors.Join(err, f.Begin(), frames.Release(), f.Retire(true)))
	}
	must(t, ForgetClient(owner.Dirs, "another client"))
	kept := len(files(owner.Dirs...))
	must(t, ForgetClient(owner.Dirs, owner.Client))
	unused := List(owner.Dirs)
	aside := slices.DeleteFunc(slices.Clone(unused), func(u Unused) bool { return !u.SetAside })
	if kept != 4 || len(unused) != 3 || len(aside) != 2 || !slices.Contains(files(owner.Dirs...), theirs) {
		t.Fatalf("%d files with the record, and then %+v", kept, unused)
	}
	if after, _ := os.ReadFile(aside[1].Path); !bytes.Equal(after, before) || aside[1].Backing != owner.Backing {
		t.Errorf("%+v is not as it was left", aside[1])
	}
	for _, answer := range []error{errors.New("no"), nil} {
		err := Dispose(aside[1].Path, func(f *File, unreadable error) error {
			left := f.Leftover()
			if unreadable != nil || !slices.Equal(left.Pages, pages) {
				t.Errorf("it holds %+v: %v", left, unreadable)
			}
			return answer
		})
		if _, missing := os.Stat(aside[1].Path); !errors.Is(err, answer) || (missing != nil) != (answer == nil) {
			t.Errorf("after the answer %v: %v, %v", answer, err, missing)
		}
	}
}
