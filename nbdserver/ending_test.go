package nbdserver

import (
	"bytes"
	"context"
	"errors"
	"net"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"coalesced/internal/nbdwire"
	"coalesced/test/nbdtest"
	"coalesced/test/testenv"
)

func TestDisconnectFlushesAfterOutstandingRequests(t *testing.T) {
	for name, leave := range map[string]func(*testing.T, *nbdtest.Client){
		"goodbye": func(t *testing.T, c *nbdtest.Client) { send(t, c, nbdwire.CmdDisconnect, 0, 0, nil) },
		"drop":    func(t *testing.T, c *nbdtest.Client) { must(t, c.Close()) },
		"garbage": func(t *testing.T, c *nbdtest.Client) { sendRaw(t, c.Conn, make([]byte, 28)) },
	} {
		t.Run(name, func(t *testing.T) {
			overNetworks(t, []string{"unix", "pipe"}, func(t *testing.T, network string) {
				device := newDevice(4096)
				f := serveOn(t, network, device, Options{})
				entered, release := device.block(t, "write")
				c := f.client()
				send(t, c, nbdwire.CmdWrite, 0, 1, []byte{7})
				<-entered
				leave(t, c)
				f.awaitConns("the reading has ended", 1, func(c *conn) bool { return c.changers.Load() == 1 })
				f.settle()
				release()
				if name != "drop" {
					expectSuccesses(t, c, 1)
				}
				eventually(t, "the client has left", func() bool { return f.Connections() == 0 })
				expectCalls(t, device, call{"write", 0, 1}, call{op: "sync"})
			})
		})
	}
}

func TestWritesOfAClientThatLeavesWithoutItsRepliesAreKept(t *testing.T) {
	device, data := newDevice(1<<20), randomBytes(1, 1<<20)
	device.fast.Store(true)
	f := serve(t, device, Options{})
	c := f.client()
	must(t, c.Conn.(*net.UnixConn).CloseRead())
	for offset := int64(0); offset < 1<<20; offset += 16 << 10 {
		send(t, c, nbdwire.CmdWrite, offset, 16<<10, data[offset:][:16<<10])
	}
	must(t, c.Disconnect())
	eventually(t, "the client has left", func() bool { return f.Connections() == 0 })
	if !bytes.Equal(device.contents(), data) {
		t.Error("writes were dropped")
	}
}

func TestFailedFlushOfADisconnectIsLogged(t *testing.T) {
	device := newDevice(4096)
	device.setHook(func(call) error { return syscall.ENOSPC })
	f := serve(t, device, Options{})
	must(t, f.client().Disconnect())
	f.awaitLog(`command=disconnect offset=0 length=0 error="no space left on device"`)
}

func TestDisconnectFlushesBeforeItLogs(t *testing.T) {
	device := newDevice(4096)
	f := serve(t, device, Options{})
	entered, release := device.block(t, "sync")
	must(t, f.client().Close())
	<-entered
	if log := f.log.String(); strings.Contains(log, "detached") {
		t.Errorf("the flush had to wait for the log:\n%s", log)
	}
	release()
	f.awaitLog("client detached")
}

// failingSender fails one send when told to.
type failingSender struct {
	*net.UnixConn
	fail atomic.Bool
}

func (c *failingSender) Write(p []byte) (int, error) {
	if c.fail.Swap(false) {
		return 0, syscall.ENOBUFS
	}
	return c.UnixConn.Write(p)
}

func TestFailedSendHangsUpOnALiveClient(t *testing.T) {
	for name, wrap := range map[string]func(net.Conn) net.Conn{
		"half-close":    func(c net.Conn) net.Conn { return c },
		"no half-close": func(c net.Conn) net.Conn { return struct{ net.Conn }{c} },
	} {
		t.Run(name, func(t *testing.T) {
			f := serve(t, newDevice(4096), Options{})
			listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: testenv.SocketPath(t)})
			must(t, err)
			defer listener.Close()
			f.address = listener.Addr()
			dialled := f.dial()
			accepted, err := listener.AcceptUnix()
			must(t, err)
			sender := &failingSender{UnixConn: accepted}
			f.start(wrap(sender))
			c, err := nbdtest.Greet(dialled, modernClient)
			must(t, err)
			must(t, c.Negotiate(nbdtest.Options{}))

			sender.fail.Store(true)
			send(t, c, nbdwire.CmdWrite, 0, 1, []byte{1})
			expectHangUp(t, c.Conn)
			f.awaitLog(syscall.ENOBUFS.Error())
		})
	}
}

