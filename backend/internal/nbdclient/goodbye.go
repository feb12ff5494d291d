package nbdclient

import (
	"fmt"
	"io"
	"net"
	"time"

	"coalesced/internal/nbdwire"
)

// sessionPatience bounds each step of a goodbye.
const sessionPatience = time.Second

// ownCache reports whether each connection may have a cache of its own, which a
// late flush or the disconnect would write over what the next one has stored.
func (t terms) ownCache() bool {
	return t.offers(nbdwire.SendFlush) && !t.offers(nbdwire.CanMultiConn)
}

// retire records that the server has answered call.
func (s *session) retire(call *sessionCall) {
	s.answered = true
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.pending, call.Cookie)
	switch {
	case call.isChange() && s.terms.ownCache():
		s.cached++ // even a failed one may have been made in part
	case call.Command == nbdwire.CmdFlush && call.err == nil:
		s.flushed = max(s.flushed, call.covers)
	}
}

func (s *session) awaitsAnswer() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, call := range s.pending {
		if call.awaited {
			return true
		}
	}
	return false
}

// inDoubt reports whether this connection may still change the disk.
func (s *session) inDoubt() bool {
	if s.awaitsAnswer() {
		return true
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.torn || s.cached != s.flushed
}

// giveUp releases every caller but one that is sending. That one goes on, since
// no goodbye can follow half a request.
func (s *session) giveUp(cause error) {
	if s.givenUp {
		return
	}
	if !s.gone && s.inDoubt() {
		cause = fmt.Errorf("%w; it may still carry out changes, so no new connection is made until it has answered them or hung up", cause)
	}
	s.onGiveUp(cause)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.givenUp = true
	for _, call := range s.pending {
		call.err = errSessionOver
		close(call.done)
	}
}

// leave closes a session that is given up, once it cannot change the disk.
func (s *session) leave() {
	if !s.gone {
		s.sayGoodbye()
		if !s.inDoubt() {
			s.close()
			return
		}
		s.awaitHangUp()
	}
	// What the kernel has not sent yet must never arrive.
	if tcp, ok := s.socket.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0)
	}
	_ = s.socket.Close()
}

// awaitHangUp has no time limit. It reads below TLS, which may be what broke.
func (s *session) awaitHangUp() {
	if socket, ok := s.socket.(interface{ CloseWrite() error }); ok {
		_ = socket.CloseWrite()
	}
	for !s.gone {
		_, _ = io.Copy(io.Discard, watchdog{s, s.socket})
	}
}

// sayGoodbye ends all sending, with a disconnect request if that is quickly possible.
func (s *session) sayGoodbye() {
	_ = s.socket.SetWriteDeadline(time.Now().Add(sessionPatience))
	s.sendMu.Lock()
	defer s.sendMu.Unlock()
	s.mu.Lock()
	intact := s.sendErr == nil
	s.sendErr = net.ErrClosed
	s.mu.Unlock()
	if intact {
		_ = s.socket.SetWriteDeadline(time.Now().Add(sessionPatience))
		_, _ = s.stream.Write(nbdwire.Request{Command: nbdwire.CmdDisconnect}.Append(nil))
	}
}

// close says goodbye and makes run end, whatever is in doubt.
func (s *session) close() {
	defer time.AfterFunc(sessionPatience, func() { _ = s.socket.Close() }).Stop()
	s.sayGoodbye()
	_ = s.stream.Close()
}
