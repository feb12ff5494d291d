package daemon

import (
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"

	"coalesced/internal/service/config"
	"coalesced/internal/volume"
	"coalesced/nbdserver"
)

func TestBlockedLogDropsAndCountsWhatDoesNotFit(t *testing.T) {
	var text strings.Builder
	o := newOutput(slog.NewTextHandler(&text, nil))
	blocked, release := make(chan struct{}), make(chan struct{})
	o.add(func() { close(blocked); <-release })
	<-blocked
	log := o.logger().With("connection", 7)
	for i := range outputQueueLength + 3 {
		log.Info("line", "number", i)
	}
	close(release)
	if !o.close(time.Minute) {
		t.Fatal("the queue was not written out")
	}

	lines := strings.Split(strings.TrimSpace(text.String()), "\n")
	if len(lines) != outputQueueLength+1 {
		t.Fatalf("got %d lines, want the queue and one more", len(lines))
	}
	if first, last := lines[0], lines[outputQueueLength]; !strings.HasSuffix(first, "connection=7 number=0") || !strings.HasSuffix(last, " lines=3") {
		t.Errorf("the log runs from %q to %q", first, last)
	}
}

func TestHowTheDaemonEndedIsLoggedThoughTheQueueIsFull(t *testing.T) {
	var text strings.Builder
	o := newOutput(slog.NewTextHandler(&text, nil))
	d := &daemon{config: config.New(pflag.NewFlagSet("", pflag.ContinueOnError)), output: o, log: o.logger()}
	d.serving, d.endServing = context.WithCancel(t.Context())
	dir := t.TempDir()
	var err error
	if d.volume, err = volume.Open(t.Context(), volume.Spec{Backing: filepath.Join(dir, "disk"), Size: 1 << 20, StateDir: dir}); err != nil {
		t.Fatal(err)
	}
	d.server, err = nbdserver.New(d.volume, nbdserver.Options{})
	if err := errors.Join(err, d.volume.Close()); err != nil { // the stop's own Close then fails
		t.Fatal(err)
	}

	blocked, release := make(chan struct{}), make(chan struct{})
	o.add(func() { close(blocked); <-release })
	<-blocked
	for range 2 * outputQueueLength {
		d.log.Error("a block could not be written")
	}
	err = d.stop(t.Context(), errors.New("the listener failed"), func() health { return health{} })
	close(release)
	if written := o.close(time.Minute); !written || !errors.Is(err, ErrLogged) {
		t.Fatalf("the stop gave %v; the queue was written out: %v", err, written)
	}
	for _, want := range []string{"the listener failed", `"the last drain failed" unsaved_bytes=`, "msg=stopped"} {
		if !strings.Contains(text.String(), want) {
			t.Errorf("the log lacks %s", want)
		}
	}
}
