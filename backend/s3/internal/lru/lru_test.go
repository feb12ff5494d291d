package lru

import (
	"context"
	"testing"
	"testing/synctest"
	"time"
)

func TestACallerThatGivesUpFailsNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := New[int](1, func(int) int64 { return 1 })
		go func() { _, _ = c.Get(1, func() (int, error) { <-time.After(time.Second); return 0, context.Canceled }) }()
		synctest.Wait()
		if value, err := c.Get(1, func() (int, error) { return 7, nil }); value != 7 || err != nil {
			t.Error(value, err)
		}
	})
}
