// Package monitor is the one lock that a disk's parts share, with its waiters and
// the goroutines that run under it.
//
// The lock is never held across I/O. So whoever calls a method that waits or does
// I/O must expect any other state to have changed. Methods expect the lock to be
// held, unless they say otherwise.
package monitor

import (
	"context"
	"io/fs"
	"sync"
	"time"
)

// Monitor goes from open to closing to stopped, and never back.
type Monitor struct {
	mu       sync.Mutex
	progress sync.Cond    // broadcast when any I/O ends
	others   []*sync.Cond // broadcast at the stop
	closing  bool         // no new request is taken
	stopped  bool         // the goroutines end

	// These two need no lock.
	stop    chan struct{}
	running sync.WaitGroup
}

// New returns an open monitor, unlocked.
func New() *Monitor {
	m := &Monitor{stop: make(chan struct{})}
	m.progress.L = &m.mu
	return m
}

func (m *Monitor) Lock()         { m.mu.Lock() }
func (m *Monitor) Unlock()       { m.mu.Unlock() }
func (m *Monitor) Closing() bool { return m.closing }
func (m *Monitor) Stopped() bool { return m.stopped }

// Wait blocks until the next Broadcast, which follows the end of any I/O.
func (m *Monitor) Wait()      { m.progress.Wait() }
func (m *Monitor) Broadcast() { m.progress.Broadcast() }

// Await is Wait, unless m has stopped or ctx has ended. If ctx can end, the caller
// has called WakeOn.
func (m *Monitor) Await(ctx context.Context) error {
	if m.stopped {
		return fs.ErrClosed
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	m.Wait()
	return nil
}

// WakeOn makes the end of ctx wake every waiter, until stop is called.
func (m *Monitor) WakeOn(ctx context.Context) (stop func() bool) {
	return context.AfterFunc(ctx, func() {
		m.Lock()
		defer m.Unlock()
		m.Broadcast()
	})
}

// NewCond returns a condition on the lock, for goroutines that wait for work.
func (m *Monitor) NewCond() *sync.Cond {
	c := sync.NewCond(&m.mu)
	m.others = append(m.others, c)
	return c
}

// Unlocked runs io without the lock.
func (m *Monitor) Unlocked(io func()) {
	m.Unlock()
	defer m.Lock()
	io()
}

// PagesPerHold is the most that is copied without a Yield.
const PagesPerHold = 256

// Yield lets other requests in.
func (m *Monitor) Yield() { m.Unlocked(func() {}) }

// Go calls run with the lock, on a goroutine that Stop waits for.
func (m *Monitor) Go(run func()) {
	m.running.Go(func() {
		m.Lock()
		defer m.Unlock()
		run()
	})
}

// Hold keeps Stop from returning until release is called.
func (m *Monitor) Hold() (release func()) {
	m.running.Add(1)
	return m.running.Done
}

// Done is closed at the stop. It needs no lock.
func (m *Monitor) Done() <-chan struct{} { return m.stop }

// Every calls step at each interval, as Go would, until the stop.
func (m *Monitor) Every(interval time.Duration, step func()) {
	ticker := time.NewTicker(interval)
	tick := func() {
		select {
		case <-m.stop:
		case <-ticker.C:
		}
	}
	m.Go(func() {
		defer ticker.Stop()
		for m.Unlocked(tick); !m.stopped; m.Unlocked(tick) {
			step()
		}
	})
}

// BeginClose tells the waiters that no new request is taken.
func (m *Monitor) BeginClose() {
	m.closing = true
	m.Broadcast()
}

// Stop ends the goroutines, and waits for them.
func (m *Monitor) Stop() {
	m.stopped = true
	m.BeginClose()
	close(m.stop)
	for _, c := range m.others {
		c.Broadcast()
	}
	m.Unlocked(m.running.Wait)
}
