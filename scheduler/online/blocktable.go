package online

import (
	"math/bits"
	"math/rand/v2"
)

const (
	bucketSlots = 6
	// bucketLoad is the mean number of records in a bucket of a full table.
	bucketLoad = 4
	// Masks for the low and the high bit of each slot's tag.
	tagLows  = 0x010101010101
	tagHighs = tagLows << 7
	// onePassed is the unit of the count above the tags.
	onePassed = 1 << (8 * bucketSlots)
)

// blockTable finds a block's record by its number. Unlike a map it makes no
// garbage under constant insertion and deletion, and it keeps records in place.
// It allocates only past the capacity that it was made with, and a pointer to a
// record is good until the next insert.
type blockTable[T any] struct {
	records []tableRecord[T]
	free    ref // a free record's block is the next free record
	inUse   int
	buckets []tableBucket
	salt    uint64 // keeps a client from aiming at one bucket; no choice depends on it
}

type tableRecord[T any] struct {
	block int64
	state T
}

// tableBucket fills half a cache line, which is all that most searches touch.
type tableBucket struct {
	// tags has a byte for each slot, 0 if it is empty, and above those a count of
	// the records that found this bucket full and went on to the next.
	tags  uint64
	slots [bucketSlots]ref
}

func newBlockTable[T any](capacity int) blockTable[T] {
	return blockTable[T]{
		records: make([]tableRecord[T], 1, capacity+1),
		buckets: make([]tableBucket, capacity/bucketLoad+1),
		salt:    rand.Uint64(),
	}
}

// at returns a record's state. That of none is zero, and must stay so.
func (t *blockTable[T]) at(r ref) *T { return &t.records[r].state }

func (t *blockTable[T]) blockAt(r ref) int64 { return t.records[r].block }

// after steps round all refs that were ever handed out, and none.
func (t *blockTable[T]) after(r ref) ref {
	if int(r)+1 == len(t.records) {
		return none
	}
	return r + 1
}

func (t *blockTable[T]) hash(block int64) (bucket int, tag uint64) {
	const odd = 0x9e3779b97f4a7c15
	hi, lo := bits.Mul64(uint64(block)^t.salt, odd)
	i, rest := bits.Mul64((hi^lo)*odd, uint64(len(t.buckets)))
	return int(i), rest>>56 | 0x80
}

func (t *blockTable[T]) nextBucket(i int) int {
	if i+1 == len(t.buckets) {
		return 0
	}
	return i + 1
}

// matches sets the high bit of each byte that holds tag, and maybe of some
// other bytes of slots in use.
func (b *tableBucket) matches(tag uint64) uint64 {
	difference := b.tags ^ tag*tagLows
	return (difference - tagLows) &^ difference & tagHighs
}

// find returns the block's record, or none.
func (t *blockTable[T]) find(block int64) ref {
	i, tag := t.hash(block)
	for range t.buckets {
		bucket := &t.buckets[i]
		for m := bucket.matches(tag); m != 0; m &= m - 1 {
			if r := bucket.slots[bits.TrailingZeros64(m)/8]; t.records[r].block == block {
				return r
			}
		}
		if bucket.tags < onePassed {
			break
		}
		i = t.nextBucket(i)
	}
	return none
}

// insert gives a zeroed record to a block that has none.
func (t *blockTable[T]) insert(block int64) ref {
	r := t.free
	if r != none {
		t.free = ref(t.records[r].block)
		t.records[r] = tableRecord[T]{block: block}
	} else {
		if t.inUse >= bucketLoad*len(t.buckets) {
			t.growBuckets()
		}
		r = ref(len(t.records))
		t.records = append(t.records, tableRecord[T]{block: block})
	}
	t.inUse++
	t.link(r)
	return r
}

// growBuckets needs all records to be in use.
func (t *blockTable[T]) growBuckets() {
	t.buckets = make([]tableBucket, 2*len(t.buckets))
	for r := t.after(none); r != none; r = t.after(r) {
		t.link(r)
	}
}

func (t *blockTable[T]) link(r ref) {
	for i, tag := t.hash(t.records[r].block); ; i = t.nextBucket(i) {
		bucket := &t.buckets[i]
		if empty := ^bucket.tags & tagHighs; empty != 0 {
			slot := bits.TrailingZeros64(empty) / 8
			bucket.tags |= tag << (8 * slot)
			bucket.slots[slot] = r
			return
		}
		bucket.tags += onePassed
	}
}

// remove frees a record and returns the number of its block.
func (t *blockTable[T]) remove(r ref) int64 {
	block := t.records[r].block
	t.records[r].block, t.free = int64(t.free), r
	t.inUse--
	for i, tag := t.hash(block); ; i = t.nextBucket(i) {
		bucket := &t.buckets[i]
		for m := bucket.matches(tag); m != 0; m &= m - 1 {
			if slot := bits.TrailingZeros64(m) / 8; bucket.slots[slot] == r {
				bucket.tags &^= 0xff << (8 * slot)
				return block
			}
		}
		bucket.tags -= onePassed
	}
}
