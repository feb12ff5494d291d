package plan

import (
	"cmp"
	"fmt"

	"coalesced/internal/address"
)

const (
	// DefaultRequestCost suits a store of which nothing is known.
	DefaultRequestCost = 128 << 10

	maxRequestCost = 1 << 30
	maxChunk       = 1 << 32
	maxMembers     = 1 << 10
)

// Costs is backend.Costs, with StripeOffset as an address.
type Costs struct {
	Request      int64
	Chunk        int64
	DataDisks    int64
	ParityDisks  int64
	StripeOffset int64
}

// Work is what the disks at the bottom of a store have to do.
type Work struct{ Requests, Bytes int64 }

func (w Work) Plus(other Work) Work { return Work{w.Requests + other.Requests, w.Bytes + other.Bytes} }

// Validate reports a field that is out of range.
func (c Costs) Validate() error {
	if c.Request != 0 && (c.Request < address.SectorSize || c.Request > maxRequestCost) {
		return fmt.Errorf("a request cost of %d bytes is out of range: give 512 bytes to 1 GiB", c.Request)
	}
	if c != (Costs{Request: c.Request}) && (c.Chunk <= 0 || c.Chunk > maxChunk || c.Chunk%address.PageSize != 0 ||
		min(c.DataDisks, c.ParityDisks) < 1 || max(c.DataDisks, c.ParityDisks) > maxMembers || c.StripeOffset < 0) {
		return fmt.Errorf("a RAID of %d data and %d parity disks, with chunks of %d bytes from offset %d, is not possible",
			c.DataDisks, c.ParityDisks, c.Chunk, c.StripeOffset)
	}
	return nil
}

// In turns StripeOffset from an offset into an address of the layout.
func (c Costs) In(layout address.Layout) Costs {
	if stripe := c.Chunk * c.DataDisks; stripe > 0 {
		c.StripeOffset = c.StripeOffset%stripe + layout.Shift
	}
	return c
}

// Of returns the cost of work, in requests.
func (c Costs) Of(w Work) float64 {
	return float64(w.Requests) + float64(w.Bytes)/float64(cmp.Or(c.Request, DefaultRequestCost))
}

// price is Of in bytes, which is exact, for work too small to overflow.
func (c Costs) price(w Work) int64 { return w.Requests*cmp.Or(c.Request, DefaultRequestCost) + w.Bytes }

// Read returns the work of reading s, which may be empty, with one request.
func (c Costs) Read(s address.Span) Work {
	switch {
	case s.Empty():
		return Work{}
	case c.ParityDisks == 0:
		return Work{1, s.Len()}
	}
	chunks := c.inArray(s).OutwardTo(c.Chunk).Len() / c.Chunk
	return Work{min(chunks, c.DataDisks+c.ParityDisks), s.Len()}
}

// Write returns the work of writing s with one request.
func (c *Costs) Write(s address.Span) Work {
	if c.ParityDisks == 0 {
		return Work{1, s.Len()}
	}
	return c.writeArray(s)
}

// inArray returns s in addresses at which stripes start on multiples of their size.
func (c Costs) inArray(s address.Span) address.Span {
	stripe := c.Chunk * c.DataDisks
	shift := stripe - c.StripeOffset%stripe
	return address.Span{From: s.From + shift, To: s.To + shift}
}

func (c Costs) writeArray(s address.Span) (work Work) {
	stripe, members := c.Chunk*c.DataDisks, c.DataDisks+c.ParityDisks
	s = c.inArray(s).OutwardTo(address.PageSize)
	if head := s.From % stripe; head > 0 || s.Len() < stripe {
		length := min(s.Len(), stripe-head)
		work, s.From = c.writePartOfStripe(head, head+length), s.From+length
	}
	// Whole stripes need no read, and lie end to end on each member.
	if stripes := s.Len() / stripe; stripes > 0 {
		work = work.Plus(Work{members, stripes * members * c.Chunk})
	}
	if tail := s.Len() % stripe; tail > 0 {
		work = work.Plus(c.writePartOfStripe(0, tail))
	}
	return work
}

// writePartOfStripe follows Linux's md. For each row of pages across the members
// it reads either the old data and parity, or the data that stays, whichever is
// less. The rows fall into at most three bands, and the members into five kinds.
func (c Costs) writePartOfStripe(from, to int64) (work Work) {
	const first, middle, last, untouched, parity, kinds = 0, 1, 2, 3, 4, 5
	chunks, start, end := (to-1)/c.Chunk-from/c.Chunk+1, from%c.Chunk, (to-1)%c.Chunk+1
	members := [kinds]int64{1, max(0, chunks-2), min(1, chunks-1), c.DataDisks - chunks, c.ParityDisks}
	borders := [...]int64{0, min(start, end), max(start, end), c.Chunk}

	var reading, writing [kinds]bool // in the band before
	for band, low := range borders[:3] {
		rows := borders[band+1] - low
		if rows == 0 {
			continue
		}
		written := [kinds]bool{first: low >= start && (chunks > 1 || low < end), middle: true, last: low < end}
		var changed int64
		for kind := range untouched {
			if written[kind] {
				changed += members[kind]
			}
		}
		written[parity] = changed > 0
		readsOld := changed+c.ParityDisks < c.DataDisks-changed
		for kind, count := range members {
			access := func(before *bool, now bool) {
				if now {
					work.Bytes += count * rows
				}
				if now && !*before {
					work.Requests += count
				}
				*before = now
			}
			access(&writing[kind], written[kind])
			access(&reading[kind], changed > 0 && written[kind] == readsOld)
		}
	}
	return work
}
