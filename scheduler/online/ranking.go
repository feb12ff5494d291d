package online

import (
	"math"
	"math/bits"
)

const (
	// shelfSize is the number of records that are searched together.
	shelfSize = 1 << shelfBits
	shelfBits = 4
)

// standing says whether the sampled strategy has flushed a held block since it
// was last empty.
type standing uint8

const (
	early standing = iota
	due
	standings
)

// ranking finds the held block of least rank, among the due or the early ones.
//
// Ranks change with age, so no order of them lasts. Instead each is kept as it
// was last worked out, and a tournament has the least of each shelf of records.
// The owner reports a change to a block at once, and sweeps to catch up with age.
type ranking struct {
	shelves []shelf
	least   [standings]tournament
	swept   ref
}

type shelf struct {
	ranks   [shelfSize]int16
	members [standings]uint16 // a bit for each record
}

// fit makes room for a record.
func (k *ranking) fit(r ref) {
	if more := int(r>>shelfBits) + 1 - len(k.shelves); more > 0 {
		k.shelves = append(k.shelves, make([]shelf, more)...)
		for s := range k.least {
			k.least[s].fit(len(k.shelves) - 1)
		}
	}
}

func placeOf(r ref) uint { return uint(r) % shelfSize }

// standingOf is early for a record that is not ranked.
func (k *ranking) standingOf(r ref) standing {
	return standing(k.shelves[r>>shelfBits].members[due] >> placeOf(r) & 1)
}

// put gives a record a rank. It must not be ranked with the other standing.
func (k *ranking) put(r ref, s standing, rank int16) {
	number := int(r >> shelfBits)
	sh := &k.shelves[number]
	sh.members[s] |= 1 << placeOf(r)
	sh.ranks[placeOf(r)] = rank
	if e, best := entryOf(rank, r), k.least[s].at(number); e < best {
		k.least[s].lower(number, e)
	} else if e != best && best.record() == r {
		k.search(number, s)
	}
}

// makeDue reports whether the record was ranked as early. If not, it does nothing.
func (k *ranking) makeDue(r ref) bool {
	sh := &k.shelves[r>>shelfBits]
	if sh.members[early]>>placeOf(r)&1 == 0 {
		return false
	}
	k.remove(r)
	k.put(r, due, sh.ranks[placeOf(r)])
	return true
}

func (k *ranking) remove(r ref) {
	number, s := int(r>>shelfBits), k.standingOf(r)
	k.shelves[number].members[s] &^= 1 << placeOf(r)
	if k.least[s].at(number).record() == r {
		k.search(number, s)
	}
}

// search finds a shelf's least entry anew.
func (k *ranking) search(number int, s standing) {
	sh, best := &k.shelves[number], noEntry
	for m := sh.members[s]; m != 0; m &= m - 1 {
		place := bits.TrailingZeros16(m) % shelfSize
		best = min(best, entryOf(sh.ranks[place], ref(number<<shelfBits+place)))
	}
	k.least[s].set(number, best)
}

// sweepLength is the most calls of sweep that it takes to go round so many records.
func (k *ranking) sweepLength(records int) int { return records + len(k.shelves) }

// sweep goes round the ranked records. It returns none if the next is not near.
func (k *ranking) sweep() ref {
	from := k.swept + 1
	if int(from>>shelfBits) == len(k.shelves) {
		from = 0
	}
	sh := &k.shelves[from>>shelfBits]
	rest := (sh.members[early] | sh.members[due]) >> placeOf(from)
	if rest == 0 {
		k.swept = from | (shelfSize - 1)
		return none
	}
	k.swept = from + ref(bits.TrailingZeros16(rest))
	return k.swept
}

// entry is a rank above its record, so that entries compare as their ranks do.
type entry int64

// noEntry is above all others, and its record is none.
const noEntry entry = math.MaxInt32 << 32

func entryOf(rank int16, r ref) entry { return entry(rank)<<32 | entry(r) }

func (e entry) rank() int32 { return int32(e >> 32) }

func (e entry) record() ref { return ref(e) }
