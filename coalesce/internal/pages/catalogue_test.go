package pages

import (
	"bytes"
	"maps"
	"math/rand/v2"
	"testing"

	"coalesced/internal/address"
	"coalesced/scheduler"
)

type described struct {
	Frame  int32
	Offset int64
	Valid  uint8
}

// strictCatalogue checks, before and after each of its calls, what a kill would leave.
type strictCatalogue struct {
	heapMemory
	t             *testing.T
	described     map[int32]described
	sealed        map[int32][]byte
	before, after map[int64]string // the dirty pages around the present step, by offset
}

func validPart(data []byte, valid uint8) (part string) {
	for run := range address.Page(0).Runs([]uint8{valid}) {
		part += string(run.Of(data, 0))
	}
	return string(rune(valid)) + part
}

func (c *strictCatalogue) check() {
	found := map[int64]bool{}
	for frame, p := range c.described {
		data := c.bytes[int(frame)*page:][:page]
		if !bytes.Equal(data, c.sealed[frame]) {
			c.t.Fatalf("frame %d changed while it was described", frame)
		}
		if got := validPart(data, p.Valid); got != c.before[p.Offset] && got != c.after[p.Offset] {
			c.t.Fatalf("frame %d is neither the old nor the new page at %d", frame, p.Offset)
		}
		found[p.Offset] = true
	}
	for offset := range c.before {
		if c.after[offset] != "" && !found[offset] {
			c.t.Fatalf("no frame describes the page at %d", offset)
		}
	}
}

func (c *strictCatalogue) Describe(frame int32, offset int64, valid uint8) {
	p := described{frame, offset, valid}
	c.check()
	if _, taken := c.described[p.Frame]; taken {
		c.t.Fatalf("frame %d is described twice", p.Frame)
	}
	c.described[p.Frame], c.sealed[p.Frame] = p, bytes.Clone(c.bytes[int(p.Frame)*page:][:page])
	c.check()
}

func (c *strictCatalogue) Vacate(frame int32) {
	c.check()
	delete(c.described, frame)
	c.check()
}

func TestDescriptionsAreTrueAtEveryStep(t *testing.T) {
	rule, err := scheduler.New("fifo", scheduler.Config{Pages: Share(capacity), BlockPages: blockPages})
	if err != nil {
		t.Fatal(err)
	}
	c := &strictCatalogue{
		heapMemory: heapMemory{bytes: make([]byte, MemorySize(capacity))}, t: t,
		described: map[int32]described{}, sealed: map[int32][]byte{}, after: map[int64]string{},
	}
	b := NewDescribed(address.NewLayout(1<<20, blockPages*page, 0), capacity, c, nil, rule)
	var disk [2 * blockPages][page]byte
	var valid [len(disk)]uint8
	random := rand.New(rand.NewPCG(1, 1))
	for step := range 2000 {
		index, first := random.Int64N(int64(len(disk))), random.Int64N(8)
		offset, choice := index*page, random.IntN(10)
		s := address.Span{From: offset + first*512, To: offset + (first+1+random.Int64N(8-first))*512}
		if choice%2 == 0 {
			s = address.Page(index)
		}
		data, block := bytes.Repeat([]byte{byte(step)}, int(s.Len())), b.Block(index/blockPages)
		switch c.before = maps.Clone(c.after); {
		case choice < 7 || block == nil:
			copy(s.Of(disk[index][:], offset), data)
			valid[index] |= s.Sectors()
			if c.after[offset] = validPart(disk[index][:], valid[index]); choice > 0 {
				b.Put(s, data, false)
				break
			}
			spare, into := b.Borrow(1)
			copy(into[0], data)
			b.Exchange(index, spare, 0, false)
			b.Return(spare)
		case choice < 9:
			if clear(s.Of(disk[index][:], offset)); s.Len() == page {
				valid[index] = 0
				delete(c.after, offset)
			} else if c.after[offset] != "" {
				c.after[offset] = validPart(disk[index][:], valid[index])
			}
			b.Erase(block, s, ignore, ignore)
		default:
			for p := range block.Pages {
				delete(c.after, p.Index()*page)
			}
			b.MarkDurable(block, block.Changed(), ignore)
		}
		if c.before = c.after; len(c.described) != len(c.after) {
			t.Fatalf("step %d: %d frames are described for %d dirty pages", step, len(c.described), len(c.after))
		}
		c.check()
	}
}
