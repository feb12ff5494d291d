package nbdserver

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"coalesced/internal/nbdwire"
)

// conn is one client, from accept to close.
type conn struct {
	server *Server
	export *export
	socket socket
	log    *slog.Logger
	terms

	// Only the reading goroutine uses these.
	in         []byte // in[start:end] has been read and not yet parsed
	start, end int
	out        []byte // replies that go out before the goroutine next blocks
	afterLarge bool   // the last write did not fit in
	pacer      pacer
	receiver   func([][]byte) error // receiveInto, allocated once

	sendMu     sync.Mutex // held for a whole reply or chunk
	sendFailed atomic.Bool

	sending, receiving progress
	account            account
	workers            sync.WaitGroup
	cause              atomic.Pointer[error] // why the client was cut off

	turn     uint64        // from takeTurn, or 0; guarded by server.mu
	place    uint64        // in the order of attaching, or 0; guarded by server.leavers.mu
	changers atomic.Int32  // the reading goroutine, and workers whose change is under way
	settled  chan struct{} // closed once there is no changer left
	awaited  atomic.Bool   // a newer connection waits for settled
	heldUp   int           // rounds spent sending while awaited; only dropStalledClients uses it
}

func newConn(s *Server, accepted net.Conn, id uint64) *conn {
	_ = accepted.SetDeadline(time.Now().Add(s.opts.HandshakeTimeout))
	if tcp, ok := accepted.(*net.TCPConn); ok {
		_ = tcp.SetKeepAliveConfig(net.KeepAliveConfig{
			Enable: true, Idle: probeInterval, Interval: probeInterval, Count: int(silenceLimit/probeInterval) - 1,
		})
	}
	return &conn{
		server: s, export: s.export, socket: socket{accepted: accepted, stream: accepted},
		log: s.opts.Logger.With("connection", id, "client", peerName(accepted)), settled: make(chan struct{}),
	}
}

// cutOff makes all I/O with the client fail. It does not block.
func (c *conn) cutOff(cause error) {
	c.cause.CompareAndSwap(nil, &cause)
	c.server.leavers.add(c)
	c.socket.interrupt()
}

// explain prefers the cause of a cut-off to the error that it led to.
func (c *conn) explain(err error) error {
	if cause := c.cause.Load(); cause != nil {
		return *cause
	}
	return err
}

func (c *conn) warnings() *slog.Logger { return c.server.clientWarnings.logger(c.log) }

func (c *conn) serve() {
	// The socket closes last, so a client that waits for that knows that its
	// data is durable and its place is free.
	defer c.socket.close()
	defer c.server.forget(c)
	c.changers.Add(1)
	endChanges := sync.OnceFunc(c.endChange)
	defer endChanges()
	if !c.negotiate() {
		return
	}
	memory, err := mapMemory(2 * ownBuffer)
	if err != nil {
		c.warnings().Warn("client turned away", "reason", err)
		return
	}
	defer func() { _ = unix.Munmap(memory) }()
	c.in, c.out = memory[:ownBuffer:ownBuffer], memory[ownBuffer:ownBuffer]

	if err = c.awaitDeparted(); err == nil {
		err = c.readRequests()
	}
	c.server.leavers.add(c)
	endChanges()
	c.flushReplies()
	c.workers.Wait()
	c.leave(err)
}

func (c *conn) negotiate() bool {
	h := handshake{
		conn: c.socket.accepted, opts: &c.server.opts, export: c.export,
		attach: func() error { return c.server.attach(c) },
	}
	err := h.run()
	c.socket.stream, c.terms = h.conn, h.terms
	if err == nil {
		c.socket.endHandshake()
		log := c.log.With("export", c.name)
		if secure, ok := h.conn.(*tls.Conn); ok {
			if chain := secure.ConnectionState().PeerCertificates; len(chain) > 0 {
				log = log.With("certificate", chain[0].Subject.String())
			}
		}
		log.Info("client attached", "tls", h.secure)
		return true
	}

	switch err = c.explain(err); {
	case errors.Is(err, errShutdown):
		return false
	case errors.Is(err, os.ErrDeadlineExceeded):
		err = fmt.Errorf("it did not finish the handshake within %v", c.server.opts.HandshakeTimeout)
	case errors.Is(err, errAborted) || hungUp(err):
		err = h.refused
	}
	if unknown, ok := errors.AsType[unknownExportError](err); ok {
		c.warnings().Warn("client turned away", "reason", unknown, "export", unknown.name)
	} else if err != nil {
		c.warnings().Warn("client turned away", "reason", err)
	}
	return false
}

func hungUp(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE)
}

// leave does the flush that a disconnect stands for, since the Linux client
// sends none when it detaches. readErr is what ended the reading; if Shutdown
// did, the flush is left to its caller.
func (c *conn) leave(readErr error) {
	if !errors.Is(readErr, errShutdown) {
		req := c.stamp(nbdwire.Request{Command: nbdwire.CmdDisconnect})
		c.conclude(req, c.export.flush())
	}
	switch reason := c.explain(readErr); {
	case reason == nil || errors.Is(reason, errShutdown) || hungUp(reason):
		c.log.Info("client detached")
	default:
		c.warnings().Warn("client cut off", "reason", reason)
	}
}

func (c *conn) stamp(header nbdwire.Request) request {
	if c.server.opts.Observer == nil {
		return request{Request: header}
	}
	return request{header, time.Since(c.server.epoch)}
}

// conclude reports a request's outcome to the Observer and the log.
func (c *conn) conclude(req request, err error) {
	offset, length := req.span()
	if observe := c.server.opts.Observer; observe != nil {
		observe(Event{
			Command: commandOf(req.Command), Offset: offset, Length: length, FUA: req.has(nbdwire.FlagFUA),
			Err: err, Duration: time.Since(c.server.epoch) - req.arrived,
		})
	}
	if err == nil {
		return
	}
	if _, refused := errors.AsType[*refusal](err); !refused {
		c.server.deviceWarnings.logger(c.log).Error("request failed",
			"command", commandOf(req.Command).String(), "offset", offset, "length", length, "error", err)
	}
}

// peerName names a client for the log. The client of a Unix socket has no
// address, or one that it chose itself, so the socket stands for it.
func peerName(conn net.Conn) string {
	if local, ok := conn.LocalAddr().(*net.UnixAddr); ok {
		return "unix:" + local.String()
	}
	if remote := conn.RemoteAddr(); remote != nil {
		return remote.String()
	}
	return "unknown"
}
