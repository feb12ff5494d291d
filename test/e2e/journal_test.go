package e2e

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"coalesced/internal/nbdwire"
	"coalesced/internal/trace"
	"coalesced/test/nbdtest"
	"coalesced/test/testenv"
	"coalesced/test/tracefile"
)

// SQLite commits until the daemon is killed under it, in two journal modes.
func TestGuestSQLiteSurvivesAKill(t *testing.T) {
	t.Parallel()
	result := guest{}.run(t, `
flags=(--backing /root/disk.img --size 128MiB --buffer 4MiB --journal /root/journal)
serve "${flags[@]}"
attach
mkfs.ext4 -q /dev/nbd0

for mode in wal delete; do
	mount /dev/nbd0 /mnt
	{
		echo "PRAGMA journal_mode=$mode; PRAGMA synchronous=EXTRA;"
		echo "CREATE TABLE t (id INTEGER PRIMARY KEY, key TEXT, body BLOB); CREATE INDEX k ON t (key);"
		seq 20000 | sed 's/.*/INSERT INTO t VALUES (&, hex(randomblob(8)), randomblob(6000)); SELECT &;/'
	} >/run/commits.sql
	: >/run/acked
	sqlite3 -bail /mnt/$mode.db </run/commits.sql >/run/acked 2>/dev/null &
	writer=$!
	until (($(wc -l </run/acked) > 200)); do
		kill -0 $writer
		sleep 0.2
	done
	kill -KILL $daemon
	wait $daemon || :
	rm $(find /run /dev/shm -name 'coalesced-*.buffer') # as a power cut would
	detach # until then, the kernel holds the requests that were in flight
	if wait $writer; then echo "the writer did not notice"; false; fi
	acked=$(tail -n 1 /run/acked)
	umount /mnt
	./coalesced journal inspect /root/journal | grep 'State: *dirty'

	serve "${flags[@]}"
	grep 'recovered from the journal' /out/serve.log
	attach
	mount /dev/nbd0 /mnt # ext4 replays its own journal
	umount /mnt
	e2fsck -fn /dev/nbd0
	mount /dev/nbd0 /mnt
	[[ $(sqlite3 /mnt/$mode.db 'PRAGMA integrity_check') == ok ]]
	[[ $(sqlite3 /mnt/$mode.db "SELECT count(*) FROM t WHERE id <= $acked AND length(body) = 6000") == "$acked" ]]
	echo "$mode: all $acked acknowledged commits are there"
	umount /mnt
done
detach
stop
e2fsck -fn /root/disk.img`)
	if strings.Count(result.output, "acknowledged commits are there") != 2 {
		t.Errorf("the script did not check both modes:\n%s", result.output)
	}
	t.Log(result.output)
}

// playTrace sends one request at a time. Each write takes the start of data.
func playTrace(t *testing.T, s *server, path string, data []byte) {
	t.Helper()
	requests, err := tracefile.Read(path)
	must(t, err)
	c := nbdtest.Connect(t, "unix", s.socket, nbdtest.Options{})
	for _, r := range requests {
		var flags nbdwire.Flags
		if r.FUA {
			flags = nbdwire.FlagFUA
		}
		switch r.Op {
		case trace.Read:
			_, err = c.Read(r.Offset, r.Length)
		case trace.Write:
			err = c.Write(r.Offset, data[:r.Length], flags)
		case trace.Flush:
			err = c.Flush()
		case trace.Trim:
			err = c.Trim(r.Offset, r.Length, flags)
		case trace.Zero:
			err = c.Zero(r.Offset, r.Length, flags)
		}
		must(t, err)
	}
	must(t, c.Disconnect())
}

func TestJournalKeepsCombiningUnderSQLite(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--backing", newImage(t, 2<<30), "--buffer", "16MiB", "--block-size", "256KiB",
		"--write-mode", "whole", "--seed", "1", "--journal", filepath.Join(t.TempDir(), "journal"))
	playTrace(t, s, filepath.Join(repository, "testdata", "traces", "ext4-sqlite.csv.gz"), noise(1, 32<<20))
	s.stop()
	ops, unbuffered := s.figure("block_ops"), s.figure("unbuffered_ops")
	t.Logf("%d block operations for %d writes; %d with no buffer", ops, s.figure("writes"), unbuffered)
	if ops > 1400 || unbuffered != 24980 {
		t.Errorf("%d operations of %d, want at most 1400 of 24980", ops, unbuffered)
	}
}

