package nbdclient

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// sessionChecks is how often a quiet server is looked at within one timeout.
const sessionChecks = 8

// watchdog reads for run, and watches the server while it waits.
type watchdog struct {
	*session
	from net.Conn
}

func (w watchdog) Read(p []byte) (int, error) {
	for {
		_ = w.socket.SetReadDeadline(time.Now().Add(w.timeout / sessionChecks))
		n, err := w.from.Read(p)
		if n > 0 {
			w.recordLife()
			return n, nil
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			w.gone = endsConnection(err)
			return 0, err
		}
		if err := w.checkQuiet(); err != nil {
			return 0, err
		}
	}
}

// endsConnection is false for a complaint of TLS, which leaves the socket open.
func endsConnection(err error) bool {
	_, isErrno := errors.AsType[syscall.Errno](err)
	return isErrno || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, net.ErrClosed)
}

// checkQuiet returns errSessionOver when no reply is worth waiting for, and
// another error when none can come.
func (s *session) checkQuiet() error {
	s.mu.Lock()
	sendErr, silent := s.sendErr, len(s.pending) > 0 && time.Since(s.quietSince) >= s.timeout
	s.mu.Unlock()
	switch {
	case s.hostIsGone():
		s.gone = true
		return fmt.Errorf("the server's host has been unreachable for %v", s.timeout)
	case sendErr != nil:
		s.giveUp(sendErr)
	case silent:
		s.giveUp(fmt.Errorf("the server has been silent for %v", s.timeout))
		_ = s.socket.SetWriteDeadline(time.Unix(1, 0)) // releases a caller that is sending
	}
	if s.givenUp && !s.awaitsAnswer() {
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
