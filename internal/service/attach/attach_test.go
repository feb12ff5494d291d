package attach

// Nothing here talks to the kernel's driver. The tests in test/e2e do, in the guest.

import (
	"encoding/json"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"coalesced/backend"
	"coalesced/internal/nbdwire"
	"coalesced/nbdserver"
	"coalesced/test/testenv"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestParseDevice(t *testing.T) {
	for _, path := range []string{"/dev/nbd0", "/dev/nbd17", "/dev/nbd9999"} {
		if device, err := ParseDevice(path); err != nil || device.String() != path {
			t.Errorf("%s: got %v, %v", path, device, err)
		}
	}
	for _, path := range []string{"", "0", "nbd0", "/dev/nbd", "/dev/nbd01", "/dev/nbd0p1", "/dev/nbd-1", "/dev/nbd10000", "/dev/sda", "/dev/nbd0\n"} {
		if _, err := ParseDevice(path); err == nil {
			t.Errorf("%q was accepted", path)
		}
	}
}

// A device keeps its label across upgrades, and a later release's step stops the
// daemon that made this offer.
func TestFormatsOfVersion1StayReadable(t *testing.T) {
	want := offer{Device: 3, Size: 1 << 30, SectorSize: 4096, Linked: true, Label: labelOf(Disk{
		Backing: "/srv/data.img", StoreID: "store", Lineage: "0123456789abcdef0123456789abcdef", ReadOnly: true,
	})}
	text, err := os.ReadFile("testdata/label-1.txt")
	must(t, err)
	if got, ok := parseLabel(strings.TrimSpace(string(text))); !ok || got != want.Label {
		t.Errorf("got the label %v, want %v", got, want.Label)
	}
	text, err = os.ReadFile("testdata/offer-1.json")
	must(t, err)
	var got offer
	if err := json.Unmarshal(text, &got); err != nil || got != want {
		t.Errorf("got the offer %+v, %v, want %+v", got, err, want)
	}
}

func TestOtherIdentifiersAreNotOurs(t *testing.T) {
	ours := labelOf(Disk{Lineage: "a"}).String()
	for _, text := range []string{"", "9b1c7e0e-4b1f-4a55-a0f5-1f0c1d2e3f40", ours + " more", strings.Replace(ours, "/1", "/2", 1)} {
		if _, ok := parseLabel(text); ok {
			t.Errorf("%q was taken for ours", text)
		}
	}
}

func TestRelationOfTwoDisks(t *testing.T) {
	present := labelOf(Disk{Backing: "/srv/a", StoreID: "a", Lineage: "1"})
	for name, c := range map[string]struct {
		disk Disk
		want relation
	}{
		"the same":           {Disk{Backing: "/srv/a", StoreID: "a", Lineage: "1"}, continued},
		"renamed":            {Disk{Backing: "/srv/b", StoreID: "a", Lineage: "1"}, continued},
		"after a gap":        {Disk{Backing: "/srv/a", StoreID: "a", Lineage: "2"}, broken},
		"renamed with a gap": {Disk{Backing: "/srv/b", StoreID: "a", Lineage: "2"}, broken},
		"replaced":           {Disk{Backing: "/srv/a", StoreID: "b", Lineage: "2"}, broken},
		"another":            {Disk{Backing: "/srv/b", StoreID: "b", Lineage: "2"}, unrelated},
	} {
		if got := labelOf(c.disk).relationTo(present); got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}

func TestOneDaemonLocksADevice(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "run")
	first, err := lockDevice(1, dir)
	must(t, err)
	if _, err := lockDevice(1, dir); !errors.Is(err, errHasDaemon) {
		t.Errorf("a second lock: %v", err)
	}
	other, err := lockDevice(2, dir)
	must(t, err)
	must(t, errors.Join(first.Close(), other.Close()))
	again, err := lockDevice(1, dir)
	must(t, err)
	must(t, again.Close())
}

// The driver may drop a socket and report success, so Linked has to tell.
func TestLinkLivesOnlyWhileItsEndIsKept(t *testing.T) {
	path := testenv.SocketPath(t)
	listener, err := net.Listen("unix", path)
	must(t, err)
	file, err := backend.OpenFile(filepath.Join(t.TempDir(), "disk"), backend.FileOptions{Size: 1 << 20})
	must(t, err)
	defer file.Close()
	server, err := nbdserver.New(file, nbdserver.Options{})
	must(t, err)
	served := make(chan error)
	go func() { served <- server.Serve(&stepListener{Listener: listener}) }()

	wantLinked := func(want bool) {
		t.Helper()
		if o, err := readOffer(path); err != nil || o.Linked != want {
			t.Fatalf("got linked = %t, %v, want %t", o.Linked, err, want)
		}
	}
	wantLinked(false)
	v, err := visitDaemon(path)
	must(t, err)
	var kept int
	must(t, v.lend(func(l link) (err error) {
		if want := nbdwire.HasFlags | nbdwire.SendFlush | nbdwire.SendFUA; l.flags&(want|nbdwire.ReadOnly) != want {
			t.Errorf("the kernel would get the flags %#x", l.flags)
		}
		kept, err = unix.Dup(int(l.descriptor))
		return err
	}))
	must(t, v.conn.Close())
	wantLinked(true)
	must(t, unix.Close(kept))
	wantLinked(false)

	must(t, server.Shutdown(t.Context()))
	must(t, <-served)
}

// The units run the steps for every disk, and after a crash too.
func TestStepsWithNoOffer(t *testing.T) {
	stale := testenv.SocketPath(t)
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: stale})
	must(t, err)
	listener.SetUnlinkOnClose(false)
	must(t, listener.Close())
	for _, path := range []string{stale, filepath.Join(t.TempDir(), strings.Repeat("long", 40))} {
		must(t, Start.Run(path, io.Discard))
		must(t, Stop.Run(path, io.Discard))
		if err := Check.Run(path, io.Discard); !errors.Is(err, errNoOffer) {
			t.Errorf("the check gave: %v", err)
		}
	}
}
