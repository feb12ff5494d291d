package backend

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"

	"coalesced/backend/internal/rangelock"
	"coalesced/internal/sysfs"
)

// File is a regular file or a block device, locked against other users for as
// long as it is open. Its length never changes.
type File struct {
	file     *os.File
	size     int64
	readOnly bool
	device   bool
	sysfs    sysfs.Device // empty for a regular file
	identity string
	geometry Geometry
	// origin is the offset, perhaps negative, from which the underlying disk
	// counts its stripes or erase blocks.
	origin int64

	// Direct I/O serves the offsets below directEnd, in multiples of sector from
	// memory aligned to memoryAlign. cached serves the rest through the page
	// cache: all of it without direct I/O, and otherwise the last part of a file
	// that a whole sector would lengthen.
	direct      bool
	directEnd   int64
	sector      int64
	memoryAlign uintptr
	cached      *os.File
	bounce      bouncePool

	// granule is the unit in which space is freed. It is whole pages, so that the
	// kernel never zeroes part of a cached page beside a direct write.
	granule int64
	// changing covers the sectors of every change in flight, so that none lands
	// between the read and the write of a partly written sector.
	changing rangelock.Lock

	remapped atomic.Bool           // space was freed or zeroed since the last Sync began
	syncErr  atomic.Pointer[error] // the latest failure; a new pointer for each
	syncMu   sync.Mutex            // held across the system call
}

// Size returns the length in bytes.
func (f *File) Size() (int64, error) { return f.size, nil }

// Direct reports whether reads and writes bypass the page cache.
func (f *File) Direct() bool { return f.direct }

// Geometry returns the layout that the device or file system reports.
func (f *File) Geometry() Geometry { return f.geometry }

// AlignmentFor returns the first offset at which a block of the given size
// starts on a multiple of that size on the underlying disk. Unlike
// Geometry.AlignmentOffset, it is right for a partition on a disk whose stripe or
// erase block the caller knows and the kernel does not.
func (f *File) AlignmentFor(blockSize int64) int64 {
	if blockSize <= 0 {
		return 0
	}
	return (f.origin%blockSize + blockSize) % blockSize
}

// Identity returns a name for the store that survives a rename and a reboot. A
// copied file has another, but a snapshot or clone of its file system may share
// it. A device with no UUID, WWID or serial number has only its kernel name, such
// as vdb, which a reboot can change.
func (f *File) Identity() string { return f.identity }

// Sync makes every earlier write, trim and zero durable.
func (f *File) Sync() error {
	if f.readOnly {
		return nil
	}
	before := f.syncErr.Load()
	f.syncMu.Lock()
	defer f.syncMu.Unlock()
	// The kernel reports a lost write to one caller only, and it may have been ours.
	if latest := f.syncErr.Load(); latest != before {
		return *latest
	}
	// Not every file system counts a new hole as data that fdatasync must save.
	call, remapped := unix.Fdatasync, f.remapped.Swap(false)
	if remapped {
		call = unix.Fsync
	}
	err := control(f.file, "sync", call)
	if err != nil {
		f.remapped.Store(true)
		f.syncErr.Store(new(err))
	}
	return err
}

// Prefetch asks the kernel to read the range ahead. With direct I/O it does
// nothing.
func (f *File) Prefetch(offset, length int64) error {
	if err := f.checkRange("prefetch", offset, length); err != nil || f.direct || length == 0 {
		return err
	}
	return control(f.file, "prefetch", func(fd int) error {
		return unix.Fadvise(fd, offset, length, unix.FADV_WILLNEED)
	})
}

// SyscallConn implements syscall.Conn, for questions about the open file. Reading
// or writing through it, or changing its flags, would upset the File.
func (f *File) SyscallConn() (syscall.RawConn, error) { return f.file.SyscallConn() }

// Close releases the store and its lock. It does not sync.
func (f *File) Close() error {
	var err error
	if f.cached != f.file {
		err = f.cached.Close()
	}
	return errors.Join(err, f.file.Close())
}

func (f *File) checkRange(op string, offset, length int64) error {
	if offset < 0 || length < 0 || length > f.size-offset {
		return f.pathError(op, fmt.Errorf("%d bytes at offset %d lie outside its %d bytes: %w",
			length, offset, f.size, unix.EINVAL))
	}
	return nil
}

func (f *File) checkChange(op string, offset, length int64) error {
	if f.readOnly {
		return f.pathError(op, unix.EROFS)
	}
	return f.checkRange(op, offset, length)
}

func (f *File) pathError(op string, err error) error {
	return &fs.PathError{Op: op, Path: f.file.Name(), Err: err}
}

// control makes a system call on the file's descriptor, which stays open
// meanwhile, and repeats it if a signal interrupts it.
func control(file *os.File, op string, call func(fd int) error) error {
	conn, err := file.SyscallConn()
	if err != nil {
		return err
	}
	closed := conn.Control(func(fd uintptr) {
		for err = call(int(fd)); errors.Is(err, unix.EINTR); {
			err = call(int(fd))
		}
	})
	if closed != nil {
		err = fs.ErrClosed
	}
	if err != nil {
		return &fs.PathError{Op: op, Path: file.Name(), Err: err}
	}
	return nil
}
