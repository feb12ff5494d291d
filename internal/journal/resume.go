package journal

import (
	"cmp"
	"slices"
	"time"

	"coalesced/backend"
	"coalesced/internal/aligned"
)

// Generation tells one run of the ring from every other. It is 0 after a clean stop.
func (h Header) Generation() uint64 { return h.generation }

// Header returns the header as it was last written.
func (l *Log) Header() Header { return l.header }

// Resumable reports whether a journal of this size can go on where c ends.
func (c *Contents) Resumable(size int64) bool {
	return c.Damage == nil && c.head >= 0 && c.ringUnits == size/UnitSize-headerUnits
}

// Resume goes on with the ring of a process that died while the machine ran on, and
// that had seen no failure of it. c must be Resumable.
func Resume(device backend.Backend, c *Contents) (*Log, error) {
	l := &Log{device: device, header: c.Header, head: c.head, synced: c.head}
	l.header.Sequence = max(l.header.Sequence, uint64(max(0, time.Now().UnixNano())))
	l.units = aligned.Bytes((1 + l.RecordPages()) * UnitSize)
	if err := device.Sync(); err != nil {
		return nil, err
	}
	return l, l.header.save(device) // the copies may differ
}

// Logged is a page that a replay would write.
type Logged struct {
	Offset int64
	Record int64 // the position of its newest record
	Valid  uint8 // its sectors in that record
	Older  bool  // it has others in earlier records
}

// Pages returns the pages that a replay would write, the oldest record first.
func (c *Contents) Pages() []Logged {
	pages := make([]Logged, 0, len(c.pages))
	for offset, page := range c.pages {
		p := Logged{Offset: offset, Record: page.record}
		for sector, position := range page.sectors {
			if position > p.Record {
				p.Valid |= 1 << sector
			} else if position != 0 {
				p.Older = true
			}
		}
		pages = append(pages, p)
	}
	slices.SortFunc(pages, func(a, b Logged) int { return cmp.Or(cmp.Compare(a.Record, b.Record), cmp.Compare(a.Offset, b.Offset)) })
	return pages
}
