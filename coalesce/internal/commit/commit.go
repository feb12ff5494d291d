// Package commit decides when the journal is written, and recovers from it.
//
//   - After a commit, the journal and the store together durably hold every change
//     from before it began, and no record would replay over newer data in the store.
//   - The ring's tail never passes a record that the ledger still needs.
//   - After a failure the ring is never continued. The buffer is drained, and the
//     ring begins anew.
//   - Pages are logged while the store stalls, for as long as the ring has room. So
//     it is the caller of Commit who waits for trims and zeroes to be synced.
//
// Methods expect the monitor's lock, and let go of it to wait. Only the committer's
// goroutine uses the ring, and it lets go of the lock for that I/O.
package commit

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"time"

	"coalesced/coalesce/internal/ledger"
	"coalesced/coalesce/internal/pages"
	"coalesced/coalesce/internal/writeback"
	"coalesced/internal/address"
	"coalesced/internal/journal"
	"coalesced/internal/monitor"
	"coalesced/internal/store"
)

// sealDelay is how long the ring must be idle before it is sealed. A busy ring
// needs no seal, since each record does that job for the ones before it.
const sealDelay = 10 * time.Millisecond

// Log keeps flushed pages durable while they stay buffered.
type Log struct {
	mu     *monitor.Monitor
	shift  int64
	buffer *pages.Buffer
	ledger *ledger.Ledger
	store  *store.Store
	queue  *writeback.Queue
	logger *slog.Logger

	ring    *journal.Log
	keeper  RingKeeper
	kick    chan struct{}
	commits monitor.Rounds
	last    checkpoint
	result  error // of the last round
	// erasures is the version up to which trims and zeroes must be synced, and
	// another round run, to complete the last one. It is 0 if there were none.
	erasures uint64
	broken   error // why the ring must be restarted before it is used
	counts   Counts
	credit   int64 // pages that may be logged again before it is forced

	saving          bool         // SaveOld's commit is under way
	drained, disown func() error // set once the journal is abandoned
	left            bool         // and its records can no longer be replayed
}

// checkpoint is where the last commit began.
type checkpoint struct {
	version uint64
	dated   bool          // a later change has been seen,
	since   time.Duration // which was made no earlier than this
}

// Counts describe the journal.
type Counts struct {
	WriteBytes, Syncs, Errors int64
	Capacity, Used            int64 // bytes of the ring
	UnsyncedPages             int   // in a record of the commit that is running
}

// RingKeeper keeps which ring the next process may go on with, after a crash of this one.
type RingKeeper interface {
	BeginRing(journal.Header)
	EndRing()
}

// Start commits to a ring that a Recovery has returned.
func Start(ring *journal.Log, keeper RingKeeper, mu *monitor.Monitor, layout address.Layout, buffer *pages.Buffer, records *ledger.Ledger,
	s *store.Store, queue *writeback.Queue, logger *slog.Logger) *Log {
	l := &Log{
		mu: mu, shift: layout.Shift, buffer: buffer, ledger: records, store: s, queue: queue, logger: logger,
		ring: ring, keeper: keeper, kick: make(chan struct{}, 1), last: checkpoint{version: buffer.Version()},
		counts: Counts{Capacity: ring.Capacity(), Used: ring.Used()},
	}
	if records.Unlogged()+records.Revocations() > 0 { // inherited, and of any age
		l.last = checkpoint{version: buffer.Version() - 1, dated: true, since: math.MinInt64}
	}
	mu.Go(l.runCommitter)
	return l
}

func (l *Log) Counts() Counts { return l.counts }

// Err returns why the journal cannot be used, if it cannot.
func (l *Log) Err() error { return l.broken }

// Durable reports whether a power cut would lose nothing.
func (l *Log) Durable() bool {
	if l.disown != nil {
		return l.left && l.queue.Durable()
	}
	pending := l.ledger.Unlogged() > 0 || len(l.store.Erasures()) > 0 || l.ledger.Revocations() > 0
	return l.broken == nil && l.result == nil && !l.commits.Running() && (!pending || l.last.version == l.buffer.Version() && l.erasures == 0)
}

// Commit waits for a commit that begins after now. Callers that wait together
// share one.
func (l *Log) Commit(ctx context.Context) error {
	if err := l.awaitRound(ctx); err != nil || l.erasures == 0 {
		return err
	}
	if err := l.queue.SyncErasures(ctx, l.erasures); err != nil {
		return err
	}
	return l.awaitRound(ctx) // revokes what they dropped
}

func (l *Log) askRound() {
	l.commits.Ask()
	select {
	case l.kick <- struct{}{}:
	default:
	}
}

func (l *Log) awaitRound(ctx context.Context) error {
	l.askRound()
	if err := l.commits.Await(ctx, l.mu); err != nil {
		return err
	}
	return l.result // a later round covers this one's changes too
}

// Abandon makes each commit from now on a drain, and waits for the first. That
// then calls drained, voids the records, and calls disown without the lock. Either is enough to
// keep them from being replayed.
func (l *Log) Abandon(ctx context.Context, drained, disown func() error) error {
	l.drained, l.disown = drained, disown
	return l.awaitRound(ctx)
}

