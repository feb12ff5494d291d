package volume

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"coalesced/coalesce"
	"coalesced/internal/poll"
)

var unflushed = bytes.Repeat([]byte("pending!"), 700)

func awaited(t *testing.T, spec Spec) Spec {
	spec.BufferDirs, spec.Client, spec.Buffer.MaxAge = []string{t.TempDir()}, "/dev/nbd0", time.Hour
	return spec
}

func bufferFiles(spec Spec) []string {
	paths, _ := filepath.Glob(filepath.Join(spec.BufferDirs[0], "*.buffer"))
	return paths
}

// endings are the ways in which a run ends that has one write in its store and one in
// its buffer.
var endings = map[string]func(*Volume) error{"stopped": (*Volume).Close, "killed": die}

// die takes the files from under a buffer, and leaves a copy of its own in that one's place.
func die(v *Volume) error {
	path, err := "", v.closeFiles()
	if len(v.spec.BufferDirs) > 0 {
		path = append(bufferFiles(v.spec), "")[0]
	}
	if left, missing := os.ReadFile(path); missing == nil {
		err = errors.Join(err, os.Remove(path), os.WriteFile(path, left, 0o600))
	}
	go v.Disk.Close() // fails, after ten seconds
	return err
}

func runAndEnd(t *testing.T, spec Spec, end func(*Volume) error) (lineage string) {
	t.Helper()
	v := open(t, spec)
	flush(t, v, flushed, 64<<10)
	must(t, v.Drain(t.Context()))
	_, err := v.WriteAt(unflushed, 100)
	must(t, errors.Join(err, end(v)))
	awaitTick(t)
	return v.Lineage
}

// awaitTick returns once the coarse clock that stamps files has moved on.
func awaitTick(t *testing.T) {
	began := time.Now()
	if !poll.Within(time.Minute, func() bool {
		var now unix.Timespec
		return unix.ClockGettime(unix.CLOCK_REALTIME_COARSE, &now) == nil && now.Nano() > began.UnixNano()
	}) {
		t.Fatal("the clock stands still")
	}
}

func setAside(spec Spec) []string {
	paths, _ := filepath.Glob(filepath.Join(spec.BufferDirs[0], "*.aside"))
	return paths
}

func showsUnflushed(t *testing.T, v *Volume) bool {
	t.Helper()
	got := make([]byte, len(unflushed))
	_, err := v.ReadAt(got, 100)
	must(t, err)
	return bytes.Equal(got, unflushed)
}

func TestLineageOutlastsNewSettings(t *testing.T) {
	for ending, end := range endings {
		for name, change := range map[string]func(*Spec){
			"the same": func(*Spec) {},
			"another buffer": func(s *Spec) {
				s.Buffer = coalesce.Options{BufferSize: 64 << 10, BlockSize: 12 << 10, AlignmentOffset: 512}
			},
			"no journal":    func(s *Spec) { s.Journal = "" },
			"a new journal": func(s *Spec) { s.Journal += ".new" },
			"grown":         func(s *Spec) { s.Size *= 2 },
			"page cache":    func(s *Spec) { s.NoDirect = true },
			"renamed": func(s *Spec) {
				if s.Size > 0 && os.Rename(s.Backing, s.Backing+".new") == nil {
					s.Backing += ".new"
				}
			},
		} {
			t.Run(ending+"/"+name, func(t *testing.T) {
				t.Parallel()
				onFileAndDevice(t, func(t *testing.T, spec Spec) {
					spec = awaited(t, spec)
					want := runAndEnd(t, spec, end)
					change(&spec)
					for range 2 {
						v := open(t, spec)
						if v.Lineage != want || v.Gap != nil || !showsUnflushed(t, v) || !v.SurvivesCrash() {
							t.Fatalf("lineage %s after %s, gap %q", v.Lineage, want, v.Gap)
						}
						flush(t, v, flushed, 128<<10)
						must(t, errors.Join(v.Drain(t.Context()), end(v)))
					}
					v := open(t, spec)
					v.ForgetClient()
					if must(t, v.Close()); len(bufferFiles(spec)) > 0 {
						t.Errorf("%q is left", bufferFiles(spec))
					}
				})
			})
		}
	}
}

