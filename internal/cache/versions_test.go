package cache

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"slices"

	"coalesced/internal/address"
)

const (
	sector = address.SectorSize
	page   = address.PageSize
	never  = math.MaxInt
	// unreadable is the stamp for a sector whose read has failed.
	unreadable = never - 1
)

// version is one of a sector's contents. Its stamp is 0 for zeroes.
type version struct {
	stamp       uint64
	from, until int // when its change began, and when a later one was acknowledged
}

// history says what a sector may hold.
type history struct {
	versions       []version
	acked, flushed int // indexes of versions
	busy           bool
}

// versions is the model of a disk whose changes run side by side, though not in one sector.
type versions struct {
	sectors []history
	clock   int
	stamps  uint64
}

func newVersions(image []byte, stamps uint64) *versions {
	v := &versions{sectors: make([]history, len(image)/sector), stamps: stamps}
	for i := range v.sectors {
		v.sectors[i].versions = []version{{stamp: stampOf(image[i*sector:]), until: never}}
	}
	return v
}

// stampOf returns never if a sector is not one stamp all over.
func stampOf(p []byte) uint64 {
	if !bytes.Equal(p[:sector-8], p[8:sector]) {
		return never
	}
	return binary.LittleEndian.Uint64(p)
}

// stamp fills sectors with stamps that no other has, and returns the last.
func stamp(p []byte, last uint64) uint64 {
	for s := range slices.Chunk(p, sector) {
		last++
		binary.LittleEndian.PutUint64(s, last)
		for n := 8; n < sector; n *= 2 {
			copy(s[n:], s[:n])
		}
	}
	return last
}

// begin returns the data of a change, and false if another is under way there.
func (v *versions) begin(first, count int, zeroes bool) ([]byte, bool) {
	sectors := v.sectors[first:][:count]
	if slices.ContainsFunc(sectors, func(h history) bool { return h.busy }) {
		return nil, false
	}
	p := make([]byte, count*sector)
	if v.clock++; !zeroes {
		v.stamps = stamp(p, v.stamps)
	}
	for i := range sectors {
		sectors[i].versions, sectors[i].busy = append(sectors[i].versions, version{stampOf(p[i*sector:]), v.clock, never}), true
	}
	return p, true
}

// end leaves a change that is not certain as a possibility.
func (v *versions) end(first, count int, certain bool) {
	v.clock++
	for i := range count {
		h := &v.sectors[first+i]
		if h.busy = false; certain {
			for ; h.acked < len(h.versions)-1; h.acked++ {
				h.versions[h.acked].until = v.clock
			}
		}
	}
}

func (v *versions) acked() []int   { return v.indexes(func(h *history) int { return h.acked }) }
func (v *versions) flushed() []int { return v.indexes(func(h *history) int { return h.flushed }) }

func (v *versions) indexes(of func(*history) int) []int {
	indexes := make([]int, len(v.sectors))
	for i := range indexes {
		indexes[i] = of(&v.sectors[i])
	}
	return indexes
}

func (v *versions) flush(acked []int) {
	for i := range acked {
		v.sectors[i].flushed = max(v.sectors[i].flushed, acked[i])
	}
}

// doubt follows a failed flush.
func (v *versions) doubt() {
	for i := range v.sectors {
		v.sectors[i].acked = v.sectors[i].flushed
	}
}

// check requires that each sector of p holds its oldest version, or a later one.
func (v *versions) check(p []byte, first int, oldest []int) error {
	for i := first; i < first+len(p)/sector; i++ {
		got, allowed := stampOf(p[(i-first)*sector:]), v.sectors[i].versions[oldest[i]:]
		if got != unreadable && !slices.ContainsFunc(allowed, func(v version) bool { return v.stamp == got }) {
			return fmt.Errorf("wrong data: sector %d holds %d, and may hold only %v", i, got, allowed)
		}
	}
	return nil
}

// checkInstant requires that the disk was the image at one instant since some time.
func (v *versions) checkInstant(image []byte, since int) error {
	instants := make([]int, 0, v.clock+1-since)
	for at := since; at <= v.clock; at++ {
		instants = append(instants, at)
	}
	for i, h := range v.sectors {
		got := stampOf(image[i*sector:])
		if instants = slices.DeleteFunc(instants, func(at int) bool {
			return !slices.ContainsFunc(h.versions, func(v version) bool { return v.stamp == got && v.from <= at && at < v.until })
		}); len(instants) == 0 {
			return fmt.Errorf("wrong data: sector %d holds %d of %v, which fits no instant since %d that the ones before it fit", i, got, h.versions, since)
		}
	}
	return nil
}
