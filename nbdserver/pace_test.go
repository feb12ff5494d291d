package nbdserver

import "testing"

// pausesOf serves a client that has depth requests in flight, and could send
// perPause during a pause. It returns the pauses per request.
func pausesOf(p *pacer, depth, perPause int) float64 {
	const requests = 100_000
	pauses, paused := 0, false
	for served := 0; served < requests; {
		batch := min(depth, 2)
		if paused {
			batch = min(depth, perPause)
		}
		p.batch, served = batch, served+batch
		if paused = p.worthPausing(func() bool { return batch < depth }); paused {
			pauses++
		}
	}
	return float64(pauses) / requests
}

func TestPausesGoOnOnlyWhileTheClientKeepsSending(t *testing.T) {
	var p pacer // the client changes its ways on one connection
	for _, c := range []struct {
		name            string
		depth, perPause int
		least, most     float64
	}{
		{"one at a time", 1, 10, 0, 0},
		{"a deep queue", 32, 10, 0.09, 0.11},
		{"a queue that a pause empties", 8, 10, 0, 1.1 / trialInterval},
		{"a slow client", 32, 2, 0, 1.1 / trialInterval},
		{"a deep queue again", 128, 10, 0.09, 0.11},
	} {
		if got := pausesOf(&p, c.depth, c.perPause); got < c.least || got > c.most {
			t.Errorf("%s: %g pauses per request, want %g to %g", c.name, got, c.least, c.most)
		}
	}
}
