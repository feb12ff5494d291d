package monitor

import (
	"context"
	"time"
)

// Rounds lets many waiters share the runs of a background job.
type Rounds struct{ wanted, begun, ended uint64 }

// Ask asks for a run that begins after now.
func (r *Rounds) Ask()          { r.wanted = r.begun + 1 }
func (r *Rounds) Due() bool     { return r.wanted > r.begun }
func (r *Rounds) Begin()        { r.begun++ }
func (r *Rounds) Running() bool { return r.begun > r.ended }
func (r *Rounds) End()          { r.ended = r.begun }

// Await waits for the end of the run that was just asked for.
func (r *Rounds) Await(ctx context.Context, m *Monitor) (err error) {
	for round := r.wanted; r.ended < round && err == nil; {
		err = m.Await(ctx)
	}
	return err
}

// The delay before a failed run is repeated doubles between these.
const (
	FirstBackOff = 10 * time.Millisecond
	MaxBackOff   = time.Second
)

// BackOff returns the delay after some failures in a row.
func BackOff(failures int) time.Duration { return min(MaxBackOff, FirstBackOff<<min(failures-1, 16)) }

// WorthLogging thins out the reports of one lasting failure.
func WorthLogging(failures int) bool { return failures&(failures-1) == 0 }