func TestDropInTheMiddleOfAPayload(t *testing.T) {
	for _, length := range []int{2, 4096, ownPayload + 1, maxPiece} {
		device, earlier := newDevice(length), randomBytes(1, length)
		device.fast.Store(true)
		f := serve(t, device, Options{})
		c := f.client()
		must(t, c.Write(0, earlier, 0))
		send(t, c, nbdwire.CmdWrite, 0, int64(length), make([]byte, length-1))
		must(t, c.Close())
		eventually(t, "the client has left", func() bool { return f.Connections() == 0 })
		f.awaitLog("in the middle of a write")
		expectCalls(t, device, call{op: "sync"})
		if !bytes.Equal(device.contents(), earlier) || f.loans() != 0 {
			t.Errorf("half a write of %d bytes changed the disk or kept memory", length)
		}
	}
}

func TestConnectionsLeaveNoDescriptors(t *testing.T) {
	descriptors := func() int {
		entries, err := os.ReadDir("/proc/self/fd")
		must(t, err)
		return len(entries)
	}
	f := serve(t, newDevice(4096), Options{})
	before := descriptors()
	for range 20 {
		c := f.client()
		expectRead(t, c, 0, []byte{0})
		must(t, c.Disconnect())
		must(t, f.dial().Close())
	}
	eventually(t, "all are closed", func() bool { return descriptors() <= before })
}

// startShutdown returns once the server has begun to shut down.
func (f *fixture) startShutdown(ctx context.Context) <-chan error {
	result := make(chan error, 1)
	go func() { result <- f.Shutdown(ctx) }()
	eventually(f.t, "the shutdown begins", f.closing.Load)
	return result
}

func (f *fixture) expectStillWaiting(result <-chan error) {
	f.t.Helper()
	f.settle()
	if len(result) > 0 {
		f.t.Fatalf("Shutdown returned %v while the device was in use", <-result)
	}
}

func TestShutdownAnswersWhatIsInFlight(t *testing.T) {
	overNetworks(t, []string{"unix", "tcp", "pipe"}, func(t *testing.T, network string) {
		device := newDevice(1 << 20)
		f := serveOn(t, network, device, Options{HandshakeTimeout: time.Hour, StallTimeout: time.Hour})
		entered, release := device.block(t, "write")
		busy, idle, midPayload, negotiating := f.client(), f.client(), f.client(), f.greet(modernClient)
		send(t, midPayload, nbdwire.CmdWrite, 0, 1<<20, []byte{1})
		send(t, busy, nbdwire.CmdWrite, 5, 1, []byte{7})
		<-entered

		result := f.startShutdown(context.Background())
		for _, c := range []*nbdtest.Client{idle, midPayload, negotiating} {
			expectHangUp(t, c.Conn)
		}
		f.expectStillWaiting(result)
		release()
		expectSuccesses(t, busy, 1)
		expectHangUp(t, busy.Conn)
		must(t, <-result)
		expectCalls(t, device, call{"write", 5, 1})
	})
}

func TestDisconnectThatOverlapsShutdownStillFlushes(t *testing.T) {
	device := newDevice(4096)
	f := serve(t, device, Options{})
	entered, release := device.block(t, "write")
	c := f.client()
	write := append(nbdtest.Request(nbdwire.CmdWrite, 0, 1, 0).Append(nil), 7)
	sendRaw(t, c.Conn, nbdwire.Request{Command: nbdwire.CmdDisconnect}.Append(write)) // read as one
	<-entered
	result := f.startShutdown(context.Background())
	release()
	expectHangUp(t, c.Conn)
	expectCalls(t, device, call{"write", 0, 1}, call{op: "sync"})
	must(t, <-result)
}

func TestShutdownEndsWhileClientsKeepWriting(t *testing.T) {
	const size = 1 << 20
	for _, network := range []string{"unix", "tcp"} {
		device := newDevice(size)
		device.fast.Store(true)
		f := serveOn(t, network, device, Options{})
		c, acknowledged := f.client(), make(chan int, size)
		go func() {
			defer close(acknowledged)
			for offset := 0; offset < size && c.Write(int64(offset), []byte{7}, 0) == nil; offset++ {
				acknowledged <- offset + 1
			}
		}()
		eventually(t, "it is under way", func() bool { return len(acknowledged) > 200 })
		must(t, f.Shutdown(context.Background()))
		data, count := device.contents(), 0
		for last := range acknowledged {
			count = last
		}
		if count == size || bytes.Count(data[:count], []byte{7}) != count {
			t.Errorf("%d writes were acknowledged, and %d saved", count, bytes.Count(data, []byte{7}))
		}
	}
}

