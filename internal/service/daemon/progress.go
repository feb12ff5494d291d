package daemon

import (
	"coalesced/internal/service/control"
	"coalesced/internal/volume"
)

// readingShare is the part of a recovery that is put down to reading. How much there is
// to restore is known only afterwards.
const readingShare = 0.25

// progress sums up the stages of a start.
type progress struct {
	steps    int64   // grows with each advance of any stage
	fraction float64 // of the recovery; it never falls

	stage       volume.Stage
	first, done int64 // of this stage
}

func (p *progress) note(stage volume.Stage, done, total int64) {
	if stage != p.stage {
		p.first = done
	}
	if stage != p.stage || done != p.done {
		p.stage, p.done = stage, done
		p.steps++
	}
	switch part := float64(done-p.first) / float64(max(total-p.first, 1)); stage {
	case volume.Preparing:
	case volume.Reading:
		p.fraction = max(p.fraction, readingShare*part)
	case volume.Restoring:
		p.fraction = max(p.fraction, readingShare+(1-readingShare)*part)
	}
}

func (d *daemon) noteProgress(stage volume.Stage, done, total int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.progress.note(stage, done, total); stage != volume.Preparing && d.state == control.Starting {
		d.state = control.Recovering
	}
}
