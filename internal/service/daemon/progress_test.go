package daemon

import (
	"testing"

	"coalesced/internal/service/control"
	"coalesced/internal/volume"
)

func TestARecoveryNeverGoesBackwards(t *testing.T) {
	d := &daemon{state: control.Starting}
	for i, report := range []struct {
		stage       volume.Stage
		done, total int64
		state       control.State
		fraction    float64
	}{
		{volume.Preparing, 9, 10, control.Starting, 0},
		{volume.Reading, 0, 100, control.Recovering, 0},
		{volume.Reading, 50, 100, control.Recovering, 0.125},
		{volume.Reading, 10, 400, control.Recovering, 0.125}, // another journal
		{volume.Preparing, 1, 300, control.Recovering, 0.125},
		{volume.Preparing, 300, 300, control.Recovering, 0.125},
		{volume.Restoring, 100, 140, control.Recovering, 0.25},
		{volume.Restoring, 120, 140, control.Recovering, 0.625},
		{volume.Restoring, 140, 140, control.Recovering, 1},
	} {
		for range 2 { // a report that is repeated is no advance
			d.noteProgress(report.stage, report.done, report.total)
			if p := d.progress; d.state != report.state || p.fraction != report.fraction || p.steps != int64(i+1) {
				t.Errorf("after %+v: %s, %+v", report, d.state, p)
			}
		}
	}
}
