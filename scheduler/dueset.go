package scheduler

import "math"

const (
	// shelfSize is the number of due blocks that are ranked together.
	shelfSize = 16
	// rankSlack is how far a shelf's rank may be out of date and still win.
	rankSlack = logUnit / 8
	// maxShelvesPerChoice bounds the search when many ranks are out of date.
	maxShelvesPerChoice = 16
)

// candidate is a held block, with all that its rank depends on.
type candidate struct {
	record ref
	last   uint32
	bulk   int16
	class  uint8
}

// dueSet holds the held blocks, and finds the due one of least rank: the least
// expected saving per page and tick.
//
// Ranks change with age, so no order of them lasts. Instead the due blocks lie
// on shelves, and a heap has each shelf's least rank when it was last looked at.
// A change to a block shows at once, and a sweep catches up with age.
type dueSet struct {
	blocks   []candidate // the due ones first
	due      int
	place    []int32 // by ref: the index in blocks plus one, or 0
	shelves  minHeap
	swept    int // the shelf that was ranked last
	forecast *forecast
	now      uint32
}

func newDueSet(pages, records int, f *forecast) dueSet {
	return dueSet{
		blocks:   make([]candidate, 0, pages+1),
		place:    make([]int32, 1, records+1),
		shelves:  newMinHeap(pages/shelfSize + 1),
		forecast: f,
	}
}

func (d *dueSet) rank(c candidate) int32 {
	return d.forecast.worthAt(c.class, d.now-c.last) - int32(c.bulk)
}

// put stores a candidate at i, and lowers its shelf's rank if need be.
func (d *dueSet) put(i int, c candidate) {
	d.blocks[i], d.place[c.record] = c, int32(i+1)
	if i >= d.due {
		return
	}
	shelf, rank := ref(i/shelfSize), int64(d.rank(c))
	if !d.shelves.has(shelf) || rank < d.shelves.key(shelf) {
		d.shelves.set(shelf, rank)
	}
}

// update adds a block, as not due, or replaces what is known of it.
func (d *dueSet) update(c candidate) {
	for int(c.record) >= len(d.place) {
		d.place = append(d.place, 0)
	}
	i := int(d.place[c.record]) - 1
	if i < 0 {
		i, d.blocks = len(d.blocks), append(d.blocks, c)
	}
	d.put(i, c)
}

// markDue makes a block due, if it is held.
func (d *dueSet) markDue(r ref) {
	if i := int(d.place[r]) - 1; i >= d.due {
		c := d.blocks[i]
		d.put(i, d.blocks[d.due])
		d.due++
		d.put(d.due-1, c)
	}
}

// remove takes out a held block.
func (d *dueSet) remove(r ref) {
	hole, last := int(d.place[r])-1, len(d.blocks)-1
	if hole < d.due {
		if d.due--; hole < d.due {
			d.put(hole, d.blocks[d.due])
		}
		if hole = d.due; d.due%shelfSize == 0 {
			d.shelves.remove(ref(d.due / shelfSize))
		}
	}
	if hole < last {
		d.put(hole, d.blocks[last])
	}
	d.blocks, d.place[r] = d.blocks[:last], 0
}

// search returns the index and rank of the least of up to shelfSize blocks from
// start to end, and the next rank up.
func (d *dueSet) search(start, end int) (index int, least, second int32) {
	least, second = math.MaxInt32, math.MaxInt32
	for i, c := range d.blocks[start:min(start+shelfSize, end)] {
		packed := d.rank(c)*shelfSize + int32(i)
		least, second = min(least, packed), min(second, max(least, packed))
	}
	return start + int(least&(shelfSize-1)), least &^ (shelfSize - 1) / shelfSize, second &^ (shelfSize - 1) / shelfSize
}

// sweep ranks the next shelf afresh.
func (d *dueSet) sweep() {
	if d.due == 0 {
		return
	}
	if d.swept++; d.swept*shelfSize >= d.due {
		d.swept = 0
	}
	_, least, _ := d.search(d.swept*shelfSize, d.due)
	d.shelves.set(ref(d.swept), int64(least))
}

// choose returns the block to write, which the caller must remove. If no block
// is due it returns another held block, and failing that none.
func (d *dueSet) choose() ref {
	if len(d.blocks) == 0 {
		return none
	}
	if d.due == 0 {
		i, _, _ := d.search(0, len(d.blocks))
		return d.blocks[i].record
	}
	best, bestRank := 0, int32(math.MaxInt32)
	for range maxShelvesPerChoice {
		top := d.shelves.least()
		i, least, second := d.search(int(top.record)*shelfSize, d.due)
		if int64(least) <= top.key+rankSlack {
			d.shelves.set(top.record, int64(second))
			return d.blocks[i].record
		}
		d.shelves.set(top.record, int64(least))
		if least < bestRank {
			best, bestRank = i, least
		}
	}
	return d.blocks[best].record
}
