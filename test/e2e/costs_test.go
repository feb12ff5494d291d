package e2e

import (
	"fmt"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"coalesced/internal/address"
	"coalesced/internal/nbdwire"
	"coalesced/test/testenv"
)

// qemuIO runs the commands on one connection, and flushes only at its end.
func qemuIO(t *testing.T, s *server, commands ...string) {
	t.Helper()
	testenv.Need(t, "qemu-io")
	args := []string{"--format=raw", "--cache=writeback", s.uri}
	for _, command := range commands {
		args = append(args, "-c", command)
	}
	testenv.Run(t, "qemu-io", args...)
}

func TestScatteredWritesKeepAFileSparse(t *testing.T) {
	const writes, page, apart = 1000, 4096, 1 << 20
	backing := newImage(t, writes*apart)
	s := startServer(t, "--backing", backing)
	var commands []string
	for i := range writes {
		commands = append(commands, fmt.Sprintf("write -q -P %d %d %d", 1+i%255, i*apart, page))
	}
	qemuIO(t, s, commands...)
	s.stop()
	allocated := testenv.Allocated(t, backing)
	if t.Logf("%d bytes are allocated", allocated); allocated > 8<<20 {
		t.Error("that is more than 8 MiB")
	}
	for i := range writes {
		wantBytes(t, fmt.Sprint("write ", i), readRange(t, backing, int64(i)*apart, page), slices.Repeat([]byte{byte(1 + i%255)}, page))
	}
}

func TestReplayKeepsAFileSparse(t *testing.T) {
	t.Parallel()
	image, _, files, want := crashWithJournal(t)
	// At this cost, no gap between the three pages is worth writing across.
	wantJournalRun(t, 0, "Replayed 12288 bytes", append([]string{"replay", "--request-cost", "4KiB"}, files...)...)
	wantBytes(t, "the backing file", readFile(t, image), want)
	if allocated := testenv.Allocated(t, image); allocated > 32<<10 {
		t.Errorf("three pages take %d bytes", allocated)
	}
}

// Four writes of one page leave one page to write back, in a block of 64 KiB.
func TestCostRatioIsTheSameEverywhere(t *testing.T) {
	for _, c := range []struct {
		flags            []string
		log              string
		request          int64
		sent, unbuffered float64
	}{
		{nil, `write_mode=auto request_cost=128KiB from=store store="a file"`, 128 << 10, 1 + 4.0/128, 4 * (1 + 4.0/128)},
		{[]string{"--request-cost", "4K"}, "request_cost=4KiB from=setting", 4 << 10, 2, 8},
		// The page is the block's first, so 60 KiB are read and 64 KiB written.
		{[]string{"--request-cost", "4K", "--write-mode", "whole"}, "write_mode=whole", 4 << 10, 16 + 17, 8},
	} {
		s := startServer(t, append(c.flags, "--backing", imageOf(t, noise(1, 1<<20)), "--block-size", "64K",
			"--read-cache=false", "--max-age", "1h", "--metrics", "127.0.0.1:0")...)
		wantMentions(t, s.log.String(), c.log)
		qemuIO(t, s, slices.Repeat([]string{"write -q 0 4K"}, 4)...)

		ratio := c.sent / c.unbuffered
		if got := statusOf(t, "--control", s.control); got.BackingCost != c.sent || got.UnbufferedCost != c.unbuffered ||
			got.CostRatio != ratio || got.RequestCostBytes != c.request {
			t.Errorf("%q: want costs of %v and %v, got %+v", c.flags, c.sent, c.unbuffered, got)
		}
		wantMentions(t, succeed(t, "status", "--control", s.control), fmt.Sprintf(" %.2f times that with no daemon", ratio))
		wantMentions(t, scrape(t, s), fmt.Sprintln("\ncoalesced_backing_cost_total", c.sent), fmt.Sprintln("\ncoalesced_cost_ratio", ratio),
			fmt.Sprintln("\ncoalesced_unbuffered_cost_total", c.unbuffered), fmt.Sprintln("\ncoalesced_request_cost_bytes", c.request))
		s.stop()
		wantMentions(t, s.log.String(), fmt.Sprintln(" cost_ratio="+fmt.Sprint(math.Round(1000*ratio)/1000)))
	}
}

// The kernel's counts for the two devices are the witness.
func TestIdleDiskDrainsAndThenRests(t *testing.T) {
	const idle = 100 * time.Millisecond
	for _, setting := range []string{idle.String(), "0"} {
		image, ring, want := newImage(t, 1<<20), newImage(t, 8<<20), noise(1, 8192)
		store, journal := testenv.LoopDevice(t, image), testenv.LoopDevice(t, ring)
		s := startServer(t, "--backing", store, "--journal", journal, "--buffer", "1M", "--max-age", "50ms", "--idle-drain", setting)
		must(t, s.connect().Write(0, want, nbdwire.FlagFUA))
		if setting == "0" {
			s.awaitUptime(1)
			wantBytes(t, "the store that is never drained", readRange(t, image, 0, 8192), make([]byte, 8192))
			s.stop()
			continue
		}
		eventually(t, "the drain", func() bool { return statusOf(t, "--control", s.control).DirtyBytes == 0 })
		wantBytes(t, "the store", readRange(t, image, 0, 8192), want)

		counts := func() (both string) {
			for _, device := range []string{store, journal} {
				both += string(readFile(t, "/sys/block/"+filepath.Base(device)+"/stat"))
			}
			return both
		}
		eventually(t, "the journal to be emptied", func() bool {
			return strings.Contains(runCoalesced(t, "journal", "inspect", ring).stdout, "clean") && s.status().SafeToPowerOff
		})
		before := counts()
		s.awaitUptime(1)
		if after := counts(); after != before {
			t.Errorf("an idle disk did I/O:\n%s\n%s", before, after)
		}
		s.kill()
		wantJournalRun(t, 0, "clean", "inspect", journal)
	}
}

func TestWriteBesideAndOverAnUnreadableSector(t *testing.T) {
	const bad, page = 16 << 10, address.PageSize
	for _, mode := range []string{"auto", "whole", "changed"} {
		for name, offsets := range map[string][]int64{
			"over":   {bad},
			"beside": {bad - page},
			"around": {bad - 3*page, bad - page, bad + page, bad + 3*page}, // cheapest to fill
		} {
			t.Run(mode+" "+name, func(t *testing.T) {
				store, want := newPacedStore(t), noise(1, pacedBlock)
				_, err := store.WriteAt(want, 0)
				must(t, err)
				store.spoil(bad)
				s := startServer(t, store.flags("--write-mode", mode)...)
				c := s.connect()
				for _, offset := range offsets {
					copy(want[offset:], noise(2, page))
					must(t, c.Write(offset, want[offset:][:page], 0))
				}
				must(t, c.Flush())
				wantBytes(t, "the backing store", store.contents(pacedBlock), want)
				if _, err := c.Read(bad, page); (err == nil) != (name == "over") {
					t.Errorf("reading the sector gave %v", err)
				}
				s.stop()
			})
		}
	}
}