func (l *Log) leave() error {
	if err := l.queue.Drain(context.Background(), writeback.ForFlush); err != nil || l.left {
		return err
	}
	if err := l.drained(); err != nil {
		return err
	}
	var voiding, disowning error
	disown := l.disown
	l.keeper.EndRing()
	if l.mu.Unlocked(func() { voiding, disowning = l.ring.Close(), disown() }); voiding != nil && disowning != nil {
		l.broken = fmt.Errorf("give up the journal: %w", errors.Join(voiding, disowning))
		return l.broken
	}
	l.ledger.Restarted()
	l.left, l.broken, l.counts.Capacity = true, nil, 0
	return nil
}

// Close empties the journal. The store holds everything, and the monitor has stopped.
func (l *Log) Close() (err error) {
	if l.left {
		return nil
	}
	l.keeper.EndRing()
	if l.mu.Unlocked(func() { err = l.ring.Close() }); err != nil {
		l.broken = fmt.Errorf("the backing store holds everything, but the journal could not be emptied; "+
			"discard it, or its older data will be replayed: %w", err)
		return l.broken
	}
	l.ledger.Restarted()
	l.broken, l.result, l.counts.Used = nil, nil, 0
	return nil
}

func (l *Log) runCommitter() {
	timer := time.NewTimer(sealDelay) // to seal, or to retry
	defer timer.Stop()
	for failures := 0; ; {
		idle := false
		l.mu.Unlocked(func() {
			select {
			case <-l.mu.Done():
			case <-l.kick:
			case <-timer.C:
				idle = true
			}
		})
		var err error
		switch {
		case l.mu.Stopped():
			return
		case l.commits.Due() || idle && failures > 0:
			if err = l.runCommit(); err == nil {
				failures = 0
				timer.Reset(sealDelay)
			}
		case idle && l.ledger.HasRecords():
			err = l.appendRecord()
		}
		if err != nil {
			failures++
			timer.Reset(monitor.BackOff(failures))
		}
	}
}

func (l *Log) runCommit() error {
	l.commits.Begin()
	before := l.last
	l.last = checkpoint{version: l.buffer.Version()}
	var erasures uint64
	switch {
	case l.disown != nil:
		l.result = l.leave()
	case l.broken != nil:
		l.result = l.restartRing()
	default:
		erasures, l.result = l.logChanges()
	}
	if l.result != nil {
		l.last = before
	} else {
		l.erasures, l.counts.UnsyncedPages = erasures, 0
	}
	l.counts.Used = min(l.ring.Used(), l.counts.Capacity)
	l.commits.End()
	l.mu.Broadcast()
	return l.result
}

// logChanges logs the present version. Each loop is bounded by what
// there is at its start, so writers cannot prolong it.
func (l *Log) logChanges() (erasures uint64, err error) {
	for left := l.ledger.Unlogged(); left > 0 && l.ledger.Unlogged() > 0; left -= l.ring.RecordPages() {
		if err := l.appendChanges(left); err != nil {
			return 0, err
		}
	}
	// A page that left the list meanwhile was dropped by a trim or zero, which
	// must be durable in its place, or reached the store, where no older record
	// may replay over it. So these two steps come last, in this order.
	if len(l.store.Erasures()) > 0 {
		erasures = l.buffer.Version()
	}
	for left := l.ledger.Revocations(); left > 0 && l.ledger.Revocations() > 0; left -= journal.MaxRevocations {
		if err := l.appendChanges(0); err != nil {
			return 0, err
		}
	}
	if !l.ring.Unsynced() {
		return erasures, nil
	}
	l.counts.Syncs++
	return erasures, l.ringIO(l.ring.Sync)
}

// appendPages writes one record, with up to limit of the pages that next gives
// and the revocations that fit.
func (l *Log) appendPages(limit int, next func() (slot int32, ok bool)) error {
	for range min(limit, l.ring.RecordPages()) {
		slot, ok := next()
		if !ok {
			break
		}
		p := l.buffer.At(slot)
		l.ring.AddPage(p.Index()*address.PageSize-l.shift, p.Valid(), l.buffer.Data(p))
		if l.ledger.Logged(slot, l.ring.Head(), l.ring.End()) {
			l.counts.UnsyncedPages++
		}
	}
	l.ring.AddRevocations(l.ledger.TakeRevocations())
	return l.appendRecord()
}

func (l *Log) appendRecord() error {
	var written int64
	err := l.ringIO(func() (err error) {
		written, err = l.ring.Append()
		return err
	})
	l.counts.WriteBytes += written
	return err
}

// ringIO runs a call on the ring without the lock. A failure breaks the ring.
func (l *Log) ringIO(call func() error) (err error) {
	if l.mu.Unlocked(func() { err = call() }); err == nil {
		return nil
	}
	l.keeper.EndRing()
	if l.counts.Errors++; l.broken == nil || monitor.WorthLogging(int(l.counts.Errors)) {
		l.logger.Error("the journal failed; flushes fail until the buffer is drained and the journal takes writes again", "error", err)
	}
	l.broken = fmt.Errorf("write the journal: %w", err)
	return l.broken
}

// restartRing replaces a broken ring. Once the store holds everything, no record
// is needed; but until they are voided, the records would undo newer data.
func (l *Log) restartRing() error {
	if err := l.queue.Drain(context.Background(), writeback.ForFlush); err != nil {
		return err
	}
	if err := l.ringIO(l.ring.Restart); err != nil {
		return err
	}
	l.keeper.BeginRing(l.ring.Header())
	l.ledger.Restarted()
	l.broken = nil
	l.logger.Info("the journal works again")
	return nil
}
