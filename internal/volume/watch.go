package volume

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"sync"
	"syscall"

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
	Open string // a path that leads to it for as long as it is watched
}

// Watch notices what other programs do to a volume's files, to which reads and writes of
// an open file are blind. It reads their contents only after another writer has closed
// one, so a disk can spin down. It keeps them open, and locked, until its own Close.
type Watch struct {
	mu             sync.Mutex
	store, journal *watchedFile      // nil for a remote store, and without a journal
	marks          *continuity.Marks // nil once the store is not ours to mark
}

// Watch starts to watch the volume, before any client writes.
func (v *Volume) Watch() (_ *Watch, err error) {
	w := &Watch{}
	if w.store, err = v.store.watch(); err != nil {
		return nil, err
	}
	if w.store != nil && !v.spec.ReadOnly {
		w.marks = v.store.marks
	}
	if w.store != nil {
		w.store.contradicted = v.tracked.Contradicted
	}
	if v.journal != nil {
		if w.journal, err = watchFile(v.journal.File, v.journal.path); err != nil {
			w.Close()
			return nil, err
		}
		w.journal.contradicted = v.keeper.Contradicted
	}
	v.watch = w
	return w, nil
}

// Look may wait for a network file system. It works after the volume's Close too.
func (w *Watch) Look() (store, journal Whereabouts) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if store = w.store.look(); store.Fate == Cut && w.marks != nil {
		_ = w.marks.Amend(func(m *continuity.Marker) { m.Overwritten = true }) // the next look tries again
	}
	return store, w.journal.look()
}

// lookLast comes before the volume's files are closed. w may be nil.
func (w *Watch) lookLast() {
	if w != nil {
		w.Look()
		w.mu.Lock()
		defer w.mu.Unlock()
		w.marks = nil
	}
}

// Close lets go of the files.
func (w *Watch) Close() {
	w.store.close()
	w.journal.close()
}

type watchedFile struct {
	fd, events   int    // events is -1 where inotify cannot be had
	path         string // absolute
	size         int64
	sysfs        sysfs.Device
	contradicted func() bool // reports whether the contents are not what we wrote
	lost         Whereabouts // remembered, since a write can make a file as long again
}

func watchFile(file *backend.File, path string) (*watchedFile, error) {
	f := &watchedFile{path: path, sysfs: sysfs.At(path)}
	f.size, _ = file.Size() // a File knows its size
	if dir, err := os.Getwd(); err == nil && !filepath.IsAbs(path) {
		f.path = dir + "/" + path // cleaning would misread .. after a link
	}
	var duplicated error
	raw, err := file.SyscallConn()
	if err == nil {
		err = raw.Control(func(fd uintptr) { f.fd, duplicated = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	}
	if err := errors.Join(err, duplicated); err != nil {
		return nil, fmt.Errorf("watch %q: %w", path, err)
	}
	f.events, _ = unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	_, _ = unix.InotifyAddWatch(f.events, f.path, unix.IN_CLOSE_WRITE)
	return f, nil
}

func (f *watchedFile) close() {
	if f != nil {
		_, _ = unix.Close(f.fd), unix.Close(f.events)
	}
}

// closedByWriter reports whether a writer has closed the file since the last call.
func (f *watchedFile) closedByWriter() bool {
	n, _ := unix.Read(f.events, make([]byte, 4096))
	return n > 0
}

func (f *watchedFile) look() (w Whereabouts) {
	if f == nil {
		return w
	}
	if w = f.lost; w.Fate == Intact {
		w.Fate, w.What = f.examine()
		if w.Open = fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), f.fd); w.Fate >= Vanished {
			f.lost = w
		}
	}
	return w
}

// examine takes a call that fails for no news: a store that fails shows in its I/O.
func (f *watchedFile) examine() (Fate, string) {
	var open unix.Stat_t
	switch err := unix.Fstat(f.fd, &open); {
	case errors.Is(err, unix.ESTALE):
		return Vanished, "was removed on its file server"
	case err != nil:
		return Intact, ""
	case open.Mode&unix.S_IFMT == unix.S_IFBLK:
		return f.examineDevice()
	case open.Size < f.size:
		return Cut, fmt.Sprintf("was truncated from %d to %d bytes", f.size, open.Size)
	case f.closedByWriter() && f.contradicted():
		return Cut, "was overwritten, as by a copy over it"
	}
	return f.examineName(&open)
}

// examineDevice ignores the path, since udev removes and remakes links at will.
func (f *watchedFile) examineDevice() (Fate, string) {
	switch size, err := unix.Seek(f.fd, 0, unix.SEEK_END); {
	case err == nil && size == 0, f.sysfs != "" && missing(string(f.sysfs)):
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

func missing(path string) bool {
	_, err := os.Stat(path)
	return isMissing(err)
}

func isMissing(err error) bool {
	errno, _ := errors.AsType[syscall.Errno](err)
	return errno == unix.ENOENT || errno == unix.ENOTDIR || errno == unix.ELOOP
}
