package nbdserver

import (
	"context"
	"io"
	"net"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"coalesced/internal/nbdwire"
	"coalesced/test/nbdtest"
)

// holdWrites sends count writes of 1 to the disk's first byte, and returns once
// the connection has all that it may waiting in the device. Later writes that
// reach the device pass them.
func holdWrites(t *testing.T, device *memoryDevice, c *nbdtest.Client, count int) (release func()) {
	entered, release := device.block(t, "write")
	for range count {
		send(t, c, nbdwire.CmdWrite, 0, 1, []byte{1})
	}
	for range min(count, shareCount) {
		<-entered
	}
	device.setHook(nil)
	return release
}

func closeWrite(t *testing.T, c *nbdtest.Client) {
	must(t, c.Conn.(interface{ CloseWrite() error }).CloseWrite())
}

func TestWriteOfADepartedClientNeverLandsOnANewerOne(t *testing.T) {
	drop := func(t *testing.T, c *nbdtest.Client) { must(t, c.Close()) }
	for name, way := range map[string]struct {
		writes int
		leave  func(*testing.T, *nbdtest.Client)
	}{
		"drop":             {1, drop},
		"drop, unread":     {shareCount + 10, drop},
		"half-close":       {shareCount + 10, closeWrite},
		"goodbye, staying": {1, func(t *testing.T, c *nbdtest.Client) { send(t, c, nbdwire.CmdDisconnect, 0, 0, nil) }},
	} {
		for _, network := range []string{"unix", "tcp"} {
			t.Run(name+"/"+network, func(t *testing.T) {
				device := newDevice(4096)
				f := serveOn(t, network, device, Options{StallTimeout: time.Hour})
				old := f.client()
				release := holdWrites(t, device, old, way.writes)
				successor := f.client()
				way.leave(t, old)
				eventually(t, "the departure has arrived", func() bool { return len(f.leavers.list()) == 1 })
				f.expectLastWord(successor, release)
			})
		}
	}
}

// touchedListener counts how often the server reaches for a connection's descriptor.
type touchedListener struct {
	net.Listener
	touches *atomic.Int64
}

type touchedConn struct {
	*net.UnixConn
	touches *atomic.Int64
}

func (l touchedListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return touchedConn{conn.(*net.UnixConn), l.touches}, nil
}

func (c touchedConn) SyscallConn() (syscall.RawConn, error) {
	c.touches.Add(1)
	return c.UnixConn.SyscallConn()
}

func TestNewClientCostsNothingForEachIdleOne(t *testing.T) {
	const idle = 40 // more than one look at the epoll set takes
	device := newDevice(4096)
	f := serve(t, device, Options{MaxConnections: 2 * idle, StallTimeout: time.Hour})
	path := filepath.Join(t.TempDir(), "s")
	listener, err := net.Listen("unix", path)
	must(t, err)
	var touches atomic.Int64
	go func() { _ = f.Serve(touchedListener{listener, &touches}) }()
	var clients []*nbdtest.Client
	for range idle {
		conn, err := net.Dial("unix", path)
		must(t, err)
		c, err := nbdtest.Greet(conn, modernClient)
		must(t, err)
		must(t, c.Negotiate(nbdtest.Options{}))
		must(t, c.Write(0, []byte{1}, 0))
		clients = append(clients, c)
	}
	if touches.Load() != idle {
		t.Errorf("%d connections were looked at %d times", idle, touches.Load())
	}

	device.block(t, "write")
	for _, c := range clients {
		send(t, c, nbdwire.CmdWrite, 0, 1, []byte{1})
		must(t, c.Close())
	}
	if left := len(f.leavers.list()); left != idle {
		t.Errorf("%d of %d clients are known to have left", left, idle)
	}
}

