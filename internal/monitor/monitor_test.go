package monitor

import (
	"context"
	"errors"
	"io/fs"
	"testing"
	"testing/synctest"
	"time"
)

func TestAwaitEndsWithItsContextOrTheStop(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := New()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		defer m.WakeOn(ctx)()
		var never Rounds
		never.Ask()
		var atStop error
		m.Go(func() { atStop = never.Await(t.Context(), m) })
		m.Lock()
		defer m.Unlock()
		if err := never.Await(ctx, m); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("at the deadline: %v", err)
		}
		if m.Stop(); !errors.Is(atStop, fs.ErrClosed) {
			t.Errorf("at the stop: %v", atStop)
		}
	})
}

func TestStopWaitsForEverythingThatRuns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, start, steps := New(), time.Now(), 0
		work := m.NewCond()
		m.Go(work.Wait)
		m.Every(time.Second, func() { steps++ })
		time.AfterFunc(time.Minute, m.Hold())
		time.Sleep(3500 * time.Millisecond)
		m.Lock()
		defer m.Unlock()
		if m.Stop(); steps != 3 || time.Since(start) != time.Minute || !m.Closing() {
			t.Errorf("%d steps, and a stop after %v", steps, time.Since(start))
		}
	})
}

func TestARunThatHasBegunServesNoNewWaiter(t *testing.T) {
	var r Rounds
	r.Ask()
	r.Ask()
	if r.Begin(); r.Due() || !r.Running() {
		t.Errorf("two waiters do not share a run: %+v", r)
	}
	r.Ask()
	if r.End(); !r.Due() || r.Running() {
		t.Errorf("a late waiter gets no run: %+v", r)
	}
}
