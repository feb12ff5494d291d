package nbdserver

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Server exports one Device on any number of listeners.
type Server struct {
	opts    Options
	export  *export
	pool    *pool
	leavers *leavers
	epoch   time.Time

	clientWarnings, deviceWarnings throttle

	closing  atomic.Bool    // set under mu
	stopping chan struct{}  // closed as closing is set
	running  sync.WaitGroup // connections; added to under mu, unless closing
	finished chan struct{}  // closed once Shutdown has no connection left
	patrol   sync.WaitGroup

	grace atomic.Pointer[context.Context] // Shutdown's, or nil

	mu          sync.Mutex // never held across I/O
	listeners   []net.Listener
	negotiating []*conn // oldest first
	attached    []*conn // likewise
	lastID      uint64
	lastTurn    uint64
}

// New returns a server for device. End it with Shutdown.
func New(device Device, opts Options) (*Server, error) {
	if err := opts.Validate(); err != nil {
		return nil, err
	}
	export, err := newExport(device, opts)
	if err != nil {
		return nil, err
	}
	leavers, err := newLeavers()
	if err != nil {
		return nil, err
	}
	pool, err := newPool()
	if err != nil {
		leavers.close()
		return nil, err
	}
	s := &Server{
		opts: opts.withDefaults(), export: export, pool: pool, leavers: leavers, epoch: time.Now(),
		stopping: make(chan struct{}), finished: make(chan struct{}),
	}
	s.patrol.Go(s.dropStalledClients)
	return s, nil
}

// Serve accepts clients until Shutdown, and then returns nil. If the listener
// fails first it returns the error, and attached clients go on. It closes the
// listener, and may be called for several at once.
func (s *Server) Serve(listener net.Listener) error {
	defer func() { _ = listener.Close() }()
	s.mu.Lock()
	closing := s.closing.Load()
	s.listeners = append(s.listeners, listener)
	s.mu.Unlock()
	if closing {
		return nil
	}
	for {
		socket, err := listener.Accept()
		switch {
		case err == nil:
			s.start(socket)
		case s.closing.Load():
			return nil
		case passes(err):
			s.clientWarnings.logger(s.opts.Logger).Warn("cannot accept a client for now", "error", err)
			time.Sleep(50 * time.Millisecond)
		default:
			return fmt.Errorf("accepting clients: %w", err)
		}
	}
}

// passes reports whether an error from accept(2) leaves the listener usable:
// resources ran out, or the new connection had already failed.
func passes(err error) bool {
	errno, _ := errors.AsType[syscall.Errno](err)
	return slices.Contains([]syscall.Errno{
		syscall.EMFILE, syscall.ENFILE, syscall.ENOBUFS, syscall.ENOMEM, syscall.EPERM, syscall.EPROTO,
		syscall.ENETDOWN, syscall.ENETUNREACH, syscall.EHOSTDOWN, syscall.EHOSTUNREACH, syscall.ETIMEDOUT,
	}, errno)
}

func (s *Server) start(socket net.Conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closing.Load() {
		_ = socket.Close()
		return
	}
	if len(s.negotiating) == maxHandshakes {
		s.negotiating[0].cutOff(errDisplaced)
		s.negotiating = slices.Delete(s.negotiating, 0, 1)
	}
	s.lastID++
	c := newConn(s, socket, s.lastID)
	s.negotiating = append(s.negotiating, c)
	s.running.Go(c.serve)
}

var (
	errDisplaced = fmt.Errorf("it was the slowest of %d clients in the handshake", maxHandshakes)
	errShutdown  = errors.New("the server is shutting down")
)

// attach counts c among the attached clients, if there is room.
func (s *Server) attach(c *conn) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch i := slices.Index(s.negotiating, c); {
	case s.closing.Load():
		return errShutdown
	case i < 0:
		return errDisplaced
	case len(s.attached) == s.opts.MaxConnections:
		return fmt.Errorf("the server has reached its limit of %d connections", s.opts.MaxConnections)
	default:
		if err := s.leavers.watch(c); err != nil {
			return err
		}
		s.negotiating = slices.Delete(s.negotiating, i, i+1)
		s.attached = append(s.attached, c)
		return nil
	}
}

func (s *Server) forget(c *conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	same := func(other *conn) bool { return other == c }
	s.negotiating = slices.DeleteFunc(s.negotiating, same)
	s.attached = slices.DeleteFunc(s.attached, same)
}

// Connections returns the number of attached clients. One that has left counts
// until the flush for its disconnect is done.
func (s *Server) Connections() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.attached)
}

// Shutdown closes the listeners, stops reading requests, answers those that it
// has read, and closes the connections. A client that does not take its replies
// is cut off after Options.StallTimeout. If ctx ends first they all are, and
// Shutdown returns ctx's error. No failure is answered once ctx has ended, so the
// caller may then make the device fail the calls that are left: a client that
// reconnects sends those requests again.
//
// Either way it returns only when no call to the device is running, and none
// will follow. It syncs the device only for clients that had already left, so
// the caller has to.
func (s *Server) Shutdown(ctx context.Context) error {
	s.grace.Store(&ctx)
	s.mu.Lock()
	first := !s.closing.Swap(true)
	if first {
		close(s.stopping)
	}
	listeners := s.listeners
	s.listeners = nil
	for _, c := range s.negotiating {
		c.cutOff(errShutdown)
	}
	for _, c := range s.attached {
		c.socket.stopReading()
	}
	s.mu.Unlock()
	for _, listener := range listeners {
		_ = listener.Close()
	}
	if first {
		s.patrol.Go(func() {
			s.running.Wait()
			_ = unix.Munmap(s.pool.memory)
			s.leavers.close()
			close(s.finished)
		})
	}

	var err error
	select {
	case <-s.finished:
	case <-ctx.Done():
		s.mu.Lock()
		for _, c := range s.attached {
			c.cutOff(errShutdown)
			err = ctx.Err()
		}
		s.mu.Unlock()
		<-s.finished
	}
	s.patrol.Wait()
	return err
}

// pastGrace knows before Shutdown has woken to cut the clients off.
func (s *Server) pastGrace() bool {
	ctx := s.grace.Load()
	return ctx != nil && (*ctx).Err() != nil
}
