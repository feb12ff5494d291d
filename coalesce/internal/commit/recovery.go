package commit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"time"

	"coalesced/backend"
	"coalesced/internal/journal"
)

// Recovery brings a store up to date from a journal. It needs no lock.
type Recovery struct {
	Journal   backend.Backend
	Size      int64 // of the new ring
	StoreID   string
	StoreSize int64
	Logger    *slog.Logger
	Report    func(done, total int64)

	// The records go through a buffer, in address order, so a recovery takes about
	// one operation per block.
	Buffer   io.WriterAt
	Drain    func(context.Context) error
	Progress func() (syncedBytes, operations int64)
}

// Read returns what the journal holds, unless that must be refused. It writes nothing.
func (r Recovery) Read(ctx context.Context) (*journal.Contents, error) {
	header, err := journal.ReadHeader(r.Journal)
	if err != nil && !errors.Is(err, journal.ErrBlank) {
		return nil, err
	}
	if err := journal.CheckRoom(r.Journal, header, r.Size); err != nil {
		return nil, err
	}
	contents, err := journal.Scan(ctx, r.Journal, header, journal.ScanOptions{OnProgress: r.Report})
	if err != nil {
		return nil, err
	}
	return contents, cmp.Or(contents.CheckStore(r.StoreID, r.StoreSize), contents.Damage)
}

// Start begins a new generation of the ring, once the store has all that the old one held.
func (r Recovery) Start(contents *journal.Contents) (*journal.Log, error) {
	return written(journal.Start(r.Journal, contents.Header, r.Size, r.StoreID, r.StoreSize))
}

// Resume goes on with the old generation, whose pages are still buffered.
func (r Recovery) Resume(contents *journal.Contents) (*journal.Log, error) {
	return written(journal.Resume(r.Journal, contents))
}

func written(ring *journal.Log, err error) (*journal.Log, error) {
	if err != nil {
		return nil, fmt.Errorf("write the journal: %w", err)
	}
	return ring, nil
}

// Replay makes contents durable in the store. It can be cut short anywhere.
func (r Recovery) Replay(ctx context.Context, contents *journal.Contents) error {
	scanned := contents.Size()
	total := contents.Bytes()
	r.Logger.Info("recovering from the journal", "bytes", total)

	finished := make(chan struct{})
	var reporter sync.WaitGroup
	reporter.Go(func() {
		ticker := time.NewTicker(100 * time.Millisecond)
		defer ticker.Stop()
		for done := int64(0); ; {
			select {
			case <-finished:
				return
			case <-ticker.C:
				synced, operations := r.Progress() // the operations show life between syncs
				done = max(done, min(total-1, synced+operations))
				r.Report(scanned+done, scanned+total)
			}
		}
	})
	err := contents.Replay(ctx, r.Buffer, nil)
	if err == nil {
		err = r.Drain(ctx)
	}
	close(finished)
	reporter.Wait()
	if err != nil {
		return fmt.Errorf("recovery did not finish, and the journal is kept: %w", err)
	}
	r.Report(scanned+total, scanned+total)
	_, operations := r.Progress()
	r.Logger.Info("recovered from the journal", "bytes", total, "block_ops", operations)
	return nil
}
