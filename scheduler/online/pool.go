package online

// ref is the index of a record in a pool. Records link to each other by ref,
// so the garbage collector has nothing to scan.
type ref = int32

// none is the ref of no record.
const none ref = 0

// pooled is a record that lends one of its refs to the list of free records.
type pooled[T any] interface {
	*T
	nextFree() *ref
}

// pool hands out records of T. It allocates only past the capacity that it was
// made with, and a pointer into items is good until the next get.
type pool[T any, P pooled[T]] struct {
	items []T
	free  ref
}

func newPool[T any, P pooled[T]](capacity int) pool[T, P] {
	return pool[T, P]{items: make([]T, 1, capacity+1)}
}

// get returns a zeroed record.
func (p *pool[T, P]) get() ref {
	var zero T
	if r := p.free; r != none {
		p.free = *P(&p.items[r]).nextFree()
		p.items[r] = zero
		return r
	}
	p.items = append(p.items, zero)
	return ref(len(p.items) - 1)
}

func (p *pool[T, P]) put(r ref) { *P(&p.items[r]).nextFree(), p.free = p.free, r }
