package s3

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"syscall"
	"time"

	"golang.org/x/sync/semaphore"

	"coalesced/backend/s3/internal/blockmap"
	"coalesced/backend/s3/internal/bucket"
	"coalesced/backend/s3/internal/descriptor"
	"coalesced/backend/s3/internal/format1"
	"coalesced/backend/s3/internal/lru"
	"coalesced/backend/s3/internal/object"
)

// Open looks at the disk at s3://BUCKET/PREFIX, and changes nothing. Until Start it
// can only be read. The error wraps syscall.EBUSY if the disk has another writer, and
// fs.ErrNotExist if there is no disk, or no such snapshot.
func Open(ctx context.Context, uri string, opts Options) (*Store, error) {
	s, err := connect(ctx, uri, opts)
	if err == nil {
		err = s.open(ctx)
	}
	if err != nil {
		return nil, err
	}
	return s, nil
}

// connect sends nothing.
func connect(ctx context.Context, uri string, opts Options) (*Store, error) {
	if err := opts.Validate(uri); err != nil {
		return nil, err
	}
	at, _ := locate(uri)
	opts = opts.withDefaults()
	b, err := bucket.Open(ctx, at.bucket, opts.HostStyle, opts.Timeout, opts.Logger)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", at, err)
	}
	return newStore(b, at, opts, limits{leafBlocks: blockmap.LeafBlocks, changes: maxChanges}), nil
}

func newStore(b bucket.Objects, at location, opts Options, l limits) *Store {
	s := &Store{location: at, opts: opts, limits: l, bucket: b, own: descriptor.NewName(), recording: semaphore.NewWeighted(1)}
	s.keeper = &descriptor.Keeper{Bucket: b, Key: at.descriptor(), OnLoss: s.lose}
	s.janitor = &janitor{store: s, wake: make(chan struct{}, 1)}
	s.life, s.end = context.WithCancelCause(context.Background())
	return s
}

// open closes s if it fails.
func (s *Store) open(ctx context.Context) error {
	if err := s.load(ctx); err != nil {
		return err
	}
	if err := s.admit(s.keeper.Stored()); err != nil {
		return errors.Join(s.explain(err), s.Close())
	}
	return nil
}

// load reads the descriptor, and closes s if it fails.
func (s *Store) load(ctx context.Context) error {
	err := s.keeper.Refresh(ctx)
	d := s.keeper.Stored()
	if errors.Is(err, bucket.ErrAbsent) {
		d, err = s.describeNew(ctx)
		s.keeper.Assume(d)
	}
	if err != nil {
		return errors.Join(s.explain(err), s.Close())
	}
	s.id, s.size, s.blockSize, s.found = d.ID, d.Size, d.BlockSize, d.Claim
	s.folder = &object.Folder{Keys: object.KeysOf(s.location.prefix, d.ID), Bucket: s.bucket, BlockSize: d.BlockSize}
	s.pages = blockmap.NewPages(s.folder, s.limits.leafBlocks)
	s.recent = lru.New[object.Name](recentBytes, func(block []byte) int64 { return int64(cap(block)) })
	s.reads, s.writes = semaphore.NewWeighted(callsAtOnce(d.BlockSize)), semaphore.NewWeighted(callsAtOnce(d.BlockSize))
	if s.live.reset(d.Working()); d.Upgrade != nil {
		s.unmapped = &format1.Disk{Doubts: *d.Upgrade, ID: d.ID, Folder: s.folder}
	}
	return nil
}

func (s *Store) explain(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", s.location, err)
}

func (s *Store) lose(err error) {
	s.onLoss.Do(func() {
		s.end(err)
		s.opts.OnLoss(s.explain(err))
	})
}

func (s *Store) admit(d descriptor.Descriptor) error {
	o := &s.opts
	switch w := d.Writer; {
	case o.BlockSize != 0 && o.BlockSize != d.BlockSize:
		return fmt.Errorf("its blocks have %d bytes, which cannot be changed to %d: leave the block size out", d.BlockSize, o.BlockSize)
	case o.Snapshot != "":
		state, err := stateOf(d, o.Snapshot)
		if err == nil {
			s.size, s.created = state.Size, d.Snapshots[d.Snapshot(o.Snapshot)].Created
			s.found = "" // no writer has any bearing on it
			s.live.reset(state.Map)
		}
		return err
	case o.Size != 0 && o.Size < d.Size:
		return fmt.Errorf("it has %d bytes, and cannot shrink to %d: leave the size out", d.Size, o.Size)
	case o.Size > d.Size && o.ReadOnly:
		return fmt.Errorf("it has %d bytes, and a read-only disk cannot grow", d.Size)
	case w != nil && (w.Machine != o.Machine || o.Machine == "") && o.TakeOver != d.Claim:
		return descriptor.OtherWriter(fmt.Errorf("%w: it is in use by %.64q since %s; stop it there, or, only if that cannot be done, open it for writing with --take-over %s",
			syscall.EBUSY, w.Host, w.Since.Format(time.RFC3339), d.Claim))
	}
	return descriptor.CheckShape(max(o.Size, d.Size), d.BlockSize)
}

