package s3

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"coalesced/backend/s3/internal/bucket"
	"coalesced/backend/s3/internal/cleanup"
	"coalesced/backend/s3/internal/descriptor"
	"coalesced/backend/s3/internal/object"
)

const (
	// sweepDelay lets the last writer's requests arrive, and keeps the listing out of a start.
	sweepDelay = time.Minute
	// The pause after a failure doubles between these.
	firstPause, longestPause = time.Second, 10 * time.Minute
)

// janitor does a writer's work in the background. Only tell may run beside another call.
type janitor struct {
	store   *Store
	cleaner *cleanup.Cleaner
	wake    chan struct{}
	folded  []descriptor.Snapshot // as they were when that was last done

	mu       sync.Mutex
	stored   descriptor.Descriptor
	settled  []object.Name // named by stored, or never again
	overflow bool
}

func (j *janitor) begin(stored descriptor.Descriptor) {
	j.cleaner = cleanup.New(j.store.folder, j.store.pages, stored.Maps())
	j.tell(stored, nil)
}

// tell takes the stored descriptors in their order.
func (j *janitor) tell(stored descriptor.Descriptor, settled []object.Name) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.stored = stored; len(j.settled)+len(settled) > maxMade {
		j.overflow = true
	} else {
		j.settled = append(j.settled, settled...)
	}
	select {
	case j.wake <- struct{}{}:
	default:
	}
}

func (j *janitor) latest() (descriptor.Descriptor, []object.Name) {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.stored, j.settled
}

// run returns when ctx ends.
func (j *janitor) run(ctx context.Context) {
	var due <-chan time.Time
	for pause := firstPause; ; {
		if stored, _ := j.latest(); stored.Litter != 0 && due == nil {
			due = time.After(sweepDelay)
		}
		var err error
		select {
		case <-ctx.Done():
			return
		case <-j.wake:
			err = errors.Join(j.foldSnapshots(ctx), j.collect(ctx))
		case <-due:
			due, err = nil, j.sweep(ctx)
		}
		if err == nil || ctx.Err() != nil {
			pause = firstPause
			continue
		}
		j.store.opts.Logger.Warn("objects that are no longer needed could not be deleted; this is tried again", "error", err)
		_ = bucket.Sleep(ctx, pause) // the loop sees the end
		pause = min(2*pause, longestPause)
		select {
		case j.wake <- struct{}{}:
		default:
		}
	}
}

func (j *janitor) foldSnapshots(ctx context.Context) error {
	stored, _ := j.latest()
	for _, s := range stored.Snapshots {
		tried := slices.ContainsFunc(j.folded, func(old descriptor.Snapshot) bool { return old.Name == s.Name && old.Created.Equal(s.Created) })
		if !tried && len(s.Changes) > j.store.limits.changes/32 {
			if err := j.store.foldSnapshot(ctx, s); err != nil && !errors.Is(err, object.ErrDamaged) {
				return err
			}
		}
	}
	j.folded = stored.Snapshots
	return nil
}

// collect deletes what the descriptors so far have dropped.
func (j *janitor) collect(ctx context.Context) error {
	stored, settled := j.latest()
	if err := j.cleaner.Collect(ctx, stored.Maps(), settled); err != nil {
		return err
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.settled = slices.Clone(j.settled[len(settled):])
	return nil
}

// leavesLitter reports whether collect has missed something.
func (j *janitor) leavesLitter() bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.overflow || j.cleaner.Missed()
}

// sweep collects, and also deletes what earlier claims have left behind.
func (j *janitor) sweep(ctx context.Context) error {
	s, collect := j.store, func() error { return j.collect(ctx) }
	begun, _ := j.latest()
	last := begun.Number
	if begun.Writer != nil {
		last--
	}
	if _, err := j.cleaner.Sweep(ctx, s.folder.Current, last, collect); err != nil {
		return err
	}
	oldObjects := begun.OldObjects
	if oldObjects && begun.Snapshot(beforeUpgrade) < 0 {
		kept, err := j.cleaner.Sweep(ctx, s.folder.Old, last, collect)
		if oldObjects = kept > 0; err != nil {
			return err
		}
	}
	if err := j.sweepProbes(ctx, begun.Number); err != nil || begun.Writer != nil && !s.claimed {
		return err
	}
	return s.exclusively(ctx, func() error {
		return s.update(ctx, func(d *descriptor.Descriptor) error {
			if d.OldObjects = d.OldObjects && oldObjects; d.Litter == begun.Litter {
				d.Litter = 0
			}
			return nil
		})
	})
}

// probeKey names the claim that the prober means to make.
func (s *Store) probeKey() string {
	return fmt.Sprintf("%s%08x-%s", s.location.probes(), s.keeper.Stored().Number+1, s.own)
}

// sweepProbes deletes those of starts that have been killed, or have lost a race.
func (j *janitor) sweepProbes(ctx context.Context, last uint32) error {
	b, prefix := j.store.bucket, j.store.location.probes()
	for page, err := range b.List(ctx, prefix) {
		for _, o := range page {
			digits, name, _ := strings.Cut(o.Key[len(prefix):], "-")
			if number, unfit := strconv.ParseUint(digits, 16, 32); err == nil && unfit == nil && len(name) == len(j.store.own) && uint32(number) <= last {
				err = b.Delete(ctx, o.Key)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}
