//go:build upgrades

package e2e

// Today's program has to open whole what a release has left. `make upgrades` builds the
// releases, and names their binaries in COALESCED_RELEASES.

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"coalesced/internal/nbdwire"
	"coalesced/test/s3test"
	"coalesced/test/testenv"
)

const upgradeSize = 4 << 20

type release struct {
	binary string
	// modern releases have buffer files, stamps, buckets and --attach.
	modern bool
}

func eachRelease(t *testing.T, test func(*testing.T, release)) {
	t.Helper()
	binaries := filepath.SplitList(os.Getenv("COALESCED_RELEASES"))
	if len(binaries) == 0 {
		t.Fatal("COALESCED_RELEASES names no binary: run `make upgrades`")
	}
	for _, binary := range binaries {
		help, err := exec.Command(binary, "serve", "--help").Output()
		must(t, err)
		t.Run(filepath.Base(filepath.Dir(binary)), func(t *testing.T) {
			test(t, release{binary, bytes.Contains(help, []byte("--attach"))})
		})
	}
}

// upgradedDisk is a store that holds noise(1) at first.
type upgradedDisk struct {
	t       *testing.T
	flags   []string
	env     []string      // nil for that of the harness
	stored  func() []byte // reads past the daemon
	runtime string
	image   string // empty for a bucket
}

var upgradeStores = map[string]func(*testing.T) upgradedDisk{
	"file": func(t *testing.T) upgradedDisk {
		image := imageOf(t, noise(1, upgradeSize))
		return diskOnImage(t, image, image)
	},
	"device": func(t *testing.T) upgradedDisk {
		image := imageOf(t, noise(1, upgradeSize))
		return diskOnImage(t, testenv.LoopDevice(t, image), image)
	},
	"export": func(t *testing.T) upgradedDisk {
		testenv.Need(t, "nbdkit")
		image, socket := imageOf(t, noise(1, upgradeSize)), testenv.SocketPath(t)
		startUpstream(t, fmt.Sprintf("nbdkit --foreground --unix %s file '%s'", socket, image), socket)
		return diskOnImage(t, "nbd+unix:///?socket="+socket, image)
	},
	"bucket": func(t *testing.T) upgradedDisk {
		m := newBucketMachine(t, s3test.NewPrefix(), false)
		for block, data := range slices.Collect(slices.Chunk(noise(1, upgradeSize), 256<<10)) {
			m.request(http.MethodPut, fmt.Sprintf("%s/%016x", m.prefix, block), data)
		}
		return upgradedDisk{t, m.flags("--size", fmt.Sprint(upgradeSize)), m.env, func() []byte { return m.stored(upgradeSize, 256<<10) }, m.runtimeDir, ""}
	},
}

func diskOnImage(t *testing.T, backing, image string) upgradedDisk {
	return upgradedDisk{t, []string{"--backing", backing}, nil, func() []byte { return readFile(t, image) }, sandbox(t), image}
}

func (d upgradedDisk) prepare(binary string, flags ...string) *server {
	d.t.Helper()
	s := newServer(d.t, slices.Concat(d.flags, []string{"--buffer", "1MiB", "--max-age", "1h"}, flags)...)
	if s.cmd.Path = binary; d.env != nil {
		s.cmd.Env = d.env
	}
	return s
}

// serve returns the lineage too, if the binary has one.
func (d upgradedDisk) serve(r release, flags ...string) (s *server, lineage string) {
	d.t.Helper()
	if s = d.prepare(r.binary, flags...); r.modern {
		return s, s.startAwaited()
	}
	s.start()
	s.waitReady()
	return s, ""
}

func (d upgradedDisk) wantRefusal(cause string, flags ...string) {
	d.t.Helper()
	before, s := d.stored(), d.prepare(binary(d.t), flags...)
	s.start()
	eventually(d.t, "a refusal", func() bool { return !s.running() || strings.Contains(s.log.String(), "msg=ready") })
	if s.running() || s.wait() != 1 || !strings.Contains(s.log.String(), cause) {
		d.t.Fatalf("the start was not refused with %q", cause)
	}
	wantBytes(d.t, "the store after a refusal", d.stored(), before)
}

// leaveWork makes changes of every kind, and returns the disk as it was at the last flush
// and as it is. The first ones overflow the buffer, and the last ones stay in it.
func leaveWork(t *testing.T, s *server) (flushed, all []byte) {
	t.Helper()
	c, disk := s.connect(), noise(1, upgradeSize)
	must(t, c.Write(0, overwrite(disk, 0, noise(2, 2<<20)), 0))
	succeed(t, "drain", "--control", s.control)
	must(t, c.Zero(256<<10, 512<<10, 0))
	clear(disk[256<<10:][:512<<10])
	must(t, c.Write(300<<10, overwrite(disk, 300<<10, noise(3, 70_000)), 0))
	must(t, c.Flush())
	must(t, c.Write(3<<20+512, overwrite(disk, 3<<20+512, noise(4, 1024)), nbdwire.FlagFUA))
	flushed = bytes.Clone(disk)
	must(t, c.Write(304<<10, overwrite(disk, 304<<10, noise(5, 8192)), 0))
	must(t, c.Write(upgradeSize-100, overwrite(disk, upgradeSize-100, noise(6, 100)), 0))
	return flushed, disk
}

