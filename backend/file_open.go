package backend

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"coalesced/internal/address"
	"coalesced/internal/aligned"
	"coalesced/internal/sysfs"
)

const (
	// safeAlignment suits direct I/O where the kernel does not state its needs.
	safeAlignment = 4096
	// maxSector is the largest sector or file system block that Linux has.
	maxSector = 64 << 10
)

// FileOptions configure OpenFile.
type FileOptions struct {
	// Size, if not 0, is the least length in bytes. A missing file is created
	// sparse, for its owner alone, and a shorter one is lengthened. Nothing is
	// ever shortened.
	Size int64

	// ReadOnly refuses changes. Several readers can share a file, but not a device.
	ReadOnly bool

	// NoDirect uses the page cache even where direct I/O works. That speeds up
	// repeated reads, but the kernel then decides the size of each device write.
	NoDirect bool
}

// OpenFile opens a regular file or a block device. If it is mounted, or locked by
// another File or by QEMU, the error wraps EBUSY.
func OpenFile(path string, options FileOptions) (*File, error) {
	if options.Size < 0 {
		return nil, fmt.Errorf("%q cannot have a size of %d bytes", path, options.Size)
	}
	file, created, err := openOrCreate(path, options)
	if err != nil {
		return nil, err
	}
	f := &File{file: file, cached: file, readOnly: options.ReadOnly, sector: 1}
	if err := f.setUp(options); err != nil {
		// A busy file was taken by someone else the moment it appeared.
		if created && !errors.Is(err, unix.EBUSY) {
			_ = os.Remove(path)
		}
		_ = f.Close()
		return nil, err
	}
	return f, nil
}

func accessMode(readOnly bool) int {
	if readOnly {
		return os.O_RDONLY
	}
	return os.O_RDWR
}

func openOrCreate(path string, options FileOptions) (file *os.File, created bool, err error) {
	// Look first: opening a FIFO blocks, and opening a tape rewinds it.
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		file, err = create(path, options)
		return file, true, err
	case err != nil:
	case info.Mode().IsRegular():
		file, err = os.OpenFile(path, accessMode(options.ReadOnly), 0)
	case info.Mode().Type() == fs.ModeDevice:
		file, err = openExclusive(path, options.ReadOnly)
	default:
		err = fmt.Errorf("%q is %s: give a regular file or a block device", path, describeKind(info.Mode()))
	}
	return file, false, err
}

func describeKind(mode fs.FileMode) string {
	switch {
	case mode.IsDir():
		return "a folder"
	case mode&fs.ModeNamedPipe != 0:
		return "a FIFO"
	case mode&fs.ModeSocket != 0:
		return "a socket"
	default:
		return "a character device"
	}
}

func create(path string, options FileOptions) (*os.File, error) {
	absolute, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	switch {
	case strings.HasPrefix(absolute, "/dev/") && !strings.HasPrefix(absolute, "/dev/shm/"):
		// A file made for a mistyped or unplugged device would live in RAM.
		return nil, fmt.Errorf("%q: %w: check the device's name", path, unix.ENOENT)
	case options.ReadOnly:
		return nil, fmt.Errorf("%q: %w", path, unix.ENOENT)
	case options.Size == 0:
		return nil, fmt.Errorf("%q: %w: check the path, or give a size to create it", path, unix.ENOENT)
	}
	if target, err := os.Readlink(path); err == nil {
		return nil, fmt.Errorf("%q is a link to %q: %w", path, target, unix.ENOENT)
	}
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("cannot create %q: %w: create its folder first", path, unix.ENOENT)
	}
	return file, err
}

func (f *File) setUp(options FileOptions) error {
	info, err := f.file.Stat()
	if err != nil {
		return err
	}
	f.device = info.Mode().Type() == fs.ModeDevice
	f.granule = int64(os.Getpagesize())
	if f.device {
		return f.setUpDevice(options)
	}
	return f.setUpRegular(options)
}

func (f *File) setUpDevice(options FileOptions) error {
	var stat unix.Stat_t
	var errs []error
	query := func(request uint) (value int64) {
		errs = append(errs, control(f.file, "query", func(fd int) error {
			answer, err := unix.IoctlGetUint32(fd, request)
			value = int64(int32(answer))
			return err
		}))
		return value
	}
	sector, physical, minimum := query(unix.BLKSSZGET), query(unix.BLKPBSZGET), query(unix.BLKIOMIN)
	optimal, alignment, readOnly := query(unix.BLKIOOPT), query(unix.BLKALIGNOFF), query(unix.BLKROGET)
	errs = append(errs, control(f.file, "stat", func(fd int) error { return unix.Fstat(fd, &stat) }))
	if err := errors.Join(errs...); err != nil {
		return err
	}
	if readOnly != 0 && !f.readOnly {
		return fmt.Errorf("%q is a write-protected device: open it read-only: %w", f.file.Name(), unix.EROFS)
	}
	if err := f.settleSize(options.Size); err != nil {
		return err
	}

	f.sysfs = sysfs.Numbered(stat.Rdev)
	if f.sysfs.Text("queue/zoned") == "host-managed" && !f.readOnly {
		return fmt.Errorf("%q is a host-managed zoned disk, which takes writes only in order: use a file on a file system that supports it, or put dm-zoned on it: %w",
			f.file.Name(), errors.ErrUnsupported)
	}
	if f.identity = deviceIdentity(f.sysfs); f.identity == "" {
		f.identity = fmt.Sprintf("device:%d:%d", unix.Major(stat.Rdev), unix.Minor(stat.Rdev))
	}
	// The kernel gives -1 for a stack of devices that cannot be aligned.
	f.origin = max(alignment, 0)
	if disk, start, ok := f.sysfs.PartitionOf(); ok {
		// The kernel aligns a partition to the disk's chunks, not to its stripes.
		f.origin = max(disk.Number("alignment_offset"), 0) - start
	}
	var ignored int64
	if !isStripe(optimal, minimum) {
		optimal, ignored = 0, int64(uint32(optimal))
	}
	f.geometry = Geometry{
		SectorSize:      sector,
		OptimalIOSize:   optimal,
		IgnoredIOSize:   ignored,
		AlignmentOffset: f.AlignmentFor(max(optimal, minimum, physical)),
	}
	f.granule = max(f.granule, sector)
	// The last sector of a device can be partial, and is then out of reach.
	f.size = aligned.Down(f.size, sector)
	if !options.NoDirect {
		f.tryDirect(sector, uintptr(min(sector, safeAlignment)))
	}
	return nil
}

