package backend_test

import (
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"coalesced/backend"
	"coalesced/internal/nbdwire"
)

// peerScript is a server whose every reply the test sends by hand, so that
// events come in an exact order.
type peerScript struct {
	t        *testing.T
	uri      string
	requests chan peerRequest
	accepted atomic.Int32 // connections
	maps     atomic.Bool  // it offers block status
	// handOver leaves the next request's connection to the test: its payload is
	// not read, nor anything after it, and it stays open.
	handOver atomic.Bool
}

type peerRequest struct {
	nbdwire.Request
	conn *net.TCPConn
}

const peerUsualFlags = nbdwire.SendFlush | nbdwire.SendZeroes | nbdwire.SendTrim

var peerSector = strings.Repeat("x", 512)

func newPeerScript(t *testing.T, flags nbdwire.ExportFlags) *peerScript {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	upstreamMust(t, err)
	s := &peerScript{t: t, uri: "nbd://" + listener.Addr().String(), requests: make(chan peerRequest, 256)}
	var running sync.WaitGroup
	running.Go(func() {
		for {
			conn, err := listener.AcceptTCP()
			if err != nil {
				return
			}
			s.accepted.Add(1)
			running.Go(func() { s.serve(conn, flags) })
		}
	})
	t.Cleanup(func() {
		listener.Close()
		running.Wait()
	})
	return s
}

func (s *peerScript) serve(conn *net.TCPConn, flags nbdwire.ExportFlags) {
	defer conn.Close()
	go func() { <-s.t.Context().Done(); conn.Close() }()
	be := binary.BigEndian
	read := func(n uint32) []byte {
		b := make([]byte, n)
		_, _ = io.ReadFull(conn, b) // zeroes lack the magic number, and end the loops
		return b
	}
	_, _ = conn.Write([]byte("NBDMAGICIHAVEOPT\x00\x03"))
	read(4)
	for header := read(16); be.Uint64(header) == nbdwire.MagicOption; header = read(16) {
		read(be.Uint32(header[12:]))
		ack := nbdwire.OptionReply{Option: nbdwire.Option(be.Uint32(header[8:])), Type: nbdwire.RepAck}
		if ack.Option == nbdwire.OptSetMetaContext && s.maps.Load() {
			selected := append(be.AppendUint32(nil, 1), nbdwire.AllocationContext...)
			_, _ = conn.Write(nbdwire.OptionReply{Option: ack.Option, Type: nbdwire.RepMetaContext, Data: selected}.Append(nil))
		}
		if ack.Option != nbdwire.OptGo {
			_, _ = conn.Write(ack.Append(nil))
			continue
		}
		export := be.AppendUint16(be.AppendUint64([]byte{0, 0}, 8<<30), uint16(flags|nbdwire.HasFlags))
		_, _ = conn.Write(ack.Append(nbdwire.OptionReply{Option: ack.Option, Type: nbdwire.RepInfo, Data: export}.Append(nil)))
		break
	}
	for {
		req, ok := nbdwire.ParseRequest(read(nbdwire.RequestSize))
		if !ok || req.Command == nbdwire.CmdDisconnect {
			return
		}
		if s.handOver.Swap(false) {
			s.requests <- peerRequest{req, conn}
			<-s.t.Context().Done()
			return
		}
		if req.Command == nbdwire.CmdWrite {
			read(req.Length)
		}
		s.requests <- peerRequest{req, conn}
	}
}

func (s *peerScript) next(command nbdwire.Command) peerRequest {
	s.t.Helper()
	select {
	case req := <-s.requests:
		if req.Command != command {
			s.t.Fatalf("got %+v, want command %d", req.Request, command)
		}
		return req
	case <-time.After(30 * time.Second):
		s.t.Fatalf("command %d never came", command)
		return peerRequest{}
	}
}

// answer runs call, and gives its one request a simple reply.
func (s *peerScript) answer(command nbdwire.Command, code nbdwire.Errno, call func() error) (peerRequest, error) {
	s.t.Helper()
	result := upstreamStart(call)
	req := s.next(command)
	req.reply(code)
	return req, <-result
}

// write makes an answered, unflushed write.
func (s *peerScript) write(u *backend.Upstream) peerRequest {
	s.t.Helper()
	req, err := s.answer(nbdwire.CmdWrite, 0, func() error { return upstreamWrite(u, 0, peerSector) })
	upstreamMust(s.t, err)
	return req
}

