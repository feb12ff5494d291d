package offline

import (
	"container/heap"
	"math"
	"slices"
)

// FutureLimit is the most items for the look-ahead rule.
const FutureLimit = 1 << 23

const never = math.MaxInt32

// A Buffer chooses blocks by looking ahead: it takes the one that would waste
// the most space, its pages times the wait for its next write. With a plan it
// chooses only among the due blocks, those that the plan has written since they
// were last empty. A buffer that is over its size always holds one, and each
// operation then pays for a different one of the plan's.
type Buffer struct {
	next []int32 // for each item, the next item of its block
	plan Plan
	now  int

	held   map[int64]*heldBlock
	queues map[rank]*queue
	active []*queue // the queues that are not empty
}

type heldBlock struct {
	rank
	number int64
	next   int32
	index  int // in its queue
}

// Among blocks of equal rank, the one with the latest next write goes first.
type rank struct {
	pages int
	due   bool
}

// NewBuffer returns a Buffer for n items, whose blocks blockOf gives. The plan
// may be nil.
func NewBuffer(n int, blockOf func(item int) int64, plan Plan) *Buffer {
	b := &Buffer{next: make([]int32, n), plan: plan, held: map[int64]*heldBlock{}, queues: map[rank]*queue{}}
	following := map[int64]int32{}
	for t := n - 1; t >= 0; t-- {
		next, again := following[blockOf(t)]
		if !again {
			next = never
		}
		b.next[t], following[blockOf(t)] = next, int32(t)
	}
	return b
}

// Add records the next item.
func (b *Buffer) Add(block int64, overwrite bool) {
	h := b.held[block]
	if h == nil {
		h = &heldBlock{number: block}
		b.held[block] = h
	} else {
		b.dequeue(h)
	}
	if !overwrite || h.pages == 0 {
		h.pages++
	}
	h.next = never
	if b.now < len(b.next) {
		h.next = b.next[b.now]
	}
	// A block's last write has to be paid for once in any plan.
	h.due = h.due || h.next == never
	b.enqueue(h)

	if b.now < len(b.plan) {
		for _, planned := range b.plan[b.now] {
			if h := b.held[planned]; h != nil {
				b.dequeue(h)
				h.due = true
				b.enqueue(h)
			}
		}
	}
	b.now++
}

// Evict chooses a block and forgets it. ok is false if no page is held.
func (b *Buffer) Evict() (block int64, ok bool) {
	var best *heldBlock
	for _, q := range b.active {
		if h := (*q)[0]; best == nil || b.before(h, best) {
			best = h
		}
	}
	if best == nil {
		return 0, false
	}
	b.Drop(best.number, best.pages)
	return best.number, true
}

// Drop forgets some of a block's pages.
func (b *Buffer) Drop(block int64, pages int) {
	h := b.held[block]
	if h == nil || pages <= 0 {
		return
	}
	b.dequeue(h)
	if h.pages -= pages; h.pages > 0 {
		b.enqueue(h)
	} else {
		delete(b.held, block)
	}
}

func (b *Buffer) before(x, y *heldBlock) bool {
	if x.due != y.due {
		return x.due
	}
	return b.waste(x) > b.waste(y)
}

func (b *Buffer) waste(h *heldBlock) int64 {
	return int64(h.pages) * (int64(h.next) - int64(b.now) + 1)
}

func (b *Buffer) enqueue(h *heldBlock) {
	q := b.queues[h.rank]
	if q == nil {
		q = new(queue)
		b.queues[h.rank] = q
	}
	if len(*q) == 0 {
		b.active = append(b.active, q)
	}
	heap.Push(q, h)
}

func (b *Buffer) dequeue(h *heldBlock) {
	q := b.queues[h.rank]
	heap.Remove(q, h.index)
	if len(*q) == 0 {
		i := slices.Index(b.active, q)
		b.active = slices.Delete(b.active, i, i+1)
	}
}

// A queue is a heap of blocks, the latest next write on top.
type queue []*heldBlock

func (q *queue) Len() int           { return len(*q) }
func (q *queue) Less(i, j int) bool { return (*q)[i].next > (*q)[j].next }

func (q *queue) Swap(i, j int) {
	s := *q
	s[i], s[j] = s[j], s[i]
	s[i].index, s[j].index = i, j
}

func (q *queue) Push(x any) {
	if h, ok := x.(*heldBlock); ok {
		h.index = len(*q)
		*q = append(*q, h)
	}
}

func (q *queue) Pop() any {
	h := (*q)[len(*q)-1]
	*q = (*q)[:len(*q)-1]
	return h
}
