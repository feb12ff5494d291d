package bufferfile

import (
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"
)

// A service's own folder is inherited by a daemon that it starts as another user.
func TestAFolderThatCannotBeEnteredIsPassedOver(t *testing.T) {
	owner, closed := newOwner(t), t.TempDir()
	must(t, os.Chmod(closed, 0))
	owner.Dirs = []string{closed, owner.Dirs[0]}

	// Root enters any folder. The thread ends with the test, and stays without that power.
	runtime.LockOSThread()
	header, sets := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, [2]unix.CapUserData{}
	must(t, unix.Capset(&header, &sets[0]))

	f, frames := begin(t, owner, shape)
	if filepath.Dir(pagesIn(f)) != owner.Dirs[1] {
		t.Errorf("the buffer is in %q", pagesIn(f))
	}
	must(t, errors.Join(frames.Release(), f.Close()))
	if unused := List(owner.Dirs); len(unused) != 1 {
		t.Errorf("listed %+v", unused)
	}
}