// expectRecovery checks that writing again earns a real flush that succeeds.
func (s *peerScript) expectRecovery(u *backend.Upstream) {
	s.t.Helper()
	s.write(u)
	_, err := s.answer(nbdwire.CmdFlush, 0, u.Sync)
	upstreamMust(s.t, err)
}

func (r peerRequest) send(parts ...[]byte) { _, _ = r.conn.Write(slices.Concat(parts...)) }

func (r peerRequest) reply(code nbdwire.Errno) {
	r.send(nbdwire.AppendSimpleReply(nil, r.Cookie, code))
}

func (r peerRequest) data(offset int64, text string, done bool) []byte {
	header := nbdwire.AppendChunk(nil, r.Cookie, nbdwire.ChunkData, 8+len(text), done)
	return append(binary.BigEndian.AppendUint64(header, r.Offset+uint64(offset)), text...)
}

func upstreamStart(call func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- call() }()
	return result
}

func upstreamStartRead(u *backend.Upstream, p []byte) <-chan error {
	return upstreamStart(func() error { _, err := u.ReadAt(p, 4096); return err })
}

func TestUpstreamPipelines(t *testing.T) {
	s := newPeerScript(t, peerUsualFlags)
	u := upstreamDial(t, s.uri, backend.UpstreamOptions{})
	first := upstreamStart(func() error { return upstreamWrite(u, 512, peerSector) })
	slow := s.next(nbdwire.CmdWrite)
	s.write(u)
	slow.reply(nbdwire.ENOSPC)
	upstreamExpect(t, <-first, syscall.ENOSPC)
}

func TestUpstreamFlushOnANewConnectionVouchesForNothing(t *testing.T) {
	s := newPeerScript(t, peerUsualFlags)
	u := upstreamDial(t, s.uri, backend.UpstreamOptions{})
	s.write(u)
	first := upstreamStart(u.Sync)
	s.next(nbdwire.CmdFlush).conn.Close()
	s.next(nbdwire.CmdFlush).reply(0)
	upstreamExpect(t, <-first, backend.ErrWritesLost)
	s.expectRecovery(u)
}

func TestUpstreamWriteAnsweredDuringAFlushIsNotCovered(t *testing.T) {
	s := newPeerScript(t, peerUsualFlags)
	u := upstreamDial(t, s.uri, backend.UpstreamOptions{})
	synced := upstreamStart(u.Sync)
	flush := s.next(nbdwire.CmdFlush)
	s.write(u)
	flush.reply(0)
	upstreamMust(t, <-synced)

	trimmed := upstreamStart(func() error { return u.Trim(512, 512) })
	s.next(nbdwire.CmdTrim).conn.Close()
	again := s.next(nbdwire.CmdTrim)
	upstreamExpect(t, u.Sync(), backend.ErrWritesLost)
	again.reply(0)
	upstreamMust(t, <-trimmed)
}

func TestUpstreamChangeSplitAcrossConnectionsIsLost(t *testing.T) {
	s := newPeerScript(t, peerUsualFlags)
	u := upstreamDial(t, s.uri, backend.UpstreamOptions{})
	zeroed := upstreamStart(func() error { return u.Zero(0, 128<<20, 0) })
	s.next(nbdwire.CmdZero).reply(0)
	s.next(nbdwire.CmdZero).conn.Close()
	second := s.next(nbdwire.CmdZero)
	_, err := s.answer(nbdwire.CmdFlush, 0, u.Sync) // the zero has not returned, and is not covered
	upstreamMust(t, err)
	second.reply(0)
	upstreamMust(t, <-zeroed)
	upstreamExpect(t, u.Sync(), backend.ErrWritesLost)
	s.expectRecovery(u)
}

func TestUpstreamFailedFlushVoidsWhatOverlappedIt(t *testing.T) {
	for _, code := range []nbdwire.Errno{nbdwire.EIO, nbdwire.ENOTSUP} {
		s := newPeerScript(t, peerUsualFlags)
		u := upstreamDial(t, s.uri, backend.UpstreamOptions{})
		written := upstreamStart(func() error { return upstreamWrite(u, 0, peerSector) })
		write := s.next(nbdwire.CmdWrite)
		_, err := s.answer(nbdwire.CmdFlush, code, u.Sync)
		upstreamExpect(t, err, code.Err())
		write.reply(0)
		upstreamMust(t, <-written)
		upstreamExpect(t, u.Sync(), backend.ErrWritesLost)
		s.expectRecovery(u)
	}
}

