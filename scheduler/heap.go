package scheduler

// minHeap orders records by a key that may change while they are in it.
type minHeap[K int64 | float64] struct {
	nodes []heapNode[K]
	place []int32 // by ref: the index in nodes plus one, or 0
}

type heapNode[K int64 | float64] struct {
	key    K
	record ref
}

const heapArity = 4

func newMinHeap[K int64 | float64](capacity int) minHeap[K] {
	return minHeap[K]{nodes: make([]heapNode[K], 0, capacity), place: make([]int32, 0, capacity+1)}
}

func (h *minHeap[K]) empty() bool { return len(h.nodes) == 0 }

func (h *minHeap[K]) least() heapNode[K] { return h.nodes[0] }

func (h *minHeap[K]) has(r ref) bool { return int(r) < len(h.place) && h.place[r] != 0 }

func (h *minHeap[K]) key(r ref) K { return h.nodes[h.place[r]-1].key }

// set inserts a record or changes its key.
func (h *minHeap[K]) set(r ref, key K) {
	node := heapNode[K]{key, r}
	if h.has(r) {
		h.sift(int(h.place[r]-1), node)
		return
	}
	for int(r) >= len(h.place) {
		h.place = append(h.place, 0)
	}
	h.nodes = append(h.nodes, node)
	h.sift(len(h.nodes)-1, node)
}

// remove takes a record out, if it is in.
func (h *minHeap[K]) remove(r ref) {
	if !h.has(r) {
		return
	}
	i, last := int(h.place[r]-1), len(h.nodes)-1
	h.place[r] = 0
	node := h.nodes[last]
	h.nodes = h.nodes[:last]
	if i < last {
		h.sift(i, node)
	}
}

// sift puts node where it belongs, starting from the hole at i.
func (h *minHeap[K]) sift(i int, node heapNode[K]) {
	nodes, place := h.nodes, h.place
	for i > 0 {
		parent := (i - 1) / heapArity
		if nodes[parent].key <= node.key {
			break
		}
		nodes[i] = nodes[parent]
		place[nodes[i].record] = int32(i + 1)
		i = parent
	}
	for first := i*heapArity + 1; first < len(nodes); first = i*heapArity + 1 {
		child := first
		for j := first + 1; j < min(first+heapArity, len(nodes)); j++ {
			if nodes[j].key < nodes[child].key {
				child = j
			}
		}
		if nodes[child].key >= node.key {
			break
		}
		nodes[i] = nodes[child]
		place[nodes[i].record] = int32(i + 1)
		i = child
	}
	nodes[i] = node
	place[node.record] = int32(i + 1)
}
