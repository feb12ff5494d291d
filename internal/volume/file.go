package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"coalesced/backend"
	"coalesced/backend/s3"
	"coalesced/coalesce"
	"coalesced/internal/address"
	"coalesced/internal/evidence"
)

const (
	maxAttributeSize = 16 << 10
	zfsMagic         = 0x2fc12fc1
	// clockTick is more than the step of the clock that Linux dates files by.
	clockTick = 20 * time.Millisecond
)

// onDisk is what a file and a device have in common.
type onDisk struct {
	*backend.File
	spec  Spec
	other *os.File // through which the meter is read; may be nil
}

func openLocal(spec Spec, size int64) (l onDisk, t traits, err error) {
	l.spec = spec
	if l.File, err = backend.OpenFile(spec.Backing, backend.FileOptions{Size: size, ReadOnly: spec.ReadOnly, NoDirect: spec.NoDirect}); err == nil {
		t.direct = l.Direct()
		t.costs, t.name = l.Costs()
	}
	return l, t, err
}

func (l *onDisk) Outage() error          { return nil }
func (l *onDisk) requests() *s3.Requests { return nil }
func (l *onDisk) local() *backend.File   { return l.File }

func (l *onDisk) tune(opts *coalesce.Options) {
	chooseBlockSize(opts, l.Geometry())
	opts.AlignmentOffset = cmp.Or(opts.AlignmentOffset, l.AlignmentFor(opts.BlockSize))
}

func (l *onDisk) Close() error {
	_ = l.other.Close() // only read
	if l.File == nil {  // it could not be opened again
		return nil
	}
	return l.File.Close()
}

// file is a regular file. It carries its marker in an attribute, and its meter is its
// modification time.
type file struct{ onDisk }

// absent reports whether path is missing, or an empty file.
func absent(path string) bool {
	info, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist) || err == nil && info.Mode().IsRegular() && info.Size() == 0
}

func openFile(_ context.Context, spec Spec) (kind, traits, error) {
	var size int64
	_, missing := os.Lstat(spec.Backing)
	if absent(spec.Backing) {
		size = spec.Size
	}
	l, t, err := openLocal(spec, size)
	if err != nil {
		return nil, t, err
	}
	if size > 0 && missing != nil {
		t.unmake = func() { _ = os.Remove(spec.Backing) }
	} else if size > 0 {
		t.unmake = func() { _ = os.Truncate(spec.Backing, 0) }
	}
	f := &file{l}
	var stat unix.Stat_t
	var fileSystem unix.Statfs_t
	if f.other, err = os.Open(spec.Backing); err == nil {
		err = unix.Fstatfs(int(f.other.Fd()), &fileSystem)
	}
	if err == nil {
		t.lasting, err = lastingIdentity(f.other, fileSystem)
	}
	if err = cmp.Or(err, unix.Stat(spec.Backing, &stat)); err != nil {
		return nil, t, errors.Join(fmt.Errorf("identify %q: %w", spec.Backing, err), f.Close())
	}
	t.place, t.meter.Read = fmt.Sprint(stat.Dev, stat.Ino), f.modified
	switch fileSystem.Type { // local ones, which have holes and keep true times
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.F2FS_SUPER_MAGIC, unix.TMPFS_MAGIC, zfsMagic:
		t.quickZeroes, t.rest = true, f.rest
	}
	for _, from := range []int64{0, 1 << 20, stat.Size / 3, stat.Size / 3 * 2} {
		t.sampling.Ranges = append(t.sampling.Ranges, address.Span{From: from, To: from + evidence.SampleLength}.OutwardTo(address.PageSize))
	}
	return f, t, nil
}

// withDescriptor keeps a file from closing, and its descriptor from being reused, while do runs.
func withDescriptor(file syscall.Conn, do func(fd int) error) error {
	raw, err := file.SyscallConn()
	if err != nil {
		return err
	}
	closed := raw.Control(func(fd uintptr) { err = do(int(fd)) })
	return cmp.Or(closed, err)
}

func (f *file) modified() (int64, error) {
	var stat unix.Stat_t
	err := withDescriptor(f.other, func(fd int) error { return unix.Fstat(fd, &stat) })
	return stat.Mtim.Nano(), err
}

// rest returns once any further write would get a later time. Whole seconds are too coarse.
func (f *file) rest() (int64, bool) {
	modified, err := f.modified()
	time.Sleep(min(clockTick, time.Until(time.Unix(0, modified).Add(clockTick))))
	return modified, err == nil && modified%int64(time.Second) != 0
}

func (f *file) start(context.Context) error {
	if size, _ := f.Size(); f.spec.Size <= size {
		return nil
	}
	if err := f.File.Close(); err != nil {
		return err
	}
	grown, _, err := openLocal(f.spec, f.spec.Size)
	f.File = grown.File
	return err
}

func (f *file) Attribute(name string) ([]byte, string, error) {
	text := make([]byte, maxAttributeSize)
	n, err := unix.Fgetxattr(int(f.other.Fd()), name, text)
	return text[:max(n, 0)], "its attribute " + name, err
}

func (f *file) SetAttribute(name string, text []byte, durably bool) error {
	if err := withDescriptor(f.other, func(fd int) error { return unix.Fsetxattr(fd, name, text, 0) }); err != nil || !durably {
		return err
	}
	return f.other.Sync()
}

// lastingIdentity names a file whose inode number may change at the next mount.
// For any other file it returns nothing.
func lastingIdentity(file *os.File, fileSystem unix.Statfs_t) (string, error) {
	switch fileSystem.Type {
	case unix.OVERLAYFS_SUPER_MAGIC:
		// A file that is open for writing lies in the upper layer, and was born there.
		var stat unix.Statx_t
		if unix.Statx(int(file.Fd()), "", unix.AT_EMPTY_PATH, unix.STATX_BTIME, &stat) == nil && stat.Mask&unix.STATX_BTIME != 0 {
			return fmt.Sprintf("file:born=%d.%09d", stat.Btime.Sec, stat.Btime.Nsec), nil
		}
	case unix.MSDOS_SUPER_MAGIC, unix.EXFAT_SUPER_MAGIC, unix.FUSE_SUPER_MAGIC,
		unix.CIFS_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC, unix.V9FS_MAGIC:
	default:
		return "", nil
	}
	path, err := filepath.Abs(file.Name())
	if err == nil {
		path, err = filepath.EvalSymlinks(path)
	}
	return "file:path=" + path, err
}