func TestUpstreamNeverOvertakesASlowWrite(t *testing.T) {
	s := newPeerScript(t, peerUsualFlags)
	u := upstreamDial(t, s.uri, backend.UpstreamOptions{Timeout: 500 * time.Millisecond})
	first := upstreamStart(func() error { return upstreamWrite(u, 0, peerSector) })
	slow := s.next(nbdwire.CmdWrite)
	upstreamExpectText(t, <-first, "silent for 500ms")
	upstreamExpect(t, upstreamWrite(u, 0, peerSector), syscall.EIO)
	if len(s.requests) > 0 {
		t.Fatal("a write was sent while an older one could still land")
	}
	slow.reply(0)
	upstreamEventually(t, "it reconnects", func() bool { return u.Prefetch(0, 512) == nil })
	if s.write(u).conn == slow.conn {
		t.Error("the silent connection was used again")
	}
}

func TestUpstreamLeavesAHostThatHasVanished(t *testing.T) {
	s := newPeerScript(t, peerUsualFlags)
	u := upstreamDial(t, s.uri, backend.UpstreamOptions{Timeout: 500 * time.Millisecond})
	raw, err := s.write(u).conn.SyscallConn()
	upstreamMust(t, err)
	dropAll := unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}}
	upstreamMust(t, raw.Control(func(fd uintptr) {
		upstreamMust(t, unix.SetsockoptSockFprog(int(fd), unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &dropAll))
	}))
	written := upstreamStart(func() error { return upstreamWrite(u, 0, peerSector) })
	select {
	case err := <-written: // it may fail before TCP has tried often enough
		upstreamExpect(t, err, syscall.EIO)
	case again := <-s.requests:
		again.reply(0)
	}
	upstreamEventually(t, "it reconnects", func() bool { return u.Prefetch(0, 512) == nil })
	upstreamExpect(t, u.Sync(), backend.ErrWritesLost)
}

func TestUpstreamRepeatsAReadThatStallsOrIsMalformed(t *testing.T) {
	half := peerSector[:256]
	for name, misbehave := range map[string]func(peerRequest){
		"stalls":         func(r peerRequest) { r.send(r.data(0, peerSector, true)[:100]) },
		"shuts down":     func(r peerRequest) { r.send(nbdwire.AppendErrorChunk(nil, r.Cookie, nbdwire.ESHUTDOWN, "")) },
		"too little":     func(r peerRequest) { r.send(r.data(0, half, true)) },
		"overlap":        func(r peerRequest) { r.send(r.data(0, half, false), r.data(0, half, true)) },
		"before":         func(r peerRequest) { r.send(r.data(-256, peerSector, true)) },
		"beyond":         func(r peerRequest) { r.send(r.data(1, peerSector, true)) },
		"simple":         func(r peerRequest) { r.reply(0) },
		"unknown chunk":  func(r peerRequest) { r.send(nbdwire.AppendChunk(nil, r.Cookie, 77, 0, true)) },
		"error of zero":  func(r peerRequest) { r.send(nbdwire.AppendErrorChunk(nil, r.Cookie, 0, "")) },
		"unknown cookie": func(r peerRequest) { r.send(nbdwire.AppendSimpleReply(nil, r.Cookie+1, 0)) },
		"no magic":       func(r peerRequest) { r.send(make([]byte, 20)) },
	} {
		t.Run(name, func(t *testing.T) {
			s := newPeerScript(t, peerUsualFlags)
			u, got := upstreamDial(t, s.uri, backend.UpstreamOptions{Timeout: time.Second}), make([]byte, 512)
			result := upstreamStartRead(u, got)
			misbehave(s.next(nbdwire.CmdRead))
			again := s.next(nbdwire.CmdRead)
			again.send(again.data(256, strings.Repeat("b", 256), false), again.data(0, strings.Repeat("a", 256), true))
			upstreamMust(t, <-result)
			if string(got) != strings.Repeat("a", 256)+strings.Repeat("b", 256) {
				t.Errorf("read %q", got)
			}
			_, err := s.answer(nbdwire.CmdFlush, 0, u.Sync)
			upstreamMust(t, err)
		})
	}
}

func TestUpstreamGivesUpOnARequestThatKillsEveryConnection(t *testing.T) {
	s := newPeerScript(t, peerUsualFlags)
	result := upstreamStartRead(upstreamDial(t, s.uri, backend.UpstreamOptions{Timeout: 500 * time.Millisecond}), make([]byte, 512))
	for attempts := 0; ; attempts++ {
		select {
		case req := <-s.requests:
			req.conn.Close()
		case err := <-result:
			if !errors.Is(err, syscall.EIO) || attempts > 10 {
				t.Errorf("got %v after %d attempts", err, attempts)
			}
			return
		}
	}
}

