package nbdserver

import (
	"slices"

	"coalesced/internal/nbdwire"
)

// This file orders a new connection after those whose clients have left. A
// client that reconnects sends its unanswered writes again and goes on, and the
// first copies must not land on top of what follows.

// awaitDeparted returns once c's first request has arrived, and the connections
// that had been given up by then can no longer change the disk. Reads wait too,
// so that a new client does not build on data that is about to change.
func (c *conn) awaitDeparted() error {
	if c.export.readOnly() {
		return nil
	}
	if err := c.fill(nbdwire.RequestSize, false); err != nil {
		return err
	}
	pending := c.server.takeTurn(c)
	for _, old := range pending {
		old.awaited.Store(true)
	}
	if len(pending) > 0 {
		c.log.Info("client waits for the requests of others that have left", "connections", len(pending))
	}
	for _, old := range pending {
		select {
		case <-old.settled:
		case <-c.server.stopping:
			return errShutdown
		}
	}
	return nil
}

// takeTurn gives c its place in the order of first requests, and returns the
// departed connections before it. Waiting only for those rules out a cycle.
//
// A client may have come and gone before its goroutine gets here. So all that
// have left without a turn get theirs now, in the order of attaching.
func (s *Server) takeTurn(c *conn) []*conn {
	departed := s.leavers.list()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, next := range append(departed, c) {
		if next.turn == 0 {
			s.lastTurn++
			next.turn = s.lastTurn
		}
	}
	return slices.DeleteFunc(departed, func(old *conn) bool { return old.turn >= c.turn })
}

// endChange takes the caller out of c.changers. Only the reading goroutine adds
// to them, and so they reach zero once.
func (c *conn) endChange() {
	if c.changers.Add(-1) == 0 {
		c.server.leavers.forget(c)
		close(c.settled)
	}
}

func (c *conn) isSettled() bool {
	select {
	case <-c.settled:
		return true
	default:
		return false
	}
}
