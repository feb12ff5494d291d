package backend_test

import (
	"io"
	"log/slog"
	"strings"
	"syscall"
	"testing"
	"time"

	"coalesced/backend"
	"coalesced/internal/nbdwire"
)

const peerTimeout = 500 * time.Millisecond

// peerHuge is a payload that no socket's buffers can hold.
var peerHuge = strings.Repeat("x", nbdwire.MaxPayload)

// takeOver starts call, and leaves the connection of its request to the test.
func (s *peerScript) takeOver(command nbdwire.Command, call func() error) (peerRequest, <-chan error) {
	s.t.Helper()
	s.handOver.Store(true)
	result := upstreamStart(call)
	req := s.next(command)
	upstreamMust(s.t, req.conn.SetReadDeadline(time.Now().Add(30*time.Second)))
	return req, result
}

// rest reads all that the client still sends.
func (r peerRequest) rest(t *testing.T) []byte {
	t.Helper()
	rest, err := io.ReadAll(r.conn)
	upstreamMust(t, err)
	return rest
}

func upstreamReadOne(u *backend.Upstream) error { return <-upstreamStartRead(u, make([]byte, 512)) }

func TestUpstreamWaitsForTheServerToHangUp(t *testing.T) {
	// Each returns once its call has failed, with a change that may still land.
	for name, provoke := range map[string]func(*peerScript, *backend.Upstream) (peerRequest, error){
		"half-sent write": func(s *peerScript, u *backend.Upstream) (peerRequest, error) {
			req, result := s.takeOver(nbdwire.CmdWrite, func() error { return upstreamWrite(u, 0, peerHuge) })
			return req, <-result
		},
		"malformed reply": func(s *peerScript, u *backend.Upstream) (peerRequest, error) {
			req, result := s.takeOver(nbdwire.CmdTrim, func() error { return u.Trim(0, 512) })
			req.send(nbdwire.AppendSimpleReply(nil, req.Cookie+1, 0))
			return req, <-result
		},
		"own cache, slow flush": func(s *peerScript, u *backend.Upstream) (peerRequest, error) {
			s.write(u)
			req, result := s.takeOver(nbdwire.CmdFlush, u.Sync)
			defer req.reply(nbdwire.EIO)
			return req, <-result
		},
		"own cache, unflushed write": func(s *peerScript, u *backend.Upstream) (peerRequest, error) {
			s.write(u)
			req, result := s.takeOver(nbdwire.CmdRead, func() error { return upstreamReadOne(u) })
			return req, <-result
		},
		"own cache, write during a flush": func(s *peerScript, u *backend.Upstream) (peerRequest, error) {
			synced := upstreamStart(u.Sync)
			flush := s.next(nbdwire.CmdFlush)
			s.write(u)
			flush.reply(0)
			upstreamMust(s.t, <-synced)
			req, result := s.takeOver(nbdwire.CmdRead, func() error { return upstreamReadOne(u) })
			req.reply(nbdwire.ESHUTDOWN)
			return req, <-result
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			flags := peerUsualFlags
			if !strings.HasPrefix(name, "own cache") {
				flags |= nbdwire.CanMultiConn
			}
			s := newPeerScript(t, flags)
			u := upstreamDial(t, s.uri, backend.UpstreamOptions{Timeout: peerTimeout})
			old, err := provoke(s, u)
			upstreamExpect(t, err, syscall.EIO)
			if s.accepted.Load() > 1 {
				t.Fatal("it reconnected while a change could still land")
			}
			old.rest(t)
			time.Sleep(peerTimeout / 2) // twice the longest pause before a new connection
			if s.accepted.Load() > 1 {
				t.Fatal("it reconnected before the server hung up")
			}
			old.conn.Close()
			upstreamEventually(t, "it reconnects", func() bool { return u.Prefetch(0, 512) == nil })
		})
	}
}

func TestUpstreamLeavesAtOnceIfNothingCanLand(t *testing.T) {
	for _, shared := range []nbdwire.ExportFlags{0, nbdwire.CanMultiConn} {
		s := newPeerScript(t, peerUsualFlags|shared)
		u := upstreamDial(t, s.uri, backend.UpstreamOptions{})
		s.expectRecovery(u)
		if shared != 0 {
			s.write(u)
		}
		got := make([]byte, 512)
		old, result := s.takeOver(nbdwire.CmdRead, func() error { return <-upstreamStartRead(u, got) })
		old.reply(nbdwire.ESHUTDOWN)
		again := s.next(nbdwire.CmdRead)
		again.send(again.data(0, peerSector, true))
		upstreamMust(t, <-result)
	}
}

func TestUpstreamFinishesAPayloadBeforeItDisconnects(t *testing.T) {
	s := newPeerScript(t, peerUsualFlags)
	u := upstreamDial(t, s.uri, backend.UpstreamOptions{})
	upstreamStartRead(u, make([]byte, 512))
	read := s.next(nbdwire.CmdRead)
	write, _ := s.takeOver(nbdwire.CmdWrite, func() error { return upstreamWrite(u, 0, peerHuge) })
	read.reply(nbdwire.ESHUTDOWN)
	_, err := io.CopyN(io.Discard, write.conn, int64(write.Length))
	upstreamMust(t, err)
	write.reply(nbdwire.ESHUTDOWN)
	if rest, want := write.rest(t), (nbdwire.Request{Command: nbdwire.CmdDisconnect}).Append(nil); string(rest) != string(want) {
		t.Errorf("the payload was followed by %q", rest)
	}
}

func TestUpstreamCloseWarnsOfAbandonedChanges(t *testing.T) {
	for _, abandons := range []bool{false, true} {
		var log strings.Builder
		s := newPeerScript(t, peerUsualFlags)
		u := upstreamDial(t, s.uri, backend.UpstreamOptions{Logger: slog.New(slog.NewTextHandler(&log, nil))})
		s.expectRecovery(u)
		if abandons {
			s.takeOver(nbdwire.CmdTrim, func() error { return u.Trim(0, 512) })
		}
		upstreamMust(t, u.Close())
		if strings.Contains(log.String(), "may still carry out") != abandons {
			t.Errorf("with an unanswered change: %v; the log has %q", abandons, log.String())
		}
	}
}