func TestNewClientDoesNotWaitForTheFlushOfADepartedOne(t *testing.T) {
	device := newDevice(4096)
	f := serve(t, device, Options{})
	entered, _ := device.block(t, "sync")
	must(t, f.client().Close())
	<-entered
	must(t, f.client().Write(0, []byte{1}, 0))
}

func TestHalfClosedClientThatNeverReadsIsCutOffForANewOne(t *testing.T) {
	f := serve(t, newDevice(maxPiece), Options{StallTimeout: 50 * time.Millisecond})
	old := f.client()
	sendReadsBeyondShare(t, old, 1)
	closeWrite(t, old)
	must(t, f.client().Write(0, []byte{1}, 0))
	f.awaitLog("was in the way")
}

// sendReadsBeyondShare keeps the server from seeing what follows, which might
// be a write, until c has taken count large replies.
func sendReadsBeyondShare(t *testing.T, c *nbdtest.Client, count int) {
	for range shareBytes/maxPiece + count {
		send(t, c, nbdwire.CmdRead, 0, maxPiece, nil)
	}
}

func TestHalfClosedClientThatReadsSlowlyIsCutOffForANewOne(t *testing.T) {
	const timeout = 200 * time.Millisecond
	f := serve(t, newDevice(maxPiece), Options{StallTimeout: timeout})
	old := f.client()
	sendReadsBeyondShare(t, old, 100)
	send(t, old, nbdwire.CmdDisconnect, 0, 0, nil)
	closeWrite(t, old)
	go func() {
		for ; ; time.Sleep(timeout / stallRounds) {
			if _, err := io.CopyN(io.Discard, old.Conn, sendStep); err != nil {
				return
			}
		}
	}()
	must(t, f.client().Write(0, []byte{1}, 0))
	f.awaitLog("was in the way")
}

func TestDepartedClientWithOnlyRepliesLeftKeepsThem(t *testing.T) {
	device := newDevice(maxPiece)
	f := serve(t, device, Options{StallTimeout: minTimeout})
	old := f.client()
	releaseWrite := holdWrites(t, device, old, 1)
	entered, releaseRead := device.block(t, "read")
	send(t, old, nbdwire.CmdRead, 0, maxPiece, nil)
	<-entered
	closeWrite(t, old)
	successor := f.client()
	send(t, successor, nbdwire.CmdWrite, 0, 1, []byte{2})
	f.awaitLog("waits for")
	releaseWrite()
	expectSuccesses(t, successor, 1)

	releaseRead()
	f.awaitSpared(1, 5)
	expectSuccesses(t, old, 2)
}

func TestNewClientWaitsForNothingThatCannotChangeTheDisk(t *testing.T) {
	for name, stuck := range map[string]struct {
		op      string
		command nbdwire.Command
		length  int64
		flags   nbdwire.Flags
		payload []byte
	}{
		"read":      {"read", nbdwire.CmdRead, 1, 0, nil},
		"flush":     {"sync", nbdwire.CmdFlush, 0, 0, nil},
		"cache":     {"prefetch", nbdwire.CmdCache, 1, 0, nil},
		"FUA write": {"syncrange", nbdwire.CmdWrite, 1, nbdwire.FlagFUA, []byte{1}},
		"FUA trim":  {"syncrange", nbdwire.CmdTrim, 1, nbdwire.FlagFUA, nil},
		"FUA zero":  {"syncrange", nbdwire.CmdZero, 1, nbdwire.FlagFUA, nil},
	} {
		t.Run(name, func(t *testing.T) {
			device := newDevice(4096)
			f := serve(t, device, Options{StallTimeout: time.Hour})
			old := f.client()
			entered, _ := device.block(t, stuck.op)
			_, err := old.Send(nbdtest.Request(stuck.command, 0, stuck.length, stuck.flags), stuck.payload)
			must(t, err)
			<-entered
			must(t, old.Close())
			must(t, f.client().Write(0, []byte{2}, 0))
		})
	}
}

