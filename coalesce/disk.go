package coalesce

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"coalesced/backend"
	"coalesced/coalesce/internal/commit"
	"coalesced/coalesce/internal/intake"
	"coalesced/coalesce/internal/ledger"
	"coalesced/coalesce/internal/pages"
	"coalesced/coalesce/internal/readcache"
	"coalesced/coalesce/internal/writeback"
	"coalesced/internal/address"
	"coalesced/internal/monitor"
	"coalesced/internal/plan"
	"coalesced/internal/store"
)

// Disk is a buffered view of a backing store. It is itself a backend.Backend that can
// trim, zero, map and prefetch, and is safe for concurrent use.
type Disk struct {
	_      [0]func() // not comparable
	layout address.Layout
	costs  plan.Costs
	inFile bool // the pages outlive the process

	// mu guards the parts below. Each uses only those above it.
	mu     *monitor.Monitor
	buffer *pages.Buffer
	ledger *ledger.Ledger // nil without a journal
	store  *store.Store
	reader *readcache.Reader
	queue  *writeback.Queue
	writer *intake.Writer
	log    *commit.Log // nil without a journal, and during recovery
	states states

	requests requests

	life context.Context // ends at Close
	end  context.CancelCauseFunc
}

// Size returns the disk's size in bytes.
func (d *Disk) Size() (int64, error) { return d.layout.Size, nil }

