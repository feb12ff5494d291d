// Package recovery rebuilds the index from a cache device, and writes nothing.
//
//   - It reads the ring once, from its start, and no data but that of the last batch.
//   - Without damage, the result is the index as it was at the end of one record, and
//     no record that was synced is left out.
//   - With damage, it is the dirty pages that the other records know.
package recovery

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"coalesced/backend"
	"coalesced/internal/address"
	"coalesced/internal/aligned"
	"coalesced/internal/cache/internal/format"
	"coalesced/internal/cache/internal/index"
)

const (
	readSize = 1 << 20
	// maxDistance is far more than any ring, and keeps positions in order by their low halves.
	maxDistance = 1 << 30
)

// End is where a log goes on.
type End struct {
	Position int64
	Previous uint32      // the checksum of the last record
	Cursor   format.Slot // where the next stretch begins
	Oldest   int64       // as the last record has it
}

// Found is what a device holds.
type Found struct {
	Table  *index.Table
	Zeroes []format.Slot
	End    End
	Damage error // wraps format.ErrDamaged
}

// place is what the scan remembers of a record.
type place struct {
	after         int64 // its position plus 1, 0 if it is not valid, or -1 if it cannot be read
	sum, previous uint32
	entries       uint16
}

type scan struct {
	Found
	format.Header
	device     backend.Backend
	places     []place
	tail       map[int64]format.Record // those that are not known to be synced
	unreadable error                   // of a record
	missing    int64                   // the latest position that is needed and lacking, or -1
}

// Read fails only if ctx ends, memory is short, the device ends within the ring, or its
// records are of no one log.
func Read(ctx context.Context, device backend.Backend, h format.Header) (Found, error) {
	size, err := device.Size()
	if err != nil {
		return Found{}, err
	}
	if size < h.SlotOffset(0) {
		return Found{}, fmt.Errorf("%w: the device has %d bytes, and the cache had %d", format.ErrDamaged, size, h.Size)
	}
	s := &scan{Header: h, device: device, places: make([]place, h.Records()), tail: map[int64]format.Record{}, missing: -1}
	if s.Table, err = index.New(h.Slots); err != nil {
		return Found{}, fmt.Errorf("allocate %d bytes for the cache's index: %w", index.Memory(h.Slots), err)
	}
	if h.State == format.GivenUp {
		s.Damage = fmt.Errorf("%w: it was given up while the backing store lacked some of its data", format.ErrDamaged)
		return s.Found, nil
	}
	if err := s.readRing(ctx); err != nil {
		return Found{}, err
	}
	for _, p := range s.places {
		if p.after > 0 && s.Synced-p.after > maxDistance {
			return Found{}, fmt.Errorf("%w: records %d and %d cannot be of one log", format.ErrDamaged, p.after-1, s.Synced-1)
		}
	}
	if size < h.End() {
		s.damaged(fmt.Sprintf("the device has %d bytes, and the cache had %d", size, h.Size))
	}
	s.followTail()
	s.checkWindow()
	s.link()
	return s.Found, nil
}

// damaged keeps the first reason.
func (s *scan) damaged(reason string) {
	if s.Damage == nil {
		s.Damage = errors.Join(fmt.Errorf("%w: %s", format.ErrDamaged, reason), s.unreadable)
	}
}

func (s *scan) readRing(ctx context.Context) error {
	records := s.Records()
	step := min(records, readSize/s.RecordSize)
	buffer := aligned.Bytes(int(step * s.RecordSize))
	for first := int64(0); first < records; first += step {
		if err := ctx.Err(); err != nil {
			return err
		}
		count := min(step, records-first)
		failed := format.ReadFull(s.device, buffer[:count*s.RecordSize], s.RecordOffset(first)) != nil
		for i := range count {
			r := format.Record(buffer[i*s.RecordSize:][:s.RecordSize])
			if failed {
				if err := format.ReadFull(s.device, r, s.RecordOffset(first+i)); err != nil {
					s.unreadable, s.places[first+i].after = err, -1
					continue
				}
			}
			if r.Valid(s.Geometry, s.Generation) && r.Head().Position%records == first+i {
				s.take(r, &s.places[first+i])
			}
		}
	}
	return nil
}

func (s *scan) take(r format.Record, p *place) {
	h := r.Head()
	_, entries := r.Stretch()
	*p = place{after: h.Position + 1, sum: r.Sum(), previous: h.Previous, entries: uint16(entries)}
	if h.Synced > s.Synced {
		s.Synced = h.Synced
		for _, position := range slices.Sorted(maps.Keys(s.tail)) {
			if position < s.Synced {
				s.apply(s.tail[position])
				delete(s.tail, position)
			}
		}
	}
	if h.Position < s.Synced {
		s.apply(r)
	} else {
		s.tail[h.Position] = slices.Clone(r)
	}
}

