package e2e

import (
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"coalesced/test/nbdtest"
	"coalesced/test/testenv"
)

const extendTimeout = "EXTEND_TIMEOUT_USEC="

// manager stands in for systemd's end of sd_notify.
type manager struct {
	t     *testing.T
	heard transcript
}

// manage makes s, which has not started, report every 20 ms.
func manage(t *testing.T, s *server) *manager {
	t.Helper()
	m, path := &manager{t: t}, testenv.SocketPath(t)
	conn, err := net.ListenPacket("unixgram", path)
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	go func() {
		message := make([]byte, 4096)
		for {
			n, _, err := conn.ReadFrom(message)
			if err != nil {
				return
			}
			_, _ = m.heard.Write(append(message[:n], '\n'))
		}
	}()
	s.cmd.Env = append(s.cmd.Env, "NOTIFY_SOCKET="+path, "WATCHDOG_USEC=80000")
	return m
}

// await returns what is said from now until phrase has come that many times.
func (m *manager) await(times int, phrase string) (said string) {
	m.t.Helper()
	start := len(m.heard.String())
	eventually(m.t, phrase, func() bool {
		said = m.heard.String()[start:]
		return strings.Count(said, phrase) >= times
	})
	return said
}

// wantExtensionOnlyWithProgress holds the store up, and then lets it go slowly.
// The store must be held, with a few dozen blocks on their way to it.
func (m *manager) wantExtensionOnlyWithProgress(store *pacedStore, statusLine string) {
	m.t.Helper()
	eventually(m.t, "a write to the store", func() bool { return store.waiting.Load() > 0 })
	// Earlier progress may be reported late, but then a long silence must come.
	eventually(m.t, "the extensions to end during a stall", func() bool {
		return !strings.Contains(m.await(20, "WATCHDOG=1"), extendTimeout)
	})
	store.delay.Store(int64(150 * time.Millisecond))
	store.held.Store(false)
	wantMentions(m.t, m.await(4, extendTimeout), statusLine)
	store.delay.Store(0)
}

func TestReadinessComesAfterRecovery(t *testing.T) {
	store := newPacedStore(t)
	flags := store.flags("--journal", filepath.Join(t.TempDir(), "journal"), "--buffer", "16M")
	crashed := startServer(t, flags...)
	client, data := writeBlocks(t, crashed, 128)
	must(t, client.Flush())
	crashed.kill()
	wantBytes(t, "the store before recovery", store.contents(len(data)), make([]byte, len(data)))

	store.held.Store(true)
	s := newServer(t, append(flags, "--buffer", "20M")...) // the journal grows, too
	m := manage(t, s)
	s.start()
	s.waitLog(`msg=recovering percent=\d+`)
	wantMentions(t, succeed(t, "status", "--control", s.control), "recovering", "% done")
	wantRefusal(t, "not ready", "drain", "--control", s.control)
	if _, err := os.Stat(s.socket); err == nil || strings.Contains(m.heard.String(), "READY=1") {
		t.Error("the daemon listens, or says that it is ready, during recovery")
	}
	m.wantExtensionOnlyWithProgress(store, "STATUS=Recovering")

	eventually(t, "readiness", func() bool { return strings.Contains(m.heard.String(), "READY=1") })
	var percents []int
	for _, match := range regexp.MustCompile(`Recovering: (\d+)%`).FindAllStringSubmatch(m.heard.String(), -1) {
		percents = append(percents, int(numberIn(t, match[1], `(.*)`)))
	}
	if !slices.IsSorted(percents) || len(percents) == 0 {
		t.Errorf("the recovery went %v", percents)
	}
	wantBytes(t, "the store at readiness", store.contents(len(data)), data)
	got, err := nbdtest.Connect(t, "unix", s.socket, nbdtest.Options{}).Read(0, int64(len(data)))
	must(t, err)
	wantBytes(t, "the disk at readiness", got, data)
	s.stop()
}

func TestLongDrainExtendsTheStopTimeout(t *testing.T) {
	store := newPacedStore(t)
	s := newServer(t, store.flags()...)
	m := manage(t, s)
	s.start()
	s.waitReady()
	_, data := writeBlocks(t, s, 128)
	m.await(1, "STATUS=Serving: 128 writes in")

	store.held.Store(true)
	s.signal(syscall.SIGTERM)
	s.waitLog(`msg=draining dirty_bytes=8388608 block_ops=0 advancing=false`)
	m.wantExtensionOnlyWithProgress(store, "STATUS=Draining")
	if status := s.wait(); status != 0 {
		t.Errorf("exit status %d, want 0", status)
	}
	wantMentions(t, m.heard.String(), "STOPPING=1")
	wantBytes(t, "the backing store", store.contents(len(data)), data)
}
