package signature

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"coalesced/test/testenv"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// findings are what the three functions say of a disk.
type findings struct {
	container, autoActivated string
	sector                   int64
}

func examine(disk io.ReaderAt, size int64) findings {
	return findings{Container(disk, size), AutoActivated(disk, size), SectorSize(disk, size)}
}

func examineBytes(p []byte) findings { return examine(bytes.NewReader(p), int64(len(p))) }

// examineMade runs a shell command that makes the file "image".
func examineMade(t *testing.T, command string) findings {
	t.Helper()
	dir := t.TempDir()
	testenv.Need(t, strings.Fields(command)[0])
	testenv.Run(t, "sh", "-ec", `cd "$0"; truncate -s 1M raw; `+command, dir)
	image, err := os.Open(filepath.Join(dir, "image"))
	must(t, err)
	defer image.Close()
	info, err := image.Stat()
	must(t, err)
	return examine(image, info.Size())
}

func TestContainersMadeByTheirTools(t *testing.T) {
	create := func(options string) string { return "qemu-img create -q -f " + options + " image 4M" }
	for command, want := range map[string]string{
		create("raw"):                  "",
		create("qcow"):                 "qcow",
		create("qcow2"):                "qcow2",
		create("qcow2 -o compat=0.10"): "qcow2",
		create("qed"):                  "qed",
		create("vmdk"):                 "vmdk",
		create("vmdk -o subformat=monolithicFlat"):                       "vmdk",
		create("vmdk -o subformat=streamOptimized"):                      "vmdk",
		create("vmdk -o subformat=monolithicFlat") + "; sed -i 1d image": "vmdk",
		create("vdi"):                    "vdi",
		create("vdi -o static=on"):       "vdi",
		create("vhdx"):                   "vhdx",
		create("vpc"):                    "vpc",
		create("vpc -o subformat=fixed"): "vpc",
		create("parallels"):              "parallels",
		"gzip <raw >image":               "gzip archive",
		"xz -0 <raw >image":              "xz archive",
		"zstd <raw >image":               "zstd archive",
		"tar -cf image raw":              "tar archive",
	} {
		t.Run(want, func(t *testing.T) {
			if got := examineMade(t, command).container; got != want {
				t.Errorf("%s: %q, want %q", command, got, want)
			}
		})
	}
}

func TestDmgIsKnownByItsTrailer(t *testing.T) {
	image := make([]byte, 5000)
	copy(image, "\xfd7zXZ\x00")
	copy(image[len(image)-512:], "koly\x00\x00\x00\x04")
	if got := examineBytes(image).container; got != "dmg" {
		t.Errorf("got %q", got)
	}
}

func TestSectorSizeOfCommonContents(t *testing.T) {
	for command, want := range map[string]int64{
		"truncate -s 1M image":                            4096,
		"truncate -s 4K image":                            4096,
		"truncate -s 1049088 image":                       512,
		"mkfs.ext4 -q -b 1024 image 4M":                   512,
		"mkfs.ext4 -q -b 2048 image 4M":                   512,
		"mkfs.ext4 -q -b 4096 image 4M":                   4096,
		"mkswap -q raw; mv raw image":                     4096,
		"dd if=/dev/urandom of=image count=8 status=none": 512,
	} {
		t.Run("", func(t *testing.T) {
			if got := examineMade(t, command).sector; got != want {
				t.Errorf("%s: %d, want %d", command, got, want)
			}
		})
	}
}

// sparseDisk keeps the pages that are not zeroes. Reads that touch bad fail.
type sparseDisk struct {
	pages map[int64][]byte
	size  int64
	bad   func(offset, length int64) bool
}

func (d sparseDisk) ReadAt(p []byte, offset int64) (int, error) {
	if offset < 0 || offset+int64(len(p)) > d.size {
		panic("a read outside the disk")
	}
	if d.bad != nil && d.bad(offset, int64(len(p))) {
		copy(p, "QFI\xfb") // what a failed read leaves behind must not count
		return 0, errors.New("bad sector")
	}
	clear(p)
	for at := offset - offset%4096; at < offset+int64(len(p)); at += 4096 {
		if page := d.pages[at]; page != nil {
			copy(p[max(at-offset, 0):], page[max(offset-at, 0):])
		}
	}
	return len(p), nil
}

