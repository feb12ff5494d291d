package coalesce

import (
	"context"
	"errors"
	"fmt"

	"coalesced/backend"
	"coalesced/coalesce/internal/pages"
	"coalesced/coalesce/internal/writeback"
	"coalesced/internal/address"
	"coalesced/internal/bufferfile"
	"coalesced/internal/journal"
)

// passageSize is the most memory through which a leftover goes to the store. Its
// pages come in order, so more would save nothing.
const passageSize = 8 << 20

// A buffer file has room for all the erasures that may await a sync.
const _ = uint(bufferfile.MaxErasures - writeback.MaxErasures)

// opening is what a Disk starts with.
type opening struct {
	frames *bufferfile.Frames // nil for private memory
	pages  []bufferfile.Page  // in frames

	journal *journal.Contents // nil without one
	replay  bool              // it is newer than the store
	resume  bool              // its records stand for pages, and its ring goes on
}

// takeUpLeftover syncs the store, and takes up what the last process left in the buffer
// file. That stays where it is if it fits these options, and otherwise goes to the store.
// Either way a kill at any point leaves it for the next start.
func takeUpLeftover(ctx context.Context, store backend.Backend, layout address.Layout, logged *journal.Contents, opts Options) (in opening, err error) {
	file, needed := opts.bufferFile(), logged != nil && !logged.Empty()
	in.journal, in.replay = logged, needed && !file.Continues()

	var left bufferfile.Leftover
	fits := !needed
	if file.Continues() {
		if left = file.Leftover(); needed {
			open, same := file.Ring(logged.Header)
			fits = open && same && logged.Resumable(opts.JournalSize)
		}
	}
	if err := left.Erase(ctx, store, opts.OnRecovery); err != nil {
		return in, err
	}
	// What an earlier writer left unsynced would be read, trusted, and lost.
	if err := store.Sync(); err != nil {
		return in, fmt.Errorf("sync the backing store: %w", err)
	}
	if file == nil {
		return in, nil
	}
	shape := bufferfile.Shape{
		PageShift: uint32(layout.Shift % address.PageSize), StoreSize: layout.Size, Frames: int64(pages.MemorySize(opts.pages()) / address.PageSize),
	}
	bytes := len(left.Pages) * address.PageSize
	if fits && left.Shape == shape && len(left.Pages) <= opts.pages() {
		opts.Logger.Info("going on with the buffer of the last process", "bytes", bytes)
		in.frames, in.pages, in.resume = file.Adopt(), left.Pages, needed
		return in, nil
	}
	if bytes > 0 {
		opts.Logger.Info("saving the buffer of the last process, which does not fit these settings", "bytes", bytes)
		if err := saveLeftover(ctx, store, layout, left, opts); err != nil {
			return in, fmt.Errorf("the buffer of the last process could not be saved, and is kept: %w", err)
		}
	}
	in.frames, err = file.Prepare(shape)
	return in, err
}

// saveLeftover writes the leftover's pages through a buffer of its own.
func saveLeftover(ctx context.Context, store backend.Backend, layout address.Layout, left bufferfile.Leftover, opts Options) error {
	opts.BufferSize, opts.NoReadCache, opts.Journal = min(opts.BufferSize, passageSize), true, nil
	d, err := assemble(store, layout, opts, opening{})
	if err != nil {
		return err
	}
	if err = left.Write(ctx, d, opts.OnRecovery); err == nil {
		err = d.Drain(ctx)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	return errors.Join(err, d.stop())
}

// adopt buffers the leftover's pages. It needs the lock, and no write-back to have run.
func (d *Disk) adopt(in opening, ring *journal.Log, opts Options) {
	d.buffer.SetClock(-opts.MaxAge) // they may have waited that long
	defer d.buffer.SetClock(0)
	for _, p := range in.pages {
		d.writer.Adopt((p.Offset+d.layout.Shift)/address.PageSize, p.Valid)
	}
	if in.resume {
		d.ledger.Resume(in.journal.Pages(), ring.Head(), d.buffer)
	}
}
