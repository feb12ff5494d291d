package descriptor

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"coalesced/backend/s3/internal/bucket"
)

var (
	// ErrOtherWriter marks an error whose cause is that someone else has, or had, the disk.
	ErrOtherWriter = errors.New("the disk has another writer")
	// ErrLost is for good.
	ErrLost = OtherWriter(errors.New("this process is no longer the disk's writer"))
)

type otherWriterError struct{ error }

func (e otherWriterError) Unwrap() []error { return []error{e.error, ErrOtherWriter} }

// OtherWriter marks err, and leaves its text as it is.
func OtherWriter(err error) error { return otherWriterError{err} }

// maxRaces is how often in a row a conditional PUT may lose.
const maxRaces = 100

// Keeper reads and changes a stored descriptor. Stored and Fetch are safe for concurrent
// use. Of the other calls, only one may run at a time.
type Keeper struct {
	Bucket bucket.Objects
	Key    string
	OnLoss func(error) // is called whenever ErrLost is about to be returned

	etag string // of stored; empty if there is none in the bucket

	mu     sync.Mutex
	stored Descriptor
	claim  string // ours, once it is taken
}

// Stored returns the descriptor as it was last read or written.
func (k *Keeper) Stored() Descriptor {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.stored
}

// Assume stands d in for a descriptor that does not exist, until Take.
func (k *Keeper) Assume(d Descriptor) { k.adopt(d, "") }

func (k *Keeper) adopt(d Descriptor, etag string) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.stored, k.etag = d, etag
}

// Refresh reads the descriptor. Without a claim, it returns bucket.ErrAbsent if there is none.
func (k *Keeper) Refresh(ctx context.Context) error {
	d, etag, err := k.Fetch(ctx)
	if err != nil {
		return err
	}
	if last := k.Stored(); k.etag != "" && (d.ID != last.ID || d.Sequence < last.Sequence) {
		return fmt.Errorf("the descriptor %q has been replaced by an older one, or by that of another disk", k.Key)
	}
	k.adopt(d, etag)
	return nil
}

// Fetch is Refresh, but leaves Stored alone.
func (k *Keeper) Fetch(ctx context.Context) (d Descriptor, etag string, err error) {
	k.mu.Lock()
	claim := k.claim
	k.mu.Unlock()
	text, o, err := k.Bucket.ReadAll(ctx, k.Key, maxBytes)
	if err == nil {
		if d, err = Parse(text); err != nil {
			err = fmt.Errorf("the descriptor %q: %w", k.Key, err)
		}
	}
	switch {
	case claim != "" && errors.Is(err, bucket.ErrAbsent):
		err = fmt.Errorf("%w: its descriptor %q has been deleted", ErrLost, k.Key)
	case claim == "" || err != nil || d.Claim == claim:
		return d, o.ETag, err
	case d.Writer == nil:
		err = fmt.Errorf("%w: it has been taken over", ErrLost)
	default:
		err = fmt.Errorf("%w: it has been taken over by %.64q at %s", ErrLost, d.Writer.Host, d.Writer.Since.Format(time.RFC3339))
	}
	k.OnLoss(err)
	return d, "", err
}

// Update applies edit to the stored descriptor. If that turns out to have changed, by
// someone else or by a PUT of ours whose answer was lost, edit is applied to that one.
// After a success, no PUT that was sent before can take effect.
func (k *Keeper) Update(ctx context.Context, edit func(*Descriptor) error) error {
	moved := false // since our last PUT, which is thus void or has arrived
	for range maxRaces {
		last, etag := k.Stored(), k.etag
		d := last
		d.Snapshots = slices.Clone(d.Snapshots)
		if err := edit(&d); err != nil {
			return err
		}
		if moved && same(d, last) {
			return nil
		}
		d.Sequence++
		err := k.replace(ctx, d)
		if !errors.Is(err, bucket.ErrChanged) {
			return err
		}
		if err := k.Refresh(ctx); err != nil {
			return err
		}
		moved = k.etag != etag
	}
	return fmt.Errorf("the descriptor %q is in use, and changes too often for this change to get in; try again", k.Key)
}

func same(a, b Descriptor) bool {
	first, err := a.Encode()
	second, _ := b.Encode()
	return err == nil && bytes.Equal(first, second)
}

func (k *Keeper) replace(ctx context.Context, d Descriptor) error {
	text, err := d.Encode()
	if err != nil {
		return fmt.Errorf("the descriptor %q: %w", k.Key, err)
	}
	if !k.Bucket.Dialect().Conditional { // the next best thing
		if _, etag, err := k.Fetch(ctx); err != nil && !errors.Is(err, bucket.ErrAbsent) {
			return err
		} else if etag != k.etag {
			return bucket.ErrChanged
		}
	}
	etag, err := k.Bucket.Replace(ctx, k.Key, text, k.etag)
	if err == nil {
		k.adopt(d, etag)
	}
	return err
}

// Take makes the caller the writer under a new name, of a disk of at least the given size.
// It fails if anyone else has claimed the disk, or changed its note, since it was last read.
// From then on, a release that knows only format 1 refuses the disk.
func (k *Keeper) Take(ctx context.Context, name string, writer Writer, size int64) error {
	found := k.Stored()
	err := k.Update(ctx, func(d *Descriptor) error {
		switch {
		case d.Claim == name:
			return nil
		case d.Claim != found.Claim || !bytes.Equal(d.Note, found.Note):
			return OtherWriter(errors.New("the disk is in use: another writer has claimed or changed it just now"))
		case d.Number == math.MaxUint32:
			return errors.New("the disk has been started as often as its format allows: copy it to a new one")
		case d.Writer != nil:
			d.MarkLitter()
		}
		d.Version, d.Claim, d.Writer, d.Size = Version, name, &writer, max(size, d.Size)
		if d.Number++; d.Consistent != nil {
			d.Consistent = &State{d.Consistent.Map, d.Size, d.Consistent.Moment}
		}
		return nil
	})
	if err == nil {
		k.mu.Lock()
		defer k.mu.Unlock()
		k.claim = name
	}
	return err
}
