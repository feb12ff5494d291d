package e2e

import (
	"bytes"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"coalesced/internal/nbdwire"
	"coalesced/internal/service/control"
	"coalesced/test/nbdtest"
	"coalesced/test/s3test"
	"coalesced/test/testenv"
)

const lostSize = 32 << 20

// eachSideFile gives test the noun of each kind, and the flags that start a machine with one.
func eachSideFile(t *testing.T, test func(t *testing.T, m *bucketMachine, side string, flags func(*bucketMachine) []string)) {
	t.Parallel()
	for side, more := range map[string][]string{"journal": nil, "cache": {"--cache-size", "16MiB"}} {
		t.Run(side, func(t *testing.T) {
			test(t, newBucketDisk(t, false), side, func(m *bucketMachine) []string {
				return slices.Concat([]string{"--size", "32MiB", "--" + side, m.journal}, more)
			})
		})
	}
}

func (s *server) consistent() control.Consistent {
	s.t.Helper()
	status, err := control.Client{Path: s.control}.Status(s.t.Context())
	must(s.t, err)
	return *status.Consistent
}

func writeFlushed(t *testing.T, c *nbdtest.Client, data []byte) {
	t.Helper()
	must(t, c.Write(0, data, 0))
	must(t, c.Flush())
}

// outrun leaves the bucket's working state a mixture of drained and newer, which is larger
// than what a buffer or a cache holds back.
func (m *bucketMachine) outrun(flags []string) (s *server, drained, newer []byte) {
	m.t.Helper()
	s, c := m.serve(flags...)
	drained, newer = bytes.Repeat([]byte{1}, 20<<20), bytes.Repeat([]byte{2}, 20<<20)
	writeFlushed(m.t, c, drained)
	succeed(m.t, "drain", "--control", s.control)
	writeFlushed(m.t, c, newer)
	eventually(m.t, "newer data in the bucket", func() bool {
		found := false
		_ = m.ceph.EachBlock(m.prefix, 256<<10, func(data []byte, _ int64) error { found = found || data[0] == 2; return nil }) // it is changing
		return found
	})
	return s, drained, newer
}

func (m *bucketMachine) wantDisk(want []byte, flags ...string) {
	m.t.Helper()
	s, c := m.serve(flags...)
	wantBytes(m.t, "the disk", readDisk(m.t, c, len(want)), want)
	must(m.t, c.Disconnect())
	s.stop()
}

func TestObjectStoreGoesBackToWhereStatusSaid(t *testing.T) {
	eachSideFile(t, func(t *testing.T, a *bucketMachine, side string, flags func(*bucketMachine) []string) {
		s, drained, _ := a.outrun(flags(a))
		said, report := s.consistent(), runCoalesced(t, "status", "--control", s.control).stdout
		moment, _, _ := strings.Cut(control.Moment(said.Moment), " ")
		if said.LagSeconds == 0 || said.MaxLagSeconds != 600 || !strings.Contains(report, "would go back to "+moment) {
			t.Errorf("status has %+v, and says:\n%s", said, report)
		}
		s.kill()
		must(t, os.Rename(a.journal, a.journal+".away"))

		b := a.another()
		takeOver := b.takeOverFlags()
		b.run(1, "not whole without its "+side, "serve", append(takeOver, flags(b)...)...)
		b.run(1, "go back to its last consistent state, of "+moment, side+" discard", takeOver...)
		b.run(0, "Discarded", side+" discard", append(takeOver, "--yes")...)
		b.wantDisk(drained, flags(b)...)

		// The old machine comes back, with a side file that no longer counts.
		s, _, newer := b.outrun(flags(b))
		s.kill()
		must(t, os.Rename(a.journal+".away", a.journal))
		takeOver = a.takeOverFlags()
		a.run(1, "used without this "+side, "serve", append(takeOver, flags(a)...)...)
		a.run(0, "would stay as it is", side+" discard", append(takeOver, a.journal, "--yes")...)
		b.wantDisk(newer, flags(b)...)
	})
}

func TestObjectStoreIsNotServedMixedAfterItsSideFileWasEmptied(t *testing.T) {
	eachSideFile(t, func(t *testing.T, m *bucketMachine, side string, flags func(*bucketMachine) []string) {
		s, drained, _ := m.outrun(flags(m))
		s.kill()
		if got := runCoalesced(t, side, "discard", m.journal, "--yes"); got.status != 0 || !strings.Contains(got.stdout, "is in a bucket") {
			t.Fatalf("%+v", got)
		}
		m.run(1, side+" discard --backing", "serve", flags(m)...)
		m.run(1, side+" discard --backing", "serve")
		m.run(0, "go back", side+" discard", m.journal, "--yes")
		m.wantDisk(drained)
		m.run(0, "before-discard-", "snapshot list")
	})
}