func TestUpstreamCloseReleasesCallers(t *testing.T) {
	s := newPeerScript(t, peerUsualFlags)
	u := upstreamDial(t, s.uri, backend.UpstreamOptions{})
	result := upstreamStart(func() error { return upstreamWrite(u, 0, peerSector) })
	s.next(nbdwire.CmdWrite)
	upstreamMust(t, u.Close())
	upstreamExpect(t, <-result, os.ErrClosed)
}

func TestUpstreamSplitsWhatTheServerFindsTooLong(t *testing.T) {
	s := newPeerScript(t, peerUsualFlags)
	u := upstreamDial(t, s.uri, backend.UpstreamOptions{})
	result := upstreamStart(func() error { return u.Trim(1, 64<<20+600) })
	s.next(nbdwire.CmdTrim).reply(nbdwire.EOVERFLOW)
	for range 2 {
		req := s.next(nbdwire.CmdTrim)
		if req.Length != 32<<20 || req.Offset%(32<<20) != 512 {
			t.Errorf("got %+v", req.Request)
		}
		req.reply(0)
	}
	upstreamMust(t, <-result)
}

func TestUpstreamMapsLessIfTheServerFindsItTooLong(t *testing.T) {
	s := newPeerScript(t, peerUsualFlags)
	s.maps.Store(true)
	u := upstreamDial(t, s.uri, backend.UpstreamOptions{})
	for _, code := range []nbdwire.Errno{nbdwire.EOVERFLOW, nbdwire.EINVAL} {
		result := upstreamStart(func() error { _, err := u.Extents(0, 1<<30); return err })
		s.next(nbdwire.CmdBlockStatus).reply(code)
		select {
		case err := <-result:
			t.Fatalf("got %v without a second request", err)
		case req := <-s.requests:
			if req.Command != nbdwire.CmdBlockStatus || req.Length != 32<<20 {
				t.Errorf("got %+v", req.Request)
			}
			req.reply(code)
		}
		upstreamExpect(t, <-result, code.Err())
	}
}

func TestUpstreamFastZeroIsOneRequest(t *testing.T) {
	const length = 4<<30 - 512
	s := newPeerScript(t, peerUsualFlags|nbdwire.SendFastZero)
	u := upstreamDial(t, s.uri, backend.UpstreamOptions{})
	for code, want := range map[nbdwire.Errno]error{
		0: nil, nbdwire.ENOTSUP: errors.ErrUnsupported, nbdwire.EOVERFLOW: errors.ErrUnsupported, nbdwire.EIO: syscall.EIO,
	} {
		result := upstreamStart(func() error { return u.Zero(0, length, backend.ZeroFast) })
		req := s.next(nbdwire.CmdZero)
		if req.Length != length || req.Flags != nbdwire.FlagFastZero {
			t.Fatalf("got %+v", req.Request)
		}
		req.reply(code)
		upstreamExpect(t, <-result, want)
	}
	upstreamExpect(t, u.Zero(0, length+512, backend.ZeroFast), errors.ErrUnsupported)
}

func TestUpstreamWithoutFlush(t *testing.T) {
	s := newPeerScript(t, nbdwire.SendFUA)
	_, err := backend.DialUpstream(t.Context(), s.uri, backend.UpstreamOptions{})
	upstreamExpectText(t, err, "cannot flush")

	u := upstreamDial(t, s.uri, backend.UpstreamOptions{AllowNoFlush: true})
	if s.write(u).Flags != nbdwire.FlagFUA {
		t.Error("the write did not use FUA")
	}
	upstreamMust(t, u.Sync())
	upstreamExpect(t, u.Trim(0, 512), errors.ErrUnsupported)
	upstreamExpect(t, u.Zero(0, 512, backend.ZeroFast), errors.ErrUnsupported)
	if extents, err := u.Extents(1, 9); err != nil || !slices.Equal(extents, []backend.Extent{{Length: 9}}) || len(s.requests) > 0 {
		t.Errorf("got %v and %v, with %d requests", extents, err, len(s.requests))
	}
}

func TestUpstreamSilentHandshake(t *testing.T) {
	_, err := backend.DialUpstream(t.Context(), newPeer(t, "unix", 512).uri("nbd"), backend.UpstreamOptions{Timeout: 100 * time.Millisecond})
	upstreamExpectText(t, err, "did not answer within 100ms")
}
