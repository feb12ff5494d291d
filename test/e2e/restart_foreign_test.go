package e2e

// A start must not lay a buffer or a journal over a store that another program has changed.

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"coalesced/internal/nbdwire"
	"coalesced/test/testenv"
)

func TestCopyOverARunningDiskIsKnownToTheNextStart(t *testing.T) {
	t.Parallel()
	image, backup := filepath.Join(diskDir(t), "disk.img"), noise(2, 4<<20)
	must(t, os.WriteFile(image, noise(1, len(backup)), 0o600))
	flags := []string{"--backing", image, "--buffer", "1M", "--max-age", "1h"}
	s, before := startAwaited(t, flags...)
	c := s.connect()
	testenv.Run(t, "cp", imageOf(t, backup), image)
	s.waitStatus("a failure", failing)
	wantMentions(t, succeed(t, "status", "--control", s.control), "FAILING", "was overwritten")

	// The daemon is now the last to have stamped the file.
	must(t, c.Write(0, noise(3, 4096), nbdwire.FlagFUA))
	must(t, c.Write(3<<20, noise(4, 4096), 0))
	s.crash()
	want := readFile(t, image)

	s, after := startAwaited(t, flags...)
	if after == before {
		t.Error("a mount would go on over the other disk")
	}
	s.wantSetAside()
	c = s.connect()
	wantOnDisk(t, c, 0, want)

	// What was known ends with the buffer that it was about.
	must(t, c.Write(0, overwrite(want, 0, noise(5, 4096)), 0))
	s.crash()
	s = startServer(t, flags...)
	s.wantTakenUp()
	wantOnDisk(t, s.connect(), 0, want)
	s.stop()
}

// No one asks for the status, and the daemon's own write is the last to stamp the file.
func TestCopyOverARunningDiskIsSeenThoughTheDaemonDiedFirst(t *testing.T) {
	t.Parallel()
	image := imageOf(t, noise(1, 4<<20))
	flags := []string{"--backing", image, "--buffer", "1M", "--max-age", "1h"}
	s := startServer(t, flags...)
	c := s.connect()
	must(t, c.Write(3<<20, noise(4, 4096), 0))
	other, err := os.OpenFile(image, os.O_WRONLY, 0)
	must(t, err)
	defer other.Close() // only now, since the daemon watches for that
	_, err = other.Write(noise(2, 4<<20))
	must(t, err)
	must(t, c.Write(1<<20, noise(3, 4096), nbdwire.FlagFUA))
	s.crash()
	want := readFile(t, image)

	s = startServer(t, flags...)
	s.wantSetAside()
	wantOnDisk(t, s.connect(), 0, want)
	s.stop()
}

func TestUnsyncedWriteToADeviceSetsTheBufferAside(t *testing.T) {
	t.Parallel()
	const size, buffered, nowhere = 8 << 20, 3 << 20, -1
	for _, direct := range []bool{true, false} {
		for _, offset := range []int64{nowhere, 0, buffered, 5<<20 + 512, size - 512} {
			t.Run(fmt.Sprintf("direct=%v at %d", direct, offset), func(t *testing.T) {
				want := noise(1, size)
				device := testenv.LoopDevice(t, imageOf(t, want))
				flags := []string{"--backing", device, "--buffer", "1M", "--max-age", "1h", fmt.Sprint("--direct-io=", direct)}
				s := startServer(t, flags...)
				must(t, s.connect().Write(buffered, noise(2, 4096), 0))
				s.crash()

				other, err := os.OpenFile(device, os.O_WRONLY, 0)
				must(t, err)
				defer other.Close() // only now, since the last close syncs
				if offset != nowhere {
					_, err = other.WriteAt(overwrite(want, offset, noise(3, 512)), offset)
					must(t, err)
				}
				if s = startServer(t, flags...); offset == nowhere {
					s.wantTakenUp()
					overwrite(want, buffered, noise(2, 4096))
				} else {
					s.wantSetAside()
				}
				wantOnDisk(t, s.connect(), 0, want)
				s.stop()
			})
		}
	}
}

// backUp copies the disk's objects, and returns what puts them back.
func (m *bucketMachine) backUp() (restore func()) {
	m.t.Helper()
	each := func(method string, visit func(key string, body []byte)) {
		keys, err := m.ceph.Keys(m.prefix)
		must(m.t, err)
		for _, key := range keys {
			visit(key, m.request(method, key, nil))
		}
	}
	objects := map[string][]byte{}
	each(http.MethodGet, func(key string, body []byte) { objects[key] = body })
	return func() {
		each(http.MethodDelete, func(string, []byte) {})
		for key, body := range objects {
			m.request(http.MethodPut, key, body)
		}
	}
}

// request goes past the proxy, and has to succeed.
func (m *bucketMachine) request(method, key string, body []byte) []byte {
	m.t.Helper()
	answer := m.ceph.Do(method, key, nil, body)
	if answer.Status/100 != 2 {
		m.t.Fatalf("%s %s: status %d: %s", method, key, answer.Status, answer.Body)
	}
	return answer.Body
}

func TestRestoredBucketSetsTheBufferAside(t *testing.T) {
	m, want := newBucketDisk(t, false), noise(1, 1<<20)
	s, c := m.serve("--size", "1MiB")
	must(t, c.Write(0, want, 0))
	s.stop()
	restore := m.backUp()

	s, c = m.serve("--max-age", "1h")
	must(t, c.Write(0, noise(2, 4096), nbdwire.FlagFUA))
	must(t, c.Write(512<<10, noise(3, 4096), 0))
	s.crash()
	restore()

	s, c = m.serve()
	wantOnDisk(t, c, 0, want)
	s.wantSetAside()
	s.stop()
}

func TestRefusalGivesTheAdviceThatLosesDataLast(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		befall func(t *testing.T, image, journal string, files []string)
		says   string
	}{
		"a changed store": {func(t *testing.T, image, _ string, _ []string) {
			must(t, os.WriteFile(image, noise(9, 1<<20), 0o600))
		}, "not as this journal left it"},
		"an old copy of the journal": {func(t *testing.T, _, journal string, files []string) {
			old := readFile(t, journal)
			startServer(t, append(files, "--buffer", "1MiB")...).stop()
			must(t, os.WriteFile(journal, old, 0o600))
		}, "older copy of the journal"},
		"a damaged journal": {func(t *testing.T, _, journal string, _ []string) {
			damaged := readFile(t, journal)
			damaged[5*4096] ^= 1 // the page of the second record
			must(t, os.WriteFile(journal, damaged, 0o600))
		}, "damaged"},
		"a missing journal": {func(t *testing.T, _, journal string, _ []string) {
			must(t, os.Remove(journal))
		}, "not whole without its journal"},
	} {
		t.Run(name, func(t *testing.T) {
			image, journal, files, _ := crashWithJournal(t)
			c.befall(t, image, journal, files)
			got := runCoalesced(t, append([]string{"serve", "--buffer", "1MiB"}, files...)...)
			before, after, discards := strings.Cut(got.stderr, "journal discard")
			if got.status != 1 || !strings.Contains(before, c.says) || !discards {
				t.Fatalf("status %d, want 1, %q and a way to discard:\n%s", got.status, c.says, got.stderr)
			}
			if advice := regexp.MustCompile(`journal (replay|inspect)|(give|start with) that`); !advice.MatchString(before) || advice.MatchString(after) {
				t.Errorf("`journal discard` is not the last of several ways out:\n%s", got.stderr)
			}
		})
	}
}