// Start makes the disk ready, and must not run beside another call. Unless it is
// read-only, the caller becomes its writer, provided that no one else has since Open, and
// continues the working state. After an error the Store can only be closed.
func (s *Store) Start(ctx context.Context) error {
	if s.started || s.life.Err() != nil {
		return context.Cause(s.life)
	}
	var err error
	if !s.opts.ReadOnly {
		err = s.take(ctx)
	} else if s.unmapped != nil {
		err = s.readOld(ctx)
	}
	if err = s.explain(err); err != nil {
		s.end(err)
		return err
	}
	if s.started, s.unmapped = true, nil; s.claimed {
		s.janitor.begin(s.keeper.Stored())
		s.background.Go(func() { s.janitor.run(s.life) })
	}
	return nil
}

func (s *Store) take(ctx context.Context) error {
	before := s.keeper.Stored()
	if err := s.probe(ctx); err != nil {
		return err
	}
	host, _ := os.Hostname()
	writer := descriptor.Writer{Machine: s.opts.Machine, Host: host, Since: time.Now().UTC().Truncate(time.Second)}
	if err := s.keeper.Take(ctx, s.own, writer, s.opts.Size); err != nil {
		return err
	}
	d := s.keeper.Stored()
	s.claimed, s.size = true, d.Size
	s.folder.Begin(d.Number)
	s.live.reset(d.Working())
	if w := before.Writer; w != nil && w.Machine != s.opts.Machine {
		s.opts.Logger.Warn("taking the disk over", "from", w.Host, "claim", before.Claim)
	} else if w != nil {
		s.opts.Logger.Info("the last run did not give up its claim on the disk; resuming")
	}
	if d.Upgrade != nil {
		return s.upgrade(ctx, before.Writer)
	}
	return nil
}

func (s *Store) probe(ctx context.Context) error {
	var largest int64
	if s.found == "" { // a new disk's block size can still be changed
		largest = s.blockSize
	}
	if err := s.bucket.Probe(ctx, s.probeKey(), largest); err != nil {
		return err
	}
	lack := ""
	switch d := s.bucket.Dialect(); {
	case !d.Conditional:
		lack = "the server lacks conditional writes (Ceph 16 has none in a bucket with versioning), so a late request or a second writer could damage the disk"
	case !d.Checksums:
		lack = "the server does not check Content-MD5, so it could store damaged data"
	}
	if lack != "" && !s.opts.AllowUnsafe {
		return errors.New(lack + "; to use it all the same, give --s3-allow-unsafe")
	} else if lack != "" {
		s.opts.Logger.Warn(lack)
	}
	s.probed = true
	return nil
}

// Close makes running calls fail, syncs what has changed, and gives up the claim. If that
// fails, the disk stays claimed as after a crash.
func (s *Store) Close() error {
	if s.closed.Swap(true) {
		return fs.ErrClosed
	}
	defer s.bucket.Close()
	s.end(fs.ErrClosed)
	s.background.Wait()
	defer s.blocks.Unlock(s.blocks.Lock(0, math.MaxInt64))
	if err := context.Cause(s.life); errors.Is(err, descriptor.ErrLost) {
		return s.explain(err)
	} else if !s.claimed || s.keeper.Stored().Upgrade != nil {
		return nil // an upgrade that has failed keeps the claim, and with it what it says of the last writer
	}
	ctx, cancel := context.WithTimeout(context.Background(), s.opts.Timeout)
	defer cancel()
	if err := s.exclusively(ctx, func() error { return s.release(ctx) }); err != nil {
		return s.explain(fmt.Errorf("the claim could not be given up: %w", err))
	}
	return nil
}

// release runs exclusively.
func (s *Store) release(ctx context.Context) error {
	if s.changed() {
		if err := s.sync(ctx); err != nil {
			return err
		}
	}
	deadline, _ := ctx.Deadline()
	brief, cancel := context.WithTimeout(ctx, time.Until(deadline)/4)
	defer cancel()
	// A request that has failed may still make its object.
	litter := !s.started || s.janitor.collect(brief) != nil || s.janitor.leavesLitter() || s.live.leavesLitter() || s.bucket.Counts().Failed > 0
	return s.keeper.Update(ctx, func(d *descriptor.Descriptor) error {
		// What changes the descriptor beside this PUT has not been collected.
		if d.Writer != nil && (litter || d.Sequence != s.janitor.stored.Sequence) {
			d.MarkLitter()
		}
		d.Writer = nil
		return nil
	})
}
