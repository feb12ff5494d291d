package scheduler

import (
	"math/bits"
	"math/rand/v2"
)

// blockTable finds a block's record by its number. Unlike a map it makes no
// garbage under constant insertion and deletion, and it keeps records in place.
type blockTable[T any] struct {
	pool[tableRecord[T]]
	buckets []ref
	salt    uint64 // keeps a client from aiming at one bucket; no choice depends on it
}

type tableRecord[T any] struct {
	block int64
	chain ref
	state T
}

func newBlockTable[T any](capacity int) blockTable[T] {
	return blockTable[T]{
		pool:    newPool[tableRecord[T]](capacity),
		buckets: make([]ref, 2*capacity),
		salt:    rand.Uint64(),
	}
}

func (t *blockTable[T]) bucket(block int64) *ref {
	const odd = 0x9e3779b97f4a7c15
	hi, lo := bits.Mul64(uint64(block)^t.salt, odd)
	i, _ := bits.Mul64((hi^lo)*odd, uint64(len(t.buckets)))
	return &t.buckets[i]
}

func (t *blockTable[T]) at(r ref) *T { return &t.items[r].state }

func (t *blockTable[T]) blockAt(r ref) int64 { return t.items[r].block }

// find returns the block's record, or none.
func (t *blockTable[T]) find(block int64) ref {
	r := *t.bucket(block)
	for r != none && t.items[r].block != block {
		r = t.items[r].chain
	}
	return r
}

// insert gives a zeroed record to a block that has none.
func (t *blockTable[T]) insert(block int64) ref {
	r, head := t.get(), t.bucket(block)
	t.items[r].block, t.items[r].chain = block, *head
	*head = r
	return r
}

// remove frees a record and returns the number of its block.
func (t *blockTable[T]) remove(r ref) int64 {
	block := t.items[r].block
	link := t.bucket(block)
	for *link != r {
		link = &t.items[*link].chain
	}
	*link = t.items[r].chain
	t.put(r)
	return block
}
