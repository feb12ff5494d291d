package nbdclient

import (
	"bufio"
	"errors"
	"net"
	"sync"
	"time"

	"coalesced/internal/nbdwire"
)

const (
	sessionBuffer = 128 << 10
	// sessionSendStep is how much of a large payload counts as a sign of life.
	sessionSendStep = 256 << 10
)

// errSessionOver is what a request gets that has to be sent again.
var errSessionOver = errors.New("the connection has ended")

// session is one connection in its transmission phase. Callers send their own
// requests, and one goroutine, in run, receives the replies.
//
// A session that is given up releases its callers at once. But it stays open
// while it is in doubt, because a change that was merely slow could otherwise
// land later, on top of a newer one.
type session struct {
	terms   terms
	timeout time.Duration
	socket  net.Conn
	stream  net.Conn // socket, or TLS over it

	// Only run uses these.
	replies  *bufio.Reader
	onGiveUp func(cause error)
	answered bool // the server has replied to some request
	gone     bool // the server has hung up, its host has vanished, or close was called

	sendMu sync.Mutex // held for a whole request; taken before mu

	mu         sync.Mutex
	pending    map[uint64]*sessionCall
	lastCookie uint64
	firstSent  time.Time // zero until there is a request
	quietSince time.Time
	sendErr    error  // a request went out in part, so nothing may follow
	givenUp    bool   // written only by run, which may read it without mu
	torn       bool   // a change went out in part, and will never be answered
	cached     uint64 // answered changes that may lie in a cache of this connection's own
	flushed    uint64 // how many of them have left it
}

// sessionCall is one request. Until done is closed, run owns the results.
type sessionCall struct {
	nbdwire.Request
	data    []byte // to write, or to read into
	awaited bool   // it may change the disk until it is answered; guarded by session.mu
	covers  uint64 // session.cached when it was sent
	done    chan struct{}

	received []sessionSpan // of a structured read
	extents  []Extent
	err      error
}

func (c *sessionCall) isChange() bool {
	return c.Command == nbdwire.CmdWrite || c.Command == nbdwire.CmdTrim || c.Command == nbdwire.CmdZero
}

func newSession(socket, stream net.Conn, terms terms, timeout time.Duration) *session {
	s := &session{terms: terms, timeout: timeout, socket: socket, stream: stream, pending: map[uint64]*sessionCall{}}
	s.replies = bufio.NewReaderSize(watchdog{s, stream}, sessionBuffer)
	return s
}

// do sends a request and waits for its reply, or for errSessionOver. It does
// not use data after it has returned.
func (s *session) do(req nbdwire.Request, data []byte) ([]Extent, error) {
	call := &sessionCall{Request: req, data: data, done: make(chan struct{})}
	if call.isChange() && !s.terms.offers(nbdwire.SendFlush) && s.terms.offers(nbdwire.SendFUA) {
		call.Flags |= nbdwire.FlagFUA
	}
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
	if s.firstSent.IsZero() {
		s.firstSent = s.quietSince
	}
	s.lastCookie++
	call.Cookie = s.lastCookie
	s.pending[call.Cookie] = call
	intact := s.sendErr == nil
	call.awaited = intact && (call.isChange() || call.Command == nbdwire.CmdFlush && s.terms.ownCache())
	call.covers = s.cached
	s.mu.Unlock()

	if !intact {
		return true
	}
	if err := s.transmit(call); err != nil {
		s.mu.Lock()
		s.sendErr, s.torn, call.awaited = err, call.isChange(), false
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
		s.recordLife()
	}
}

// unusedUntil returns when the first request was sent, or now if none was.
func (s *session) unusedUntil() time.Time {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.firstSent.IsZero() {
		return time.Now()
	}
	return s.firstSent
}

func (s *session) recordLife() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.quietSince = time.Now()
}

// run receives replies until the connection is over, and closes it. It calls
// onGiveUp once, before any caller learns that the session is given up.
func (s *session) run(onGiveUp func(cause error)) {
	s.onGiveUp = onGiveUp
	// Answers come before the goodbye, at which qemu-nbd hangs up with its
	// writes still under way.
	for !s.givenUp || s.awaitsAnswer() {
		if err := s.receiveReply(); err != nil {
			s.giveUp(err)
			break
		}
	}
	s.leave()
}
