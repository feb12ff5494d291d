package nbdserver

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// leavers knows from which clients no more requests can come, though some may still lie
// unread. Asking costs the same however many others are attached. No method blocks, and
// Server.mu may be held.
type leavers struct {
	hangUps int // an epoll set, which knows even while the end of a stream lies behind unread requests

	mu        sync.Mutex
	watched   map[uint64]*conn // by conn.place
	left      map[uint64]*conn // those of them that have left
	lastPlace uint64
}

func newLeavers() (*leavers, error) {
	set, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("watching for clients that hang up: %w", err)
	}
	return &leavers{hangUps: set, watched: map[uint64]*conn{}, left: map[uint64]*conn{}}, nil
}

func (l *leavers) close() { _ = unix.Close(l.hangUps) }

// watch gives c its place in the order of attaching. Closing the socket takes it out of the epoll set.
func (l *leavers) watch(c *conn) (err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lastPlace++
	c.place = l.lastPlace
	if system, ok := c.socket.accepted.(syscall.Conn); ok {
		if raw, unavailable := system.SyscallConn(); unavailable == nil {
			_ = raw.Control(func(fd uintptr) { // fails only for a closed socket, which its reader will find
				event := unix.EpollEvent{Events: unix.EPOLLRDHUP | unix.EPOLLONESHOT, Fd: int32(c.place), Pad: int32(c.place >> 32)}
				err = unix.EpollCtl(l.hangUps, unix.EPOLL_CTL_ADD, int(fd), &event)
			})
		}
	}
	if err != nil {
		return fmt.Errorf("the server cannot watch another connection: %w", err)
	}
	l.watched[c.place] = c
	return nil
}

// add is for a connection that is no longer read.
func (l *leavers) add(c *conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.note(c.place)
}

// note needs mu.
func (l *leavers) note(place uint64) {
	if c := l.watched[place]; c != nil {
		l.left[place] = c
	}
}

// forget is for a connection that can no longer change the disk.
func (l *leavers) forget(c *conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.watched, c.place)
	delete(l.left, c.place)
}

// list returns them in the order of attaching.
func (l *leavers) list() []*conn {
	l.mu.Lock()
	defer l.mu.Unlock()
	var events [16]unix.EpollEvent
	for more := true; more; {
		n, err := unix.EpollWait(l.hangUps, events[:], 0)
		for _, event := range events[:max(n, 0)] {
			l.note(uint64(uint32(event.Fd)) | uint64(event.Pad)<<32)
		}
		more = n == len(events) || errors.Is(err, unix.EINTR)
	}
	return slices.SortedFunc(maps.Values(l.left), func(a, b *conn) int { return cmp.Compare(a.place, b.place) })
}