func TestLineageEndsAtAGap(t *testing.T) {
	for ending, end := range endings {
		for name, meddle := range map[string]func(*testing.T, Spec){
			"removed": func(t *testing.T, s Spec) { must(t, os.Remove(bufferFiles(s)[0])) },
			"damaged": func(t *testing.T, s Spec) { overwrite(t, bufferFiles(s)[0], []byte("x")) },
			"written": func(t *testing.T, s Spec) { overwrite(t, s.Backing, []byte("x")) },
			"replayed": func(t *testing.T, s Spec) {
				_, err := Replay(t.Context(), s, ReplayOptions{})
				must(t, err)
			},
			"discarded": func(t *testing.T, s Spec) { must(t, Discard(t.Context(), s, func(Loss) error { return nil })) },
			"served elsewhere": func(t *testing.T, s Spec) {
				s.BufferDirs = nil
				v := open(t, s)
				flush(t, v, flushed, 128<<10) // reaches only the journal
				must(t, die(v))
			},
		} {
			t.Run(ending+"/"+name, func(t *testing.T) {
				t.Parallel()
				onFileAndDevice(t, func(t *testing.T, spec Spec) {
					spec = awaited(t, spec)
					old := runAndEnd(t, spec, end)
					meddle(t, spec)
					v := open(t, spec)
					if v.Lineage == old || v.Gap == nil || showsUnflushed(t, v) != (ending == "stopped") {
						t.Errorf("lineage %s after %s, gap %q", v.Lineage, old, v.Gap)
					}
					if kept := len(setAside(spec)) == 1; kept != (ending == "killed" && name != "removed") {
						t.Errorf("%q are set aside", setAside(spec))
					}
					must(t, v.Close())
				})
			})
		}
	}
}

func TestACleanStopOutlastsACleaner(t *testing.T) {
	spec := awaited(t, newSpec(t))
	want := runAndEnd(t, spec, func(v *Volume) error { return errors.Join(os.RemoveAll(spec.BufferDirs[0]), v.Close()) })
	v := open(t, spec)
	if v.Lineage != want || !showsUnflushed(t, v) {
		t.Errorf("lineage %s after %s, gap %q", v.Lineage, want, v.Gap)
	}
	must(t, v.Close())
}

func TestAnotherClientGetsTheDataButNotTheLineage(t *testing.T) {
	spec := awaited(t, newSpec(t))
	old := runAndEnd(t, spec, endings["killed"])
	for _, spec.Client = range []string{"", spec.Client} {
		v := open(t, spec)
		if v.Lineage == old || !showsUnflushed(t, v) {
			t.Errorf("client %q: lineage %s after %s", spec.Client, v.Lineage, old)
		}
		must(t, die(v))
	}
}

func TestRefusedAndReadOnlyStartsKeepTheLeftover(t *testing.T) {
	spec := awaited(t, withoutJournal(newSpec(t)))
	want := runAndEnd(t, spec, endings["killed"])
	refusal, reader := spec, spec
	refusal.Journal = filepath.Join(spec.Backing+".missing", "journal")
	if _, err := Open(t.Context(), refusal); err == nil {
		t.Fatal("a journal in a missing folder was accepted")
	}
	reader.ReadOnly = true
	readerLineage := func() string {
		v := open(t, reader)
		must(t, v.Close())
		return v.Lineage
	}
	first, second := readerLineage(), readerLineage()
	v := open(t, spec)
	if v.Lineage != want || !showsUnflushed(t, v) {
		t.Errorf("lineage %s after %s, gap %q", v.Lineage, want, v.Gap)
	}
	if must(t, v.Close()); first != second || readerLineage() == first {
		t.Error("a read-only disk's lineage does not follow its store")
	}
}

// The store takes a write, and the process dies before it can see what that did.
func TestAWriteUnderWayAtTheKill(t *testing.T) {
	for _, foreign := range []bool{false, true} {
		onFileAndDevice(t, func(t *testing.T, spec Spec) {
			spec = awaited(t, withoutJournal(spec))
			want := runAndEnd(t, spec, func(v *Volume) error {
				v.buffer.SetBounds(v.store.meter.Allow(v.buffer.Bounds(), int64(len(flushed))))
				_, err := v.store.WriteAt(flushed, 256<<10)
				return errors.Join(err, die(v))
			})
			if foreign {
				overwrite(t, spec.Backing, make([]byte, diskSize))
			}
			v := open(t, spec)
			if (v.Lineage != want) != foreign || showsUnflushed(t, v) == foreign {
				t.Errorf("another writer: %v; gap %q", foreign, v.Gap)
			}
			must(t, v.Close())
		})
	}
}
