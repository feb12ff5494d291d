package e2e

import (
	"context"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"coalesced/backend"
	"coalesced/internal/nbdwire"
	"coalesced/internal/service/control"
	"coalesced/nbdserver"
	"coalesced/test/nbdtest"
	"coalesced/test/testenv"
)

func TestUpstreamOutageShowsWithNoRequestPending(t *testing.T) {
	socket := testenv.SocketPath(t)
	flags := []string{"--backing", newImage(t, 1<<20), "--buffer", "1M", "--listen", "unix:" + socket}
	upstream := startServer(t, flags...)
	s := startServer(t, "--backing", "nbd+unix:///?socket="+socket, "--buffer", "1M", "--metrics", "127.0.0.1:0")
	upstream.kill()
	wantMentions(t, s.waitStatus("the outage", failing).Error, "upstream server", "unavailable")
	wantMentions(t, scrape(t, s), "\ncoalesced_failing 1\n")

	startServer(t, flags...)
	s.waitStatus("the outage to end", func(status control.Status) bool { return !failing(status) })
	wantMentions(t, scrape(t, s), "\ncoalesced_failing 0\n")
	s.stop()
}

func TestFailingReadsShow(t *testing.T) {
	store := newPacedStore(t)
	s := startServer(t, store.flags("--metrics", "127.0.0.1:0")...)
	store.spoil(8 << 20)
	if _, err := nbdtest.Connect(t, "unix", s.socket, nbdtest.Options{}).Read(8<<20, 4096); err == nil {
		t.Fatal("a bad sector was read")
	}
	wantMentions(t, s.status().Error, "input/output error")
	wantMentions(t, scrape(t, s), "\ncoalesced_failing 1\n")
	s.stop()
}

// endlessStore has room for a zeroing that no test could wait for.
type endlessStore struct{ *pacedStore }

func (endlessStore) Size() (int64, error) { return 4 << 30, nil }

func (s endlessStore) ReadAt(p []byte, offset int64) (int, error) {
	if offset < pacedSize {
		return s.pacedStore.ReadAt(p, offset)
	}
	clear(p)
	return len(p), nil
}

func (s endlessStore) Zero(_, length int64, _ backend.ZeroFlags) error {
	s.waiting.Add(1)
	time.Sleep(time.Duration(length) * time.Second / (128 << 20))
	return nil
}

func TestStopDuringALongZeroing(t *testing.T) {
	t.Parallel()
	t.Run("no journal", func(t *testing.T) { stopDuringALongZeroing(t) })
	t.Run("journal", func(t *testing.T) {
		stopDuringALongZeroing(t, "--journal", filepath.Join(diskDir(t), "journal"))
	})
}

func stopDuringALongZeroing(t *testing.T, flags ...string) {
	t.Parallel()
	store, socket := endlessStore{&pacedStore{data: make([]byte, pacedSize)}}, testenv.SocketPath(t)
	listener, err := net.Listen("unix", socket)
	must(t, err)
	upstream, err := nbdserver.New(store, nbdserver.Options{})
	must(t, err)
	go func() { _ = upstream.Serve(listener) }()
	t.Cleanup(func() { _ = upstream.Shutdown(context.WithoutCancel(t.Context())) })

	s := newServer(t, append(flags, "--backing", "nbd+unix:///?socket="+socket, "--buffer", "1M", "--max-age", "1h")...)
	m := manage(t, s)
	s.start()
	s.waitReady()
	client, data := writeBlocks(t, s, 1)
	_, err = client.Send(nbdtest.Request(nbdwire.CmdZero, 1<<30, 3<<30, 0), nil) // 24 seconds
	must(t, err)
	eventually(t, "the zeroing to begin", func() bool { return store.waiting.Load() > 0 })

	began := time.Now()
	s.signal(syscall.SIGTERM)
	s.waitStatus("the buffer to be saved", func(status control.Status) bool { return status.NotDurableBytes == 0 })
	m.await(3, extendTimeout)
	if status := s.wait(); status != 0 || time.Since(began) > 20*time.Second {
		t.Errorf("exit status %d after %v, want 0 before the zeroing could have ended", status, time.Since(began))
	}
	wantBytes(t, "the backing store", store.contents(len(data)), data)
}

