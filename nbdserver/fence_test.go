package nbdserver

import (
	"context"
	"testing"
	"time"

	"coalesced/internal/nbdtest"
	"coalesced/internal/nbdwire"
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
				eventually(t, "the departure has arrived", func() bool { return f.oldest().departed() })

				send(t, successor, nbdwire.CmdWrite, 0, 1, []byte{2})
				time.Sleep(20 * time.Millisecond) // for a premature write to show
				release()
				expectSuccesses(t, successor, 1)
				eventually(t, "the old client has left", func() bool { return f.Connections() == 1 })
				expectRead(t, successor, 0, []byte{2})
			})
		}
	}
}

func (f *fixture) oldest() *conn {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.attached[0]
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
	send(t, old, nbdwire.CmdRead, 0, maxPiece, nil)
	closeWrite(t, old)
	must(t, f.client().Write(0, []byte{1}, 0))
	f.awaitLog("was in the way")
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
