package e2e

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"coalesced/internal/nbdwire"
	"coalesced/internal/service/control"
	"coalesced/internal/stamp"
	"coalesced/test/nbdtest"
	"coalesced/test/testenv"
)

// accidents happen to a file that is alone in its folder.
var accidents = map[string]struct {
	befall func(t *testing.T, path string)
	says   string
}{
	"deleted":        {func(t *testing.T, path string) { must(t, os.Remove(path)) }, "was deleted"},
	"folder deleted": {func(t *testing.T, path string) { must(t, os.RemoveAll(filepath.Dir(path))) }, "was deleted"},
	"renamed over": {func(t *testing.T, path string) {
		must(t, os.WriteFile(path+".new", readFile(t, path), 0o600))
		must(t, os.Rename(path+".new", path))
	}, "was replaced"},
	"set aside for a copy": {func(t *testing.T, path string) {
		must(t, os.Rename(path, path+".old"))
		must(t, os.WriteFile(path, readFile(t, path+".old"), 0o600))
	}, "was replaced by another file, and is now at"},
	"truncated": {func(t *testing.T, path string) { must(t, os.Truncate(path, 4096)) }, "was truncated"},
	"copied over": {func(t *testing.T, path string) {
		must(t, os.WriteFile(path, noise(7, len(readFile(t, path))), 0o600))
	}, "was overwritten"},
}

func (s *server) status() control.Status {
	s.t.Helper()
	return statusOf(s.t, "--control", s.control)
}

// waitStatus returns the first status of which wanted is true.
func (s *server) waitStatus(what string, wanted func(control.Status) bool) (status control.Status) {
	s.t.Helper()
	eventually(s.t, what, func() bool {
		status = s.status()
		return wanted(status)
	})
	return status
}

func failing(status control.Status) bool { return status.Error != "" }

// stopInFailure sends SIGTERM, and requires exit status 1.
func (s *server) stopInFailure() {
	s.t.Helper()
	s.signal(syscall.SIGTERM)
	if status := s.wait(); status != 1 {
		s.t.Errorf("exit status %d, want 1", status)
	}
}

func TestBackingFileTakenAwayIsReported(t *testing.T) {
	for name, accident := range accidents {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			image := filepath.Join(diskDir(t), "disk.img")
			s := startServer(t, "--backing", image, "--size", "1M", "--buffer", "1M", "--metrics", "127.0.0.1:0")
			_, data := writeBlocks(t, s, 16) // a drain makes a truncated file as long again
			accident.befall(t, image)

			wantMentions(t, s.waitStatus("a failure", failing).Error, accident.says)
			s.waitLog("level=ERROR .*" + accident.says)
			wantMentions(t, scrape(t, s), "\ncoalesced_failing 1\n")
			wantRefusal(t, accident.says, "drain", "--control", s.control)
			moved := strings.Contains(accident.says, "is now at")
			if got := s.status(); got.SafeToPowerOff != moved || got.BackingLost == moved {
				t.Errorf("safe_to_power_off is %v and backing_lost %v", got.SafeToPowerOff, got.BackingLost)
			}
			if cut := name == "truncated" || name == "copied over"; !moved && !cut {
				open := s.waitLog(`cp --sparse=always (\S+) NEW-FILE`)[1]
				wantMentions(t, succeed(t, "status", "--control", s.control), open)
				saved := filepath.Join(t.TempDir(), "saved.img")
				testenv.Run(t, "cp", "--sparse=always", open, saved)
				wantBytes(t, "the saved copy", readFile(t, saved), data)
			}
			s.stopInFailure()
		})
	}
}

func TestWriterThatChangesNothingIsNoAccident(t *testing.T) {
	t.Parallel()
	image, journal := newImage(t, 1<<20), filepath.Join(t.TempDir(), "journal")
	s := startServer(t, "--backing", image, "--journal", journal, "--buffer", "1M")
	for blocks := 1; blocks <= 16; blocks++ { // the later ones overflow the buffer
		client, _ := writeBlocks(t, s, blocks)
		must(t, client.Flush())
		for _, path := range []string{image, journal} {
			file, err := os.OpenFile(path, os.O_RDWR, 0)
			must(t, err)
			must(t, file.Close())
		}
		if status := s.status(); failing(status) {
			t.Fatal(status.Error)
		}
	}
	s.stop()
}

