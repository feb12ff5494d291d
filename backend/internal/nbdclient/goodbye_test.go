package nbdclient

import (
	"io"
	"log/slog"
	"strings"
	"syscall"
	"testing"
	"time"

	"coalesced/internal/nbdwire"
)

const peerTimeout = 500 * time.Millisecond

// peerHuge is a payload that no socket's buffers can hold.
var peerHuge = strings.Repeat("x", nbdwire.MaxPayload)

// takeOver starts call, and leaves the connection of its request to the test.
func (s *peerScript) takeOver(command nbdwire.Command, call func() error) (peerRequest, <-chan error) {
	s.t.Helper()
	s.handOver.Store(true)
	result := start(call)
	req := s.next(command)
	must(s.t, req.conn.SetReadDeadline(time.Now().Add(30*time.Second)))
	return req, result
}

// rest reads all that the client still sends.
func (r peerRequest) rest(t *testing.T) []byte {
	t.Helper()
	rest, err := io.ReadAll(r.conn)
	must(t, err)
	return rest
}

func readOne(c *Client) error { return <-startRead(c, make([]byte, 512)) }

func TestWaitsForTheServerToHangUp(t *testing.T) {
	// Each returns once its call has failed, with a change that may still land.
	for name, provoke := range map[string]func(*peerScript, *Client) (peerRequest, error){
		"half-sent write": func(s *peerScript, c *Client) (peerRequest, error) {
			req, result := s.takeOver(nbdwire.CmdWrite, func() error { return writeText(c, 0, peerHuge) })
			return req, <-result
		},
		"malformed reply": func(s *peerScript, c *Client) (peerRequest, error) {
			req, result := s.takeOver(nbdwire.CmdTrim, func() error { return c.Trim(0, 512) })
			req.send(nbdwire.AppendSimpleReply(nil, req.Cookie+1, 0))
			return req, <-result
		},
		"own cache, slow flush": func(s *peerScript, c *Client) (peerRequest, error) {
			s.write(c)
			req, result := s.takeOver(nbdwire.CmdFlush, c.Sync)
			defer req.reply(nbdwire.EIO)
			return req, <-result
		},
		"own cache, unflushed write": func(s *peerScript, c *Client) (peerRequest, error) {
			s.write(c)
			req, result := s.takeOver(nbdwire.CmdRead, func() error { return readOne(c) })
			return req, <-result
		},
		"own cache, write during a flush": func(s *peerScript, c *Client) (peerRequest, error) {
			synced := start(c.Sync)
			flush := s.next(nbdwire.CmdFlush)
			s.write(c)
			flush.reply(0)
			must(s.t, <-synced)
			req, result := s.takeOver(nbdwire.CmdRead, func() error { return readOne(c) })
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
			c := connect(t, s.uri, Options{Timeout: peerTimeout})
			old, err := provoke(s, c)
			expect(t, err, syscall.EIO)
			if s.accepted.Load() > 1 {
				t.Fatal("it reconnected while a change could still land")
			}
			old.rest(t)
			if _, err := io.WriteString(old.conn, peerHuge); err != nil {
				t.Fatalf("it stopped listening before the server hung up: %v", err)
			}
			if s.accepted.Load() > 1 {
				t.Fatal("it reconnected before the server hung up")
			}
			old.conn.Close()
			eventually(t, "it reconnects", func() bool { return c.Prefetch(0, 512) == nil })
		})
	}
}

func TestLeavesAtOnceIfNothingCanLand(t *testing.T) {
	for _, shared := range []nbdwire.ExportFlags{0, nbdwire.CanMultiConn} {
		s := newPeerScript(t, peerUsualFlags|shared)
		c := connect(t, s.uri, Options{})
		s.expectRecovery(c)
		if shared != 0 {
			s.write(c)
		}
		got := make([]byte, 512)
		old, result := s.takeOver(nbdwire.CmdRead, func() error { return <-startRead(c, got) })
		old.reply(nbdwire.ESHUTDOWN)
		again := s.next(nbdwire.CmdRead)
		again.send(again.data(0, peerSector, true))
		must(t, <-result)
	}
}

func TestFinishesAPayloadBeforeItDisconnects(t *testing.T) {
	s := newPeerScript(t, peerUsualFlags)
	c := connect(t, s.uri, Options{})
	startRead(c, make([]byte, 512))
	read := s.next(nbdwire.CmdRead)
	write, _ := s.takeOver(nbdwire.CmdWrite, func() error { return writeText(c, 0, peerHuge) })
	read.reply(nbdwire.ESHUTDOWN)
	_, err := io.CopyN(io.Discard, write.conn, int64(write.Length))
	must(t, err)
	write.reply(nbdwire.ESHUTDOWN)
	if rest, want := write.rest(t), (nbdwire.Request{Command: nbdwire.CmdDisconnect}).Append(nil); string(rest) != string(want) {
		t.Errorf("the payload was followed by %q", rest)
	}
}

func TestCloseWarnsOfAbandonedChanges(t *testing.T) {
	for _, abandons := range []bool{false, true} {
		var log strings.Builder
		s := newPeerScript(t, peerUsualFlags)
		c := connect(t, s.uri, Options{Logger: slog.New(slog.NewTextHandler(&log, nil))})
		s.expectRecovery(c)
		if abandons {
			s.takeOver(nbdwire.CmdTrim, func() error { return c.Trim(0, 512) })
		}
		c.Close()
		if strings.Contains(log.String(), "may still carry out") != abandons {
			t.Errorf("with an unanswered change: %v; the log has %q", abandons, log.String())
		}
	}
}
