package s3

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"sync"
	"syscall"
	"time"

	"coalesced/backend/s3/internal/bucket"
	"coalesced/backend/s3/internal/claim"
	"coalesced/internal/address"
	"coalesced/internal/defaults"
)

// Open looks at the disk at s3://BUCKET/PREFIX, and changes nothing. Until Start it
// can only be read, at a request for each block. The error wraps syscall.EBUSY if
// the disk has another writer, and fs.ErrNotExist if there is no disk.
func Open(ctx context.Context, uri string, opts Options) (*Store, error) {
	if err := opts.Validate(uri); err != nil {
		return nil, err
	}
	s := &Store{opts: opts.withDefaults()}
	s.location, _ = locate(uri)
	var err error
	if s.bucket, err = bucket.Open(ctx, s.location.bucket, s.opts.HostStyle, s.opts.Timeout, s.opts.Logger); err != nil {
		return nil, s.explain(err)
	}
	s.life, s.end = context.WithCancelCause(context.Background())
	if s.claim, err = claim.Load(ctx, s.bucket, s.location.descriptor(), s.lose); errors.Is(err, bucket.ErrAbsent) {
		err = s.describeNew(ctx)
	}
	if err == nil {
		d := s.claim.Descriptor()
		s.id, s.size, s.blockSize, s.found, s.own = d.ID, d.Size, d.BlockSize, d.Claim, claim.NewName()
		err = s.admit(d)
	}
	if err != nil {
		return nil, errors.Join(s.explain(err), s.Close())
	}
	return s, nil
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

// describeNew describes a disk that has no descriptor. If it has objects, they give the
// block size.
func (s *Store) describeNew(ctx context.Context) error {
	if s.opts.Size == 0 {
		return fmt.Errorf("there is no descriptor; give a size to create a disk, or to adopt one of nbdkit's: %w", fs.ErrNotExist)
	}
	err := s.list(ctx, []claim.Span{{To: math.MaxInt64}}, func(block int64, o bucket.Object) error {
		if s.blockSize == 0 {
			if s.blockSize = o.Size; o.Size%address.PageSize == trailerSize {
				s.blockSize -= trailerSize
			}
			if err := claim.CheckShape(s.opts.Size, s.blockSize); err != nil {
				return fmt.Errorf("going by the object %q, %w", o.Key, err)
			}
		}
		s.opts.OnProgress(block, s.opts.Size/s.blockSize+1)
		return s.enter(block, o, s.opts.Size)
	})
	if err != nil {
		return err
	}
	s.listed, s.blockSize = true, cmp.Or(s.blockSize, s.opts.BlockSize, defaults.BlockSize)
	s.claim = claim.New(s.bucket, s.location.descriptor(), s.opts.Size, s.blockSize, s.lose)
	return nil
}

func (s *Store) admit(d claim.Descriptor) error {
	o := &s.opts
	switch w := d.Writer; {
	case o.BlockSize != 0 && o.BlockSize != d.BlockSize:
		return fmt.Errorf("its blocks have %d bytes, which cannot be changed to %d: leave the block size out", d.BlockSize, o.BlockSize)
	case o.Size != 0 && o.Size < d.Size:
		return fmt.Errorf("it has %d bytes, and cannot shrink to %d: leave the size out", d.Size, o.Size)
	case o.Size > d.Size && o.ReadOnly:
		return fmt.Errorf("it has %d bytes, and a read-only disk cannot grow", d.Size)
	case w != nil && (w.Machine != o.Machine || o.Machine == "") && o.TakeOver != d.Claim:
		return fmt.Errorf("%w: it is in use by %.64q since %s; stop it there, or, only if that cannot be done, open it for writing with --take-over %s",
			syscall.EBUSY, w.Host, w.Since.Format(time.RFC3339), d.Claim)
	}
	return claim.CheckShape(max(o.Size, d.Size), d.BlockSize)
}

// Start makes the disk ready, and must not run beside another call. Unless it is
// read-only, the caller becomes its writer, provided that no one else has since Open.
// If the last writer did not stop cleanly, Start first makes all of its requests void.
// After an error the Store can only be closed.
func (s *Store) Start(ctx context.Context) error {
	if s.started || s.life.Err() != nil {
		return context.Cause(s.life)
	}
	var err error
	if !s.opts.ReadOnly {
		err = s.take(ctx)
	}
	if err == nil && !s.listed {
		err = s.survey(ctx, []claim.Span{{To: math.MaxInt64}})
	}
	if err == nil && s.claimed {
		err = s.settle(ctx)
	}
	if err = s.explain(err); err != nil {
		s.end(err)
	}
	if s.started = err == nil; s.started && s.claimed {
		s.sweeper.Go(s.sweep)
	}
	return err
}

func (s *Store) take(ctx context.Context) error {
	before := s.claim.Descriptor()
	if err := s.probe(ctx); err != nil {
		return err
	}
	host, _ := os.Hostname()
	writer := claim.Writer{Machine: s.opts.Machine, Host: host, Since: time.Now().UTC().Truncate(time.Second)}
	if err := s.claim.Take(ctx, s.own, writer, s.opts.Size); err != nil {
		return err
	}
	d := s.claim.Descriptor()
	s.claimed, s.size = true, d.Size
	if len(d.Holes) > 0 && s.bucket.Dialect().Guard == bucket.ByTime {
		s.quiet.begin(claim.Span{To: d.Blocks()}) // the last writer may have deleted just now
	}
	switch w := before.Writer; {
	case w != nil && w.Machine != s.opts.Machine:
		s.opts.Logger.Warn("taking the disk over", "from", w.Host, "claim", before.Claim)
	case w != nil:
		s.opts.Logger.Info("the last run did not give up its claim on the disk; resuming")
	case s.index.count() > 0:
		s.opts.Logger.Info("adopting the objects that were found", "objects", s.index.count(), "block_size", s.blockSize)
	}
	return nil
}

func (s *Store) probe(ctx context.Context) error {
	var largest int64
	if s.found == "" { // a new disk's block size can still be changed
		largest = s.blockSize + trailerSize
	}
	if err := s.bucket.Probe(ctx, s.location.descriptor()+".probe-"+s.own, largest); err != nil {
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
	if !s.mayDelete() {
		s.opts.Logger.Warn("the server lacks conditional deletes, so trims free nothing, and a zeroed block keeps its object")
	}
	return nil
}

// settle makes void what the last writer may still have on its way: a declared
// block gets a new ETag if it has an object, and becomes a hole if not.
func (s *Store) settle(ctx context.Context) error {
	if err := s.finishErasing(ctx); err != nil {
		return err
	}
	var present, absent []int64
	blocks := s.wholeBlocks(0, s.size)
	for _, block := range s.claim.Unsettled(blocks) {
		if s.index.etag(block) != "" {
			present = append(present, block)
		} else {
			absent = append(absent, block)
		}
	}
	if len(present) > 0 {
		s.opts.Logger.Info("sending the objects again that the last writer may have been writing", "objects", len(present))
	}
	var progress sync.Mutex
	done := blocks.To
	err := inParallel(len(present), s.blockSize, func(i int) error {
		data, etag, err := s.load(ctx, present[i])
		if err != nil {
			return err
		} else if data == nil {
			return fmt.Errorf("the object %q is listed, but cannot be read", s.location.key(present[i]))
		}
		s.index.set(present[i], etag)
		err = s.put(ctx, present[i], append(data[:s.blockSize], make([]byte, trailerSize)...), true)
		progress.Lock()
		defer progress.Unlock()
		done++
		s.opts.OnProgress(done, blocks.To+int64(len(present)))
		return err
	})
	if err != nil {
		return err
	}
	for _, run := range claim.Runs(absent) {
		s.claim.Abandon(run)
		s.madeHoles.Store(true)
	}
	return s.claim.Save(ctx)
}

func (s *Store) finishErasing(ctx context.Context) error {
	for _, span := range s.claim.Erasing(s.wholeBlocks(0, s.size)) {
		if err := s.erase(ctx, span); err != nil {
			return err
		}
	}
	return nil
}

// Close makes running calls fail, and gives up the claim. If that fails, the disk
// stays claimed as after a crash.
func (s *Store) Close() error {
	if s.closed.Swap(true) {
		return fs.ErrClosed
	}
	defer s.bucket.Close()
	s.end(fs.ErrClosed)
	s.sweeper.Wait()
	defer s.blocks.Unlock(s.blocks.Lock(0, math.MaxInt64))
	if err := context.Cause(s.life); errors.Is(err, claim.ErrLost) {
		return s.explain(err)
	} else if !s.claimed {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), s.opts.Timeout)
	defer cancel()
	var err error
	if s.started {
		err = s.tidy(ctx)
	}
	// What is erasing would take with it whatever nbdkit's plugin wrote there next.
	if err == nil && len(s.claim.Erasing(s.wholeBlocks(0, s.size))) == 0 {
		err = s.claim.Release(ctx)
	}
	if err != nil {
		return s.explain(fmt.Errorf("the claim could not be given up: %w", err))
	}
	return nil
}

// tidy deletes the objects that do not count, which other programs would read.
func (s *Store) tidy(ctx context.Context) error {
	if s.madeHoles.Load() {
		ctx, cancel := context.WithTimeout(ctx, s.opts.Timeout/2)
		defer cancel()
		if err := s.survey(ctx, claim.Spans(s.claim.Descriptor().Holes)); err != nil {
			s.opts.Logger.Warn("the search for objects that arrived too late is left to the next start", "error", err)
		}
	}
	return s.finishErasing(ctx)
}
