package offline

import (
	"cmp"
	"fmt"
	"slices"
)

const (
	// ExactLimit is the most items for Exact.
	ExactLimit = 2000

	// These bound the search's memory and time. They count bytes of states,
	// for one item and in all.
	maxLayerBytes  = 16 << 20
	maxSearchBytes = 384 << 20
	stateOverhead  = 64
)

// A state is a buffer's content and the cheapest known way to reach it.
//
// A colour's held pages are always its most recently written ones, so their
// number says which they are. content holds four bytes for each held colour, in
// order of colour: the colour and that number.
type state struct {
	content string
	cost    int
	last    *operation
}

type operation struct {
	item, colour int32
	previous     *operation
}

type holding struct{ colour, pages int }

// Exact returns a plan with the fewest operations, the final drain included,
// for a buffer of k pages that absorbs overwrites. It takes at most ExactLimit
// items.
//
// It follows every reachable content of the buffer. Waiting never costs more, so
// it writes only when the buffer overflows, or at a colour's last item.
func Exact(items []Item, k int) (Plan, error) {
	colourOf, itemsOf := colours(items)
	states, searched := []state{{}}, 0
	var held []holding
	for t := range items {
		c := colourOf[t]
		finished := t == itemsOf[c][len(itemsOf[c])-1]
		depth := reuseDepth(items, itemsOf[c], t)
		next := layer{index: make(map[string]int, len(states))}
		for _, s := range states {
			var at, total int
			held, at, total = arrive(decode(held[:0], s.content), c, depth)
			switch {
			case finished:
				next.reach(s, held, at, t)
			case total <= k:
				next.reach(s, held, -1, t)
			default:
				for victim := range held {
					next.reach(s, held, victim, t)
				}
			}
			if next.bytes > maxLayerBytes || searched+next.tried > maxSearchBytes {
				return nil, fmt.Errorf("%w: too many schedules to compare by page write %d of %d; use fewer blocks or a smaller buffer",
					ErrTooLarge, t+1, len(items))
			}
		}
		searched += next.tried + 3*next.bytes // the second part is for undominated
		states = undominated(next.states)
	}

	plan := make(Plan, len(items))
	for op := states[0].last; op != nil; op = op.previous {
		plan[op.item] = append(plan[op.item], items[itemsOf[op.colour][0]].Block)
	}
	return plan, nil
}

// reuseDepth returns the fewest pages that item t's colour must hold for t to
// be an overwrite.
func reuseDepth(items []Item, sameColour []int, t int) int {
	pages := map[int]bool{}
	for _, earlier := range slices.Backward(sameColour[:slices.Index(sameColour, t)]) {
		pages[items[earlier].Page] = true
		if items[earlier].Page == items[t].Page {
			return len(pages)
		}
	}
	return never
}

// arrive adds an item to held. It returns the colour's place and the pages held.
func arrive(held []holding, colour, depth int) (_ []holding, at, total int) {
	at, found := slices.BinarySearchFunc(held, colour, func(h holding, c int) int { return cmp.Compare(h.colour, c) })
	if !found {
		held = slices.Insert(held, at, holding{colour: colour})
	}
	if held[at].pages < depth {
		held[at].pages++
	}
	for _, h := range held {
		total += h.pages
	}
	return held, at, total
}

func decode(held []holding, content string) []holding {
	for ; content != ""; content = content[4:] {
		held = append(held, holding{int(content[0])<<8 | int(content[1]), int(content[2])<<8 | int(content[3])})
	}
	return held
}

// A layer is the set of states after one item.
type layer struct {
	states       []state
	index        map[string]int
	bytes, tried int
	scratch      []byte
}

// reach adds the state that follows from by writing held[victim], if victim is
// not negative.
func (l *layer) reach(from state, held []holding, victim, t int) {
	content := l.scratch[:0]
	for i, h := range held {
		if i != victim {
			content = append(content, byte(h.colour>>8), byte(h.colour), byte(h.pages>>8), byte(h.pages))
		}
	}
	l.scratch = content
	l.tried += len(content) + stateOverhead
	if victim >= 0 {
		from.cost++
	}
	i, known := l.index[string(content)]
	if known && l.states[i].cost <= from.cost {
		return
	}
	if !known {
		i = len(l.states)
		l.states = append(l.states, state{content: string(content)})
		l.index[l.states[i].content] = i
		l.bytes += len(content) + stateOverhead
	}
	if victim >= 0 {
		from.last = &operation{int32(t), int32(held[victim].colour), from.last}
	}
	l.states[i].cost, l.states[i].last = from.cost, from.last
}

// undominated drops the states that one of the cheapest can imitate: by writing
// each colour of which it holds more, at no higher total cost.
func undominated(states []state) []state {
	const maxRivals = 32
	slices.SortFunc(states, func(a, b state) int {
		return cmp.Or(cmp.Compare(a.cost, b.cost), cmp.Compare(len(a.content), len(b.content)))
	})
	kept := states[:0]
	for _, s := range states {
		if !slices.ContainsFunc(kept[:min(len(kept), maxRivals)], s.dominatedBy) {
			kept = append(kept, s)
		}
	}
	return kept
}

func (s state) dominatedBy(rival state) bool {
	spare, ours := s.cost-rival.cost, s.content
	for theirs := rival.content; theirs != "" && spare >= 0; theirs = theirs[4:] {
		for ours != "" && ours[:2] < theirs[:2] {
			ours = ours[4:]
		}
		if ours == "" || ours[:2] != theirs[:2] || ours[2:4] < theirs[2:4] {
			spare--
		}
	}
	return spare >= 0
}