func TestShutdownDoesNotWaitForAClientThatNeverReads(t *testing.T) {
	certs := nbdtest.NewCertificates(t)
	for _, opts := range []Options{{}, {TLS: certs.Server}} {
		opts.StallTimeout = 50 * time.Millisecond
		f := serve(t, newDevice(maxPiece), opts)
		var client nbdtest.Options
		if opts.TLS != nil {
			client.TLS = certs.Client
		}
		send(t, f.connect(client), nbdwire.CmdRead, 0, maxPiece, nil)
		eventually(t, "the read has begun", func() bool { return f.loans() == 1 })
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		must(t, f.Shutdown(ctx))
		cancel()
	}
}

func TestShutdownPastItsDeadlineStillWaitsForTheDevice(t *testing.T) {
	overNetworks(t, []string{"unix", "pipe"}, func(t *testing.T, network string) {
		device := newDevice(maxPiece)
		f := serveOn(t, network, device, Options{StallTimeout: time.Hour})
		entered, release := device.block(t, "sync")
		send(t, f.client(), nbdwire.CmdRead, 0, maxPiece, nil)
		send(t, f.client(), nbdwire.CmdFlush, 0, 0, nil)
		<-entered
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		result := f.startShutdown(ctx)
		f.expectStillWaiting(result)
		release()
		if err := <-result; !errors.Is(err, context.Canceled) {
			t.Errorf("got %v", err)
		}
	})
}

// unheeded is a context whose end has not yet woken those who wait for it.
type unheeded struct{ context.Context }

func (unheeded) Done() <-chan struct{} { return nil }

// An error would reach the file system of a client that could have sent the request
// to the next server.
func TestFailuresPastShutdownsDeadlineAreNotAnswered(t *testing.T) {
	overNetworks(t, []string{"unix", "tcp", "pipe"}, func(t *testing.T, network string) {
		for _, command := range []nbdwire.Command{nbdwire.CmdRead, nbdwire.CmdZero, nbdwire.CmdFlush} {
			device := newDevice(1 << 20)
			f := serveOn(t, network, device, Options{StallTimeout: time.Hour})
			ctx, cancel := context.WithCancel(t.Context())
			entered := make(chan struct{}, 1)
			device.setHook(func(call) error {
				entered <- struct{}{}
				<-ctx.Done()
				return os.ErrClosed
			})
			c, length := f.client(), int64(1<<20)
			if command == nbdwire.CmdFlush {
				length = 0
			}
			send(t, c, command, 0, length, nil)
			<-entered
			result := f.startShutdown(unheeded{ctx})
			f.expectStillWaiting(result)
			cancel()
			if n, err := c.Conn.Read(make([]byte, 1)); n > 0 || !hungUp(err) {
				t.Errorf("command %v: got %d bytes and %v, want the end of the stream", command, n, err)
			}
			must(t, <-result)
		}
	})
}

// flakyListener fails with each of its errors in turn.
type flakyListener struct {
	net.Listener
	errs []error
}

func (l *flakyListener) Accept() (net.Conn, error) {
	err := l.errs[0]
	l.errs = l.errs[1:]
	return nil, &net.OpError{Op: "accept", Err: err}
}

func TestServeRidesOutShortagesAndReportsFailures(t *testing.T) {
	f := serve(t, newDevice(4096), Options{})
	listener, err := net.Listen("unix", testenv.SocketPath(t))
	must(t, err)
	if err := f.Serve(&flakyListener{listener, []error{syscall.EMFILE, syscall.EBADF}}); !errors.Is(err, syscall.EBADF) {
		t.Errorf("got %v", err)
	}
	expectRead(t, f.client(), 0, []byte{0})

	must(t, f.Shutdown(t.Context()))
	listener, err = net.Listen("unix", testenv.SocketPath(t))
	must(t, err)
	must(t, f.Serve(listener))
	if err := listener.Close(); !errors.Is(err, net.ErrClosed) {
		t.Errorf("Serve after Shutdown left the listener open: %v", err)
	}
}
