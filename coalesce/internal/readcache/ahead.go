package readcache

import (
	"time"

	"coalesced/internal/address"
)

const (
	maxStreams = 8
	// A stretch is read ahead in one request. A shorter one would save none.
	leastStretch, mostStretch = 128 << 10, 1 << 20
	// stretchTime is how much of the store's delay earns a stream one more stretch.
	stretchTime = 2 * time.Millisecond

	// Reading ahead lives on what it saves, in bytes, with a request counted as
	// requestPrice. A stream that it has not helped gives it a part of its own cost, for
	// another try.
	requestPrice = 128 << 10
	trialShare   = 64
)

// stream is a reader that goes through the disk in order.
type stream struct {
	next  int64  // the address after its furthest read
	run   int64  // bytes since its first read
	asked int64  // the stretches before this one have been asked for
	seen  uint64 // when, in reads
}

// readAhead keeps copies of the stretches in front of streams.
type readAhead struct {
	copySet
	streams [maxStreams]stream
	savings int64
	flying  int64
	delay   time.Duration // of the last stretch, shared with those that were beside it

	// Whether a read has used a stretch, or the store, since the last Follow.
	served, missed bool
}

// ReadAhead takes up to this much memory to read ahead of streams. It comes before any read.
func (r *Reader) ReadAhead(memory int64) error {
	stretch := min(mostStretch, memory/8) / address.PageSize * address.PageSize
	if block := r.layout.BlockSize; 4*block <= memory { // so that a bucket's object is fetched once
		stretch = max(1, stretch/block) * block
	}
	if stretch < leastStretch {
		return nil
	}
	r.ahead.savings = 2 * memory
	return r.ahead.allocate(int(memory/stretch), stretch)
}

// Follow comes after each of a client's reads, with all of its range.
func (r *Reader) Follow(s address.Span) {
	a := &r.ahead
	if a.memory == nil || r.mu.Closing() {
		return
	}
	served, needed := a.served, a.served || a.missed
	a.served, a.missed = false, false
	reader := a.streamOf(s, r.reads)
	if !needed || reader.run < a.unit {
		return
	}
	earned, stretches := requestPrice+s.Len(), int64(a.order.Len())
	if !served {
		earned /= trialShare
	}
	a.savings = min(a.savings+earned, 2*stretches*a.unit)

	// What a stream leaves unread at its end is at most half of what it has read.
	first := reader.next / a.unit
	last := first + min(reader.run/2/a.unit, 1+int64(a.delay/stretchTime), stretches/2-1)
	for reader.asked = max(reader.asked, first); reader.asked <= last && a.savings >= requestPrice+a.unit; reader.asked++ {
		r.fetchStretch(reader.asked)
	}
}

// streamOf returns the stream that s continues, or else begins one in place of the oldest.
func (a *readAhead) streamOf(s address.Span, now uint64) *stream {
	oldest := &a.streams[0]
	for i := range a.streams {
		reader := &a.streams[i]
		// Requests that were sent together may come out of order.
		if reach := min(8*s.Len(), s.Len()+reader.run); s.From <= reader.next+reach && s.From >= reader.next-reach && reader.seen != 0 {
			if reader.seen = now; s.To > reader.next {
				reader.next, reader.run = s.To, reader.run+s.Len()
			}
			return reader
		}
		if reader.seen < oldest.seen {
			oldest = reader
		}
	}
	*oldest = stream{next: s.To, seen: now}
	return oldest
}

// fetchStretch does not wait. A failure is left to the reader, who may never get there.
func (r *Reader) fetchStretch(index int64) {
	a := &r.ahead
	s := r.layout.Whole().Clip(address.Span{From: index * a.unit, To: (index + 1) * a.unit})
	known := true
	for block := range s.Pieces(r.layout.BlockSize) {
		known = known && r.Knows(block.From/r.layout.BlockSize)
	}
	if known {
		return
	}
	cached := a.take(index)
	if cached == nil {
		return
	}
	cached.loading = true
	a.savings -= requestPrice + a.unit
	a.flying++
	beside := time.Duration(a.flying)
	r.mu.Go(func() {
		began := time.Now()
		_ = r.load(&a.copySet, cached, s)
		a.flying--
		a.delay = time.Since(began) / beside
	})
}

// awaitStretch waits for a stretch of s that is on its way, and reports whether there was one.
func (r *Reader) awaitStretch(s address.Span) bool {
	for index := s.From / max(1, r.ahead.unit); r.ahead.flying > 0 && index*r.ahead.unit < s.To; index++ {
		if cached := r.ahead.byIndex[index]; cached != nil && cached.loading {
			r.await(cached)
			return true
		}
	}
	return false
}
