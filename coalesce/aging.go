package coalesce

import (
	"context"
	"slices"
	"time"
)

// agingSteps is how many times per MaxAge the ages are checked.
const agingSteps = 8

// runAging takes mu. Its errors are logged where they arise, and retried.
func (d *Disk) runAging() {
	step := d.opts.MaxAge / agingSteps
	ticker := time.NewTicker(step)
	defer ticker.Stop()
	for {
		select {
		case <-d.stop:
			return
		case <-ticker.C:
		}
		d.mu.Lock()
		d.lastTick = time.Since(d.opened)
		// What would be too old by the next step goes now.
		d.saveChangesBefore(d.lastTick + step - d.opts.MaxAge)
		d.mu.Unlock()
	}
}

func (d *Disk) saveChangesBefore(limit time.Duration) {
	if l := d.log; l != nil {
		if !d.durable() && l.committed != d.version && l.since <= limit {
			_ = d.commit(context.Background())
		}
		return
	}
	var old []*block
	for _, b := range d.blocks {
		if b.changed > b.taken && b.since <= limit {
			old = append(old, b)
		}
	}
	slices.SortFunc(old, byAddress)
	_ = d.writeThrough(context.Background(), old, forAge)
	if len(d.syncs.written) > 0 {
		d.startSync() // what a write-back has taken needs no more than this
	}
}
