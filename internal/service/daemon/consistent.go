package daemon

import (
	"time"

	"coalesced/internal/service/control"
	"coalesced/internal/volume"
)

// consistent returns nil for a disk that is not meant to outlive its machine.
func (d *daemon) consistent(vol *volume.Volume) *control.Consistent {
	standing, ok := vol.Standing()
	if !ok {
		return nil
	}
	c := &control.Consistent{Moment: standing.Moment, MaxLagSeconds: d.config.MaxLag.Seconds()}
	if !standing.Lacks.IsZero() {
		c.LagSeconds = max(time.Since(standing.Lacks), time.Millisecond).Seconds()
	}
	return c
}