func TestSlowDrainIsForetold(t *testing.T) {
	for name, journal := range map[string]bool{"no journal": false, "journal": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			store := newPacedStore(t)
			flags := store.flags("--buffer", "32M", "--metrics", "127.0.0.1:0")
			if journal {
				flags = append(flags, "--journal", filepath.Join(diskDir(t), "journal"), "--journal-size", "70M")
			}
			s := startServer(t, flags...)
			store.delay.Store(int64(200 * time.Millisecond))
			client, _ := writeBlocks(t, s, 3)
			succeed(t, "drain", "--control", s.control)
			for block := range int64(200) {
				must(t, client.Write(block*pacedBlock, noise(1, 4096), 0))
			}
			got := s.status()
			if got.DrainSeconds < 30 || got.DrainSeconds > 200 {
				t.Errorf("drain_seconds is %v, want about 40", got.DrainSeconds)
			}
			wantMentions(t, succeed(t, "status", "--control", s.control), "Drain time:        about ")
			if numberIn(t, scrape(t, s), `\ncoalesced_drain_seconds (\d+)`) < 30 {
				t.Error("the metric disagrees with status")
			}
			if !journal {
				s.waitLog(`level=WARN .*a flush would take .*-connections.*-timeout`)
			} else if len(got.Warnings) > 0 {
				t.Errorf("a flush to a journal is quick, yet: %q", got.Warnings)
			}
		})
	}
}

func TestStorageInMemoryIsNeverCalledSafe(t *testing.T) {
	file := func(t *testing.T, dir string) string {
		path := filepath.Join(dir, "file")
		must(t, os.WriteFile(path, make([]byte, 8<<20), 0o600))
		return path
	}
	for name, place := range map[string]func(*testing.T) string{
		"tmpfs":         func(t *testing.T) string { return file(t, memoryDir(t)) },
		"ramfs":         func(t *testing.T) string { return file(t, testenv.Mount(t, "none", "ramfs", "")) },
		"loop on tmpfs": func(t *testing.T) string { return testenv.LoopDevice(t, file(t, memoryDir(t))) },
		"ext4 on that": func(t *testing.T) string {
			image := filepath.Join(memoryDir(t), "ext4")
			testenv.Run(t, "mkfs.ext4", "-q", image, "32M")
			return file(t, testenv.Mount(t, testenv.LoopDevice(t, image), "ext4", ""))
		},
		"overlay on tmpfs": func(t *testing.T) string {
			return file(t, testenv.Mount(t, "none", "overlay", "lowerdir="+diskDir(t)+",upperdir="+memoryDir(t)+",workdir="+memoryDir(t)))
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := startServer(t, "--backing", filepath.Join(diskDir(t), "disk.img"), "--size", "1M", "--buffer", "1M", "--journal", place(t))
			client, _ := writeBlocks(t, s, 1)
			must(t, client.Flush())
			if got := s.status(); got.SafeToPowerOff || !got.JournalInMemory {
				t.Errorf("as a journal: safe_to_power_off is %v and journal_in_memory %v", got.SafeToPowerOff, got.JournalInMemory)
			}
			s.waitLog("level=WARN .*the journal lies in memory")
			s.stop()

			s = startServer(t, "--backing", place(t), "--buffer", "1M", "--metrics", "127.0.0.1:0")
			writeBlocks(t, s, 1)
			succeed(t, "drain", "--control", s.control)
			report := succeed(t, "status", "--control", s.control)
			if wantMentions(t, report, "Safe to power off: NO, the backing store lies in memory"); strings.Contains(report, "FAILING") {
				t.Errorf("the disk is failing:\n%s", report)
			}
			wantMentions(t, scrape(t, s), "\ncoalesced_safe_to_power_off 0\n")
			s.stop()
		})
	}
}