func TestUpgradeOpensWhatAReleaseLeft(t *testing.T) {
	eachRelease(t, func(t *testing.T, old release) {
		for kind, newDisk := range upgradeStores {
			for _, journaled := range []bool{false, true} {
				for _, end := range []string{"stopped", "killed", "killed and resized", "power cut"} {
					if !old.modern && (kind == "bucket" || strings.HasPrefix(end, "killed")) {
						continue // with no buffer file, a kill is a power cut
					}
					t.Run(fmt.Sprintf("%s journal=%t %s", kind, journaled, end), func(t *testing.T) {
						t.Parallel()
						upgrade(t, old, newDisk(t), journaled, end)
					})
				}
			}
		}
	})
}

func upgrade(t *testing.T, old release, d upgradedDisk, journaled bool, end string) {
	var flags []string
	if journaled {
		flags = []string{"--journal", filepath.Join(diskDir(t), "journal")}
	}
	s, before := d.serve(old, flags...)
	flushed, want := leaveWork(t, s)
	switch end {
	case "stopped":
		s.stop()
	case "power cut":
		s.kill()
		want = flushed
	default:
		s.crash()
	}
	if end != "stopped" && bytes.Equal(d.stored(), want) != (end == "power cut" && !journaled) {
		t.Fatal("the store does not lack what the journal or the buffer should hold")
	}
	if end != "stopped" && journaled {
		d.wantRefusal("not whole without its journal")
	}

	if end == "killed and resized" {
		flags = append(flags, "--buffer", "2MiB")
	}
	today := release{binary(t), true}
	s, after := d.serve(today, flags...)
	wantOnDisk(t, s.connect(), 0, want)
	if end == "killed" {
		s.wantTakenUp()
	}
	// A clean stop keeps the lineage only for a device that waits, and there is none here.
	if goesOn := end != "power cut"; old.modern && end != "stopped" && goesOn != (after == before) {
		t.Errorf("the lineage went from %s to %s, want a mount to go on: %t", before, after, goesOn)
	}

	// What today's program has made of it must outlive a kill as well.
	s.crash()
	s, _ = d.serve(today, flags...)
	wantOnDisk(t, s.connect(), 0, want)
	s.stop()
	wantBytes(t, "the store", d.stored(), want)
	if d.image == "" {
		s = d.prepare(old.binary)
		if s.start(); s.wait() != 1 || !strings.Contains(s.log.String(), "version 2") {
			t.Error("the release does not refuse the upgraded bucket")
		}
	}
	if aside := filesIn(t, d.runtime, ".aside"); len(aside) > 0 {
		t.Errorf("%q was set aside", aside)
	}
}

// What a release has written to guard a store still guards it.
func TestUpgradeRefusesWhatAReleaseWouldRefuse(t *testing.T) {
	eachRelease(t, func(t *testing.T, old release) {
		for kind, newDisk := range upgradeStores {
			if kind == "bucket" && !old.modern {
				continue
			}
			t.Run("an old copy of the journal of a "+kind, func(t *testing.T) {
				t.Parallel()
				d, journal := newDisk(t), filepath.Join(diskDir(t), "journal")
				s, _ := d.serve(old, "--journal", journal)
				leaveWork(t, s)
				s.kill()
				copied := readFile(t, journal)
				s, _ = d.serve(old, "--journal", journal)
				s.stop()
				must(t, os.WriteFile(journal, copied, 0o600))
				d.wantRefusal("older copy of the journal", "--journal", journal)
			})
		}
		if !old.modern {
			return
		}
		t.Run("a store that differs from the stamp", func(t *testing.T) {
			t.Parallel()
			image, journal := imageOf(t, noise(1, upgradeSize)), filepath.Join(diskDir(t), "journal")
			d := diskOnImage(t, image, image)
			s, _ := d.serve(old, "--journal", journal)
			leaveWork(t, s)
			s.kill()
			must(t, os.WriteFile(image, noise(9, upgradeSize), 0o600))
			d.wantRefusal("not as this journal left it", "--journal", journal)
		})
		for _, kind := range []string{"file", "export"} {
			t.Run("a "+kind+" that was changed under a buffer", func(t *testing.T) {
				t.Parallel()
				d := upgradeStores[kind](t)
				s, before := d.serve(old)
				leaveWork(t, s)
				s.crash()
				must(t, os.WriteFile(d.image, noise(9, upgradeSize), 0o600))
				s, after := d.serve(release{binary(t), true})
				wantOnDisk(t, s.connect(), 0, noise(9, upgradeSize))
				if s.wantSetAside(); after == before {
					t.Error("a mount would go on over the other disk")
				}
				s.stop()
			})
		}
	})
}
