package bufferfile

import (
	"cmp"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"coalesced/internal/address"
	"coalesced/internal/evidence"
)

// Owner says whose file is meant.
type Owner struct {
	Dirs []string // where it may lie, the best first
	Key  string   // tells the store from every other in this boot, until it is remounted
	// Identity and Backing, the store's path or URI, find the file after a remount.
	Identity, Backing string
	Metered           bool   // the store has a meter
	Client            string // one that waits across restarts, or empty
	Logger            *slog.Logger
}

// File is a store's buffer file. It goes through Find, then Adopt or Prepare, then
// Begin, and Close.
type File struct {
	owner Owner

	mu     sync.Mutex // for what changes while the disk is served
	header header
	gauges *gauges  // in page, or on the heap if there is none
	file   *os.File // nil while there is none
	path   string
	page   []byte  // its first, mapped
	frames *Frames // nil if it has none
	lent   bool    // the caller releases frames
	left   Leftover

	stale    bool  // file was given up, and is still as it was found
	precious bool  // as it was found, it may hold the only copy of a write
	gap      error // why the lineage is new
	trouble  error // why the pages cannot be in a file
}

// Find returns what the last process left for a store, which the caller has locked.
// It changes nothing.
func Find(owner Owner) (*File, error) {
	var paths []string
	for _, dir := range owner.Dirs {
		if checkDir(dir) == nil {
			paths = append(paths, filepath.Join(dir, nameFor(owner.Key)))
		}
	}
	for _, e := range List(owner.Dirs) {
		if !e.SetAside && e.identity == digestOf(owner.Identity) && e.Backing == owner.Backing {
			paths = append(paths, e.Path)
		}
	}
	for _, path := range paths {
		f, err := open(path, owner)
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, errNotOurs) {
			continue
		}
		if err == nil && errors.Is(f.gap, ErrVersion) && f.precious {
			return nil, errors.Join(fmt.Errorf("%q: %w; start and stop the release that wrote it, or lose its unflushed writes "+
				"with `coalesced buffer discard`", path, f.gap), f.Close())
		}
		if err == nil && !f.IsFor(owner.Key, owner.Identity) {
			f.GiveUp(errors.New("it is for another backing store"))
		}
		return f, err
	}
	return &File{owner: owner, gauges: new(gauges), gap: errors.New("no earlier process left a buffer, or a record of its stop")}, nil
}

// open locks and reads a file. What cannot be trusted is given up.
func open(path string, owner Owner) (f *File, err error) {
	f = &File{owner: owner, path: path, gauges: new(gauges)}
	if f.file, err = openOwn(path, 0, unix.LOCK_EX, lockPatience); err != nil {
		return nil, err
	}
	switch err := f.load(); {
	case errors.Is(err, errDamaged) || errors.Is(err, errOtherBoot) || errors.Is(err, ErrVersion):
		info, unknown := f.file.Stat()
		f.precious = unknown != nil || info.Size() > address.PageSize
		f.GiveUp(err)
	case err != nil:
		return nil, errors.Join(fmt.Errorf("the buffer that was left in %q: %w", path, err), f.detach())
	case f.header.State != live:
		f.GiveUp(errors.New("the last process ended before it served, or had its pages in private memory"))
	}
	return f, nil
}

func (f *File) load() (err error) {
	h := &f.header
	if *h, err = readHeader(f.file); err != nil || h.State != live {
		return err
	}
	if f.page, err = mapPage(f.file); err != nil {
		return err
	}
	if f.gauges, f.left.Shape = gaugesIn(f.page), h.shape(); h.Version == 1 {
		if clear(h.bytes()[unsafe.Offsetof(h.Identity):]); !f.owner.Metered { // then the bounds were run tokens
			g := f.gauges
			h.Runs = [2]int64{int64(g.low), int64(g.high)}
			h.Witnesses[0] = evidence.Witness{Span: address.Span{From: g.witnessEnd - int64(g.witness>>32), To: g.witnessEnd}, Sum: uint32(g.witness), Weak: true, IEEE: true}
		}
	}
	if h.Frames == 0 {
		return nil
	}
	if f.frames, err = mapFrames(f.file, h.Frames); err == nil {
		f.left, err = f.frames.read(h.shape())
		f.precious = !f.left.Empty()
	}
	return err
}

