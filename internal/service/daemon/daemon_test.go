package daemon

import (
	"net"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/spf13/pflag"

	"coalesced/internal/service/config"
)

// This guards activated sockets, and names once they are resolved.
func TestAddressesBeyondLoopbackAreRefused(t *testing.T) {
	cfg := config.New(pflag.NewFlagSet("", pflag.ContinueOnError))
	for address, exposed := range map[net.Addr]bool{
		&net.UnixAddr{Name: "/run/disk.sock"}:    false,
		&net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)}: false,
		&net.TCPAddr{IP: net.IPv6loopback}:       false,
		&net.UnixAddr{Name: "@disk"}:             true,
		&net.TCPAddr{}:                           true,
		&net.TCPAddr{IP: net.IPv6unspecified}:    true,
		&net.TCPAddr{IP: net.IPv4(192, 0, 2, 1)}: true,
	} {
		if err := checkExposure(cfg, address); exposed != (err != nil) {
			t.Errorf("%v gave %v", address, err)
		}
	}
}

func TestAttachCommand(t *testing.T) {
	got := attachCommand(&config.Config{Name: "it's; mine", ReadOnly: true}, &net.UnixAddr{Name: "/run/a b"}, 4096)
	if want := `nbd-client -unix '/run/a b' /dev/nbd0 -name 'it'\''s; mine' -block-size 4096 -readonly`; got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	got = attachCommand(&config.Config{}, &net.TCPAddr{IP: net.IPv6loopback, Port: 10810}, 512)
	if want := `nbd-client ::1 10810 /dev/nbd0 -block-size 512`; got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestRequestsAreNotObservedByDefault(t *testing.T) {
	if new(daemon).observer() != nil {
		t.Error("requests are observed with metrics and recording off")
	}
}

// Writes are acknowledged for as long as the grace lasts.
func TestStopKeepsSyncingUntilTheClientsAreGone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		gone, start := make(chan struct{}), time.Now()
		time.AfterFunc(2*clientGrace, func() { close(gone) })
		var calls []time.Duration
		syncUntil(gone, func() error {
			calls = append(calls, time.Since(start))
			return syscall.EIO
		})
		if calls[0] != 0 || calls[len(calls)-1] <= clientGrace {
			t.Errorf("it synced at %v, want at once and after the grace", calls)
		}
	})
}
