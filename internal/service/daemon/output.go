package daemon

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"
)

const (
	outputQueueLength = 1024
	// outputReserve is further room in the queue, for lastWords alone.
	outputReserve = 8
	// outputDeadline is how long the exit waits for a reader of the log.
	outputDeadline = 2 * time.Second
)

// output writes the log and standard output on a goroutine of its own, so that
// a reader who stops reading holds up nothing else. What finds the queue full is
// dropped and counted.
type output struct {
	direct  slog.Handler
	adding  sync.Mutex // held from finding room in queue to taking it
	queue   chan func()
	dropped atomic.Int64
	closing chan struct{}
	closed  chan struct{}
}

func newOutput(direct slog.Handler) *output {
	o := &output{
		direct: direct, queue: make(chan func(), outputQueueLength+outputReserve),
		closing: make(chan struct{}), closed: make(chan struct{}),
	}
	go o.run()
	return o
}

func (o *output) logger() *slog.Logger { return slog.New(queuedHandler{o.direct, o.add}) }

// lastWords logs the few lines that say how the daemon ended. No flood of other
// lines, not even of errors, can take their room.
func (o *output) lastWords() *slog.Logger {
	return slog.New(queuedHandler{o.direct, func(write func()) { o.addWithin(cap(o.queue), write) }})
}

// add never waits for the reader.
func (o *output) add(write func()) { o.addWithin(outputQueueLength, write) }

func (o *output) addWithin(length int, write func()) {
	o.adding.Lock()
	defer o.adding.Unlock()
	if len(o.queue) < length {
		o.queue <- write
	} else {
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
	add func(write func())
}

func (h queuedHandler) Handle(ctx context.Context, record slog.Record) error {
	record = record.Clone()
	h.add(func() { _ = h.Handler.Handle(ctx, record) }) // there is nowhere to report a failure
	return nil
}

func (h queuedHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return queuedHandler{h.Handler.WithAttrs(attrs), h.add}
}

func (h queuedHandler) WithGroup(name string) slog.Handler {
	return queuedHandler{h.Handler.WithGroup(name), h.add}
}
