package e2e

import (
	"bytes"
	"cmp"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"coalesced/internal/address"
	"coalesced/test/nbdtest"
	"coalesced/test/testenv"
)

const (
	crashClients = 3
	crashRegion  = 600<<10 + 512 // that each client has to itself
)

// writer changes its own region at random, and knows what that must hold.
type writer struct {
	base   int64
	random *rand.Rand
	acked  []byte
	sent   []byte // acked, with the change that was never answered
	count  int
}

// run goes on until the connection breaks.
func (w *writer) run(c *nbdtest.Client, flushes bool) {
	for {
		length := 1 + w.random.Int64N([]int64{600, 5000, 70_000}[w.random.IntN(3)])
		s := address.Span{From: w.base + w.random.Int64N(crashRegion)}
		s.To = s.From + length
		s = s.OutwardTo([]int64{1, 1, 512, 4096}[w.random.IntN(4)]).Clip(address.Span{From: w.base, To: w.base + crashRegion})
		data := s.Of(w.sent, w.base)
		var err error
		switch choice := w.random.IntN(40); {
		case choice == 0 && flushes:
			err = c.Flush()
		case choice == 1:
			clear(data)
			err = c.Zero(s.From, s.Len(), 0)
		default:
			var seed [32]byte
			copy(seed[:], fmt.Sprint(w.random.Uint64()))
			_, _ = rand.NewChaCha8(seed).Read(data)
			err = c.Write(s.From, data, 0)
		}
		if err != nil {
			return
		}
		copy(s.Of(w.acked, w.base), data)
		w.count++
	}
}

// check requires each sector to be whole, and as it was last acknowledged or sent.
func (w *writer) check(disk []byte) error {
	got := disk[w.base:][:crashRegion]
	for sector := range (address.Span{To: crashRegion}).Pieces(address.SectorSize) {
		if has := sector.Of(got, 0); !bytes.Equal(has, sector.Of(w.acked, 0)) && !bytes.Equal(has, sector.Of(w.sent, 0)) {
			return fmt.Errorf("the sector at %d is not what was acknowledged", w.base+sector.From)
		}
	}
	copy(w.acked, got)
	copy(w.sent, got)
	return nil
}

// TestKillsLoseNothing kills the daemon under unaligned writes, and often again while
// it starts. COALESCED_KILLS sets the number of rounds.
func TestKillsLoseNothing(t *testing.T) {
	t.Parallel()
	rounds, err := strconv.Atoi(cmp.Or(os.Getenv("COALESCED_KILLS"), "40"))
	must(t, err)
	for seed, name := range []string{"no journal", "journal", "journal and flushes", "upstream"} {
		t.Run(name, func(t *testing.T) { killRounds(t, name, uint64(seed), (rounds+3)/4) })
	}
}

func killRounds(t *testing.T, kind string, seed uint64, rounds int) {
	random, disk := rand.New(rand.NewPCG(seed, 0)), noise(1, crashClients*crashRegion)
	image, buffers := imageOf(t, disk), memoryDir(t)
	files := []string{"--backing", image}
	var upstream *server
	if kind == "upstream" {
		upstream = startServer(t, "--backing", image)
		files[1] = upstream.uri
	} else if kind != "no journal" {
		files = append(files, "--journal", filepath.Join(t.TempDir(), "journal"))
	}
	var writers []*writer
	for i := range int64(crashClients) {
		region := disk[i*crashRegion:][:crashRegion]
		writers = append(writers, &writer{base: i * crashRegion, random: rand.New(rand.NewPCG(seed, uint64(i)+1)), acked: bytes.Clone(region), sent: bytes.Clone(region)})
	}
	var settings []string
	launch := func() *server {
		if pick := func(from ...string) string { return from[random.IntN(len(from))] }; settings == nil || random.IntN(5) == 0 {
			settings = []string{
				"--buffer", pick("64K", "512K", "4M"), "--block-size", pick("4K", "48K", "256K"), "--alignment-offset", pick("0", "0", "1536"),
				"--write-mode", pick("auto", "whole", "changed"), "--direct-io=" + pick("true", "false"),
			}
		}
		s := newServer(t, slices.Concat(files, settings)...)
		s.cmd.Env = append(s.cmd.Env, "COALESCED_RUNTIME_DIR="+buffers)
		s.start()
		return s
	}
	// An upstream server carries out what the dead daemon had sent, and that must not come late.
	crashWithin := func(s *server, limit time.Duration) {
		if s.crashIn(time.Duration(random.Int64N(int64(limit)))); upstream != nil {
			eventually(t, "the upstream server to be idle", func() bool {
				return strings.Contains(runCoalesced(t, "status", "--control", upstream.control, "--json").stdout, `"connections":0`)
			})
		}
	}

	var startup time.Duration
	early, takenUp := 0, 0
	for round := 0; ; round++ {
		for round > 0 && random.IntN(2) == 0 {
			s := launch()
			if crashWithin(s, startup); !strings.Contains(s.log.String(), "msg=ready") {
				early++
			}
		}
		began, s := time.Now(), launch()
		s.waitReady()
		startup = time.Since(began)
		if strings.Contains(s.log.String(), "buffer of the last process") {
			takenUp++
		}
		reader := s.connect()
		disk, err := reader.Read(0, int64(len(disk)))
		for _, w := range writers {
			if err = cmp.Or(err, w.check(disk)); err != nil {
				t.Fatalf("round %d: %v", round, err)
			}
		}
		if round == rounds {
			if s.stop(); upstream != nil {
				upstream.stop()
			}
			wantBytes(t, "the backing file", readFile(t, image), disk)
			break
		}
		var running sync.WaitGroup
		for _, w := range writers {
			c := s.connect()
			running.Go(func() { w.run(c, kind == "journal and flushes"); c.Close() })
		}
		crashWithin(s, 40*time.Millisecond)
		running.Wait()
		reader.Close()
	}
	t.Logf("%d kills under load and %d before ready; %d starts took up a buffer; the first client had %d answers", rounds, early, takenUp, writers[0].count)
	if left, _ := os.ReadDir(buffers); len(left) > 0 || takenUp == 0 || writers[0].count == 0 {
		t.Errorf("%v is left, or nothing was tested", left)
	}
}