// crashWithJournal kills a daemon whose journal alone holds the returned disk's
// data, and returns the flags that name the two files.
func crashWithJournal(t *testing.T) (image, journal string, files []string, want []byte) {
	t.Helper()
	image, journal, want = newImage(t, 1<<20), filepath.Join(t.TempDir(), "journal"), make([]byte, 1<<20)
	files = []string{"--backing", image, "--journal", journal, "--state-dir", sandbox(t)}
	s := startServer(t, append(files, "--buffer", "1MiB")...)
	c := nbdtest.Connect(t, "unix", s.socket, nbdtest.Options{})
	for i := range 3 {
		copy(want[i<<16:], noise(byte(i), 4096))
		must(t, c.Write(int64(i<<16), want[i<<16:][:4096], nbdwire.FlagFUA))
	}
	s.kill()
	wantBytes(t, "the backing file", readFile(t, image), make([]byte, len(want)))
	return image, journal, slices.Clip(files), want
}

func wantJournalRun(t *testing.T, status int, text string, args ...string) string {
	t.Helper()
	got := runCoalesced(t, append([]string{"journal"}, args...)...)
	if got.status != status || !strings.Contains(got.stdout+got.stderr, text) {
		t.Fatalf("journal %q: %+v, want status %d and %q", args, got, status, text)
	}
	return got.stdout
}

func TestJournalInspectAndReplay(t *testing.T) {
	t.Parallel()
	image, journal, files, want := crashWithJournal(t)
	wantRefusal(t, "not whole without its journal", "serve", "--backing", image)
	wantRefusal(t, "another backing store", "serve", "--backing", newImage(t, 1<<20), "--journal", journal)

	var report struct {
		State   string `json:"state"`
		Pending int64  `json:"pending_bytes"`
	}
	must(t, json.Unmarshal([]byte(wantJournalRun(t, 0, "", "inspect", "--json", journal)), &report))
	if report.State != "dirty" || report.Pending != 3*4096 {
		t.Errorf("%+v", report)
	}
	wantJournalRun(t, 2, "--backing", "replay", journal)
	wantJournalRun(t, 0, "Replayed 12288 bytes", append([]string{"replay"}, files...)...)
	wantBytes(t, "the backing file", readFile(t, image), want)
	wantJournalRun(t, 0, "clean", "inspect", "--journal", journal)

	s := startServer(t, files...)
	wantJournalRun(t, 1, "in use", "discard", journal, "--yes")
	s.stop()
}

func TestJournalDiscardNeedsConfirming(t *testing.T) {
	t.Parallel()
	image, journal, _, _ := crashWithJournal(t)
	before := readFile(t, journal)
	wantJournalRun(t, 1, "12288 bytes of flushed data would be lost", "discard", journal)
	wantBytes(t, "the journal", readFile(t, journal), before)
	wantJournalRun(t, 0, "Discarded", "discard", journal, "--yes")
	startServer(t, "--backing", image).stop()
}

func TestDamagedJournalHasAWayOut(t *testing.T) {
	t.Parallel()
	image, journal, files, want := crashWithJournal(t)
	damaged := readFile(t, journal)
	damaged[5*4096] ^= 1 // the page of the second record
	must(t, os.WriteFile(journal, damaged, 0o600))
	wantRefusal(t, "replay --salvage", append([]string{"serve"}, files...)...)
	wantJournalRun(t, 1, "damaged", "inspect", journal)
	wantJournalRun(t, 0, "Replayed 8192 bytes", append([]string{"replay", "--salvage"}, files...)...)
	clear(want[1<<16:][:4096])
	wantBytes(t, "the backing file", readFile(t, image), want)
}

func TestLastDrainOntoAFullFileSystem(t *testing.T) {
	t.Parallel()
	dir := testenv.Mount(t, "none", "tmpfs", "size=2m")
	image, filler := filepath.Join(dir, "disk.img"), filepath.Join(dir, "filler")
	flags := []string{"--backing", image, "--size", "1MiB", "--buffer", "2MiB", "--journal", filepath.Join(t.TempDir(), "journal")}
	s := startServer(t, flags...)
	must(t, os.WriteFile(filler, make([]byte, 2<<20), 0o600))
	want := noise(1, 1<<20)
	must(t, nbdtest.Connect(t, "unix", s.socket, nbdtest.Options{}).Write(0, want, 0))
	s.signal(syscall.SIGTERM)
	if status, log := s.wait(), s.log.String(); status != 1 ||
		!strings.Contains(log, "1048576 bytes are not in the backing store") || !strings.Contains(log, "no space left") {
		t.Fatalf("status %d", status)
	}

	must(t, os.Remove(filler))
	buffers, _ := filepath.Glob(filepath.Join(sandbox(t), "*.buffer"))
	must(t, os.Remove(buffers[0])) // so that only the journal has the data
	startServer(t, flags...).stop()
	wantBytes(t, "the backing file", readFile(t, image), want)
}
