package attach

import (
	"encoding/json"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// stepListener is the daemon's side of the talk with steps. As a net.Listener it yields
// the connections that have become links.
type stepListener struct {
	net.Listener
	offer offer

	link atomic.Pointer[net.UnixConn]

	ready     chan struct{} // closed at the first wordReady
	readyOnce sync.Once
}

// Accept answers steps until one asks for a link.
func (l *stepListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if link, ok := conn.(*net.UnixConn); ok && l.wantsLink(conn) {
			l.link.Store(link)
			return link, nil
		}
		_ = conn.Close()
	}
}

func (l *stepListener) wantsLink(conn net.Conn) bool {
	_ = conn.SetDeadline(time.Now().Add(talkTimeout))
	o := l.offer
	o.Linked, o.Listens = l.linked(), true
	text, err := json.Marshal(o) // with no newline, which a step might leave unread
	if err == nil {
		_, err = conn.Write(text)
	}
	var word [1]byte
	if err == nil {
		_, err = conn.Read(word[:])
	}
	if err == nil && word[0] == wordReady {
		l.readyOnce.Do(func() { close(l.ready) })
	}
	return err == nil && word[0] == wordLink
}

// linked asks the socket, which knows before the server has read to its end.
func (l *stepListener) linked() (open bool) {
	link := l.link.Load()
	if link == nil {
		return false
	}
	raw, err := link.SyscallConn()
	if err != nil {
		return false
	}
	_ = raw.Control(func(fd uintptr) { // fails if the server has closed it
		state := []unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}
		for _, err := unix.Poll(state, 0); errors.Is(err, unix.EINTR); {
			_, err = unix.Poll(state, 0)
		}
		open = state[0].Revents == 0
	})
	return open
}