func TestOlderCopyOverARunningJournalIsDoneWithout(t *testing.T) {
	t.Parallel()
	for _, flushAgain := range []bool{false, true} {
		image, journal := newImage(t, 1<<20), filepath.Join(t.TempDir(), "journal")
		s := startServer(t, "--backing", image, "--journal", journal, "--buffer", "1M", "--max-age", "1h")
		older := readFile(t, journal)
		client, data := writeBlocks(t, s, 4)
		must(t, client.Flush())
		file, err := os.OpenFile(journal, os.O_RDWR, 0) // never shorter, as with rsync --inplace
		must(t, err)
		_, err = file.Write(older)
		must(t, err)
		if flushAgain {
			eventually(t, "a new stamp to hide the copy's", func() bool {
				must(t, client.Write(0, data[:4096], nbdwire.FlagFUA))
				return stamp.Read(file).Count > stamp.Read(bytes.NewReader(older)).Count
			})
		}
		must(t, file.Close())
		wantMentions(t, s.waitStatus("a failure", failing).Error, "the journal", "was overwritten")
		s.waitLog("no longer needs the journal")
		wantBytes(t, "the backing file", readFile(t, image)[:len(data)], data)
		s.stop()
	}
}

func TestLossIsNoticedWithNobodyAsking(t *testing.T) {
	t.Parallel()
	for _, wait := range []bool{true, false} {
		image := newImage(t, 1<<20)
		s := startServer(t, "--backing", image, "--buffer", "1M")
		must(t, os.Remove(image))
		if wait {
			s.waitLog("was deleted")
		}
		s.stopInFailure()
	}
}

func TestJournalTakenAwayIsDoneWithout(t *testing.T) {
	for name, accident := range accidents {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			image, journal := filepath.Join(diskDir(t), "disk.img"), filepath.Join(diskDir(t), "journal")
			flags := []string{"--backing", image, "--size", "1M", "--buffer", "1M", "--max-age", "1h"}
			s := startServer(t, append(flags, "--journal", journal)...)
			client, data := writeBlocks(t, s, 4)
			must(t, client.Flush())
			accident.befall(t, journal)

			wantMentions(t, s.waitStatus("a failure", failing).Error, "the journal", accident.says)
			s.waitLog("no longer needs the journal")
			wantBytes(t, "the backing file", readFile(t, image)[:len(data)], data)
			copy(data, noise(9, 4096))
			must(t, client.Write(0, data[:4096], 0))
			must(t, client.Flush())
			wantBytes(t, "the backing file after a flush", readFile(t, image)[:len(data)], data)
			if !s.status().SafeToPowerOff {
				t.Error("it is not safe to power off after a flush")
			}
			if name == "deleted" {
				s.stop()
			} else {
				s.kill()
			}

			// The same command makes a new journal, or finds one that holds nothing.
			if name == "deleted" {
				flags = append(flags, "--journal", journal)
			}
			startServer(t, flags...).stop()
			wantBytes(t, "the backing file after a restart", readFile(t, image)[:len(data)], data)
		})
	}
}

func TestDeviceThatShrinksIsReported(t *testing.T) {
	for says, size := range map[string]int64{"has shrunk": 512 << 10, "has vanished": 0} {
		file := newImage(t, 1<<20)
		device := testenv.LoopDevice(t, file)
		s := startServer(t, "--backing", device, "--buffer", "1M")
		resize := func(size int64) {
			must(t, os.Truncate(file, size))
			testenv.Run(t, "losetup", "--set-capacity", device)
		}
		resize(2 << 20)
		if got := s.status(); failing(got) {
			t.Errorf("a device that grew is failing: %s", got.Error)
		}
		resize(size)
		wantMentions(t, s.waitStatus("a failure", failing).Error, says)
		s.stopInFailure()
	}
}

