package main

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"coalesced/internal/trace"
	"coalesced/test/testenv"
)

func smallSettings(t *testing.T, args ...string) settings {
	t.Helper()
	testenv.Need(t, "nbdkit", "qemu-nbd", "nbd-server", "fio", "flock", "radosgw")
	s, err := parseSettings(append(args, "-scale=0.01", "-repeats=1", "-traces=../../testdata/traces",
		"-s3-server=../../scripts/s3-server", "-dir", t.TempDir(), "-out", t.TempDir()))
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestEachKindOfRowRunsAndResumes(t *testing.T) {
	s := smallSettings(t, "-rows=slow/ext4-sqlite|slow/fio-zipf|under-load|read-4k-q32-c4|64MiB-on-1GiB|crash/|cache/|s3/slow-trickle|s3-start/1000$")
	s.program = filepath.Join(t.TempDir(), "coalesced")
	testenv.Run(t, "env", "CGO_ENABLED=0", "go", "build", "-trimpath", "-buildvcs=false", "-o", s.program, "coalesced/cmd/coalesced")
	var first, second, progress strings.Builder
	if err := run(t.Context(), s, &first, io.Discard); err != nil {
		t.Fatal(err)
	}
	s.resume = true
	if err := run(t.Context(), s, &second, &progress); err != nil || progress.Len() > 0 || first.String() != second.String() {
		t.Errorf("resuming a finished run: %v\n%s\n%s", err, &progress, &second)
	}

	saved, err := openResults(s)
	if err != nil || len(saved.results) != len(s.pairings()) {
		t.Fatalf("%d runs gave %+v, %v", len(s.pairings()), saved, err)
	}
	if r := saved.results.of("slow/fio-zipf", passThrough.name)[0]; r.Device.Writes != r.Requests || r.Requests != 81 {
		t.Errorf("81 writes that pass through were counted as %d, and as %d by the device", r.Requests, r.Device.Writes)
	}
	if r := saved.results.of("s3/slow-trickle", objectPlugin(0).name)[0]; r.Objects.Puts != r.Requests || r.Objects.BytesUp != r.Requests*objectSize {
		t.Errorf("%d writes through nbdkit's S3 plugin were counted as %+v", r.Requests, r.Objects)
	}
	if svg, err := os.ReadFile(filepath.Join(s.out, "bench.svg")); err != nil || !bytes.Contains(svg, []byte("slow/ext4-sqlite")) {
		t.Errorf("the plot lacks a row: %v", err)
	}
}

// With cache=unsafe, nbdkit answers reads rightly and never saves anything.
func TestServerThatSavesNothingIsCaught(t *testing.T) {
	s := smallSettings(t)
	cheat := peer{name: "cheat", command: nbdkitCommand + "--filter=cache file IMAGE cache=unsafe"}
	for _, r := range []row{
		{name: "replay", diskSize: 1 << 30, work: flushEachWrite},
		hotRows()[0],
	} {
		if _, err := measure(t.Context(), s, pairing{r, cheat}); err == nil || !strings.Contains(err.Error(), "wrong data") {
			t.Errorf("%s: %v, want wrong data", r.name, err)
		}
	}
}

func TestGuestCheckWantsWhatWasPlayed(t *testing.T) {
	dir := t.TempDir()
	disk, early, all := filepath.Join(dir, "disk"), filepath.Join(dir, "early.csv"), filepath.Join(dir, "all.csv")
	start := trace.Header + "write,0,8192,0\nwrite,4608,512,0\nflush,0,0,0\nread,0,16384,0\nwrite,65536,4096,1\n"
	for path, text := range map[string]string{disk: string(make([]byte, 1<<20)), early: start, all: start + "write,4096,4096,0\n"} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for _, played := range []string{early, all} {
		if err := inGuest([]string{"play", played, disk}); errors.Is(err, syscall.EINVAL) {
			testenv.Missing(t, "the temporary folder has no direct I/O")
		} else if err != nil {
			t.Fatal(err)
		}
		if err := inGuest([]string{"check", all, disk, "0"}); (err == nil) != (played == all) {
			t.Errorf("after %s, the check of all.csv gave: %v", filepath.Base(played), err)
		}
	}
}

func TestRAIDReportLeavesOutRunsThatHung(t *testing.T) {
	small, large := raidRowName("ext4-sqlite", smallCache), raidRowName("ext4-sqlite", largeCache)
	counted := func(row, peer string, writes, mebibytes int64) result {
		return result{Row: row, Peer: peer, Device: &deviceCounts{Writes: writes, WrittenBytes: mebibytes << 20}}
	}
	text := report(settings{scale: 1}, results{
		counted(small, bareArray.name, 1000, 40),
		counted(large, "coalesced-cache", 100, 30),
		counted(large, "bcache", 400, 20),
		{Row: large, Peer: "bcache", Hung: true},
		{Row: large, Peer: "md-journal", Hung: true},
	})
	for _, want := range []string{
		"|coalesced-cache|1|0|100|30|0.25|0.10|0.75|", "|bcache|2|1|400|20|1.00|0.40|0.50|", "|md-journal|1|1||||||",
	} {
		if !strings.Contains(strings.ReplaceAll(text, " ", ""), want) {
			t.Errorf("the report lacks %s:\n%s", want, text)
		}
	}
}

func TestModelNoticesAnyWrongSector(t *testing.T) {
	m, disk, stale := newModel(), make([]byte, 3*pageSize), make([]byte, sectorSize)
	m.write(stale, 512)
	m.write(disk[512:2*pageSize], 512)
	m.erase(trace.Request{Op: trace.Zero, Offset: 1024, Length: 512})
	m.erase(trace.Request{Op: trace.Trim, Offset: 1536, Length: 512})
	clear(disk[1024:1536])

	for name, c := range map[string]struct {
		offset int
		data   []byte
		right  bool
	}{
		"unchanged":     {0, nil, true},
		"trimmed":       {1536, []byte{1, 2, 3}, true},
		"stale":         {512, stale, false},
		"misplaced":     {2048, disk[2560:3072], false},
		"not zeroed":    {1024, []byte{1}, false},
		"never written": {len(disk) - 1, []byte{1}, false},
	} {
		changed := bytes.Clone(disk)
		copy(changed[c.offset:], c.data)
		path := filepath.Join(t.TempDir(), "disk.img")
		if err := os.WriteFile(path, changed, 0o600); err != nil {
			t.Fatal(err)
		}
		if err := m.checkImage(path); (err == nil) != c.right {
			t.Errorf("%s: %v", name, err)
		}
	}
}
