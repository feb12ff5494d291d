package writeback

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"time"

	"coalesced/backend"
	"coalesced/coalesce/internal/pages"
	"coalesced/internal/address"
	"coalesced/internal/store"
)

const (
	// MaxErasures is how many trims and zeroes may await a sync of the store.
	MaxErasures = 256

	// A long one goes in pieces, so that flushes and a stop get their turn. They
	// grow for as long as the store is quick with them.
	leastPiece, mostPiece = 4 << 20, 1 << 30
	quickPiece            = 100 * time.Millisecond
)

// erasureState admits one trim or zero at a time, and keeps write-backs away.
type erasureState struct {
	held   bool
	span   address.Span // where the holder works
	redo   bool         // the unsynced ones must be sent again, before any block over them
	redoAt time.Time
}

// Erase sends a trim or zero to the store at once, and makes the buffer agree.
// It returns errors.ErrUnsupported, with nothing changed, if the store cannot.
func (q *Queue) Erase(e store.Erasure) error {
	shift := q.config.Layout.Shift
	for rest, size := e.Span, int64(leastPiece); !rest.Empty(); rest.From = e.To {
		// Cuts lie on round offsets, so that none spoils one of the store's own units.
		if e.Span = rest; e.Flags&backend.ZeroFast == 0 && rest.Len() > size {
			e.To = (rest.From-shift+size)/leastPiece*leastPiece + shift
		}
		began := time.Now()
		if err := q.erasePiece(e); err != nil {
			return err
		}
		if size = min(4*size, mostPiece); time.Since(began) > quickPiece {
			size = max(size/8, leastPiece)
		}
	}
	return nil
}

func (q *Queue) erasePiece(e store.Erasure) error {
	for q.erasing.held || q.erasureLoad() >= 1 || q.mu.Closing() {
		if q.mu.Closing() {
			return fs.ErrClosed
		}
		if q.erasing.held {
			q.mu.Wait()
		} else if err := q.syncStore(context.Background()); err != nil {
			return err
		}
	}
	q.erasing.held = true
	defer q.endErasing()
	epoch := q.syncs.epoch
	if err := q.send(e); err != nil {
		return err
	}
	// A store may trim only a part, or nothing. Were a page dropped there, what it
	// overwrote would come back.
	if !e.Trim {
		e.Zeroes = e.Span
	} else if len(q.buffer.BlocksIn(e.Span, nil)) > 0 {
		e.Zeroes = q.store.FindZeroes(e.Span)
	}
	if !e.Zeroes.Empty() {
		e.Zeroes = q.config.Layout.WholeSectors(e.Zeroes)
	}
	q.reader.Erased(e.Span, e.Zeroes)
	e.Version = q.buffer.VersionErasure()
	q.store.Remember(e) // first, so that a crash finds it or the pages
	q.dropPages(e)
	if epoch != q.syncs.epoch {
		q.erasing.redo = true // the sync that failed may have taken it
	}
	if q.erasing.redo || q.erasureLoad() >= 0.5 {
		q.startSync()
	}
	return nil
}

// AwaitErasure waits until no trim or zero is running.
func (q *Queue) AwaitErasure() {
	for q.erasing.held {
		q.mu.Wait()
	}
}

// SyncErasures makes every trim and zero up to a version durable in the store.
func (q *Queue) SyncErasures(ctx context.Context, version uint64) (err error) {
	for err == nil && len(q.store.Erasures()) > 0 && q.store.Erasures()[0].Version <= version {
		err = q.syncStore(ctx)
	}
	return err
}

// erasureLoad returns how full the room is for unsynced trims and zeroes, or for the
// emptied blocks that they leave until a sync. It is 1 at the limit.
func (q *Queue) erasureLoad() float64 {
	b := q.buffer
	emptied := b.Blocks() - b.Capacity() + b.Free()
	return max(float64(len(q.store.Erasures()))/MaxErasures, float64(emptied)/float64(max(MaxErasures, b.Capacity())))
}

// send needs erasing to be held. It waits until no write-back overlaps e.
func (q *Queue) send(e store.Erasure) error {
	q.erasing.span = e.Span
	for q.lists[busy].find(func(j *job) bool { return q.config.Layout.BlockSpan(j.Index()).Overlaps(e.Span) }) != nil {
		q.mu.Wait()
	}
	err := q.store.Erase(e)
	q.reader.Erased(e.Span, address.Span{})
	return err
}

func (q *Queue) endErasing() {
	q.erasing.held, q.erasing.span = false, address.Span{}
	for j := range q.lists[parked].all {
		if !q.mustPark(j.Index()) {
			q.setState(j, queued)
		}
	}
	q.mu.Broadcast()
}

// mustPark reports whether a write-back of a block could be overtaken by a trim
// or a zero that is older than its pages.
func (q *Queue) mustPark(index int64) bool {
	s := q.config.Layout.BlockSpan(index)
	return q.erasing.span.Overlaps(s) ||
		q.erasing.redo && slices.ContainsFunc(q.store.Erasures(), func(e store.Erasure) bool { return e.Overlaps(s) })
}

func (q *Queue) dropPages(e store.Erasure) {
	dropped := func(p *pages.Page) { q.ledger.Dropped(p, e.Version) }
	for _, b := range q.buffer.BlocksIn(e.Zeroes, nil) {
		j := q.jobFor(b)
		// What was dropped is gone for good only once e is durable, so a flush
		// that waits for b still needs a sync.
		if q.buffer.Erase(b, e.Zeroes, dropped, q.ledger.Changed) {
			j.MarkTaken()
			j.staged, j.careful = 0, false
			q.markWritten(j)
			q.clearFailure(j)
			q.setState(j, idle)
		}
		q.reap(j)
	}
	q.considerSync()
}

// redoErasures sends the unsynced trims and zeroes again if the store lost them.
// Only the syncer calls it.
func (q *Queue) redoErasures() error {
	if !q.erasing.redo {
		return nil
	}
	q.AwaitErasure()
	q.erasing.held = true
	defer q.endErasing()
	for _, e := range q.store.Erasures() {
		e.Flags &^= backend.ZeroFast
		err := q.send(e)
		if e.Trim && errors.Is(err, errors.ErrUnsupported) {
			err = nil
		}
		// This time the store may have trimmed less.
		if err == nil && e.Trim && !e.Zeroes.Empty() && q.store.FindZeroes(e.Zeroes) != e.Zeroes {
			err = q.send(store.Erasure{Span: e.Zeroes})
		}
		if err != nil {
			return err
		}
	}
	q.erasing.redo = false
	return nil
}