// recorded returns what testdata/make-images made.
func recorded(t *testing.T) map[string]sparseDisk {
	t.Helper()
	file, err := os.Open("testdata/images.tar.gz")
	must(t, err)
	defer file.Close()
	unzipped, err := gzip.NewReader(file)
	must(t, err)
	disks, page, zeroes := map[string]sparseDisk{}, make([]byte, 4096), make([]byte, 4096)
	for archive := tar.NewReader(unzipped); ; {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return disks
		}
		must(t, err)
		disk := sparseDisk{pages: map[int64][]byte{}, size: header.Size}
		// Nothing is looked for in the middle of a disk, and the largest have no mark at the end.
		for at := int64(0); at < min(disk.size, 32<<20); at += 4096 {
			_, err := io.ReadFull(archive, page)
			if must(t, err); !bytes.Equal(page, zeroes) {
				disk.pages[at] = bytes.Clone(page)
			}
		}
		disks[filepath.Base(header.Name)] = disk
	}
}

func TestRecordedImages(t *testing.T) {
	const lvm, md, inside = "an LVM physical volume", "a member of an md array", " in a partition"
	disks := recorded(t)
	for name, want := range map[string]findings{
		"gpt-512": {sector: 512}, "gpt-4096": {sector: 4096},
		"mbr-512": {sector: 512}, "mbr-4096": {sector: 4096},
		"mbr-small-512": {sector: 512}, "mbr-small-4096": {sector: 4096},
		"mbr-ext4-512": {sector: 512}, "mbr-ext4-4096": {sector: 4096},
		"xfs-512": {sector: 512}, "xfs-4096": {sector: 4096},
		"fat-512": {sector: 512}, "fat-4096": {sector: 4096},
		"luks2-512": {sector: 512}, "luks2-4096": {sector: 4096},
		"luks1": {sector: 512}, "exfat": {sector: 512},

		"btrfs":            {"", "a btrfs device", 4096},
		"bcache":           {"", "a bcache device", 512},
		"lvm":              {"", lvm, 512},
		"gpt-lvm-512":      {"", lvm + inside, 512},
		"gpt-lvm-4096":     {"", lvm + inside, 4096},
		"logical-lvm-512":  {"", lvm + inside, 512},
		"logical-lvm-4096": {"", lvm + inside, 4096},
		"gpt-md":           {"", md + inside, 512},
		"md-0.90":          {"", md, 4096}, // the array is blank
		"md-1.0":           {"", md, 4096},
		"md-1.1":           {"", md, 512},
		"md-1.2":           {"", md, 512},
	} {
		disk, ok := disks[name]
		if got := examine(disk, disk.size); !ok || got != want {
			t.Errorf("%s (recorded: %v): %+v, want %+v", name, ok, got, want)
		}
	}

	t.Run("bad sectors", func(t *testing.T) {
		disk := disks["gpt-lvm-4096"]
		disk.bad = func(offset, length int64) bool { return offset <= 4096 && 4096 < offset+length }
		if got, want := examine(disk, disk.size), (findings{"", lvm + inside, 4096}); got != want {
			t.Errorf("without the first GPT header: %+v, want %+v", got, want)
		}
		disk.bad = func(_, _ int64) bool { return true }
		if got, want := examine(disk, disk.size), (findings{sector: 512}); got != want {
			t.Errorf("with nothing readable: %+v, want %+v", got, want)
		}
	})

	t.Run("damaged tables", func(t *testing.T) {
		random := rand.New(rand.NewPCG(1, 2))
		for _, name := range []string{"gpt-lvm-512", "logical-lvm-512"} {
			disk := disks[name]
			whole := disk.pages[0]
			for range 2000 {
				disk.pages[0] = bytes.Clone(whole)
				for range 4 {
					disk.pages[0][446+random.IntN(200)] = byte(random.Uint32())
				}
				disk.pages[0][1024+32+random.IntN(16)] = byte(random.Uint32())
				disk.size = random.Int64N(1 << random.IntN(40))
				if got := examine(disk, disk.size); got.container != "" || got.sector != 512 && got.sector != 4096 {
					t.Fatalf("%s: %+v", name, got)
				}
			}
		}
	})
}

func TestQemuNBD(t *testing.T) {
	for format, want := range map[string]string{
		"qcow2": `qemu-nbd --persistent --format=qcow2 --discard=unmap --socket=/s '/it'\''s'`,
		"dmg":   `qemu-nbd --persistent --format=dmg --read-only --socket=/s '/it'\''s'`,
		Journal: "",
	} {
		if got, writable := QemuNBD(format, "/it's", "/s"); got != want || writable != (format == "qcow2") {
			t.Errorf("%s: %q, writable %v", format, got, writable)
		}
	}
}
