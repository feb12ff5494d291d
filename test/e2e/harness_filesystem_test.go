package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"coalesced/test/testenv"
)

// fileSystem is an ext4 of the test's own, which it may freeze, break and mount again.
type fileSystem struct {
	t      *testing.T
	image  string
	device string
	dir    string
}

func newFileSystem(t *testing.T, size int64) *fileSystem {
	t.Helper()
	image := newImage(t, size)
	testenv.Run(t, "mkfs.ext4", "-q", "-b", "4096", "-I", "256", image)
	return mountImage(t, image)
}

// mountImage mounts an ext4 until the test ends.
func mountImage(t *testing.T, image string) *fileSystem {
	t.Helper()
	f := &fileSystem{t: t, image: image, device: testenv.LoopDevice(t, image), dir: t.TempDir()}
	f.mount()
	t.Cleanup(func() { _ = unix.Unmount(f.dir, unix.MNT_DETACH) }) // the test may have
	return f
}

func (f *fileSystem) path(name string) string { return filepath.Join(f.dir, name) }

// file makes a file, durably, and returns its path.
func (f *fileSystem) file(name string, contents []byte) string {
	f.t.Helper()
	must(f.t, os.WriteFile(f.path(name), contents, 0o600))
	testenv.Run(f.t, "sync", "--file-system", f.dir)
	return f.path(name)
}

func (f *fileSystem) mount() {
	f.t.Helper()
	must(f.t, unix.Mount(f.device, f.dir, "ext4", 0, ""))
}

func (f *fileSystem) unmount() {
	f.t.Helper()
	onceNotBusy(f.t, func() error { return unix.Unmount(f.dir, 0) })
}

// onceNotBusy waits for a process that is being forked to let go of the test's files.
func onceNotBusy(t *testing.T, do func() error) {
	t.Helper()
	var err error
	eventually(t, "a file system to be let go", func() bool {
		err = do()
		return !errors.Is(err, unix.EBUSY)
	})
	must(t, err)
}

// freeze makes every change wait until thaw, and lets reads through. A server that
// waits cannot end, so the test has to defer thaw.
func (f *fileSystem) freeze() (thaw func()) {
	f.t.Helper()
	testenv.Run(f.t, "fsfreeze", "--freeze", f.dir)
	return sync.OnceFunc(func() { testenv.Run(f.t, "fsfreeze", "--unfreeze", f.dir) })
}

// fail loses what is not durable and fails all further I/O, as a pulled cable does.
func (f *fileSystem) fail() {
	f.t.Helper()
	const shutdown, withoutFlush = 0x8004587d, 2 // EXT4_IOC_SHUTDOWN
	root, err := os.Open(f.dir)
	must(f.t, err)
	defer root.Close()
	must(f.t, unix.IoctlSetPointerInt(int(root.Fd()), shutdown, withoutFlush))
}

// waitsIn reports whether a thread of the server sleeps in a system call on a file.
func (s *server) waitsIn(call int, path string) bool {
	process := fmt.Sprint("/proc/", s.cmd.Process.Pid)
	threads, _ := filepath.Glob(process + "/task/*/syscall")
	for _, thread := range threads {
		text, _ := os.ReadFile(thread)
		var number, descriptor int
		if _, err := fmt.Fscan(strings.NewReader(string(text)), &number, &descriptor); err == nil && number == call {
			if open, _ := os.Readlink(fmt.Sprint(process, "/fd/", descriptor)); open == path {
				return true
			}
		}
	}
	return false
}