func (s *scan) apply(r format.Record) {
	h := r.Head()
	for i := range r.Edits() {
		e := r.Edit(i)
		if s.Table.Load(e.Slot, e.Entry, h.Position); e.Freed != format.None {
			s.Table.Load(e.Freed, format.Entry{}, h.Position)
		}
	}
	slot, entries := r.Stretch()
	for i := range entries {
		s.Table.Load(slot, r.Entry(i), h.Position)
		if slot++; int64(slot) == s.Slots {
			slot = 0
		}
	}
	if h.Position >= s.End.Position {
		s.End = End{Position: h.Position + 1, Previous: r.Sum(), Cursor: slot, Oldest: h.Oldest}
	}
}

func (s *scan) place(position int64) place { return s.places[position%int64(len(s.places))] }

// followTail applies the records that may not have been synced, as far as they arrived.
func (s *scan) followTail() {
	var data []byte
	if len(s.tail) > 0 {
		data = aligned.Bytes(int(min(int64(s.Edits()), s.Slots)) * address.PageSize)
	}
	for position := s.Synced; ; position++ {
		r := s.tail[position]
		if r == nil || position > 0 && r.Head().Previous != s.End.Previous || !s.arrived(r, data) {
			if s.place(position).after < 0 && s.State != format.Stopped {
				s.damaged(fmt.Sprintf("record %d, which may have been synced, cannot be read", position))
			}
			s.End.Position = position
			return
		}
		s.apply(r)
	}
}

// arrived reports whether the device has the dirty data of a record. A slot that cannot be
// read is no sign of a torn write, so it is left to be found as a damaged page.
func (s *scan) arrived(r format.Record, data []byte) bool {
	var run []format.Edit
	for i := range r.Edits() {
		e := r.Edit(i)
		if !e.Written {
			continue
		}
		if len(run) > 0 && e.Slot != run[len(run)-1].Slot+1 {
			if !s.runArrived(run, data) {
				return false
			}
			run = run[:0]
		}
		run = append(run, e)
	}
	return len(run) == 0 || s.runArrived(run, data)
}

// runArrived is for neighbouring slots.
func (s *scan) runArrived(run []format.Edit, data []byte) bool {
	if format.ReadFull(s.device, data[:len(run)*address.PageSize], s.SlotOffset(run[0].Slot)) != nil {
		return len(run) == 1 || s.runArrived(run[:len(run)/2], data) && s.runArrived(run[len(run)/2:], data)
	}
	for i, e := range run {
		if format.PageSum(e.Entry.Page, e.Entry.Valid, data[i*address.PageSize:][:address.PageSize]) != e.Entry.Sum {
			return false
		}
	}
	return true
}

// checkWindow requires the records that make up the whole index.
func (s *scan) checkWindow() {
	sum := s.End.Previous
	for position, entries := s.End.Position-1, int64(0); position >= 0 && entries < s.Slots; position-- {
		p := s.place(position)
		if p.after != position+1 || p.sum != sum {
			s.missing = position
			s.damaged(fmt.Sprintf("record %d was synced, and is not there", position))
			return
		}
		sum, entries = p.previous, entries+int64(p.entries)
	}
}

// link makes the table ready for use, without the entries that cannot be believed.
func (s *scan) link() {
	pages := (s.StoreSize + s.Phase + address.PageSize - 1) / address.PageSize
	// What a missing record did to a slot is known only from a later one.
	doubted := func(position uint32) bool { return s.missing >= 0 && int32(position-uint32(s.missing)) <= 0 }
	older := 0
	s.Table.Loaded(func(slot format.Slot, e format.Entry, position uint32) bool {
		switch {
		case e.Pages() == 0 || e.Page+e.Pages() > pages || e.Kind == format.Clean && e.Lost != 0:
			s.damaged(fmt.Sprintf("the entry of slot %d is not possible", slot))
			return false
		case e.Kind == format.Zeroes:
			if doubted(position) {
				return false // the store may have newer data there
			}
			s.Zeroes = append(s.Zeroes, slot)
			return true
		}
		other := s.Table.Find(e.Page)
		if other == format.None {
			if e.Kind == format.Dirty && doubted(position) {
				older++
			}
			return true
		}
		s.damaged(fmt.Sprintf("slots %d and %d hold the same page", other, slot))
		if doubted(position) {
			return false
		}
		s.Table.SetFlags(other, 0)
		return true
	})
	if s.Damage != nil {
		for slot := range format.Slot(s.Slots) {
			if s.Table.Flags(slot).Clean() {
				s.Table.SetFlags(slot, 0)
			}
		}
	}
	if older > 0 {
		s.Damage = fmt.Errorf("%w; %d dirty pages are known only from before that record, so the backing store may have newer data for some", s.Damage, older)
	}
}
