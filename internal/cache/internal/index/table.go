// Package index says what each slot holds, and which slot holds a page. It does no I/O,
// and its user provides the locking.
//
//   - It has no pointers, and its size depends on the number of slots alone.
//   - A page has at most one slot that is dirty or clean, and may have a shadow too.
//   - A freed slot keeps its entry until it is set again.
//   - The counts follow from the flags.
package index

import (
	"iter"
	"math/bits"
	"runtime"
	"unsafe"

	"coalesced/internal/aligned"
	"coalesced/internal/cache/internal/format"
)

const (
	// Neighbouring pages share a chain, so that a range takes few lookups.
	groupPages = 8
	pageMask   = 1<<48 - 1
	// mapFrom is the size from which a table lies outside the heap.
	mapFrom = 1 << 20
)

// Table is the index.
type Table struct {
	Counts
	// Origin is added to the number of each page as it is stored. It makes blocks
	// start at multiples of their size.
	Origin int64

	words  []uint64 // the stored page, valid and lost
	sums   []uint32
	next   []uint32 // in the chain: a slot plus 1, or 0
	chains []uint32 // likewise
	flags  []Flags
}

func chainsFor(slots int64) int64 { return slots/2 + 1 }

// Memory returns the bytes that a table takes.
func Memory(slots int64) int64 { return slots*(8+4+4+2) + chainsFor(slots)*4 }

// New returns a table of free slots.
func New(slots int64) (*Table, error) {
	t := new(Table)
	var memory []byte
	if size := int(Memory(slots)); size < mapFrom {
		memory = aligned.Bytes(size)
	} else {
		mapping, err := aligned.Map(size)
		if err != nil {
			return nil, err
		}
		mapping.Populate()
		runtime.AddCleanup(t, func(m aligned.Mapping) { _ = m.Release() }, mapping)
		memory = mapping
	}
	t.words, t.sums, t.next = carve[uint64](&memory, slots), carve[uint32](&memory, slots), carve[uint32](&memory, slots)
	t.chains, t.flags = carve[uint32](&memory, chainsFor(slots)), carve[Flags](&memory, slots)
	return t, nil
}

func carve[T uint64 | uint32 | Flags](memory *[]byte, n int64) []T {
	part := unsafe.Slice((*T)(unsafe.Pointer(unsafe.SliceData(*memory))), n)
	*memory = (*memory)[n*int64(unsafe.Sizeof(part[0])):]
	return part
}

func (t *Table) Slots() int64              { return int64(len(t.flags)) }
func (t *Table) Flags(s format.Slot) Flags { return t.flags[s] }
func (t *Table) Page(s format.Slot) int64  { return int64(t.words[s]&pageMask) + t.Origin }

func (t *Table) Entry(s format.Slot) format.Entry {
	w := t.words[s]
	return format.Entry{Page: t.Page(s), Valid: uint8(w >> 48), Lost: uint8(w >> 56), Sum: t.sums[s], Kind: t.flags[s].Kind()}
}

// Stored returns the entry as the device has it.
func (t *Table) Stored(s format.Slot) format.Entry {
	if t.flags[s].Kind() == format.Free {
		return format.Entry{}
	}
	e := t.Entry(s)
	e.Page -= t.Origin
	return e
}

// Set describes a slot anew. Its kind is that of f.
func (t *Table) Set(s format.Slot, e format.Entry, f Flags) {
	t.SetFlags(s, 0)
	t.put(s, e)
	t.SetFlags(s, f)
}

func (t *Table) put(s format.Slot, e format.Entry) {
	t.words[s], t.sums[s] = uint64(e.Page-t.Origin)|uint64(e.Valid)<<48|uint64(e.Lost)<<56, e.Sum
}

// SetFlags frees the slot if f is 0.
func (t *Table) SetFlags(s format.Slot, f Flags) {
	before, lost := t.flags[s], t.words[s]>>56 != 0
	t.add(before, lost, -1)
	t.add(f, lost, 1)
	if t.flags[s] = f; before.listed() == f.listed() {
		return
	}
	link := t.chain(t.Page(s))
	if f.listed() {
		t.next[s], *link = *link, uint32(s)+1
		return
	}
	for *link != uint32(s)+1 {
		link = &t.next[*link-1]
	}
	*link = t.next[s]
}

func (t *Table) group(page int64) int64 { return (page - t.Origin) >> bits.TrailingZeros(groupPages) }

func (t *Table) chain(page int64) *uint32 {
	h := uint64(t.group(page)) * 0x9e3779b97f4a7c15
	i, _ := bits.Mul64((h^h>>32)*0xd6e8feb86659fd93, uint64(len(t.chains)))
	return &t.chains[i]
}

// Find returns the slot that holds a page's newest version, or None.
func (t *Table) Find(page int64) format.Slot {
	for link := *t.chain(page); link != 0; link = t.next[link-1] {
		if s := format.Slot(link - 1); t.Page(s) == page && t.flags[s]&Shadow == 0 {
			return s
		}
	}
	return format.None
}

// Between yields the slots of the pages from first up to end, shadows too, in no set order.
// The slot that is yielded may be changed or freed.
func (t *Table) Between(first, end int64) iter.Seq[format.Slot] {
	return func(yield func(format.Slot) bool) {
		for from := first; from < end; {
			to := min(end, (t.group(from)+1)*groupPages+t.Origin)
			for link := *t.chain(from); link != 0; {
				s := format.Slot(link - 1)
				link = t.next[s]
				if page := t.Page(s); from <= page && page < to && !yield(s) {
					return
				}
			}
			from = to
		}
	}
}

// Walk is Between for a range of any length. It calls pause after each bounded piece of
// work, and ends if that returns false. The table may change during a pause.
func (t *Table) Walk(first, end int64, visit func(format.Slot), pause func() bool) bool {
	const piece = 4096
	if end-first < t.Slots() {
		for from := first; from < end; from += piece {
			for s := range t.Between(from, min(end, from+piece)) {
				visit(s)
			}
			if !pause() {
				return false
			}
		}
		return true
	}
	for s := range format.Slot(t.Slots()) {
		if t.flags[s].listed() && first <= t.Page(s) && t.Page(s) < end {
			visit(s)
		}
		if s%piece == piece-1 && !pause() {
			return false
		}
	}
	return true
}

// Load gives a slot of a new table the entry from a record, unless it has that of a later
// one. So records may come in any order. Only Loaded may follow.
func (t *Table) Load(s format.Slot, e format.Entry, position int64) {
	if t.flags[s] == 0 || int32(uint32(position)-t.next[s]) >= 0 {
		t.put(s, e)
		t.flags[s], t.next[s] = Flags(e.Kind)|Taken, uint32(position)
	}
}

// Loaded ends the loading. It keeps each slot that is not free and that keep accepts.
// keep is told the low half of the record's position, and may use the slots kept so far.
func (t *Table) Loaded(keep func(s format.Slot, e format.Entry, position uint32) bool) {
	for s := range format.Slot(t.Slots()) {
		e := t.Entry(s)
		if t.flags[s] = 0; e.Kind != format.Free && keep(s, e, t.next[s]) {
			t.SetFlags(s, Flags(e.Kind))
		}
	}
}
