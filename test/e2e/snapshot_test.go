package e2e

import (
	"bytes"
	encoding "encoding/binary"
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"coalesced/backend/s3"
	"coalesced/internal/service/control"
	"coalesced/test/nbdtest"
	"coalesced/test/testenv"
)

func TestSnapshotIsMadeServedBesideTheWriterRestoredAndDeleted(t *testing.T) {
	eachSideFile(t, func(t *testing.T, a *bucketMachine, side string, flags func(*bucketMachine) []string) {
		b, first, second := a.another(), noise(1, 1<<20), noise(2, 1<<20)
		s, c := a.serve(flags(a)...)
		must(t, c.Write(0, first, 0))
		a.run(0, "all that was acknowledged", "snapshot create first", "--control", s.control)
		a.run(1, "already", "snapshot create first", "--control", s.control)
		writeFlushed(t, c, second)
		b.run(0, "of the last consistent state", "snapshot create again")
		succeed(t, "drain", "--control", s.control)

		for m, name := range map[*bucketMachine]string{a: "first", b: "again"} {
			reader, readOnly := m.serve("--snapshot", name)
			if wantBytes(t, "the snapshot", readDisk(t, readOnly, len(first)), first); readOnly.Write(0, first[:512], 0) == nil {
				t.Error("a snapshot was written to")
			}
			must(t, readOnly.Disconnect())
			reader.stop()
		}
		b.run(1, "no snapshot", "serve", "--snapshot", "none")
		b.run(2, "no journal or cache", "serve", append(flags(b), "--snapshot", "first")...)
		a.run(1, "in use", "snapshot restore first", "--yes")

		// Neither a creation nor a deletion makes a crashed daemon's buffer void.
		must(t, c.Write(0, overwrite(second, 0, noise(3, 4096)), 0))
		s.crash()
		a.run(0, "Deleted", "snapshot delete again")
		a.run(0, "Made", "snapshot create second")
		s, c = a.serve(flags(a)...)
		wantBytes(t, "the disk", readDisk(t, c, len(second)), second)
		writeFlushed(t, c, noise(4, 8192))
		must(t, c.Write(8192, noise(5, 4096), 0))
		s.crash()

		a.run(1, "add --yes", "snapshot restore first")
		a.run(0, "no longer counts", "snapshot restore first", "--yes")
		a.run(1, "used without this "+side, "serve", flags(a)...)
		a.run(0, "Discarded", side+" discard", a.journal, "--yes")
		a.wantDisk(first, flags(a)...)

		var list []s3.Snapshot
		must(t, json.Unmarshal([]byte(b.run(0, "", "snapshot list --json")), &list))
		for _, snapshot := range list {
			b.run(0, "Deleted", "snapshot delete "+snapshot.Name)
		}
		if keys, err := a.ceph.Keys(a.prefix); len(list) != 2 || len(keys) != 1+len(first)/(256<<10) {
			t.Errorf("after the snapshots %v, the bucket has %q: %v", list, keys, err)
		}
	})
}

func TestSnapshotRestoreDropsTheCleanCopiesOfACache(t *testing.T) {
	m := newBucketDisk(t, false)
	flags := []string{"--size", "1MiB", "--cache", m.journal, "--cache-size", "16MiB"}
	s, c := m.serve(flags...)
	writeFlushed(t, c, noise(1, 1<<20))
	succeed(t, "snapshot", "create", "old", "--control", s.control)
	writeFlushed(t, c, noise(2, 1<<20))
	succeed(t, "drain", "--control", s.control)
	must(t, c.Disconnect())
	s.stop()

	m.run(0, "Made", "snapshot create new")
	s, c = m.serve(flags...)
	m.proxy.TakeCounts()
	if wantBytes(t, "the disk", readDisk(t, c, 1<<20), noise(2, 1<<20)); m.proxy.TakeCounts().Gets > 0 {
		t.Error("a new snapshot has cost the cache its copies")
	}
	must(t, c.Disconnect())
	s.stop()
	m.run(0, "Restored", "snapshot restore old", "--yes")
	m.wantDisk(noise(1, 1<<20), flags...)
}

func TestSnapshotCommandsFindTheDaemonAsStatusDoes(t *testing.T) {
	m := newBucketDisk(t, false)
	run := func(args ...string) string {
		cmd := command(t.Context(), t, args...)
		cmd.Env = m.env
		output, _ := cmd.CombinedOutput()
		return string(output)
	}
	serve := func(flags ...string) {
		s := newServer(t)
		s.cmd.Args, s.cmd.Env = append([]string{"coalesced", "serve"}, m.flags(flags...)...), m.env
		s.start()
		s.waitReady()
	}
	wantIn := func(output, text string) {
		if t.Helper(); !strings.Contains(output, text) {
			t.Errorf("%q is not in %q", text, output)
		}
	}
	wantIn(run("snapshot", "list"), "give --backing")
	serve("--size", "1MiB", "--name", "data")
	wantIn(run("snapshot", "create", "a"), "acknowledged")
	wantIn(run("snapshot", "create", "a b"), "cannot name")
	wantIn(run("snapshot", "run", "--", "true"), "snapshots of its own")
	serve("--snapshot", "a")
	wantIn(run("snapshot", "create", "b", "data"), "acknowledged")
	m.run(0, "acknowledged", "snapshot create c")
	wantIn(run("snapshot", "delete", "b", m.flags()[1]), "Deleted")
	wantIn(run("snapshot", "list", "data"), "\nc ")

	s := startServer(t, "--backing", newImage(t, 1<<20))
	wantRefusal(t, "only a disk in a bucket", "snapshot", "create", "a", "--control", s.control)
}