func TestObjectStoreIsConsistentOnceItsSideFileIsWrittenOut(t *testing.T) {
	eachSideFile(t, func(t *testing.T, m *bucketMachine, side string, flags func(*bucketMachine) []string) {
		s, _, newer := m.outrun(flags(m))
		s.kill()
		m.run(0, "", side+" "+map[string]string{"journal": "replay", "cache": "drain"}[side], m.journal)
		if descriptor := m.request("GET", m.prefix+".coalesced", nil); bytes.Contains(descriptor, []byte(`"working"`)) {
			t.Errorf("the consistent state is an older one: %s", descriptor)
		}
		m.another().wantDisk(newer)
	})
}

func TestObjectStoreKeepsItsConsistentStateUntilAReplayHasEnded(t *testing.T) {
	m := newBucketDisk(t, false)
	s, c := m.serve("--size", "64MiB", "--journal", m.journal, "--buffer", "16MiB")
	writeFlushed(t, c, bytes.Repeat([]byte{1}, 8<<20))
	s.kill()
	var mu sync.Mutex
	moments := map[string]bool{}
	m.proxy.Follow(func(r *s3test.Request) s3test.Answer {
		if moment := regexp.MustCompile(`"moment":"[^"]*`).Find(r.Body); moment != nil {
			mu.Lock()
			moments[string(moment)] = true
			mu.Unlock()
		}
		return r.Send()
	})
	m.run(0, "Replayed", "journal replay", m.journal, "--max-lag", "10ms", "--buffer", "512KiB")
	mu.Lock()
	defer mu.Unlock()
	if len(moments) != 2 {
		t.Errorf("want the old state and the replayed one: %v", moments)
	}
}

func TestMaxLagKeepsUpWithWritesThatNeverPause(t *testing.T) {
	eachSideFile(t, func(t *testing.T, a *bucketMachine, side string, flags func(*bucketMachine) []string) {
		s, c := a.serve(append(flags(a), "--max-lag", "100ms")...)
		// Each page is written and flushed in its turn, so a consistent state has one step.
		const pages = 64
		moments := map[string]bool{}
		for n := 0; len(moments) < 5 || n < 2*pages; n++ {
			must(t, c.Write(int64(n%pages)*(128<<10), bytes.Repeat([]byte{byte(1 + n/pages%255)}, 4096), 0))
			must(t, c.Flush())
			moments[s.consistent().Moment.String()] = true
		}
		s.kill()
		b := a.another()
		must(t, os.Remove(a.journal))
		b.run(0, "Discarded", side+" discard", append(b.takeOverFlags(), "--yes")...)
		disk, steps := b.stored(lostSize, 256<<10), 0
		for page := 1; page < pages; page++ {
			if disk[page*(128<<10)] != disk[(page-1)*(128<<10)] {
				steps++
			}
		}
		if steps > 1 || disk[0] == 0 {
			t.Errorf("the disk has %d steps, and begins with %d", steps, disk[0])
		}
	})
}

// systemd restarts a service after any other failure, and that would claim the disk once it is free.
func TestOustedServiceExitsSoThatItStaysDown(t *testing.T) {
	a := newBucketDisk(t, false)
	b := a.another()
	a.env = append(a.env, "NOTIFY_SOCKET="+testenv.SocketPath(t))
	old, c := a.serve("--size", "1MiB")
	b.serve(b.takeOverFlags()...)
	if c.Write(0, noise(1, 4096), nbdwire.FlagFUA) == nil || old.wait() != 3 {
		t.Errorf("the old daemon has taken a write, or exited with %d", old.wait())
	}
	a.run(3, "in use by", "serve")
	if !regexp.MustCompile(`(?m)^RestartPreventExitStatus=.*\b3\b`).Match(readFile(t, repository+"/systemd/coalesced@.service")) {
		t.Error("the unit would be restarted")
	}
}

func TestObjectStoreIsSparedTheDiscardOfAnotherDisksEmptyJournal(t *testing.T) {
	m, other := newBucketDisk(t, false), filepath.Join(diskDir(t), "other")
	startServer(t, "--backing", newImage(t, 1<<20), "--journal", other, "--buffer", "1MiB").kill()
	s, c := m.serve("--size", "1MiB", "--journal", m.journal)
	writeFlushed(t, c, noise(1, 4096))
	s.kill()
	m.run(0, "would stay as it is", "journal discard", other, "--yes")
	m.wantDisk(noise(1, 4096), "--journal", m.journal)
}
