package daemon

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"
)

const (
	outputQueueLength = 1024
	// outputDeadline is how long the exit waits for a reader of the log.
	outputDeadline = 2 * time.Second
)

// output writes the log and standard output on a goroutine of its own, so that
// a reader who stops reading holds up nothing else. What finds the queue full is
// dropped and counted.
type output struct {
	direct  slog.Handler
	queue   chan func()
	dropped atomic.Int64
	closing chan struct{}
	closed  chan struct{}
}

func newOutput(direct slog.Handler) *output {
	o := &output{
		direct: direct, queue: make(chan func(), outputQueueLength),
		closing: make(chan struct{}), closed: make(chan struct{}),
	}
	go o.run()
	return o
}

func (o *output) logger() *slog.Logger { return slog.New(queuedHandler{o.direct, o}) }

// add never blocks.
func (o *output) add(write func()) {
	select {
	case o.queue <- write:
	default:
		o.dropped.Add(1)
	}
}

func (o *output) run() {
	defer close(o.closed)
	for reported, closing := int64(0), false; !closing || len(o.queue) > 0; {
		select {
		case write := <-o.queue:
			write()
		case <-o.closing:
			closing = true
		}
		if dropped := o.dropped.Load(); dropped > reported && len(o.queue) == 0 {
			slog.New(o.direct).Error("log lines were dropped, since the log was not being read", "lines", dropped-reported)
			reported = dropped
		}
	}
}

// close reports whether the queue was written out within the deadline.
func (o *output) close(deadline time.Duration) bool {
	close(o.closing)
	select {
	case <-o.closed:
		return true
	case <-time.After(deadline):
		return false
	}
}

// queuedHandler formats a record only as it is written, so a logged value must
// not change afterwards.
type queuedHandler struct {
	slog.Handler
	output *output
}

func (h queuedHandler) Handle(ctx context.Context, record slog.Record) error {
	record = record.Clone()
	h.output.add(func() { _ = h.Handler.Handle(ctx, record) }) // there is nowhere to report a failure
	return nil
}

func (h queuedHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return queuedHandler{h.Handler.WithAttrs(attrs), h.output}
}

func (h queuedHandler) WithGroup(name string) slog.Handler {
	return queuedHandler{h.Handler.WithGroup(name), h.output}
}