func (f *File) setUpRegular(options FileOptions) error {
	if err := lockFile(f.file, f.readOnly); err != nil {
		return err
	}
	if err := f.settleSize(options.Size); err != nil {
		return err
	}
	var stat unix.Statx_t
	var fileSystem unix.Statfs_t
	err := control(f.file, "stat", func(fd int) (err error) {
		if f.identity, err = fileIdentity(fd); err != nil {
			return err
		}
		if err := unix.Fstatfs(fd, &fileSystem); err != nil {
			return err
		}
		return unix.Statx(fd, "", unix.AT_EMPTY_PATH, unix.STATX_DIOALIGN, &stat)
	})
	if err != nil {
		return err
	}

	f.geometry.SectorSize = address.SectorSize
	// A large preferred size is a ZFS record, an NFS request or a RAID stripe.
	if block := int64(stat.Blksize); block > maxSector {
		f.geometry.OptimalIOSize = plausibleOptimum(block)
	} else if maxSector%max(block, 1) == 0 {
		f.granule = max(f.granule, block)
	}
	// tmpfs accepts O_DIRECT, but is the page cache.
	if options.NoDirect || fileSystem.Type == unix.TMPFS_MAGIC {
		return nil
	}
	sector, memory := int64(safeAlignment), uintptr(safeAlignment)
	if stat.Mask&unix.STATX_DIOALIGN != 0 {
		sector, memory = int64(stat.Dio_offset_align), uintptr(stat.Dio_mem_align)
	}
	if !f.tryDirect(sector, memory) {
		return nil
	}
	f.geometry.SectorSize = max(sector, address.SectorSize)
	if f.size%sector == 0 {
		return nil
	}
	f.directEnd = aligned.Down(f.size, f.granule)
	return f.reopenCached()
}

// settleSize lengthens the file to least, durably.
func (f *File) settleSize(least int64) (err error) {
	path := f.file.Name()
	if f.size, err = f.file.Seek(0, io.SeekEnd); err != nil {
		return err
	}
	switch {
	case f.size == 0 && least == 0:
		return fmt.Errorf("%q is empty: give it a size", path)
	case f.size >= least:
		return nil
	case f.device:
		return fmt.Errorf("%q is a device of %d bytes and cannot grow to %d: leave the size out", path, f.size, least)
	case f.readOnly:
		return fmt.Errorf("%q has %d bytes and cannot grow to %d while it is read-only", path, f.size, least)
	}
	if err := f.file.Truncate(least); err != nil {
		return fmt.Errorf("cannot give it %d bytes: %w", least, err)
	}
	wasEmpty := f.size == 0
	f.size = least
	if err := f.file.Sync(); err != nil || !wasEmpty {
		return err
	}
	// The file is new, or was made by a start that crashed just here.
	return syncFolderOf(path)
}

func syncFolderOf(path string) error {
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return err
	}
	folder, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}

// tryDirect turns direct I/O on if it works with the given alignments.
func (f *File) tryDirect(sector int64, memory uintptr) bool {
	if sector == 0 || maxSector%sector != 0 || memory == 0 || safeAlignment%memory != 0 {
		return false
	}
	err := control(f.file, "probe", func(fd int) error {
		if _, err := unix.FcntlInt(uintptr(fd), unix.F_SETFL, unix.O_DIRECT); err != nil {
			return err
		}
		// Some file systems take the flag and refuse the I/O. Other errors, such
		// as a bad first sector, say nothing about direct I/O.
		_, err := unix.Pread(fd, aligned.Bytes(int(sector)), 0)
		if !errors.Is(err, unix.EINVAL) {
			return nil
		}
		_, _ = unix.FcntlInt(uintptr(fd), unix.F_SETFL, 0)
		return err
	})
	if err != nil {
		return false
	}
	f.direct, f.directEnd, f.sector, f.memoryAlign = true, f.size, sector, memory
	f.granule = max(f.granule, sector)
	f.bounce = newBouncePool()
	return true
}

// reopenCached opens the file a second time, without direct I/O.
func (f *File) reopenCached() error {
	cached, err := os.OpenFile(f.file.Name(), accessMode(f.readOnly), 0)
	if err != nil {
		return err
	}
	f.cached = cached
	first, firstErr := f.file.Stat()
	second, secondErr := cached.Stat()
	if err := errors.Join(firstErr, secondErr); err != nil {
		return err
	}
	if !os.SameFile(first, second) {
		return fmt.Errorf("%q was replaced while it was being opened: %w", f.file.Name(), unix.EBUSY)
	}
	// Read-ahead would cache pages that direct writes then have to evict.
	return control(cached, "advise", func(fd int) error { return unix.Fadvise(fd, 0, 0, unix.FADV_RANDOM) })
}
