package commit

import "context"

// The pages that are still live in the oldest part of the ring are logged again from
// memory rather than written back, so the ring never overrules the scheduler.

// pace is how many of them may go with each unit of a commit's own records. A slower
// pace has to begin sooner, and so uses less of the ring.
const pace = 4

// appendChanges writes one record with up to limit unlogged pages, and then does that
// record's share of logging old pages again. So no commit meets them all at once.
func (l *Log) appendChanges(limit int) error {
	if err := l.makeRoom(); err != nil {
		return err
	}
	before, record := l.ring.Head(), int64(l.ring.RecordPages())
	if err := l.appendPages(limit, l.ledger.NextUnlogged); err != nil {
		return err
	}
	for l.credit += pace * (l.ring.Head() - before); l.credit >= record; l.credit -= record {
		if err := l.makeRoom(); err != nil {
			return err
		}
		due, cut := l.ring.Horizon(int64(l.ledger.Live())/pace + record)
		if _, old := l.ledger.LoggedBefore(due); !old {
			l.credit = record
			break
		}
		if err := l.appendLoggedBefore(cut); err != nil {
			return err
		}
	}
	return nil
}

// appendLoggedBefore writes one record with the oldest pages.
func (l *Log) appendLoggedBefore(cut int64) error {
	return l.appendPages(l.ring.RecordPages(), func() (int32, bool) { return l.ledger.LoggedBefore(cut) })
}

// makeRoom frees the oldest part of the ring when it runs short. It finds live pages there
// only if the pace has not been kept, as in a ring that another process began.
func (l *Log) makeRoom() error {
	for cut, short := l.ring.Shortage(); short; cut, short = l.ring.Shortage() {
		for _, more := l.ledger.LoggedBefore(cut); more; _, more = l.ledger.LoggedBefore(cut) {
			if err := l.appendLoggedBefore(cut); err != nil {
				return err
			}
		}
		if l.ledger.Oldest(l.ring.Head()) < cut {
			if err := l.queue.SyncErasures(context.Background(), l.buffer.Version()); err != nil {
				return err
			}
		}
		tail := l.ledger.Oldest(l.ring.Head())
		if err := l.ringIO(func() error { return l.ring.MoveTail(tail) }); err != nil {
			return err
		}
	}
	return nil
}
