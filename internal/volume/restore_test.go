package volume

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"coalesced/backend"
	"coalesced/coalesce"
	"coalesced/internal/journal"
	"coalesced/internal/poll"
	"coalesced/internal/stamp"
	"coalesced/test/testenv"
)

func open(t *testing.T, spec Spec) *Volume {
	t.Helper()
	v, err := Open(t.Context(), spec)
	must(t, err)
	return v
}

func flush(t *testing.T, v *Volume, data []byte, offset int64) {
	t.Helper()
	_, err := v.WriteAt(data, offset)
	must(t, errors.Join(err, v.Sync()))
}

func kill(t *testing.T, v *Volume) {
	t.Helper()
	must(t, v.closeFiles())
	_ = v.Disk.Close() // fails, as a crash would
}

// overwrite copies as cp and dd do, into the same file or device.
func overwrite(t *testing.T, path string, data []byte) {
	t.Helper()
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	must(t, err)
	_, err = file.Write(data)
	must(t, errors.Join(err, file.Sync(), file.Close()))
}

func onFileAndDevice(t *testing.T, test func(*testing.T, Spec)) {
	t.Run("file", func(t *testing.T) { test(t, newSpec(t)) })
	t.Run("device", func(t *testing.T) {
		spec := newSpec(t)
		must(t, os.WriteFile(spec.Backing, make([]byte, diskSize), 0o600))
		spec.Backing, spec.Size = testenv.LoopDevice(t, spec.Backing), 0
		test(t, spec)
	})
}

func TestJournalCopiedWithinOneRun(t *testing.T) {
	newer := bytes.Repeat([]byte("newer!!!"), 1024)
	for name, moveOn := range map[string]func(*testing.T, *Volume){
		"drained": func(t *testing.T, v *Volume) { must(t, v.Drain(t.Context())) },
		"ring wrapped": func(t *testing.T, v *Volume) {
			for range 40 {
				flush(t, v, bytes.Repeat(newer, 4), 0)
			}
		},
		"only flushed": func(t *testing.T, v *Volume) {
			before := stamp.Read(v.side.file()).Count // flushes alone count ten times a second
			if !poll.Within(time.Minute, func() bool { flush(t, v, newer, 0); return stamp.Read(v.side.file()).Count > before }) {
				t.Fatal("the count stands still")
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			onFileAndDevice(t, func(t *testing.T, spec Spec) {
				v := open(t, spec)
				flush(t, v, flushed, 0)
				older := read(t, spec.Journal)
				flush(t, v, newer, 0)
				moveOn(t, v)
				kill(t, v)
				latest := read(t, spec.Journal)
				overwrite(t, spec.Journal, older)
				refused(t, spec, ErrStaleJournal, spec.Backing, spec.Journal)
				if name == "drained" && !isDevice(spec.Backing) {
					must(t, os.RemoveAll(spec.StateDir))
					refused(t, spec, ErrStaleJournal, spec.Backing, spec.Journal)
				}
				overwrite(t, spec.Journal, latest)
				if opensWith(t, spec, 0); !bytes.HasPrefix(read(t, spec.Backing), newer) {
					t.Error("the newer write is lost")
				}
			})
		})
	}
}

func TestBackupRestoredUnderADirtyJournal(t *testing.T) {
	backup := bytes.Repeat([]byte("a backup"), diskSize/8)
	for want, wayOut := range map[int]func(Spec) error{
		0: func(spec Spec) error { return Discard(t.Context(), spec, func(Loss) error { return nil }) },
		1: func(spec Spec) error { _, err := Replay(t.Context(), spec, ReplayOptions{Force: true}); return err },
	} {
		onFileAndDevice(t, func(t *testing.T, spec Spec) {
			v := open(t, spec)
			flush(t, v, []byte("since the backup"), 700<<10)
			must(t, v.Drain(t.Context()))
			flush(t, v, flushed, 0)
			kill(t, v)
			overwrite(t, spec.Backing, backup)
			refused(t, spec, ErrStoreChanged, spec.Backing, spec.Journal)
			if _, err := Replay(t.Context(), spec, ReplayOptions{}); !errors.Is(err, ErrStoreChanged) {
				t.Fatalf("Replay gave %v", err)
			}
			must(t, wayOut(spec))
			opensWith(t, spec, want)
		})
	}
}

func TestOtherImageRestoredBeforeAnyWriteBack(t *testing.T) {
	spec := newSpec(t)
	crash(t, spec)
	overwrite(t, spec.Backing, bytes.Repeat([]byte{1}, diskSize))
	refused(t, spec, ErrStoreChanged, spec.Backing, spec.Journal)
}

