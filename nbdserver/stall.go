package nbdserver

import (
	"errors"
	"sync/atomic"
	"time"
)

// stallRounds is how often clients are looked at within one StallTimeout.
const stallRounds = 10

var (
	errStalled = errors.New("it stopped reading replies or sending a payload, and was in the way")
	errSlow    = errors.New("it was slow to read its last replies, and was in the way of a new client")
)

// progress lets the server see that a transfer is stuck, at no cost of a clock
// or a timer to the transfer itself.
type progress struct {
	steps atomic.Uint64 // odd while waiting for the client

	// Only dropStalledClients uses these.
	seen   uint64
	rounds int
}

// step is called before and after each wait for the client.
func (p *progress) step() { p.steps.Add(1) }

func (p *progress) waiting() bool { return p.steps.Load()%2 == 1 }

// stalled is called once a round.
func (p *progress) stalled() bool {
	if now := p.steps.Load(); now != p.seen || now%2 == 0 {
		p.seen, p.rounds = now, 0
		return false
	}
	p.rounds++
	return p.rounds >= stallRounds
}

// dropStalledClients runs until the server has shut down. A stalled client that
// harms nobody is left alone, since it may be a paused virtual machine.
func (s *Server) dropStalledClients() {
	ticker := time.NewTicker(s.opts.StallTimeout / stallRounds)
	defer ticker.Stop()
	for {
		select {
		case <-s.finished:
			return
		case <-ticker.C:
		}
		shortage := s.pool.shortage()
		s.mu.Lock()
		for _, c := range s.attached {
			sending, receiving := c.sending.stalled(), c.receiving.stalled()
			awaited := c.awaited.Load() && !c.isSettled()
			if awaited && c.sending.waiting() {
				c.heldUp++
			}
			switch {
			case (sending || receiving) && (s.closing.Load() || awaited || shortage && s.pool.owes(&c.account)):
				c.cutOff(errStalled)
			case awaited && c.heldUp > stallRounds:
				c.cutOff(errSlow)
			}
		}
		s.mu.Unlock()
	}
}