func TestHarmlessChangesRaiseNoAlarm(t *testing.T) {
	for name, dir := range map[string]string{"disk": diskDir(t), "memory": memoryDir(t)} {
		const size = 1<<20 + 512
		image, link, journal := filepath.Join(dir, "disk.img"), filepath.Join(dir, "link"), filepath.Join(dir, "journal")
		must(t, os.WriteFile(image, noise(1, size), 0o600))
		must(t, os.Symlink("disk.img", link))
		s := newServer(t, "--backing", "link", "--journal", "journal", "--buffer", "1M")
		s.cmd.Dir = dir
		s.start()
		s.waitReady()
		wantHealthy := func(after string) {
			t.Helper()
			if got := s.status(); failing(got) || len(got.Warnings) > 0 {
				t.Fatalf("in %s, after %s: %q %q", name, after, got.Error, got.Warnings)
			}
		}
		client := nbdtest.Connect(t, "unix", s.socket, nbdtest.Options{})
		must(t, client.Trim(0, size, 0))
		must(t, client.Zero(0, size, 0))
		must(t, client.Write(size-8192, noise(2, 8192), 0))
		succeed(t, "drain", "--control", s.control)
		wantHealthy("requests at the disk's end")

		for _, path := range []string{image, journal} {
			testenv.Run(t, "touch", path)
			must(t, os.Chmod(path, 0o640))
			must(t, os.Link(path, path+".link"))
			must(t, os.Remove(path+".link"))
			must(t, os.Truncate(path, int64(len(readFile(t, path)))+8192))
			file, err := os.Open(path)
			must(t, err)
			must(t, unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
			must(t, file.Close())
			wantHealthy("chores on " + path)
		}
		wantRefusal(t, "in use", "serve", "--backing", image, "--state-dir", sandbox(t))
		wantHealthy("a second daemon's attempt")

		must(t, os.Rename(image, image+".away"))
		must(t, os.WriteFile(image, nil, 0o600))
		s.waitStatus("a failure", failing)
		must(t, os.Rename(image+".away", image))
		s.waitStatus("the file to be back", func(status control.Status) bool { return !failing(status) })
		s.stop()
	}
}

func TestRenamedFilesStayInUse(t *testing.T) {
	for name, rename := range map[string]func(t *testing.T, from, to string){
		"folder": func(t *testing.T, from, to string) { must(t, os.Rename(from, to)) },
		"hard links": func(t *testing.T, from, to string) {
			testenv.Run(t, "cp", "--recursive", "--link", from, to)
			must(t, os.RemoveAll(from))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			from, to := diskDir(t), filepath.Join(diskDir(t), "moved")
			serveIn := func(dir string) *server {
				return startServer(t, "--backing", filepath.Join(dir, "disk.img"), "--journal", filepath.Join(dir, "journal"), "--size", "1M", "--buffer", "1M")
			}
			s := serveIn(from)
			rename(t, from, to)
			client, data := writeBlocks(t, s, 4)
			must(t, client.Flush())
			got := s.waitStatus("two warnings", func(status control.Status) bool { return len(status.Warnings) == 2 })
			if failing(got) || !got.SafeToPowerOff || got.JournalUsedBytes == 0 {
				t.Errorf("the disk does not go on as before: %+v", got)
			}
			wantMentions(t, strings.Join(got.Warnings, "\n"), "change the backing setting", "change the journal setting")
			s.stop()
			wantBytes(t, "the backing file", readFile(t, filepath.Join(to, "disk.img"))[:len(data)], data)
			serveIn(to).stop()
		})
	}
}

func TestSavedCopyOfADeletedFileIsServed(t *testing.T) {
	image := filepath.Join(diskDir(t), "disk.img")
	flags := []string{"--backing", image, "--journal", filepath.Join(diskDir(t), "journal"), "--buffer", "1M"}
	s := startServer(t, append(flags, "--size", "1M")...)
	client, data := writeBlocks(t, s, 4)
	must(t, client.Flush())
	must(t, os.Remove(image))
	wantRefusal(t, "has been written out", "drain", "--control", s.control)
	testenv.Run(t, "cp", "--sparse=always", s.waitLog(`cp --sparse=always (\S+) NEW-FILE`)[1], image)
	s.stopInFailure()

	s = startServer(t, flags...)
	got, err := nbdtest.Connect(t, "unix", s.socket, nbdtest.Options{}).Read(0, int64(len(data)))
	must(t, err)
	wantBytes(t, "the disk", got, data)
	s.stop()
}

func TestReadOnlyDiskOutlivesItsName(t *testing.T) {
	image := newImage(t, 1<<20)
	s := startServer(t, "--backing", image, "--read-only", "--buffer", "1M")
	accidents["renamed over"].befall(t, image)
	got := s.waitStatus("a warning", func(status control.Status) bool { return len(status.Warnings) > 0 })
	if wantMentions(t, got.Warnings[0], "was replaced"); failing(got) {
		t.Errorf("the disk is failing: %s", got.Error)
	}
	s.stop()
}
