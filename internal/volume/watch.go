package volume

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"sync"

	"golang.org/x/sys/unix"

	"coalesced/backend"
	"coalesced/internal/sysfs"
	"coalesced/internal/volume/continuity"
)

// Fate is what has become of a file or device since it was opened.
type Fate int

// Each is worse than the one before. The last three are for good.
const (
	Intact    Fate = iota
	Moved          // it has another name, and the path leads nowhere
	Displaced      // it has another name, and the path leads to another file
	Deleted        // it has no name, and lasts only as long as the process
	Vanished       // its device or file server no longer has it
	Cut            // another program has cut or replaced its contents
)

// Whereabouts describe a file or device.
type Whereabouts struct {
	Fate Fate
	What string // happened to it, as a predicate: "was deleted"
	Open string // a path that leads to it until the volume is closed
}

// watch notices what other programs do to a volume's files, to which reads and writes of
// an open file are blind. It reads their contents only after another writer has closed
// one, so a disk can spin down.
type watch struct {
	mu    sync.Mutex
	files [2]*watchedFile // the store and its side file, or nil
	seen  [2]Whereabouts
}

// Look may wait for a network file system. After Close it repeats what that saw.
func (v *Volume) Look() (store, side Whereabouts) {
	w := &v.watch
	w.mu.Lock()
	defer w.mu.Unlock()
	for i, f := range w.files {
		if f != nil && w.seen[i].Fate < Vanished { // a write can make a file as long again
			w.seen[i].Fate, w.seen[i].What = f.examine()
			w.seen[i].Open = fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), f.fd)
		}
	}
	if w.files[0] != nil && w.seen[0].Fate == Cut && !v.spec.ReadOnly {
		_ = v.store.marks.Amend(func(m *continuity.Marker) { m.Overwritten = true }) // the next look tries again
	}
	return w.seen[0], w.seen[1]
}

// close comes before that of the files.
func (w *watch) close() {
	w.mu.Lock()
	defer w.mu.Unlock()
	for i, f := range w.files {
		if w.files[i] = nil; f != nil {
			_ = unix.Close(f.events)
		}
	}
}

type watchedFile struct {
	fd, events   int    // events is -1 where inotify cannot be had
	path         string // absolute
	size         int64
	sysfs        sysfs.Device
	contradicted func() bool // reports whether the contents are not what we wrote
}

// watchFile returns nil for a nil file.
func watchFile(file *backend.File, path string, contradicted func() bool) *watchedFile {
	if file == nil {
		return nil
	}
	f := &watchedFile{path: path, sysfs: sysfs.At(path), contradicted: contradicted}
	f.size, _ = file.Size() // a File knows its size
	if dir, err := os.Getwd(); err == nil && !filepath.IsAbs(path) {
		f.path = dir + "/" + path // cleaning would misread .. after a link
	}
	raw, _ := file.SyscallConn() // these fail only for a closed file
	_ = raw.Control(func(fd uintptr) { f.fd = int(fd) })
	f.events, _ = unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	_, _ = unix.InotifyAddWatch(f.events, f.path, unix.IN_CLOSE_WRITE)
	return f
}

// examine takes a call that fails for no news: a store that fails shows in its I/O.
func (f *watchedFile) examine() (Fate, string) {
	var open unix.Stat_t
	closes, _ := unix.Read(f.events, make([]byte, 4096)) // by writers, since the last look
	switch err := unix.Fstat(f.fd, &open); {
	case errors.Is(err, unix.ESTALE):
		return Vanished, "was removed on its file server"
	case err != nil:
		return Intact, ""
	case open.Mode&unix.S_IFMT == unix.S_IFBLK:
		return f.examineDevice()
	case open.Size < f.size:
		return Cut, fmt.Sprintf("was truncated from %d to %d bytes", f.size, open.Size)
	case closes > 0 && f.contradicted():
		return Cut, "was overwritten, as by a copy over it"
	}
	return f.examineName(&open)
}

// examineDevice ignores the path, since udev removes and remakes links at will.
func (f *watchedFile) examineDevice() (Fate, string) {
	switch size, err := unix.Seek(f.fd, 0, unix.SEEK_END); {
	case err == nil && size == 0, f.sysfs != "" && isMissing(unix.Access(string(f.sysfs), unix.F_OK)):
		return Vanished, "has vanished"
	case err == nil && size < f.size:
		return Cut, fmt.Sprintf("has shrunk from %d to %d bytes", f.size, size)
	}
	return Intact, ""
}

// lastName matches what NFS and FUSE call a deleted file until it is closed.
var lastName = regexp.MustCompile(`/\.(nfs|fuse_hidden)[0-9a-f]{16,}$`)

func (f *watchedFile) examineName(open *unix.Stat_t) (Fate, string) {
	same, err := leadsTo(f.path, open)
	if same || err != nil && !isMissing(err) {
		return Intact, ""
	}
	name, _ := os.Readlink(fmt.Sprintf("/proc/self/fd/%d", f.fd))
	nameless, taken := open.Nlink == 0 || lastName.MatchString(name), err == nil
	now := "has another name now"
	if found, _ := leadsTo(name, open); found {
		now = fmt.Sprintf("is now at %q", name)
	}
	switch {
	case nameless && taken:
		return Deleted, "was replaced by another file"
	case nameless:
		return Deleted, "was deleted"
	case taken:
		return Displaced, "was replaced by another file, and " + now
	}
	return Moved, now
}

func leadsTo(path string, open *unix.Stat_t) (bool, error) {
	var named unix.Stat_t
	err := unix.Stat(path, &named)
	return err == nil && named.Dev == open.Dev && named.Ino == open.Ino, err
}

func isMissing(err error) bool {
	return errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP)
}
