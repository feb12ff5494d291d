package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"coalesced/backend/s3"
	"coalesced/internal/service/control"
	"coalesced/internal/volume"
)

var errStopping = errors.New("the daemon is stopping: its exit status tells whether everything was saved")

// controls implements control.Daemon.
type controls struct{ d *daemon }

func (c controls) Status(ctx context.Context) control.Status {
	ctx, cancel := context.WithTimeout(ctx, checkPatience)
	defer cancel()
	c.d.freshHealth(ctx)
	return c.d.status()
}

func (c controls) withVolume(do func(*volume.Volume) error) error {
	c.d.mu.Lock()
	vol := c.d.volume
	c.d.mu.Unlock()
	if vol == nil {
		return errors.New("the disk is not ready yet: try again when `coalesced status` says serving")
	}
	if err := do(vol); !errors.Is(err, os.ErrClosed) {
		return err
	}
	return errStopping
}

func (c controls) Drain(ctx context.Context) error {
	if err := c.withVolume(func(vol *volume.Volume) error { return vol.Drain(ctx) }); err != nil {
		return err
	}
	return c.checkStore(ctx)
}

// checkStore follows a drain, since a script would go on to copy whatever is at the path now.
func (c controls) checkStore(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, checkPatience)
	defer cancel()
	if err := c.d.freshHealth(ctx).store; err != nil {
		return fmt.Errorf("the buffer has been written out, but %w", err)
	}
	return nil
}

func (c controls) Hold(ctx context.Context, held func()) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(c.d.serving, func() { cancel(errStopping) })()
	var began time.Time
	err := c.withVolume(func(vol *volume.Volume) error {
		return vol.Hold(ctx, func() error {
			err := c.checkStore(ctx)
			if err == nil {
				began = time.Now()
				c.d.log.Info("write-back is held for a snapshot")
				held()
			}
			return err
		})
	})
	if errors.Is(context.Cause(ctx), errStopping) {
		err = errStopping
	}
	switch lasted := time.Since(began).Round(time.Millisecond); {
	case began.IsZero():
	case err != nil:
		c.d.log.Warn("the hold is broken, and its snapshot is not to be trusted", "after", lasted, "error", err)
	default:
		c.d.log.Info("write-back goes on", "after", lasted)
	}
	return err
}

func (c controls) withSnapshots(do func(*volume.Volume, *s3.Snapshots) error) error {
	return c.withVolume(func(vol *volume.Volume) error {
		snapshots, err := vol.Snapshots()
		if err != nil {
			return err
		}
		return do(vol, snapshots)
	})
}

func (c controls) List(ctx context.Context) (list []s3.Snapshot, err error) {
	err = c.withSnapshots(func(_ *volume.Volume, snapshots *s3.Snapshots) (err error) {
		list, err = snapshots.List(ctx)
		return err
	})
	return list, err
}

func (c controls) Create(ctx context.Context, name string) (made s3.Snapshot, err error) {
	err = c.withSnapshots(func(vol *volume.Volume, snapshots *s3.Snapshots) (err error) {
		if err = snapshots.Check(ctx, name); err == nil { // a drain may take long
			err = vol.Drain(ctx)
		}
		if err == nil {
			made, err = snapshots.Create(ctx, name)
		}
		return err
	})
	if err == nil {
		c.d.log.Info("a snapshot was made", "snapshot", name)
	}
	return made, err
}

func (c controls) Delete(ctx context.Context, name string) error {
	err := c.withSnapshots(func(_ *volume.Volume, snapshots *s3.Snapshots) error { return snapshots.Delete(ctx, name) })
	if err == nil {
		c.d.log.Info("a snapshot was deleted", "snapshot", name)
	}
	return err
}
