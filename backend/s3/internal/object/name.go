package object

import (
	"fmt"
	"strconv"
	"strings"
)

// Kind is what an object holds, and the first letter of its name.
type Kind byte

// The kinds.
const (
	Block Kind = 'b'
	Leaf  Kind = 'l' // a page of a map, which lists blocks
	Root  Kind = 'r' // the page that lists a map's leaves
)

// Place is where in a map an object belongs. No map has it anywhere else.
type Place struct {
	Kind  Kind
	Index uint32
}

// Name is never given to a second object. That of a block of format 1 has only a Place.
type Name struct {
	Place
	Claim  uint32 // the number of the claim under which it was made
	Serial uint64
}

// Ref is how a map refers to an object. The zero value refers to none.
type Ref struct {
	Claim  uint32 // 0 for a block of format 1
	Serial uint64 // for such a block, a digest of its ETag
	Length uint32 // as stored
	Sum    uint32 // CRC-32C of what is stored
}

func (r Ref) IsNone() bool { return r == Ref{} }

// At returns the name of the object that r refers to at a place.
func (r Ref) At(place Place) Name {
	if r.Claim == 0 {
		return Name{Place: place}
	}
	return Name{place, r.Claim, r.Serial}
}

// Keys are those of one disk's objects.
type Keys struct {
	Current, Old string // the folders of format 2 and format 1, with their slashes
}

// Family is how the keys of format 2 start, for a disk of any identifier.
func Family(prefix string) string { return prefix + ".coalesced-" }

// KeysOf takes a prefix that does not end in a slash.
func KeysOf(prefix, disk string) Keys { return Keys{Family(prefix) + disk + "/", prefix + "/"} }

// Of returns an object's key. A listing gives them in the order of their places.
func (k Keys) Of(n Name) string {
	if n.Claim == 0 {
		return fmt.Sprintf("%s%016x", k.Old, n.Index)
	}
	return fmt.Sprintf("%s%c%07x-%08x-%016x", k.Current, n.Kind, n.Index, n.Claim, n.Serial)
}

// Parse undoes Of.
func (k Keys) Parse(key string) (n Name, ok bool) {
	number := func(digits string) uint64 {
		value, _ := strconv.ParseUint(digits, 16, 64) // the result is compared with key
		return value
	}
	if rest, current := strings.CutPrefix(key, k.Current); !current {
		n.Place = Place{Block, uint32(number(strings.TrimPrefix(key, k.Old)))}
	} else if len(rest) == 34 && strings.IndexByte(string([]Kind{Block, Leaf, Root}), rest[0]) >= 0 {
		n = Name{Place{Kind(rest[0]), uint32(number(rest[1:8]))}, uint32(number(rest[9:17])), number(rest[18:])}
	}
	return n, key == k.Of(n)
}