// QEMU sends again only what was never answered.
func TestQEMUReconnectsAfterACrash(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "qemu-io")
	files := []string{"--backing", newImage(t, 1<<20), "--journal", filepath.Join(t.TempDir(), "journal")}
	first := startServer(t, files...)
	var output transcript
	qemu := exec.CommandContext(t.Context(), "qemu-io", "-t", "writeback", "--image-opts",
		"driver=nbd,server.type=unix,server.path="+first.socket+",reconnect-delay=60")
	qemu.Stdout, qemu.Stderr = &output, &output
	commands, err := qemu.StdinPipe()
	must(t, cmp.Or(err, qemu.Start()))
	fmt.Fprintln(commands, "write -P 0xaa 0 4k")
	eventually(t, "the write", func() bool { return strings.Contains(output.String(), "wrote 4096") })
	first.crash()
	second := startServer(t, append(files, "--listen", "unix:"+first.socket)...)
	fmt.Fprintln(commands, "read -P 0xaa 0 4k")
	must(t, cmp.Or(commands.Close(), qemu.Wait()))
	if text := output.String(); !strings.Contains(text, "read 4096") || strings.Contains(text, "failed") {
		t.Error(text)
	}
	second.stop()
}

func TestStatusSaysWhetherTheBufferSurvivesACrash(t *testing.T) {
	t.Parallel()
	dir, image := testenv.Mount(t, "none", "tmpfs", "size=8m,mode=700"), newImage(t, 1<<20)
	for buffer, survives := range map[string]bool{"2M": true, "8M": false} {
		s := newServer(t, "--backing", image, "--buffer", buffer)
		s.cmd.Env = append(s.cmd.Env, "COALESCED_RUNTIME_DIR="+dir)
		s.start()
		s.waitReady()
		want := func(survives bool) {
			t.Helper()
			if got := runCoalesced(t, "status", "--control", s.control, "--json").stdout; !strings.Contains(got, fmt.Sprint(`"survives_crash":`, survives)) {
				t.Errorf("with a buffer of %s: %s", buffer, got)
			}
		}
		if want(survives); strings.Contains(s.log.String(), "private memory") == survives {
			t.Errorf("with a buffer of %s, the log is:\n%s", buffer, &s.log)
		}
		files, _ := filepath.Glob(filepath.Join(dir, "*.buffer"))
		must(t, os.Remove(files[0]))
		want(false)
		s.stop()
	}
}

// Nothing tells that an upstream export was written to, but it must still hold what it synced.
func TestLeftoverIsNotWrittenToARestoredExport(t *testing.T) {
	t.Parallel()
	for _, restored := range []bool{false, true} {
		upstream := startServer(t, "--backing", newImage(t, 1<<20))
		s, want := startServer(t, "--backing", upstream.uri), noise(1, 8192)
		c := s.connect()
		must(t, cmp.Or(c.Write(0, want[:4096], 0), c.Flush(), c.Write(4096, want[4096:], 0)))
		if s.crash(); restored {
			clear(want)
			must(t, upstream.connect().Write(0, want, 0))
		}
		s = startServer(t, "--backing", upstream.uri)
		if wantOnDisk(t, s.connect(), 0, want); strings.Contains(s.log.String(), "something else has written") != restored {
			t.Errorf("restored: %v; the log is:\n%s", restored, &s.log)
		}
		s.stop()
	}
}
