package coalesce

import (
	"time"

	"coalesced/backend"
)

const (
	// maxHoleBits bounds the map at 4 MiB: a bit per block up to 8 TiB of 256 KiB
	// blocks, and a bit per group of blocks beyond.
	maxHoleBits = 1 << 25
	// maxHoleScan bounds the survey at Open. What it misses is merely read.
	maxHoleScan = 2 * time.Second
)

// holeMap marks blocks that the store is known to hold as zeroes, and that need
// no read.
type holeMap struct {
	bits        []uint64
	groupBlocks int64
	groupSize   int64
	disk        span
}

func findHoles(store backend.Backend, l layout) holeMap {
	blocks := (l.end + l.blockSize - 1) / l.blockSize
	m := holeMap{groupBlocks: max(1, (blocks+maxHoleBits-1)/maxHoleBits), disk: l.whole()}
	m.groupSize = m.groupBlocks * l.blockSize
	m.bits = make([]uint64, blocks/m.groupBlocks/64+1)

	mapper, ok := store.(backend.Mapper)
	if !ok {
		return m
	}
	start := time.Now()
	for run := (span{l.shift, l.shift}); run.to < l.end && time.Since(start) < maxHoleScan; {
		extents, err := mapper.Extents(run.to-l.shift, l.end-run.to)
		if err != nil || len(extents) == 0 {
			break
		}
		for _, e := range extents {
			if e.Length <= 0 || e.Length > l.end-run.to {
				return m
			}
			if run.to += e.Length; e.Zero {
				m.add(run)
				run.from = max(run.from, run.to/m.groupSize*m.groupSize)
			} else {
				run.from = run.to
			}
		}
	}
	return m
}

func (m *holeMap) has(block int64) bool {
	group := block / m.groupBlocks
	return m.bits[group/64]>>(group%64)&1 != 0
}

func (m *holeMap) remove(block int64) {
	group := block / m.groupBlocks
	m.bits[group/64] &^= 1 << (group % 64)
}

// add marks the groups that s covers whole.
func (m *holeMap) add(s span) {
	group, end := (s.from+m.groupSize-1)/m.groupSize, s.to/m.groupSize
	if s.from == m.disk.from {
		group = 0
	}
	if s.to == m.disk.to {
		end = (s.to + m.groupSize - 1) / m.groupSize
	}
	for group < end {
		if group%64 == 0 && end-group >= 64 {
			m.bits[group/64] = ^uint64(0)
			group += 64
		} else {
			m.bits[group/64] |= 1 << (group % 64)
			group++
		}
	}
}
