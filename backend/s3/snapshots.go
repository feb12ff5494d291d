package s3

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync"
	"time"

	"coalesced/backend/s3/internal/descriptor"
	"coalesced/backend/s3/internal/object"
)

// Snapshot describes a state of a disk that is kept until it is deleted.
type Snapshot struct {
	Name    string    `json:"name"`
	Created time.Time `json:"created"`
	// Moment is when the disk was as the snapshot shows it. It is zero for what an upgrade
	// or a discard has kept, which may be of no single moment.
	Moment time.Time `json:"moment,omitzero"`
	Size   int64     `json:"size_bytes"`
}

func describe(s descriptor.Snapshot) Snapshot { return Snapshot{s.Name, s.Created, s.Moment, s.Size} }

// stateOf returns a snapshot's state or, for an empty name, the last consistent one.
func stateOf(d descriptor.Descriptor, name string) (descriptor.State, error) {
	switch at := d.Snapshot(name); {
	case at >= 0:
		return d.Snapshots[at].State, nil
	case name != "":
		return descriptor.State{}, fmt.Errorf("there is no snapshot %.80q: %w", name, fs.ErrNotExist)
	case d.Consistent == nil:
		return descriptor.State{}, errors.New("the disk has no consistent state yet: serve it once with writing allowed, and with its journal if it has one")
	}
	return *d.Consistent, nil
}

// Snapshots manages those of one disk. It needs no claim and changes none, so it works
// beside the disk's writer, on any machine.
type Snapshots struct {
	store *Store
	owned bool
}

// Snapshots returns those of the disk. They last as long as s.
func (s *Store) Snapshots() *Snapshots { return &Snapshots{store: s} }

// OpenSnapshots is for a disk that this process does not write. The error wraps
// fs.ErrNotExist if there is no disk.
func OpenSnapshots(ctx context.Context, uri string, opts Options) (*Snapshots, error) {
	opts.Size, opts.Snapshot = 0, ""
	s, err := connect(ctx, uri, opts)
	if err == nil {
		err = s.load(ctx)
	}
	if err != nil {
		return nil, err
	}
	return &Snapshots{store: s, owned: true}, nil
}

// Close ends what OpenSnapshots began.
func (c *Snapshots) Close() error {
	if !c.owned {
		return nil
	}
	return c.store.Close()
}

// List returns them, the oldest first.
func (c *Snapshots) List(ctx context.Context) ([]Snapshot, error) {
	d, _, err := c.store.keeper.Fetch(ctx)
	list := make([]Snapshot, len(d.Snapshots))
	for i, s := range d.Snapshots {
		list[i] = describe(s)
	}
	return list, c.store.explain(err)
}

// change applies the edit that prepare makes for the descriptor as it is now.
func (c *Snapshots) change(ctx context.Context, prepare func(descriptor.Descriptor) (func(*descriptor.Descriptor) error, error)) error {
	s := c.store
	if s.opts.ReadOnly {
		return s.checkWritable()
	}
	return s.exclusively(ctx, func() error {
		if err := s.keeper.Refresh(ctx); err != nil {
			return err
		}
		edit, err := prepare(s.keeper.Stored())
		if err == nil && !s.probed {
			err = s.probe(ctx)
		}
		if err != nil {
			return err
		}
		return s.update(ctx, edit)
	})
}

// Check reports why Create would refuse a name.
func (c *Snapshots) Check(ctx context.Context, name string) error {
	d, _, err := c.store.keeper.Fetch(ctx)
	return c.store.explain(cmp.Or(err, admitName(d, name)))
}

func admitName(d descriptor.Descriptor, name string) error {
	switch {
	case d.Snapshot(name) >= 0:
		return fmt.Errorf("there is a snapshot %q already: %w", name, fs.ErrExist)
	case len(d.Snapshots) >= descriptor.MaxSnapshots:
		return fmt.Errorf("a disk can have %d snapshots: delete one first", descriptor.MaxSnapshots)
	}
	return descriptor.CheckSnapshotName(name)
}

// Create gives a name to the last consistent state.
func (c *Snapshots) Create(ctx context.Context, name string) (Snapshot, error) {
	made := descriptor.Snapshot{Name: name, Created: time.Now().UTC()}
	add := func(d *descriptor.Descriptor) (err error) {
		if at := d.Snapshot(name); at >= 0 && d.Snapshots[at].Created.Equal(made.Created) {
			return nil
		} else if err := admitName(*d, name); err != nil {
			return err
		}
		made.State, err = stateOf(*d, "")
		d.Snapshots = append(d.Snapshots, made)
		return err
	}
	err := c.change(ctx, func(d descriptor.Descriptor) (func(*descriptor.Descriptor) error, error) {
		d.Snapshots = slices.Clone(d.Snapshots)
		return add, add(&d)
	})
	return describe(made), c.store.explain(err)
}

// Delete drops a snapshot. The disk's writer then deletes its objects in the background.
// Any other caller waits until they are gone, along with those that a crash has left.
func (c *Snapshots) Delete(ctx context.Context, name string) error {
	s := c.store
	err := c.change(ctx, func(found descriptor.Descriptor) (func(*descriptor.Descriptor) error, error) {
		if err := descriptor.CheckSnapshotName(name); err != nil {
			return nil, err
		}
		if _, err := stateOf(found, name); err != nil {
			return nil, err
		}
		created := found.Snapshots[found.Snapshot(name)].Created
		if !s.claimed {
			s.janitor.begin(found)
		}
		return func(d *descriptor.Descriptor) error {
			if at := d.Snapshot(name); at >= 0 && d.Snapshots[at].Created.Equal(created) {
				// No map names the old objects that did not count, and a caller may be killed.
				if d.Snapshots = slices.Delete(d.Snapshots, at, at+1); name == beforeUpgrade || !s.claimed {
					d.MarkLitter()
				}
			}
			return nil
		}, nil
	})
	if err == nil && !s.claimed {
		if err = s.janitor.sweep(ctx); err != nil {
			err = fmt.Errorf("the snapshot is deleted, but some of its objects are left to the next start: %w", err)
		}
	}
	return s.explain(err)
}

// foldSnapshot moves a snapshot's changes into pages, so that they do not weigh on each sync.
func (s *Store) foldSnapshot(ctx context.Context, snapshot descriptor.Snapshot) error {
	return s.exclusively(ctx, func() error {
		var mu sync.Mutex
		var made []object.Name
		folded, err := s.pages.Fold(ctx, snapshot.Map, func(name object.Name) {
			mu.Lock()
			defer mu.Unlock()
			made = append(made, name)
		})
		if err == nil {
			err = s.update(ctx, func(d *descriptor.Descriptor) error {
				// The new pages name nothing old that the snapshot, if it is still there, does not.
				if at := d.Snapshot(snapshot.Name); at >= 0 && d.Snapshots[at].Equal(snapshot.Map) {
					d.Snapshots[at].Map = folded
				}
				return nil
			}, made...)
		}
		if err != nil {
			s.live.change(nil, made...)
		}
		return err
	})
}
