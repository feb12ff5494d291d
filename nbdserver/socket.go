package nbdserver

import (
	"io"
	"net"
	"sync"
	"time"
)

// lingerTime is how long a closing TCP connection waits for the client's end.
const lingerTime = 250 * time.Millisecond

var longAgo = time.Unix(1, 0)

// socket is a client's connection. One goroutine reads and one at a time sends;
// any may call stopReading and interrupt.
type socket struct {
	accepted net.Conn
	stream   net.Conn   // accepted, or TLS over it
	raw      *rawSocket // the quicker way to use stream, if there is one

	mu          sync.Mutex // orders the changes of deadline
	readStopped bool
	interrupted bool
}

// endHandshake lifts the handshake's deadline.
func (s *socket) endHandshake() {
	s.raw = newRawSocket(s.stream)
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.readStopped {
		_ = s.accepted.SetReadDeadline(time.Time{})
	}
	if !s.interrupted {
		_ = s.accepted.SetWriteDeadline(time.Time{})
	}
}

// read fills the start of parts, of which the first is not empty.
func (s *socket) read(parts [][]byte) (int, error) {
	if s.raw != nil {
		return s.raw.read(parts)
	}
	return s.stream.Read(parts[0])
}

// send writes head and then body, either of which may be empty.
func (s *socket) send(head, body []byte) error {
	if s.raw != nil {
		return s.raw.send(head, body)
	}
	for _, part := range [...][]byte{head, body} {
		if len(part) == 0 {
			continue
		}
		if _, err := s.stream.Write(part); err != nil {
			return err
		}
	}
	return nil
}

// stopSending shows the client the end of the stream, and reports whether it
// could. It goes beneath TLS, whose goodbye cannot follow half a record.
func (s *socket) stopSending() bool {
	half, ok := s.accepted.(interface{ CloseWrite() error })
	return ok && half.CloseWrite() == nil
}

// stopReading makes the running read, and all later ones, fail.
func (s *socket) stopReading() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.readStopped = true
	_ = s.accepted.SetReadDeadline(longAgo)
}

// interrupt does the same for reads and sends.
func (s *socket) interrupt() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.readStopped, s.interrupted = true, true
	_ = s.accepted.SetDeadline(longAgo)
}

// close ends the connection once nothing else uses it.
func (s *socket) close() {
	defer func() { _ = s.accepted.Close() }()
	s.mu.Lock()
	interrupted, unread := s.interrupted, s.readStopped
	s.mu.Unlock()
	if interrupted {
		return
	}
	// TLS sets a deadline of its own for its goodbye, so only closing bounds it.
	defer time.AfterFunc(lingerTime, func() { _ = s.accepted.Close() }).Stop()
	if secure, ok := s.stream.(interface{ CloseWrite() error }); ok && s.stream != s.accepted {
		_ = secure.CloseWrite()
	}
	// Closing over unread requests resets the connection, which may cost the
	// client its last replies.
	if tcp, ok := s.accepted.(*net.TCPConn); ok && unread {
		_ = tcp.CloseWrite()
		_ = tcp.SetReadDeadline(time.Time{})
		_, _ = io.Copy(io.Discard, tcp)
	}
}