func TestJournalWithoutAStampIsAccepted(t *testing.T) {
	spec := newSpec(t)
	crash(t, spec)
	image := read(t, spec.Journal)
	clear(image[512:1024])
	overwrite(t, spec.Journal, image)
	opensWith(t, spec, 3)
}

func TestHeaderOfAContainer(t *testing.T) {
	testenv.Need(t, "qemu-img")
	container := withoutJournal(newSpec(t))
	testenv.Run(t, "qemu-img", "create", "-f", "qcow2", container.Backing, "1G")
	refused(t, container, ErrNotRaw, container.Backing)
	onFileAndDevice(t, func(t *testing.T, spec Spec) {
		spec = withoutJournal(spec)
		v := open(t, spec)
		flush(t, v, read(t, container.Backing), 0)
		must(t, v.Close())
		opensWith(t, spec, 0)
	})
}

// exFAT returns the folder of a new file system, and a function that mounts it anew.
func exFAT(t *testing.T) (dir string, remount func()) {
	testenv.Need(t, "mkfs.exfat", "mount.exfat-fuse")
	image := filepath.Join(t.TempDir(), "exfat")
	must(t, os.WriteFile(image, make([]byte, 16<<20), 0o600))
	testenv.Run(t, "mkfs.exfat", image)
	device, dir := testenv.LoopDevice(t, image), t.TempDir()
	testenv.Run(t, "mount.exfat-fuse", device, dir)
	t.Cleanup(func() { must(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	return dir, func() {
		must(t, unix.Unmount(dir, 0))
		testenv.Run(t, "mount.exfat-fuse", device, dir)
	}
}

func TestInodeNumbersThatChangeAtEachMount(t *testing.T) {
	dir, remount := exFAT(t)
	spec := newSpec(t)
	spec.Backing = filepath.Join(dir, "disk.img")
	other := spec
	other.Backing = filepath.Join(dir, "other.img")
	crash(t, spec)
	must(t, os.WriteFile(other.Backing, make([]byte, diskSize), 0o600))
	remount()
	refused(t, other, journal.ErrOtherStore, other.Backing) // looked up first, it has the disk's old number
	refused(t, withoutJournal(spec), ErrNeedsJournal)
	opensWith(t, spec, 3)
}

// Earlier releases named every file as package backend does.
func TestJournalThatNamesAFileByItsInode(t *testing.T) {
	dir, _ := exFAT(t)
	spec := newSpec(t)
	spec.Backing = filepath.Join(dir, "disk.img")
	store, err := backend.OpenFile(spec.Backing, backend.FileOptions{Size: diskSize})
	must(t, err)
	ring, err := backend.OpenFile(spec.Journal, backend.FileOptions{Size: 1 << 20})
	must(t, err)
	disk, err := coalesce.Open(t.Context(), store, coalesce.Options{BufferSize: 256 << 10, Journal: ring, StoreID: store.Identity()})
	must(t, err)
	_, err = disk.WriteAt(flushed, 0)
	must(t, errors.Join(err, disk.Sync(), store.Close(), ring.Close()))
	_ = disk.Close() // fails, as a crash would
	opensWith(t, spec, 1)
	opensWith(t, spec, 1)
	if report, err := Inspect(t.Context(), spec.Journal); err != nil || report.Store != "file:path="+spec.Backing {
		t.Errorf("after a clean stop the journal names %q: %v", report.Store, err)
	}
}

func TestImageInTheLowerLayerOfAnOverlay(t *testing.T) {
	// Without file handles in the lower layer, the copy gets another inode number at the next mount.
	lower, top := testenv.Mount(t, "none", "ramfs", "mode=700"), t.TempDir()
	must(t, os.WriteFile(filepath.Join(lower, "disk.img"), make([]byte, diskSize), 0o600))
	must(t, errors.Join(os.Mkdir(top+"/upper", 0o700), os.Mkdir(top+"/work", 0o700)))
	layers := strings.Join([]string{"lowerdir=" + lower, "upperdir=" + top + "/upper", "workdir=" + top + "/work"}, ",")
	dir := testenv.Mount(t, "none", "overlay", layers)
	spec := newSpec(t)
	spec.Backing = filepath.Join(dir, "disk.img")
	crash(t, spec)
	must(t, errors.Join(unix.Unmount(dir, 0), unix.Mount("none", dir, "overlay", 0, layers)))
	opensWith(t, spec, 3)
}
