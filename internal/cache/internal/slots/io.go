package slots

import (
	"errors"
	"sync"

	"coalesced/internal/address"
	"coalesced/internal/aligned"
	"coalesced/internal/cache/internal/format"
)

// ErrChecksum is why a page that could be read is not believed.
var ErrChecksum = errors.New("its checksum is wrong")

// Page is a slot, with the entry that it had or will have.
type Page struct {
	Slot format.Slot
	format.Entry
	Err error // of Read
}

// Span returns the page's addresses.
func (p Page) Span() address.Span { return address.Page(p.Page) }

// Page returns a slot as it is now.
func (p *Pool) Page(s format.Slot) Page { return Page{Slot: s, Entry: p.table.Entry(s)} }

var bounces = sync.Pool{New: func() any { return (*[address.PageSize]byte)(aligned.Bytes(address.PageSize)) }}

func (p *Pool) offset(s format.Slot) int64 { return p.start + int64(s)*address.PageSize }

func (p *Pool) sum(page Page, data []byte) uint32 {
	return format.PageSum(page.Page-p.table.Origin, page.Valid, data)
}

// Write puts 4 KiB of data in each slot, and sets the checksums. A failure is the log's.
func (p *Pool) Write(pages []Page, data []byte) error {
	p.counts.WriteBytes += int64(len(pages)) * address.PageSize
	if p.dataless || p.log.Err() != nil {
		return p.log.Err()
	}
	var err error
	p.mu.Unlocked(func() {
		first := 0
		for i := 0; i < len(pages) && err == nil; i++ {
			pages[i].Sum = p.sum(pages[i], data[i*address.PageSize:][:address.PageSize])
			if i+1 == len(pages) || pages[i+1].Slot != pages[i].Slot+1 {
				err = format.WriteFull(p.device, data[first*address.PageSize:(i+1)*address.PageSize], p.offset(pages[first].Slot))
				first = i + 1
			}
		}
	})
	if err != nil {
		p.log.Fail(err)
	}
	return p.log.Err()
}

// Read copies the valid sectors of pages into data, which is for s, and sets each Err.
// The pages are in address order, and were looked up under this hold of the lock. Where
// one fails, its valid sectors in data may hold anything.
func (p *Pool) Read(pages []Page, data []byte, s address.Span) {
	p.counts.ReadBytes += int64(len(pages)) * address.PageSize
	if p.dataless || len(pages) == 0 {
		return
	}
	whole := func(page Page) bool { return page.Valid == address.AllSectors && s.Covers(page.Span()) }
	p.pinned(func() {
		for len(pages) > 0 {
			n := 0
			for n < len(pages) && whole(pages[n]) && pages[n].Slot == pages[0].Slot+format.Slot(n) && pages[n].Page == pages[0].Page+int64(n) {
				n++
			}
			arrived := n > 0 && format.ReadFull(p.device, pages[0].Span().Join(pages[n-1].Span()).Of(data, s.From), p.offset(pages[0].Slot)) == nil
			n = max(n, 1)
			for i, page := range pages[:n] {
				if !arrived || p.sum(page, page.Span().Of(data, s.From)) != page.Sum {
					pages[i].Err = p.readAlone(page, data, s)
				}
			}
			pages = pages[n:]
		}
	})
}

func (p *Pool) readAlone(page Page, data []byte, s address.Span) error {
	bounce := bounces.Get().(*[address.PageSize]byte)
	defer bounces.Put(bounce)
	if err := format.ReadFull(p.device, bounce[:], p.offset(page.Slot)); err != nil {
		return err
	}
	if p.sum(page, bounce[:]) != page.Sum {
		return ErrChecksum
	}
	for run := range page.Span().Clip(s).Runs([]uint8{page.Valid}) {
		copy(run.Of(data, s.From), run.Of(bounce[:], page.Span().From))
	}
	return nil
}