func mapPage(file *os.File) ([]byte, error) {
	return unix.Mmap(int(file.Fd()), 0, address.PageSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
}

// GiveUp ends the trust in what was found. It stays as it is until Prepare.
func (f *File) GiveUp(why error) {
	if f.gap == nil {
		f.stale, f.gap, f.left, f.gauges, f.header = true, why, Leftover{}, new(gauges), header{}
	}
}

// Continues reports whether the store and the Leftover are the disk as the last
// process acknowledged it. It is false for a nil File.
func (f *File) Continues() bool { return f != nil && f.gap == nil }

// Leftover is valid until Adopt or Prepare.
func (f *File) Leftover() Leftover { return f.left }

// Adopt returns the frames that were found, with the Leftover's pages still in them.
// The store must have synced its erasures. The caller releases the frames.
func (f *File) Adopt() *Frames {
	for _, frame := range f.left.twins {
		f.frames.Vacate(frame)
	}
	f.frames.ForgetErasures(MaxErasures)
	f.left, f.lent = Leftover{}, true
	return f.frames
}

// Prepare returns vacant frames, or nil if no folder has room for them. The store
// must have synced the Leftover. The caller releases the frames.
func (f *File) Prepare(shape Shape) (_ *Frames, err error) {
	f.EndRing() // its records are for the old shape
	f.mu.Lock()
	defer f.mu.Unlock()
	f.header.PageShift, f.header.StoreSize, f.left = shape.PageShift, shape.StoreSize, Leftover{}
	if f.stale {
		err = f.setAside()
	} else if f.file != nil {
		err = f.shrink()
	}
	if err != nil {
		return nil, err
	}
	var troubles []error
	for _, dir := range f.owner.Dirs {
		err := f.allocateIn(dir, shape.Frames)
		if err == nil {
			f.header.Frames, f.lent = shape.Frames, true
			return f.frames, f.save()
		}
		if troubles = append(troubles, err); f.file != nil {
			if err := f.shrink(); err != nil {
				return nil, err
			}
		}
	}
	f.trouble = cmp.Or(errors.Join(troubles...), errors.New("there is no folder for it"))
	return nil, nil //nolint:nilnil // the caller uses private memory
}

func (f *File) allocateIn(dir string, frames int64) (err error) {
	if err := makeDir(dir); err != nil {
		return err
	}
	// Even without room, a record can be kept.
	room := checkRoom(dir, fileSize(frames))
	if f.file == nil || room == nil && f.path != f.pathIn(dir) {
		err = f.moveTo(f.pathIn(dir))
	}
	if err = cmp.Or(room, err); err == nil {
		f.frames, err = allocateFrames(f.file, frames)
	}
	return err
}

// setAside takes a file that was given up out of the way. It is kept if it is precious.
func (f *File) setAside() error {
	if f.stale = false; !f.precious {
		return f.remove()
	}
	aside := fmt.Sprintf("%s-%d%s", strings.TrimSuffix(f.path, suffix), time.Now().UnixNano(), asideSuffix)
	if err := os.Rename(f.path, aside); err != nil {
		f.stale = true
		return err
	}
	f.owner.Logger.Warn("the buffer of the last process is set aside", "file", aside, "cause", f.gap,
		"effect", "the disk lacks its unflushed writes, as after a power cut")
	return f.detach()
}

// moveTo carries the header and the gauges to a new file, and then removes the old.
func (f *File) moveTo(path string) error {
	if other, err := open(path, f.owner); err == nil {
		other.GiveUp(errors.New("another folder had a buffer for this disk too"))
		if err := other.setAside(); err != nil {
			return errors.Join(err, other.Close())
		}
	}
	next := &File{path: path, header: f.header, gauges: new(gauges)}
	var err error
	if next.file, err = openOwn(path, os.O_CREATE|os.O_EXCL, unix.LOCK_EX, lockPatience); err != nil {
		return err
	}
	if _, err = next.file.WriteAt(make([]byte, address.PageSize), 0); err == nil {
		next.page, err = mapPage(next.file)
	}
	if err == nil {
		*gaugesIn(next.page) = *f.gauges
		err = next.save()
	}
	if err == nil && f.file != nil {
		err = f.remove()
	}
	if err != nil {
		return errors.Join(err, next.remove())
	}
	f.file, f.path, f.page, f.gauges = next.file, path, next.page, gaugesIn(next.page)
	return nil
}

func (f *File) save() (err error) {
	if f.file != nil && !f.stale {
		_, err = f.file.WriteAt(f.header.encode(), 0)
	}
	return err
}

// shrink gives up the frames.
func (f *File) shrink() error {
	f.header.Frames = 0
	if err := f.save(); err != nil {
		return err
	}
	if f.lent && !f.frames.released.Load() {
		return nil // a slow sender still has some, and would fault
	}
	return errors.Join(f.dropFrames(), f.file.Truncate(address.PageSize))
}

// Begin makes the file answer for the disk from now on. The store, the journal
// and the frames must be ready for clients.
func (f *File) Begin() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	h, log := &f.header, f.owner.Logger
	if client := digestOf(f.owner.Client); h.Client != client || f.gap != nil {
		f.gap, h.Client = cmp.Or(f.gap, errors.New("the last process served another client")), client
		_, _ = rand.Read(h.Lineage[:]) // never fails
	}
	if h.State = live; f.frames == nil {
		h.State = private
		log.Warn("the buffer is in private memory, so a crash of the daemon will lose unflushed writes, as a power cut does", "cause", f.trouble)
	} else if !InMemory(f.path) {
		log.Warn("the buffer file is not on tmpfs, so the kernel will write it out, which is slow", "file", f.path)
	}
	return f.save()
}