func TestNewClientWaitsForEachKindOfChange(t *testing.T) {
	for op, command := range map[string]nbdwire.Command{"write": nbdwire.CmdWrite, "trim": nbdwire.CmdTrim, "zero0": nbdwire.CmdZero} {
		t.Run(op, func(t *testing.T) {
			overNetworks(t, []string{"unix", "pipe"}, func(t *testing.T, network string) {
				device := newDevice(4096)
				f := serveOn(t, network, device, Options{})
				old := f.client()
				entered, release := device.block(t, op)
				var payload []byte
				if command == nbdwire.CmdWrite {
					payload = []byte{1}
				}
				send(t, old, command, 0, 1, payload)
				<-entered
				device.setHook(nil)
				must(t, old.Close())
				f.settle() // a pipe's end shows only to its reader
				f.expectLastWord(f.client(), release)
			})
		})
	}
}

// expectLastWord checks that c's first write outlasts the change of a departed
// client that release lets go on.
func (f *fixture) expectLastWord(c *nbdtest.Client, release func()) {
	f.t.Helper()
	written := make(chan error, 1)
	go func() { written <- c.Write(0, []byte{2}, 0) }() // a pipe holds no unread payload
	f.awaitConns("the old client is awaited", 1, func(old *conn) bool { return old.awaited.Load() })
	f.settle()
	release()
	must(f.t, <-written)
	eventually(f.t, "the old client has left", func() bool { return f.Connections() == 1 })
	expectRead(f.t, c, 0, []byte{2})
}

func TestShutdownEndsTheWaitForADepartedClient(t *testing.T) {
	device := newDevice(4096)
	f := serve(t, device, Options{})
	old := f.client()
	release := holdWrites(t, device, old, 1)
	must(t, old.Close())
	successor := f.client()
	send(t, successor, nbdwire.CmdWrite, 0, 1, []byte{2})
	f.awaitLog("waits for")

	result := f.startShutdown(context.Background())
	if rest := expectHangUp(t, successor.Conn); len(rest) > 0 {
		t.Errorf("the write was answered: %x", rest)
	}
	release()
	must(t, <-result)
	expectCalls(t, device, call{"write", 0, 1}, call{op: "sync"})
}

func TestSpareConnectionWaitsForALaterOneThatHasLeft(t *testing.T) {
	device := newDevice(4096)
	f := serve(t, device, Options{})
	spare, old := f.client(), f.client()
	release := holdWrites(t, device, old, 1)
	must(t, old.Close())
	f.expectLastWord(spare, release)
}

func TestClientThatLeftBeforeItsFirstRequestWasReadIsAwaited(t *testing.T) {
	f := serve(t, newDevice(4096), Options{})
	spare := f.client()
	f.awaitLog("client attached")
	f.log.mu.Lock() // holds the next connection at the end of its handshake
	release := sync.OnceFunc(f.log.mu.Unlock)
	defer release()
	old := f.client()
	send(t, old, nbdwire.CmdWrite, 0, 1, []byte{1})
	must(t, old.Close())
	f.expectLastWord(spare, release)
}

func TestClientsThatLeftUnreadGoInTheOrderOfAttaching(t *testing.T) {
	device := newDevice(4096)
	f := serve(t, device, Options{})
	f.log.mu.Lock() // holds each connection at the end of its handshake
	release := sync.OnceFunc(f.log.mu.Unlock)
	defer release()
	var want []call
	for offset := range int64(8) {
		c := f.client()
		send(t, c, nbdwire.CmdWrite, offset, 1, []byte{1})
		must(t, c.Close())
		want = append(want, call{"write", offset, 1})
	}
	release()
	eventually(t, "the clients have left", func() bool { return f.Connections() == 0 })
	got := slices.DeleteFunc(device.takeCalls(), func(c call) bool { return c.op == "sync" })
	if !slices.Equal(got, want) {
		t.Errorf("the device got %v, want %v", got, want)
	}
}
