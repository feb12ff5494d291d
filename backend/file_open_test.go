package backend

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"coalesced/internal/sysfs"
	"coalesced/test/testenv"
)

func wantNoOpen(t *testing.T, path string, options FileOptions, cause string) error {
	t.Helper()
	f, err := OpenFile(path, options)
	if err == nil {
		f.Close()
		t.Fatalf("%s opened with %+v", path, options)
	}
	if !strings.Contains(err.Error(), cause) || !strings.Contains(err.Error(), path) {
		t.Errorf("the error %q should name %s and %q", err, path, cause)
	}
	return err
}

func wantBusy(t *testing.T, path string, options FileOptions, cause string) {
	t.Helper()
	if err := wantNoOpen(t, path, options, cause); !errors.Is(err, unix.EBUSY) {
		t.Errorf("%v should wrap EBUSY", err)
	}
}

func TestOpenFileNamesWhatIsWrong(t *testing.T) {
	dir, empty := t.TempDir(), sparseFile(t, 0)
	noError(t, errors.Join(unix.Mkfifo(dir+"/fifo", 0o600), os.Symlink("gone", dir+"/link")))
	sized := FileOptions{Size: 4096}
	for _, c := range []struct {
		path    string
		options FileOptions
		cause   string
	}{
		{dir, sized, "is a folder"},
		{dir + "/fifo", FileOptions{ReadOnly: true}, "is a FIFO"},
		{os.DevNull, sized, "is a character device"},
		{empty, FileOptions{}, "is empty"},
		{empty, FileOptions{Size: -1}, "size of -1"},
		{empty, FileOptions{Size: 1, ReadOnly: true}, "read-only"},
		{dir + "/missing", FileOptions{}, "give a size"},
		{dir + "/missing", FileOptions{Size: 1, ReadOnly: true}, "no such file"},
		{dir + "/missing/disk.img", sized, "create its folder"},
		{dir + "/link", sized, `link to "gone"`},
		{"/dev/coalesced-test-no-such-folder/disk", sized, "check the device's name"},
	} {
		_ = wantNoOpen(t, c.path, c.options, c.cause)
	}
	if entries, _ := os.ReadDir(dir); len(entries) != 2 {
		t.Errorf("a refusal left something behind: %v", entries)
	}
}

func TestOpenFileCreatesAndGrowsButNeverShrinks(t *testing.T) {
	path := filepath.Join(t.TempDir(), "disk.img")
	for _, step := range [][2]int64{{5000, 5000}, {100, 5000}, {0, 5000}, {1 << 30, 1 << 30}} {
		f := mustOpenFile(t, path, FileOptions{Size: step[0]})
		size, _ := f.Size()
		noError(t, f.Close())
		info, err := os.Stat(path)
		noError(t, err)
		if size != step[1] || info.Size() != step[1] || info.Mode() != 0o600 {
			t.Errorf("with a size of %d: Size is %d, and the file has %d bytes and mode %v", step[0], size, info.Size(), info.Mode())
		}
	}
}

func TestOpenFileRemovesWhatItCouldNotCreate(t *testing.T) {
	path := ext4On4K(t) + "/disk.img"
	_ = wantNoOpen(t, path, FileOptions{Size: 1 << 60}, "too large")
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the file is still there: %v", err)
	}
}

func TestOpenFileIsExclusive(t *testing.T) {
	t.Parallel()
	path := sparseFile(t, 8192)
	noError(t, os.Link(path, path+".link"))
	writer := mustOpenFile(t, path, FileOptions{})
	wantBusy(t, path+".link", FileOptions{Size: 1 << 20}, "another daemon")
	wantBusy(t, path, FileOptions{ReadOnly: true}, "another daemon")
	noError(t, writer.Close())
	wantStored(t, path, make([]byte, 8192))

	mustOpenFile(t, path, FileOptions{ReadOnly: true})
	mustOpenFile(t, path, FileOptions{ReadOnly: true})
	wantBusy(t, path, FileOptions{}, "another daemon")
}

func TestOpenFileKeepsQEMUOut(t *testing.T) {
	testenv.Need(t, "qemu-io")
	path := sparseFile(t, 8192)
	mustOpenFile(t, path, FileOptions{})
	output, err := exec.Command("qemu-io", "-f", "raw", "-c", "write 0 512", path).CombinedOutput()
	if err == nil || !strings.Contains(string(output), "lock") {
		t.Errorf("qemu-io: %v: %s", err, output)
	}
}

// partitioned returns a loop device with a partition at each of two sectors.
func partitioned(t *testing.T, first, second string) string {
	t.Helper()
	disk := testenv.LoopDevice(t, sparseFile(t, 32<<20), "--partscan")
	testenv.Run(t, "addpart", disk, "1", first, "16384")
	testenv.Run(t, "addpart", disk, "2", second, "16384")
	if _, err := os.Stat(disk + "p1"); err != nil {
		testenv.Missing(t, "needs a /dev in which partitions appear")
	}
	return disk
}

func TestOpenFileRefusesADeviceInUse(t *testing.T) {
	t.Parallel()
	disk := partitioned(t, "2048", "32768")
	wantBusy(t, sysfs.At(disk).Text("loop/backing_file"), FileOptions{}, "attached to "+disk)

	testenv.Run(t, "mkfs.ext4", "-q", disk+"p1")
	dir := testenv.Mount(t, disk+"p1", "ext4", "")
	wantBusy(t, disk+"p1", FileOptions{ReadOnly: true}, `mounted on "`+dir)
	wantBusy(t, disk, FileOptions{}, disk+"p1 is mounted")

	mustOpenFile(t, disk+"p2", FileOptions{})
	wantBusy(t, disk+"p2", FileOptions{}, "another daemon")
}

func TestOpenFileKnowsADevicesLimits(t *testing.T) {
	device := testenv.LoopDevice(t, sparseFile(t, 1<<20+512), "--read-only", "--sector-size=4096")
	_ = wantNoOpen(t, device, FileOptions{}, "write-protected")
	_ = wantNoOpen(t, device, FileOptions{ReadOnly: true, Size: 2 << 20}, "cannot grow")
	if size, _ := mustOpenFile(t, device, FileOptions{ReadOnly: true}).Size(); size != 1<<20 {
		t.Errorf("the size is %d, want the whole sectors", size)
	}
}

func TestFileAlignsBlocksToAPartitionsDisk(t *testing.T) {
	disk := partitioned(t, "63", "32768")
	for _, c := range []struct {
		device      string
		block, want int64
	}{
		{disk, 192 << 10, 0},
		{disk + "p1", 4096, 512},
		{disk + "p1", 256 << 10, 256<<10 - 63*512},
		{disk + "p2", 256 << 10, 0},
		{disk + "p2", 192 << 10, 128 << 10},
	} {
		f := mustOpenFile(t, c.device, FileOptions{})
		if got := f.AlignmentFor(c.block); got != c.want {
			t.Errorf("%s: AlignmentFor(%d) = %d, want %d", c.device, c.block, got, c.want)
		}
		noError(t, f.Close())
	}
}
