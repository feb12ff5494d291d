package s3

// What a power cut could have left of a disk, and when.

import (
	"encoding/binary"
	"fmt"
	"slices"
	"sync"
	"time"

	"coalesced/internal/address"
)

var never = time.Unix(1<<40, 0)

// version is what one change gave a sector. A power cut can leave it from when the change
// began until a flush of a later one has returned.
type version struct {
	value       uint64 // 0 for zeroes
	from, until time.Time
	done        time.Time // when the change returned, unless it failed or was a trim
}

func (v version) String() string {
	const clock = "04:05.000000"
	return fmt.Sprintf("\n%d: from %s until %s", v.value, v.from.Format(clock), v.until.Format(clock))
}

// history takes the changes of each sector one at a time.
type history struct {
	mu      sync.Mutex
	sectors [][]version
	values  uint64
}

func newHistory(size int64) *history {
	h := &history{sectors: make([][]version, size/address.SectorSize)}
	h.settle(make([]byte, size))
	return h
}

func sectorOf(value uint64) []byte {
	sector := make([]byte, address.SectorSize)
	binary.BigEndian.PutUint64(sector, value)
	binary.BigEndian.PutUint64(sector[len(sector)-8:], value)
	return sector
}

// settle notes that a start has found disk, which is durable from now on.
func (h *history) settle(disk []byte) {
	h.mu.Lock()
	for i := range h.sectors {
		h.sectors[i] = append(h.sectors[i], version{binary.BigEndian.Uint64(disk[i*address.SectorSize:]), time.Now(), never, time.Now()})
	}
	h.mu.Unlock()
	h.flushed(time.Now().Add(1))
}

// forget drops all that was before a start which went back.
func (h *history) forget(disk []byte) {
	clear(h.sectors)
	h.settle(disk)
	for i := range h.sectors {
		h.sectors[i][0].from = time.Time{}
	}
}

// change calls do with the sectors' new data. A trim may leave them as they are.
func (h *history) change(first, count int, zeroes, trim bool, do func([]byte) error) {
	data := make([]byte, 0, count*address.SectorSize)
	h.mu.Lock()
	for i := first; i < first+count; i++ {
		v := version{from: time.Now(), until: never, done: never}
		if h.values++; !zeroes {
			v.value = h.values
		}
		h.sectors[i], data = append(h.sectors[i], v), append(data, sectorOf(v.value)...)
	}
	h.mu.Unlock()
	if do(data) == nil && !trim {
		h.mu.Lock()
		defer h.mu.Unlock()
		for _, versions := range h.sectors[first:][:count] {
			versions[len(versions)-1].done = time.Now()
		}
	}
}

// flushed notes that a flush which began then has returned.
func (h *history) flushed(began time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, versions := range h.sectors {
		covered := false
		for i := len(versions) - 1; i >= 0 && versions[i].until.Equal(never); i-- {
			if covered {
				versions[i].until = time.Now()
			}
			covered = covered || versions[i].done.Before(began)
		}
	}
}

// judge requires a moment, no earlier than since, at which a power cut could have left disk.
func (h *history) judge(disk []byte, since time.Time) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	for moment, moved := since, true; moved; {
		moved = false
		for i, versions := range h.sectors {
			sector := disk[i*address.SectorSize:][:address.SectorSize]
			value := binary.BigEndian.Uint64(sector)
			at := slices.IndexFunc(versions, func(v version) bool { return v.value == value && !v.until.Before(moment) })
			if at < 0 || !slices.Equal(sector, sectorOf(value)) {
				return fmt.Errorf("the disk must be of %v or later, as it should be of %v, but sector %d holds %d of %v", moment, since, i, value, versions)
			}
			if versions[at].from.After(moment) {
				moment, moved = versions[at].from, true
			}
		}
	}
	return nil
}
