package consistent

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"coalesced/coalesce"
)

// Patience is how long a client may wait for a hold. Whoever has asked for that may be the client.
const Patience = time.Minute

// Disk is the top of the layers over a Keeper's view.
type Disk interface {
	Drain(context.Context) error
	Stats() coalesce.Stats
}

// holdKey marks the drain that Hold has asked for, among those that may be under way.
type holdKey struct{}

var errImpatient = fmt.Errorf("a client has waited for the backing store for %v", Patience)

// Hold makes a consistent state, and keeps every change off the store until during returns.
// The context of that ends early once a client has run out of patience, and Hold then fails.
// There may be only one hold at a time.
func (k *Keeper) Hold(ctx context.Context, disk Disk, during func(context.Context) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	var watch sync.WaitGroup
	watch.Go(func() { cancel(k.awaitImpatience(ctx, disk)) })
	err := disk.Drain(context.WithValue(ctx, holdKey{}, true))
	if err == nil {
		err = during(ctx)
	}
	cancel(nil)
	watch.Wait()

	k.mu.Lock()
	defer k.mu.Unlock()
	k.held = false
	if k.moved.Broadcast(); errors.Is(context.Cause(ctx), errImpatient) {
		return errImpatient
	}
	return err
}

func (k *Keeper) awaitImpatience(ctx context.Context, disk Disk) error {
	for left := Patience; left > 0 || !k.Held(); left = Patience - disk.Stats().LongestWait {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(max(left, time.Second)):
		}
	}
	return errImpatient
}

// Held reports whether changes are kept off the store.
func (k *Keeper) Held() bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.held
}