// Lineage is the last process's unless there is a gap, which it describes. It needs Begin.
func (f *File) Lineage() (id string, gap error) {
	return hex.EncodeToString(f.header.Lineage[:]), f.gap
}

// Survives reports whether the next process would find the pages. It is safe beside any call.
func (f *File) Survives() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.header.State == live && isAt(f.file, f.path)
}

// Retire is Close after the store has synced everything. If record is set, it leaves
// what the next process needs to carry on the lineage.
func (f *File) Retire(record bool) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case f.file == nil:
		return nil
	case !record:
		return f.remove()
	}
	f.header.State = live
	err := f.shrink()
	if err == nil && !isAt(f.file, f.path) { // a cleaner has removed it
		if err := cmp.Or(makeDir(filepath.Dir(f.path)), f.moveTo(f.path)); err != nil {
			f.owner.Logger.Warn("cannot leave a record of this stop, so a device that waits will get errors", "error", err)
		}
	}
	return errors.Join(err, f.detach())
}

// Close leaves the file as a crash would, unless that is of no use.
func (f *File) Close() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.file != nil && !f.stale && f.header.State == starting {
		return f.remove()
	}
	return f.detach()
}

func (f *File) remove() (err error) {
	if isAt(f.file, f.path) { // unless a cleaner has come first
		err = os.Remove(f.path)
	}
	return errors.Join(err, f.detach())
}

func (f *File) dropFrames() (err error) {
	if f.frames != nil && !f.lent {
		err = f.frames.Release()
	}
	f.frames, f.lent = nil, false
	return err
}

func (f *File) detach() error {
	err := f.dropFrames()
	if f.page != nil {
		f.gauges = new(*f.gauges)
		err, f.page = errors.Join(err, unix.Munmap(f.page)), nil
	}
	if f.file != nil {
		// A mapping that is still lent would keep the lock.
		err, f.file = errors.Join(err, unix.Flock(int(f.file.Fd()), unix.LOCK_UN), f.file.Close()), nil
	}
	return err
}

func (f *File) pathIn(dir string) string { return filepath.Join(dir, nameFor(f.owner.Key)) }
