package signature

import (
	"io"
	"regexp"
	"strings"
)

// What Container calls the side files of this program.
const (
	Journal = "coalesced journal"
	Cache   = "coalesced cache"
)

const journalMagic, cacheMagic = "COALJRNL", "COALCACH"

// headers are the marks in a container's first sector.
var headers = []struct {
	name   string
	offset int
	magic  string
}{
	{"qcow", 0, "QFI\xfb\x00\x00\x00\x01"},
	{"qcow2", 0, "QFI\xfb"},
	{"qed", 0, "QED\x00"},
	{"vmdk", 0, "KDMV"},
	{"vmdk", 0, "COWD"},
	{"vmdk", 0, "# Disk DescriptorFile"},
	{"vdi", 64, "\x7f\x10\xda\xbe"},
	{"vhdx", 0, "vhdxfile"},
	{"vpc", 0, "conectix"},
	{"parallels", 0, "WithoutFreeSpace"},
	{"parallels", 0, "WithouFreSpacExt"},
	{"bochs", 0, "Bochs Virtual HD Image"},
	{"cloop", 0, "#!/bin/sh\n#V2.0 Format\n"},
	{Journal, 0, journalMagic},
	{Cache, 0, cacheMagic},
	{"Android sparse image", 0, "\x3a\xff\x26\xed"},
	{"gzip archive", 0, "\x1f\x8b\x08"},
	{"xz archive", 0, "\xfd7zXZ\x00"},
	{"zstd archive", 0, "\x28\xb5\x2f\xfd"},
	{"lz4 archive", 0, "\x04\x22\x4d\x18"},
	{"bzip2 archive", 4, "1AY&SY"},
	{"zip archive", 0, "PK\x03\x04"},
	{"7z archive", 0, "7z\xbc\xaf\x27\x1c"},
	{"tar archive", 257, "ustar"},
}

// vmdkDescriptor matches one that lacks the customary first comment.
var vmdkDescriptor = regexp.MustCompile(`\A(#.*\n| *\r?\n)*version=[123]\r?\n`)

// qemuWrites has the formats that QEMU reads, and says which it can write too.
var qemuWrites = map[string]bool{
	"qcow": true, "qcow2": true, "qed": true, "vmdk": true, "vdi": true, "vhdx": true, "vpc": true, "parallels": true,
	"dmg": false, "bochs": false, "cloop": false,
}

// Container names the format of a file that is not a raw disk, or returns "".
// The name is QEMU's, where QEMU has one. An encrypted disk counts as raw.
func Container(disk io.ReaderAt, size int64) string {
	r := region{disk: disk, size: size}
	first, last := r.read(0, smallSector), r.read(size-smallSector, smallSector)
	// A compressed dmg begins like an archive, so its trailer counts first.
	if holds(last, 0, "koly\x00\x00\x00\x04") {
		return "dmg"
	}
	for _, header := range headers {
		if holds(first, header.offset, header.magic) {
			return header.name
		}
	}
	switch {
	case vmdkDescriptor.Match(first):
		return "vmdk"
	case holds(last, 0, "conectix"), holds(last, 1, "conectix"): // the oldest footers are a byte short
		return "vpc"
	case r.has(largeSector, journalMagic): // either of its two headers may be the only one
		return Journal
	}
	return ""
}

// QemuNBD returns a shell command that serves the disk inside a container on a
// Unix socket, or "" if QEMU does not know the format. Both paths are absolute.
func QemuNBD(format, image, socket string) (command string, writable bool) {
	writable, known := qemuWrites[format]
	if !known {
		return "", false
	}
	access := "--read-only"
	if writable {
		access = "--discard=unmap"
	}
	return "qemu-nbd --persistent --format=" + format + " " + access + " --socket=" + quote(socket) + " " + quote(image), writable
}

var plainWord = regexp.MustCompile(`^[\w/.+-]+$`)

func quote(word string) string {
	if plainWord.MatchString(word) {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}
