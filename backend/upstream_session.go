package backend

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"coalesced/internal/nbdwire"
)

const (
	sessionBuffer = 128 << 10
	// sessionSendStep is how much of a large payload counts as a sign of life.
	sessionSendStep = 256 << 10
	// sessionChecks is how often a quiet server is looked at within one timeout.
	sessionChecks = 8
)

// errSessionOver is what a request gets that has to be sent again.
var errSessionOver = errors.New("the connection has ended")

// session is one connection in its transmission phase. Callers send their own
// requests, and one goroutine, in run, receives the replies.
//
// A session that is given up releases its callers at once. But it stays open
// while the server owes an answer to a change, because a write that was merely
// slow could otherwise land later, on top of a newer one.
type session struct {
	terms   upstreamTerms
	timeout time.Duration
	socket  net.Conn
	stream  net.Conn // socket, or TLS over it

	// Only run uses these.
	replies  *bufio.Reader
	onGiveUp func(cause error, unanswered int)

	sendMu sync.Mutex // held for a whole request; taken before mu

	mu         sync.Mutex
	pending    map[uint64]*sessionCall
	lastCookie uint64
	quietSince time.Time
	sendErr    error // a request went out in part, so nothing may follow
	givenUp    bool  // written only by run, which may read it without mu
}

// sessionCall is one request. Until done is closed, run owns the results.
type sessionCall struct {
	nbdwire.Request
	data    []byte // to write, or to read into
	inDoubt bool   // a change that the server may yet make; guarded by session.mu
	done    chan struct{}

	received []sessionSpan // of a structured read
	extents  []Extent
	err      error
}

func newSession(socket, stream net.Conn, terms upstreamTerms, timeout time.Duration) *session {
	s := &session{terms: terms, timeout: timeout, socket: socket, stream: stream, pending: map[uint64]*sessionCall{}}
	s.replies = bufio.NewReaderSize(sessionReader{s}, sessionBuffer)
	return s
}

// do sends a request and waits for its reply, or for errSessionOver. It does
// not use data after it has returned.
func (s *session) do(req nbdwire.Request, data []byte) ([]Extent, error) {
	changes := req.Command == nbdwire.CmdWrite || req.Command == nbdwire.CmdTrim || req.Command == nbdwire.CmdZero
	if changes && !s.terms.offers(nbdwire.SendFlush) && s.terms.offers(nbdwire.SendFUA) {
		req.Flags |= nbdwire.FlagFUA
	}
	call := &sessionCall{Request: req, data: data, inDoubt: changes, done: make(chan struct{})}
	if !s.send(call) {
		return nil, errSessionOver
	}
	<-call.done
	if call.err != nil {
		return nil, call.err
	}
	return call.extents, nil
}

// send reports false if it neither sent the call nor left it to run.
func (s *session) send(call *sessionCall) bool {
	s.sendMu.Lock()
	defer s.sendMu.Unlock()
	s.mu.Lock()
	if s.givenUp {
		s.mu.Unlock()
		return false
	}
	if len(s.pending) == 0 {
		s.quietSince = time.Now()
	}
	s.lastCookie++
	call.Cookie = s.lastCookie
	s.pending[call.Cookie] = call
	err := s.sendErr
	s.mu.Unlock()

	if err == nil {
		err = s.transmit(call)
	}
	if err != nil {
		s.mu.Lock()
		s.sendErr, call.inDoubt = err, false
		s.mu.Unlock()
	}
	return true
}

func (s *session) transmit(call *sessionCall) error {
	message := net.Buffers{call.Append(make([]byte, 0, nbdwire.RequestSize))}
	var payload []byte
	if call.Command == nbdwire.CmdWrite {
		payload = call.data
	}
	for {
		if n := min(len(payload), sessionSendStep); n > 0 {
			message, payload = append(message, payload[:n]), payload[n:]
		}
		if _, err := message.WriteTo(s.stream); err != nil || len(payload) == 0 {
			return err
		}
		s.noteLife()
	}
}

func (s *session) noteLife() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.quietSince = time.Now()
}

// run receives replies until the connection is over, and closes it. It calls
// onGiveUp once, before any caller learns that the session is given up.
func (s *session) run(onGiveUp func(cause error, unanswered int)) {
	s.onGiveUp = onGiveUp
	for !s.givenUp || s.unanswered() > 0 {
		if err := s.receiveReply(); err != nil {
			s.giveUp(err, false)
			// What the kernel has not sent yet must never arrive.
			if tcp, ok := s.socket.(*net.TCPConn); ok {
				_ = tcp.SetLinger(0)
			}
			_ = s.socket.Close()
			return
		}
	}
	s.close()
}

func (s *session) unanswered() (changes int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, call := range s.pending {
		if call.inDoubt {
			changes++
		}
	}
	return changes
}

// giveUp releases every caller. alive says whether replies can still arrive.
func (s *session) giveUp(cause error, alive bool) {
	if s.givenUp {
		return
	}
	unanswered := 0
	if alive {
		unanswered = s.unanswered()
	}
	s.onGiveUp(cause, unanswered)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.givenUp = true
	_ = s.socket.SetWriteDeadline(time.Unix(1, 0))
	for _, call := range s.pending {
		call.err = errSessionOver
		close(call.done)
	}
}

// close says goodbye, if that is quickly possible, and makes run end.
func (s *session) close() {
	const patience = time.Second
	defer time.AfterFunc(patience, func() { _ = s.socket.Close() }).Stop()
	s.sendMu.Lock()
	defer s.sendMu.Unlock()
	s.mu.Lock()
	intact := s.sendErr == nil
	s.sendErr = net.ErrClosed
	s.mu.Unlock()
	if intact {
		_ = s.socket.SetWriteDeadline(time.Time{})
		_, _ = s.stream.Write(nbdwire.Request{Command: nbdwire.CmdDisconnect}.Append(nil))
	}
	_ = s.stream.Close()
}

// sessionReader reads for run, and watches the server while it waits.
type sessionReader struct{ *session }

func (r sessionReader) Read(p []byte) (int, error) {
	for {
		_ = r.socket.SetReadDeadline(time.Now().Add(r.timeout / sessionChecks))
		n, err := r.stream.Read(p)
		if n > 0 {
			r.noteLife()
			return n, nil
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return 0, err
		}
		if err := r.checkQuiet(); err != nil {
			return 0, err
		}
	}
}

// checkQuiet returns an error when there is no more reason to wait.
func (s *session) checkQuiet() error {
	s.mu.Lock()
	sendErr, silent := s.sendErr, len(s.pending) > 0 && time.Since(s.quietSince) >= s.timeout
	s.mu.Unlock()
	switch {
	case s.hostIsGone():
		return fmt.Errorf("the server's host has been unreachable for %v", s.timeout)
	case sendErr != nil:
		s.giveUp(sendErr, true)
	case silent:
		s.giveUp(fmt.Errorf("the server has been silent for %v", s.timeout), true)
	}
	if s.givenUp && s.unanswered() == 0 {
		return errSessionOver
	}
	return nil
}

// hostIsGone reports whether TCP's retransmissions or probes go unacknowledged.
// TCP_USER_TIMEOUT would also end the connection to a live server that has
// stopped reading, whose writes are still to come.
func (s *session) hostIsGone() (gone bool) {
	tcp, ok := s.socket.(*net.TCPConn)
	if !ok {
		return false
	}
	if raw, err := tcp.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			info, err := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO)
			gone = err == nil && max(info.Retransmits, info.Probes) >= 3 &&
				time.Duration(info.Last_ack_recv)*time.Millisecond >= s.timeout
		})
	}
	return gone
}