// locked calls do with the lock, and the addresses of a range within the disk.
func (d *Disk) locked(offset, length int64, do func(address.Span) error) error {
	s, inside := d.layout.Locate(offset, length)
	if !inside {
		return fmt.Errorf("%d bytes at offset %d lie outside the disk of %d bytes: %w", length, offset, d.layout.Size, fs.ErrInvalid)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	return do(s)
}

// ReadAt reads the disk as it is now, buffered data included.
func (d *Disk) ReadAt(p []byte, offset int64) (n int, err error) {
	length := min(int64(len(p)), max(0, d.layout.Size-offset))
	err = d.locked(min(offset, d.layout.Size), length, func(s address.Span) error {
		for from := s.From; from < s.To; from += readcache.Window {
			window := address.Span{From: from, To: min(from+readcache.Window, s.To)}
			if err := d.reader.Read(window.Of(p, s.From), window); err != nil {
				return err
			}
			if n += int(window.Len()); window.To < s.To {
				d.mu.Yield()
			}
		}
		d.reader.Follow(s)
		return nil
	})
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

// TryReadAt is ReadAt if that needs no I/O. Otherwise it returns false, and p
// may hold anything.
func (d *Disk) TryReadAt(p []byte, offset int64) bool {
	s, inside := d.layout.Locate(offset, int64(len(p)))
	d.mu.Lock()
	defer d.mu.Unlock()
	return inside && len(p) <= readcache.Window && !d.mu.Stopped() && d.reader.TryRead(p, s)
}

// WriteAt buffers p. It waits while the buffer is full, and fails with the
// store's error if write-back keeps failing to make room.
func (d *Disk) WriteAt(p []byte, offset int64) (n int, err error) {
	err = d.change(offset, int64(len(p)), func(s address.Span) (err error) {
		n, err = d.writer.Write(p, s)
		return err
	})
	return n, err
}

// TryWriteAt is WriteAt if that needs no waiting. Otherwise it does nothing and
// returns false.
func (d *Disk) TryWriteAt(p []byte, offset int64) bool {
	s, inside := d.layout.Locate(offset, int64(len(p)))
	d.mu.Lock()
	defer d.mu.Unlock()
	return inside && d.states.noteIf(d.writer.TryWrite(p, s))
}

// TryWriteFrom is TryWriteAt for data that is still to come, and saves a copy if
// that is whole pages. It calls receive once, to fill the slices with len(p) bytes
// in all. receive may block and may change the list, but must not keep it. If
// receive fails, nothing is written. If the write would have to wait, the result
// is false, and p holds the data.
func (d *Disk) TryWriteFrom(p []byte, offset int64, receive func(into [][]byte) error) (bool, error) {
	s, inside := d.layout.Locate(offset, int64(len(p)))
	if !inside {
		return false, receive([][]byte{p})
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	taken, err := d.writer.TryReceive(p, s, receive)
	return d.states.noteIf(taken), err
}

// Trim tells the store that the whole pages of a range are no longer needed. What
// is buffered there is dropped where the store, as a backend.Mapper, then shows
// zeroes. The rest keeps its data, so nothing that was overwritten comes back.
func (d *Disk) Trim(offset, length int64) error {
	return d.change(offset, length, func(s address.Span) error {
		err := d.queue.Erase(store.Erasure{Span: d.layout.InwardTo(address.PageSize, s), Trim: true})
		if errors.Is(err, errors.ErrUnsupported) {
			return nil
		}
		return err
	})
}

// Zero makes a range read as zeroes, and drops the pages in it. If the store
// cannot zero, zeroes are written, unless flags has backend.ZeroFast.
func (d *Disk) Zero(offset, length int64, flags backend.ZeroFlags) error {
	return d.change(offset, length, func(s address.Span) error {
		// Parts of sectors go through the buffer. Zeroed in the store, they could
		// join older bytes there to a sector that the disk never held.
		body := d.layout.WholeSectors(s)
		switch err := d.queue.Erase(store.Erasure{Span: body, Flags: flags}); {
		case err == nil:
			return cmp.Or(d.writer.WriteZeroes(address.Span{From: s.From, To: body.From}), d.writer.WriteZeroes(address.Span{From: body.To, To: s.To}))
		case !errors.Is(err, errors.ErrUnsupported):
			return err
		case flags&backend.ZeroFast != 0:
			return errors.ErrUnsupported
		}
		return d.writer.WriteZeroes(s)
	})
}

// Extents describes the disk from offset on, as backend.Mapper asks. Buffered
// pages count as data.
func (d *Disk) Extents(offset, length int64) (extents []backend.Extent, err error) {
	err = d.locked(offset, length, func(s address.Span) (err error) {
		if s.Empty() {
			return fmt.Errorf("extents of an empty range: %w", fs.ErrInvalid)
		}
		extents, err = d.reader.Extents(s)
		return err
	})
	return extents, err
}

// Prefetch passes on the hint that a range will be read soon.
func (d *Disk) Prefetch(offset, length int64) error {
	return d.locked(offset, length, d.store.Prefetch)
}

// Sync makes every write, trim and zero that has returned durable: in the
// journal if there is one, or else by writing all dirty blocks to the store.
func (d *Disk) Sync() error { return d.SyncRange(0, d.layout.Size) }

// SyncRange is Sync for the changes to one range. Without a journal it writes
// only the blocks that the range touches, or a flush that waits with it.
func (d *Disk) SyncRange(offset, length int64) error {
	return d.locked(offset, length, func(s address.Span) error {
		defer d.requests.end(d.requests.begin())
		switch {
		case d.durable():
			return nil
		case d.mu.Stopped():
			return fs.ErrClosed
		case d.log != nil:
			return d.log.Commit(context.Background())
		}
		return d.queue.Flush(s)
	})
}

func (d *Disk) durable() bool {
	if d.log != nil {
		return d.log.Durable()
	}
	return d.queue.Durable()
}

// Drain returns nil once the store alone durably holds every change that had
// returned before the call. Later writes do not prolong it. If ctx ends first,
// the write-back goes on without it.
//
// A store that is a backend.StateKeeper is left a consistent state. With a journal,
// changes wait while the last of that is written.
func (d *Disk) Drain(ctx context.Context) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.mu.Stopped() {
		return fs.ErrClosed
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	if d.states.keeper != nil { // Close waits for it
		defer context.AfterFunc(d.life, func() { cancel(fs.ErrClosed) })()
	}
	defer d.mu.WakeOn(ctx)()
	if err := d.drain(ctx); err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	return nil
}

// AbandonJournal is for a journal that will not be found again. It drains, and
// every later flush then goes to the store, even if this returns an error. Once
// the store holds everything, the journal is emptied and disown is called, to
// record elsewhere that it must not be replayed. Flushes fail until either works.
func (d *Disk) AbandonJournal(ctx context.Context, disown func() error) error {
	defer d.mu.WakeOn(ctx)()
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.log == nil {
		return nil
	}
	return d.log.Abandon(ctx, d.leaveJournal, disown)
}
