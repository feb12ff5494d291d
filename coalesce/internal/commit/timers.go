package commit

import (
	"context"
	"time"
)

// SaveOld starts a commit if a change is from limit or before. It is called at each step
// of a clock, whose last step was at previous. Failures are logged where they
// arise, and retried.
func (l *Log) SaveOld(limit, previous time.Duration) {
	if !l.last.dated && l.last.version != l.buffer.Version() {
		l.last.dated, l.last.since = true, previous
	}
	old := l.last.dated && l.last.since <= limit
	switch {
	case l.Durable() || !old && l.erasures == 0:
	case !l.saving:
		l.saving = true
		l.mu.Go(func() {
			_ = l.Commit(context.Background())
			l.saving = false
		})
	case old: // the last one still waits for the store
		l.askRound()
	}
}

// DrainWhenIdle drains once there has been no change for a while, and reads has
// stood still as long. A drain that fails is tried again after as long again.
func (l *Log) DrainWhenIdle(idle, step time.Duration, reads func() uint64, drain func() error) {
	var version, read, drained uint64
	quietSince := time.Now()
	l.mu.Every(step, func() {
		if version != l.buffer.Version() || read != reads() {
			version, read, quietSince = l.buffer.Version(), reads(), time.Now()
		}
		if version == drained || l.mu.Closing() || time.Since(quietSince) < idle {
			return
		}
		if drain() == nil {
			drained = version
		}
		quietSince = time.Now()
	})
}
