package signature

import (
	"io"

	"coalesced/internal/aligned"
)

const (
	mdMagic     = "\xfc\x4e\x2b\xa9"
	bcacheMagic = "\xc6\x85\x73\xf6\x4e\x1a\x45\xca\x82\x65\xf5\x7f\x48\xba\x6d\x81"
)

// AutoActivated names what a host would take into use by itself on finding this disk,
// such as "an LVM physical volume", or returns "". It looks into partitions too.
func AutoActivated(disk io.ReaderAt, size int64) string {
	r := region{disk: disk, size: size}
	if name := r.autoActivated(); name != "" {
		return name
	}
	for _, part := range r.partitions() {
		if name := part.autoActivated(); name != "" {
			return name + " in a partition"
		}
	}
	return ""
}

func (r region) autoActivated() string {
	switch {
	case r.isRAIDMember(): // first, since a mirror shows its contents too
		return "a member of an md array"
	case r.isPhysicalVolume():
		return "an LVM physical volume"
	case r.has(4096+24, bcacheMagic):
		return "a bcache device"
	case r.isBtrfs():
		return "a btrfs device"
	}
	return ""
}

func (r region) isRAIDMember() bool {
	end := aligned.Down(r.size, smallSector)
	// Version 1 records its own place, which tells a disk's from its last partition's.
	for _, offset := range []int64{0, 4096, aligned.Down(end-8192, 4096)} {
		if super := r.read(offset, smallSector); holds(super, 0, mdMagic) && int64(le.Uint64(super[144:])) == offset/smallSector {
			return true
		}
	}
	return r.has(aligned.Down(end, 64<<10)-64<<10, mdMagic) || // version 0.90
		r.has(end-2*smallSector, "Intel Raid ISM Cfg Sig. ") ||
		r.has(end-smallSector, "\xde\x11\xde\x11") // DDF
}

func (r region) isPhysicalVolume() bool {
	for sector := range int64(4) {
		if label := r.read(sector*smallSector, 32); holds(label, 0, "LABELONE") && holds(label, 24, "LVM2 001") {
			return true
		}
	}
	return false
}

func (r region) isBtrfs() bool { return r.has(64<<10+64, "_BHRfS_M") }
