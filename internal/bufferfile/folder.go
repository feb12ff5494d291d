package bufferfile

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"coalesced/internal/address"
	"coalesced/internal/poll"
	"coalesced/internal/size"
)

const (
	prefix, suffix = "coalesced-", ".buffer"
	asideSuffix    = ".aside"
	// lockPatience is for a process that is exiting, or listing the folder.
	lockPatience = 2 * time.Second
	// A file leaves one part in this many of a tmpfs free, since the system needs it too.
	keptFree = 10
)

// ErrKeep asks Dispose to leave the file.
var ErrKeep = errors.New("keep the file")

var errNotOurs = errors.New("it is not this user's alone")

func nameFor(key string) string {
	return fmt.Sprintf("%s%x%s", prefix, digestOf(fmt.Sprint(os.Geteuid(), " ", key)), suffix)
}

// InMemory reports whether path lies on a file system that is kept in memory.
func InMemory(path string) bool {
	var stat unix.Statfs_t
	return unix.Statfs(path, &stat) == nil && stat.Type == unix.TMPFS_MAGIC
}

func makeDir(dir string) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	return checkDir(dir)
}

// checkDir refuses a folder that this user cannot enter, or in which another could remove
// or swap files.
func checkDir(dir string) error {
	var link, target unix.Stat_t
	if err := errors.Join(unix.Lstat(dir, &link), unix.Stat(dir+"/.", &target)); err != nil {
		return &fs.PathError{Op: "stat", Path: dir, Err: err}
	}
	trusted := func(uid uint32) bool { return uid == 0 || int(uid) == os.Geteuid() }
	if target.Mode&unix.S_IFMT != unix.S_IFDIR || !trusted(link.Uid) || !trusted(target.Uid) || target.Mode&0o022 != 0 && target.Mode&unix.S_ISVTX == 0 {
		return fmt.Errorf("%q is not a folder that is safe from other users", dir)
	}
	return nil
}

func checkRoom(dir string, need int64) error {
	var stat unix.Statfs_t
	if unix.Statfs(dir, &stat) != nil || stat.Type != unix.TMPFS_MAGIC || stat.Blocks == 0 {
		return nil //nolint:nilerr // without the figure, the allocation itself decides
	}
	if spare := max(0, int64(stat.Bavail)-int64(stat.Blocks/keptFree)) * stat.Bsize; need > spare {
		return fmt.Errorf("it needs %s and %q has %s to spare; enlarge that, or give a smaller buffer", size.Format(need), dir, size.Format(spare))
	}
	return nil
}

// openOwn opens and locks a regular file that no other user can have read or written.
func openOwn(path string, flags, lock int, patience time.Duration) (*os.File, error) {
	foreign := func(s unix.Stat_t) bool {
		return s.Mode&unix.S_IFMT != unix.S_IFREG || int(s.Uid) != os.Geteuid() || s.Mode&0o077 != 0 || s.Nlink > 1
	}
	for {
		var named, opened unix.Stat_t
		if unix.Lstat(path, &named) == nil && foreign(named) {
			return nil, fmt.Errorf("%q: %w", path, errNotOurs)
		}
		file, err := os.OpenFile(path, flags|os.O_RDWR|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0o600)
		if err != nil {
			return nil, err
		}
		busy, err := poll.Lock(patience, func() error { return unix.Flock(int(file.Fd()), lock|unix.LOCK_NB) })
		if busy {
			err = fmt.Errorf("it is in use by a daemon; stop that first: %w", unix.EBUSY)
		} else if err = cmp.Or(err, unix.Fstat(int(file.Fd()), &opened)); err == nil && foreign(opened) {
			err = errNotOurs
		}
		if err != nil {
			return nil, errors.Join(fmt.Errorf("%q: %w", path, err), file.Close())
		}
		if isAt(file, path) {
			return file, nil
		}
		_ = file.Close() // removed or set aside by whoever had the lock
	}
}

func isAt(file *os.File, path string) bool {
	opened, err := file.Stat()
	named, missing := os.Lstat(path)
	return err == nil && missing == nil && os.SameFile(opened, named)
}

// Unused is a file that no daemon uses.
type Unused struct {
	Path     string
	Backing  string // as its daemon was given it; empty if that cannot be read
	Bytes    int64  // of memory that it takes
	SetAside bool

	identity, client digest
}

// IsRecord reports whether the file has no frames, and only carries a lineage.
func (u Unused) IsRecord() bool { return u.Bytes <= address.PageSize }

func isNamedAsOurs(path string) bool {
	name := filepath.Base(path)
	return strings.HasPrefix(name, prefix) && (strings.HasSuffix(name, suffix) || strings.HasSuffix(name, asideSuffix))
}

// List returns this user's files that no daemon uses. It changes nothing.
func List(dirs []string) (unused []Unused) {
	for _, dir := range dirs {
		entries, _ := os.ReadDir(dir)
		for _, entry := range entries {
			path := filepath.Join(dir, entry.Name())
			if !isNamedAsOurs(path) || checkDir(dir) != nil {
				continue
			}
			if file, err := openOwn(path, 0, unix.LOCK_SH, 0); err == nil {
				u := Unused{Path: path, SetAside: strings.HasSuffix(path, asideSuffix)}
				if h, err := readHeader(file); err == nil {
					u.Backing, u.identity, u.client = h.backing(), h.Identity, h.Client
				}
				u.Bytes, _ = file.Seek(0, io.SeekEnd)
				unused, _ = append(unused, u), file.Close()
			}
		}
	}
	return unused
}

// Dispose removes a file that no daemon uses, unless use returns an error, such as
// ErrKeep, which is not passed on. use gets the file, and why that cannot be read, if so.
func Dispose(path string, use func(*File, error) error) error {
	if !isNamedAsOurs(path) {
		return fmt.Errorf("%q is not a buffer file; `coalesced buffer list` names those", path)
	}
	f, err := open(path, Owner{})
	if err != nil {
		return err
	}
	if err := use(f, f.gap); errors.Is(err, ErrKeep) {
		return f.detach()
	} else if err != nil {
		return errors.Join(err, f.detach())
	}
	return f.remove()
}

// ForgetClient removes the records that clean stops left for a client.
func ForgetClient(dirs []string, client string) (err error) {
	for _, u := range List(dirs) {
		if u.client == digestOf(client) && u.IsRecord() {
			err = errors.Join(err, Dispose(u.Path, func(f *File, _ error) error {
				if !f.left.Empty() {
					return ErrKeep // it has been used meanwhile
				}
				return nil
			}))
		}
	}
	return err
}
