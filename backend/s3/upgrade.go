package s3

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"coalesced/backend/s3/internal/blockmap"
	"coalesced/backend/s3/internal/bucket"
	"coalesced/backend/s3/internal/descriptor"
	"coalesced/backend/s3/internal/format1"
	"coalesced/backend/s3/internal/object"
	"coalesced/internal/address"
	"coalesced/internal/defaults"
)

const (
	// beforeUpgrade is the snapshot that keeps the objects of format 1.
	beforeUpgrade = "before-upgrade"
	// oldWriterLag is for how long a writer of format 1 acknowledges flushes after a takeover.
	oldWriterLag = time.Second
)

// describeNew describes a disk that has no descriptor. If nbdkit's plugin has left objects,
// they give the block size.
func (s *Store) describeNew(ctx context.Context) (d descriptor.Descriptor, err error) {
	family := object.Family(s.location.prefix)
	if orphans, err := s.bucket.HasAny(ctx, family); err != nil {
		return d, err
	} else if orphans {
		return d, fmt.Errorf("the descriptor %q is missing, and the disk's objects cannot be read without it; "+
			"put it back, or, to make a new disk here, delete all that starts with %q", s.location.descriptor(), family)
	}
	size, blockSize := s.opts.Size, int64(0)
	if size == 0 {
		return d, fmt.Errorf("there is no descriptor; give a size to create a disk, or to adopt one of nbdkit's: %w", fs.ErrNotExist)
	}
	err = format1.List(ctx, s.bucket, object.KeysOf(s.location.prefix, "").Old, func(blocks []format1.Block) error {
		if first := blocks[0]; blockSize == 0 {
			if blockSize = first.Size; first.Size%address.PageSize == object.TrailerSize {
				blockSize -= object.TrailerSize
			}
			if err := descriptor.CheckShape(size, blockSize); err != nil {
				return fmt.Errorf("going by the object %q, %w", first.Key, err)
			}
		}
		for _, b := range blocks {
			if err := cmp.Or(checkWithin(b, size, blockSize), format1.CheckLength(b.Object, blockSize)); err != nil {
				return err
			}
		}
		s.opts.OnProgress(blocks[len(blocks)-1].Index, size/blockSize+1)
		return nil
	})
	if d = descriptor.New(size, cmp.Or(blockSize, s.opts.BlockSize, defaults.BlockSize)); blockSize != 0 {
		d.Upgrade = &format1.Doubts{}
	} else {
		d.SetConsistent(blockmap.Map{}, time.Now())
	}
	return d, err
}

func checkWithin(b format1.Block, size, blockSize int64) error {
	if b.Index > (size-1)/blockSize {
		return fmt.Errorf("the object %q lies beyond the end of a disk of %d bytes: give the disk's real size", b.Key, size)
	}
	return nil
}

// mapOld lists the objects of format 1, and gives enter the entries for those that count.
// A writer copies the ones that may still change.
func (s *Store) mapOld(ctx context.Context, old format1.Disk, enter func(blockmap.Entries) error) error {
	return format1.List(ctx, s.bucket, s.folder.Old, func(blocks []format1.Block) error {
		entries := make(blockmap.Entries, len(blocks))
		err := inParallel(len(blocks), s.blockSize, func(i int) (err error) {
			b := blocks[i]
			if entries[i].Index = uint32(b.Index); checkWithin(b, s.size, s.blockSize) != nil {
				return checkWithin(b, s.size, s.blockSize)
			}
			if s.claimed && old.MayChange(b.Index) && format1.CheckLength(b.Object, s.blockSize) == nil {
				entries[i].Ref, err = s.copyOld(ctx, old, b.Index)
				return err
			}
			counts, err := old.Counts(ctx, b)
			if counts {
				entries[i].Ref = object.OldRef(b.Object)
			}
			return err
		})
		if err != nil {
			return err
		}
		s.opts.OnProgress(blocks[len(blocks)-1].Index, s.size/s.blockSize+1)
		return enter(slices.DeleteFunc(entries, blockmap.Entry.IsNone))
	})
}

func (s *Store) copyOld(ctx context.Context, old format1.Disk, block int64) (object.Ref, error) {
	data, err := old.Read(ctx, block)
	if err != nil || data == nil {
		return object.Ref{}, err
	}
	return s.folder.Put(ctx, placeOf(block), data)
}

// readOld gives a read-only disk of format 1 a map that lies in memory alone.
func (s *Store) readOld(ctx context.Context) error {
	var all blockmap.Entries
	err := s.mapOld(ctx, *s.unmapped, func(entries blockmap.Entries) error {
		all = append(all, entries...)
		return nil
	})
	s.live.reset(blockmap.Map{Changes: all})
	return err
}

// upgrade gives a disk of format 1 its map. The claim has fenced the last writer, and all
// that counts is one PUT at the end, so the next start can begin again. last is that writer,
// if it did not stop cleanly.
func (s *Store) upgrade(ctx context.Context, last *descriptor.Writer) error {
	d := s.keeper.Stored()
	s.opts.Logger.Info("upgrading the disk to format 2, for which its objects are listed once", "block_size", s.blockSize)
	if last != nil && last.Machine != s.opts.Machine {
		if err := bucket.Sleep(ctx, oldWriterLag); err != nil {
			return err
		}
	}
	err := s.mapOld(ctx, format1.Disk{Doubts: *d.Upgrade, ID: d.ID, Folder: s.folder}, func(entries blockmap.Entries) error {
		s.live.change(entries)
		return s.makeRoom(ctx)
	})
	if err != nil {
		return err
	}
	kept := descriptor.Snapshot{Name: beforeUpgrade, Created: time.Now().UTC(), State: descriptor.State{Size: d.Size}}
	// Only the caller knows whether a journal is awaited, so the snapshot has no moment, and the
	// consistent state is left to a Sync.
	err = s.record(ctx, func(d *descriptor.Descriptor, m blockmap.Map) {
		if kept.Map = m; d.Upgrade != nil {
			d.Upgrade, d.OldObjects, d.Snapshots = nil, true, []descriptor.Snapshot{kept}
			d.SetWorking(m)
		}
	})
	if err != nil {
		return errors.Join(errors.New("the upgrade did not finish, and the next start takes it up"), err)
	}
	s.opts.Logger.Warn("the disk has format 2 now, which older releases refuse; nbdkit's S3 plugin sees only the disk as it was, and must "+
		"never write there again; to get a disk in its layout, run `nbdcopy THIS-DISK'S-NBD-URI THE-PLUGIN'S-NBD-URI` with the plugin on another key; "+
		"the old objects are kept until you delete their snapshot", "snapshot", beforeUpgrade)
	return nil
}
