package online

import "slices"

// tournament finds the least of the entries that are numbered from 0, and start as
// noEntry. A change replays the matches on one path, with no branch for the
// processor to guess.
type tournament struct {
	// The leaves are the second half. Node i is the lesser of 2i and 2i+1.
	nodes []entry
}

func (t *tournament) winner() entry { return t.nodes[1] }

// at, set and lower need a number that fit has made room for.
func (t *tournament) at(number int) entry { return t.nodes[len(t.nodes)/2+number] }

func (t *tournament) set(number int, e entry) {
	nodes := t.nodes
	for i := uint(len(nodes)/2 + number); i > 1; i >>= 1 {
		nodes[i] = e
		e = min(e, nodes[i^1])
	}
	nodes[1] = e
}

// lower is set for an entry that is less than the one it replaces.
func (t *tournament) lower(number int, e entry) {
	nodes := t.nodes
	for i := len(nodes)/2 + number; i > 0 && e < nodes[i]; i >>= 1 {
		nodes[i] = e
	}
}

// fit makes room for a number.
func (t *tournament) fit(number int) {
	leaves := t.nodes[len(t.nodes)/2:]
	if number < len(leaves) {
		return
	}
	t.nodes = slices.Repeat([]entry{noEntry}, 2*max(number+1, 2*len(leaves)))
	for i, leaf := range leaves {
		t.set(i, leaf)
	}
}
