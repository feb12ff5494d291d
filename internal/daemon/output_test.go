package daemon

import (
	"log/slog"
	"strings"
	"testing"
	"time"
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