// writeInTurns flushes page after page, in turns. So a consistent state has a run of pages
// of one turn, and then a run of the turn before.
const turnPages, turnStride = 48, 64 << 10

func writeInTurns(c *nbdtest.Client, flushed *atomic.Int64) {
	for n := int64(0); ; n++ {
		if c.Write(n%turnPages*turnStride, encoding.BigEndian.AppendUint64(make([]byte, 4088), uint64(n+1)), 0) != nil || c.Flush() != nil {
			return
		}
		flushed.Store(n + 1)
	}
}

// turnsIn returns how many writes a consistent state has.
func turnsIn(t *testing.T, disk []byte) int64 {
	t.Helper()
	var writes []int64
	for page := range turnPages {
		writes = append(writes, int64(encoding.BigEndian.Uint64(disk[page*turnStride+4088:])))
	}
	if last := slices.Max(writes); slices.Min(writes) <= last-turnPages && last >= turnPages {
		t.Fatalf("the disk is of no single moment: %v", writes)
	}
	return slices.Max(writes)
}

func TestSnapshotRunGivesAConsistentCopyWhileClientsWrite(t *testing.T) {
	t.Parallel()
	for side, flags := range map[string][]string{"journal": nil, "cache": {"--cache-size", "16MiB"}, "": nil} {
		t.Run("with "+side, func(t *testing.T) {
			t.Parallel()
			image, copied := newImage(t, turnPages*turnStride), filepath.Join(diskDir(t), "copy")
			if side != "" {
				flags = append(flags, "--"+side, filepath.Join(diskDir(t), side))
			}
			s := startServer(t, append(flags, "--backing", image, "--buffer", "512KiB", "--max-lag", "20ms")...)
			var flushed atomic.Int64
			go writeInTurns(s.connect(), &flushed)
			eventually(t, "two turns", func() bool { return flushed.Load() > 2*turnPages })

			// The copy is made in two halves, between which the clients go on if they can.
			before := flushed.Load()
			hold := startHold(t, s, `cp --preserve=xattr "$1" "$2"; echo half; read _; dd if="$1" of="$2" bs=1M skip=1 seek=1 conv=notrunc`, image, copied)
			from := flushed.Load()
			eventually(t, "two more turns", func() bool { return side == "" || flushed.Load() > from+2*turnPages })
			wantRefusal(t, "held already", "snapshot", "run", "--control", s.control, "--", "true")
			if must(t, hold.input.Close()); hold.wait() != 0 {
				t.Fatal(hold.log.String())
			}

			reader := startServer(t, "--backing", copied)
			if writes := turnsIn(t, readDisk(t, reader.connect(), turnPages*turnStride)); writes < before {
				t.Errorf("the copy has %d writes, and %d were flushed before", writes, before)
			}
			if side != "" {
				testenv.Run(t, "cp", "--preserve=xattr", image, copied+".later")
				wantRefusal(t, "copied or moved", "serve", "--backing", copied+".later")
			}
		})
	}
}

// holder is a `snapshot run`.
type holder struct {
	*server
	input *os.File
}

// startHold returns once the script has printed "half".
func startHold(t *testing.T, s *server, script string, args ...string) holder {
	t.Helper()
	read, write, err := os.Pipe()
	must(t, err)
	t.Cleanup(func() { _, _ = read.Close(), write.Close() })
	h := holder{newServer(t), write}
	h.cmd.Args = append([]string{"coalesced", "snapshot", "run", "--control", s.control, "--", "sh", "-c", script, "sh"}, args...)
	h.cmd.Stdin = read
	h.start()
	eventually(t, "the command", func() bool { return strings.Contains(h.stdout.String(), "half") || !h.running() })
	return h
}

func TestSnapshotRunEndsWithItsCommandOrItsDaemon(t *testing.T) {
	t.Parallel()
	image := newImage(t, 1<<20)
	flags := []string{"--backing", image, "--journal", filepath.Join(diskDir(t), "journal")}
	s := startServer(t, flags...)
	held := func() bool {
		status, err := control.Client{Path: s.control}.Status(t.Context())
		must(t, err)
		return status.Held
	}
	wantRefusal(t, "exit status 7", "snapshot", "run", "--control", s.control, "--", "sh", "-c", "exit 7")
	wantRefusal(t, "killed", "snapshot", "run", "--control", s.control, "--", "sh", "-c", "kill -9 $$")
	wantRefusal(t, "not found", "snapshot", "run", "--control", s.control, "--", "no-such-command")
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
		hold := startHold(t, s, "echo half; read _")
		if !held() {
			t.Error("status shows no hold")
		}
		if hold.signal(signal); hold.wait() == 0 {
			t.Errorf("it has succeeded after %v", signal)
		}
		eventually(t, "the end of the hold", func() bool { return !held() })
	}

	for cause, end := range map[string]func(*server){"has ended": (*server).crash, "is stopping": (*server).stop} {
		hold, c, want := startHold(t, s, "echo half; read _; true"), s.connect(), noise(byte(len(cause)), 4096)
		writeFlushed(t, c, want)
		must(t, c.Disconnect())
		end(s)
		if must(t, hold.input.Close()); hold.wait() != 1 || !strings.Contains(hold.log.String(), "the daemon "+cause) {
			t.Errorf("the daemon %s, and it says: %s", cause, &hold.log)
		}
		if !bytes.Equal(readFile(t, image)[:4096], want) {
			wantRefusal(t, "not whole without its journal", "serve", "--backing", image, "--state-dir", sandbox(t))
		}
		s = startServer(t, flags...)
		wantOnDisk(t, s.connect(), 0, want)
	}
}
