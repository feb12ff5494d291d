package e2e

// A start has to go on with a store that only its own daemon has changed.

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"coalesced/internal/nbdwire"
	"coalesced/test/nbdtest"
	"coalesced/test/testenv"
)

// The killed daemon's last write stamps the file when the stall ends.
func TestKillDuringAStallLosesNothing(t *testing.T) {
	t.Parallel()
	const stall = 1500 * time.Millisecond
	for name, longer := range map[string]time.Duration{"a short stall": 0, "stamped a day late": 24 * time.Hour} {
		t.Run(name, func(t *testing.T) {
			fs, want := newFileSystem(t, 32<<20), noise(1, 4<<20)
			image := fs.file("disk.img", want)
			flags := []string{"--backing", image, "--buffer", "1M", "--max-age", "1h"}
			s := startServer(t, flags...)
			thaw := fs.freeze()
			defer thaw()
			flusher := s.connect()
			must(t, flusher.Write(0, overwrite(want, 0, noise(2, 4096)), 0))
			_, err := flusher.Send(nbdtest.Request(nbdwire.CmdFlush, 0, 0, 0), nil)
			must(t, err)
			eventually(t, "the write-back to stall", func() bool { return s.waitsIn(unix.SYS_PWRITE64, image) })
			must(t, s.connect().Write(3<<20, overwrite(want, 3<<20, noise(3, 4096)), 0))
			s.signal(syscall.SIGKILL)
			if longer == 0 {
				time.Sleep(stall) // the device's latency
			}
			thaw()
			s.wait()
			if longer != 0 {
				must(t, os.Chtimes(image, time.Time{}, time.Now().Add(longer)))
			}

			s = startServer(t, flags...)
			s.wantTakenUp()
			wantOnDisk(t, s.connect(), 0, want)
			s.stop()
			wantBytes(t, "the backing file", readFile(t, image), want)
		})
	}
}

// overwrite puts data into a model of the disk, and returns it.
func overwrite(disk []byte, offset int64, data []byte) []byte {
	copy(disk[offset:], data)
	return data
}

func TestBufferOfAFailedDrainOutlivesARemount(t *testing.T) {
	t.Parallel()
	var cases sync.WaitGroup // each waits out the last drain, so they share one turn
	defer cases.Wait()
	for name, c := range map[string]struct{ flush, renumber bool }{
		"the last modification time is lost": {flush: true},
		"another device number":              {renumber: true},
		"both":                               {true, true},
	} {
		test := func(t *testing.T) {
			fs, want := newFileSystem(t, 32<<20), noise(1, 4<<20)
			image := fs.file("disk.img", want)
			flags := []string{"--backing", image, "--buffer", "1M", "--max-age", "1h"}
			s := startServer(t, flags...)
			client := s.connect()
			if c.flush { // its fdatasync does not save the file's time
				must(t, client.Write(0, overwrite(want, 0, noise(2, 4096)), 0))
				must(t, client.Flush())
			}
			must(t, client.Write(3<<20, overwrite(want, 3<<20, noise(3, 4096)), 0))
			fs.fail()
			s.stopInFailure()
			wantMentions(t, s.log.String(), "the buffer file keeps them")
			if fs.unmount(); c.renumber {
				fs.device = testenv.LoopDevice(t, fs.image)
			}
			fs.mount()

			s = startServer(t, flags...)
			s.wantTakenUp()
			wantOnDisk(t, s.connect(), 0, want)
			s.stop()
			wantBytes(t, "the backing file", readFile(t, image), want)
		}
		cases.Go(func() { t.Run(name, test) })
	}
}

// A full buffer is written back at once. If that has begun when the new journal takes
// its checksums of the store, they are wrong. The freeze holds such a write until then.
func TestNewJournalOverAFullBufferOutlivesTheNextCrash(t *testing.T) {
	t.Parallel()
	const size, block, written = 16 << 20, 256 << 10, 64 << 10
	fs, want := newFileSystem(t, 64<<20), make([]byte, size)
	image := fs.file("disk.img", nil)
	must(t, os.Truncate(image, size))
	flags := []string{"--backing", image, "--buffer", "4M", "--scheduler", "fifo", "--write-mode", "changed", "--max-age", "1h"}
	s := startServer(t, flags...)
	c := s.connect()
	for offset := int64(56 * block); offset >= 0; offset -= block { // just over the scheduler's share
		must(t, c.Write(offset, overwrite(want, offset, noise(byte(offset/block), written)), 0))
	}
	s.crash()

	flags = append(flags, "--journal", filepath.Join(t.TempDir(), "journal"))
	thaw := fs.freeze()
	defer thaw()
	s = newServer(t, flags...)
	s.start()
	eventually(t, "the start to mark the store", func() bool { return !s.running() || s.waitsIn(unix.SYS_FSETXATTR, image) })
	thaw()
	s.waitReady()
	s.wantTakenUp()
	eventually(t, "the first write-back", func() bool { return bytes.Equal(readRange(t, image, 0, written), want[:written]) })
	must(t, s.connect().Flush())
	s.kill()

	s = startServer(t, flags...)
	wantOnDisk(t, s.connect(), 0, want)
	s.stop()
}

func TestUnwritableStateFolderDoesNotFailACleanStop(t *testing.T) {
	t.Parallel()
	for _, since := range []string{"since the start", "since before the start"} {
		t.Run(since, func(t *testing.T) {
			image, state := newImage(t, 1<<20), testenv.Mount(t, "none", "tmpfs", "size=1m,mode=700")
			plain := []string{"--backing", testenv.LoopDevice(t, image), "--state-dir", state, "--buffer", "1M"}
			flags := append([]string{"--journal", filepath.Join(t.TempDir(), "journal")}, plain...)
			s := startServer(t, flags...)
			client, want := writeBlocks(t, s, 2)
			must(t, client.Flush())
			restart := strings.Contains(since, "before")
			if restart {
				s.kill()
			}
			onceNotBusy(t, func() error { return unix.Mount("", state, "", unix.MS_REMOUNT|unix.MS_RDONLY, "") })
			if restart {
				s = startServer(t, flags...)
			}
			s.stop()
			wantBytes(t, "the store", readRange(t, image, 0, int64(len(want))), want)

			must(t, unix.Mount("", state, "", unix.MS_REMOUNT, ""))
			s = startServer(t, plain...)
			wantOnDisk(t, s.connect(), 0, want)
			s.stop()
		})
	}
}
