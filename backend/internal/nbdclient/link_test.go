package nbdclient

import (
	"errors"
	"io"
	"log/slog"
	"net"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"coalesced/internal/nbdwire"
)

func TestRequestsShareAnOutagesTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := link{opts: Options{Timeout: time.Minute}, downSince: time.Now(), downCause: errSessionOver}
		for range 3 {
			_, err := l.do(nbdwire.Request{Command: nbdwire.CmdRead}, nil)
			if outage := time.Since(l.downSince); !errors.Is(err, syscall.EIO) || outage != time.Minute {
				t.Fatalf("got %v after %v", err, outage)
			}
		}
	})
}

func TestOutageLastsUntilAConnectionWorks(t *testing.T) {
	for name, tc := range map[string]struct {
		idle, silence           time.Duration
		unused, answers, goesOn bool
	}{
		"answers nothing": {goesOn: true},
		"answers":         {answers: true},
		"is not needed":   {idle: time.Hour},
		"idles a while":   {idle: 2 * linkLongestPause},
		"is never used":   {idle: 2 * linkLongestPause, unused: true},
		"ends at once":    {unused: true, goesOn: true},
		"stays silent":    {silence: 90 * time.Second, goesOn: true},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				began := time.Now().Add(-time.Hour)
				l := link{opts: Options{Timeout: time.Minute, Logger: slog.New(slog.DiscardHandler)}, downSince: began, onLoss: func() {}}
				client, server := net.Pipe()
				s := newSession(client, client, terms{}, time.Minute)
				time.AfterFunc(tc.idle, func() {
					if tc.unused {
						server.Close()
					} else {
						_, _ = s.do(nbdwire.Request{Command: nbdwire.CmdCache}, nil)
					}
				})
				go func() {
					defer server.Close()
					_, _ = server.Read(make([]byte, nbdwire.RequestSize))
					time.Sleep(tc.silence)
					if tc.answers {
						_, _ = server.Write(nbdwire.AppendSimpleReply(nil, 1, 0))
					}
				}()
				l.runSession(t.Context(), s)
				if l.downSince.Equal(began) != tc.goesOn {
					t.Errorf("the outage is %v old", time.Since(l.downSince))
				}
				time.Sleep(tc.silence) // for the server to end
			})
		})
	}
}

// The link connects again only after runSession.
func TestSessionInDoubtLastsUntilTheServerHangsUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := link{opts: Options{Timeout: time.Minute, Logger: slog.New(slog.DiscardHandler)}, onLoss: func() {}}
		client, server := net.Pipe()
		s, began := newSession(client, client, terms{}, time.Minute), time.Now()
		go func() { _, _ = s.do(nbdwire.Request{Command: nbdwire.CmdTrim, Length: 512}, nil) }()
		go func() {
			_, _ = server.Read(make([]byte, nbdwire.RequestSize))
			_, _ = server.Write(nbdwire.AppendSimpleReply(nil, 99, 0)) // to no request
			_, _ = io.Copy(io.Discard, server)
		}()
		time.AfterFunc(time.Hour, func() { server.Close() })
		l.runSession(t.Context(), s)
		if lasted := time.Since(began); lasted != time.Hour {
			t.Errorf("the session lasted %v, and the server hung up after an hour", lasted)
		}
	})
}
