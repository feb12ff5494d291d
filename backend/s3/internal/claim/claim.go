// Package claim keeps a disk's descriptor, and through it makes one process the
// disk's only writer.
//
// The descriptor changes only by a conditional PUT, so a writer that has been
// replaced cannot change it. A writer declares blocks there before it sends a PUT
// or a DELETE for them, so its successor knows all that may still arrive.
//
// Methods are safe for concurrent use, but those that take blocks expect the caller
// to be the only one who works on those.
package claim

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/singleflight"

	"coalesced/backend/s3/internal/bucket"
)

// ErrLost is for good.
var ErrLost = errors.New("this process is no longer the disk's writer")

// maxRaces is how often in a row a conditional PUT may lose.
const maxRaces = 100

// Claim is a descriptor as it should be, which Save makes it.
type Claim struct {
	bucket *bucket.Bucket
	key    string
	onLoss func(error)
	saving singleflight.Group
	etag   string // as last seen; empty if there is none. Only saving's holder and Take use it

	mu       sync.Mutex
	wanted   Descriptor // but for Writing, which follows from declared
	saved    uint64     // the last sequence that is known to be stored
	declared map[int64]*declaration
	uses     uint64
	stood    time.Time // when the claim was last known to stand, by the wall clock

	refreshing singleflight.Group
	crowded    chan struct{}
}

// NewName returns 16 random hex digits.
func NewName() string {
	var name [8]byte
	_, _ = rand.Read(name[:]) // never fails
	return hex.EncodeToString(name[:])
}

func isName(s string) bool {
	name, err := hex.DecodeString(s)
	return err == nil && len(name) == 8
}

// Load reads the descriptor, and returns bucket.ErrAbsent if there is none. onLoss
// is called whenever ErrLost is about to be returned.
func Load(ctx context.Context, b *bucket.Bucket, key string, onLoss func(error)) (*Claim, error) {
	c := &Claim{bucket: b, key: key, onLoss: onLoss, crowded: make(chan struct{}, 1)}
	d, o, err := c.fetch(ctx)
	if err != nil {
		return nil, err
	}
	c.adopt(d, o.ETag)
	return c, nil
}

// New is Load for a disk that has no descriptor until Take.
func New(b *bucket.Bucket, key string, size, blockSize int64, onLoss func(error)) *Claim {
	c := &Claim{bucket: b, key: key, onLoss: onLoss, crowded: make(chan struct{}, 1)}
	c.adopt(Descriptor{Format: format, Version: Version, ID: NewName(), Size: size, BlockSize: blockSize}, "")
	return c
}

func (c *Claim) fetch(ctx context.Context) (d Descriptor, o bucket.Object, err error) {
	text, o, err := c.bucket.ReadAll(ctx, c.key, maxDescriptor)
	if err != nil {
		return d, o, err
	}
	if d, err = parse(text); err != nil {
		err = fmt.Errorf("the descriptor %q: %w", c.key, err)
	}
	return d, o, err
}

func (c *Claim) adopt(d Descriptor, etag string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.wanted, c.saved, c.etag, c.declared = d, d.Sequence, etag, map[int64]*declaration{}
	for _, s := range d.Writing {
		for block := s.From; block < s.To; block++ {
			c.declared[block] = &declaration{unsettled: true}
		}
	}
}

// Descriptor returns a copy.
func (c *Claim) Descriptor() Descriptor {
	c.mu.Lock()
	defer c.mu.Unlock()
	d := c.wanted
	d.Writing, d.Erasing, d.Holes = Runs(slices.Sorted(maps.Keys(c.declared))), slices.Clone(d.Erasing), slices.Clone(d.Holes)
	return d
}

// Take makes the caller the writer under a new name, of a disk of at least the
// given size. It fails if anyone else has claimed the disk, or changed its note,
// since Load. What the last writer had declared is left unsettled.
func (c *Claim) Take(ctx context.Context, name string, writer Writer, size int64) error {
	found := c.Descriptor()
	c.recordStanding(time.Now())
	for range maxRaces {
		d := c.Descriptor()
		d.Sequence++
		d.Claim, d.Writer, d.Size = name, &writer, max(size, d.Size)
		etag, err := c.replace(ctx, d)
		if errors.Is(err, bucket.ErrChanged) {
			var o bucket.Object
			d, o, err = c.fetch(ctx)
			etag = o.ETag
		}
		switch {
		case err != nil:
			return err
		case d.Claim != name && (d.Claim != found.Claim || !bytes.Equal(d.Note, found.Note)):
			return errors.New("the disk is in use: another writer has claimed or changed it just now")
		}
		if c.adopt(d, etag); d.Claim == name {
			return nil
		}
	}
	return errors.New("the disk is in use, and its writer changes the descriptor too often to be overtaken; try again")
}

func (c *Claim) replace(ctx context.Context, d Descriptor) (etag string, err error) {
	text, err := json.Marshal(d)
	if err != nil {
		return "", err
	}
	if !c.bucket.Dialect().Conditional { // the next best thing
		_, o, err := c.fetch(ctx)
		if err != nil && !errors.Is(err, bucket.ErrAbsent) {
			return "", err
		}
		if o.ETag != c.etag {
			return "", bucket.ErrChanged
		}
	}
	return c.bucket.Replace(ctx, c.key, append(text, '\n'), c.etag, nil)
}

// Confirm checks that the claim still stands, and describes the stored descriptor.
func (c *Claim) Confirm(ctx context.Context) (bucket.Object, error) {
	_, o, err := c.confirm(ctx)
	return o, err
}

// Refresh is Confirm, unless the claim is known to have stood within the given time.
// It goes by the wall clock, as signatures do: the other stops while a machine sleeps.
func (c *Claim) Refresh(ctx context.Context, within time.Duration) error {
	c.mu.Lock()
	age := time.Since(c.stood)
	c.mu.Unlock()
	if age.Abs() < within {
		return nil
	}
	_, err, _ := c.refreshing.Do("", func() (any, error) { return c.Confirm(ctx) })
	return err
}

func (c *Claim) recordStanding(at time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stood = at.Round(0)
}

func (c *Claim) confirm(ctx context.Context) (Descriptor, bucket.Object, error) {
	asked := time.Now()
	d, o, err := c.fetch(ctx)
	c.mu.Lock()
	name := c.wanted.Claim
	c.mu.Unlock()
	switch {
	case errors.Is(err, bucket.ErrAbsent):
		err = fmt.Errorf("%w: its descriptor %q has been deleted", ErrLost, c.key)
	case err != nil:
		return d, o, err
	case d.Claim == name:
		c.recordStanding(asked)
		return d, o, nil
	case d.Writer == nil:
		err = fmt.Errorf("%w: it has been taken over", ErrLost)
	default:
		err = fmt.Errorf("%w: it has been taken over by %.64q at %s", ErrLost, d.Writer.Host, d.Writer.Since.Format(time.RFC3339))
	}
	c.onLoss(err)
	return d, o, err
}

// Save stores every change that was made before the call.
func (c *Claim) Save(ctx context.Context) error {
	c.mu.Lock()
	sequence := c.wanted.Sequence
	c.mu.Unlock()
	return c.saveUpTo(ctx, sequence)
}

// saveUpTo lets callers share a PUT.
func (c *Claim) saveUpTo(ctx context.Context, sequence uint64) error {
	for c.savedSequence() < sequence {
		if _, err, _ := c.saving.Do("", func() (any, error) { return nil, c.store(ctx) }); err != nil {
			return err
		}
	}
	return nil
}

func (c *Claim) savedSequence() uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.saved
}

func (c *Claim) store(ctx context.Context) error {
	for range maxRaces {
		d := c.Descriptor()
		if d.Sequence <= c.savedSequence() {
			return nil
		}
		etag, err := c.replace(ctx, d)
		if errors.Is(err, bucket.ErrChanged) { // perhaps by a PUT of ours whose answer was lost
			var o bucket.Object
			d, o, err = c.confirm(ctx)
			etag = o.ETag
		}
		if err != nil {
			return err
		}
		c.mu.Lock()
		advanced := d.Sequence > c.saved
		c.etag, c.saved = etag, max(c.saved, d.Sequence)
		c.mu.Unlock()
		if advanced {
			return nil
		}
	}
	return fmt.Errorf("the server keeps refusing to replace the descriptor %q", c.key)
}

// change applies edit, and returns the sequence that includes it.
func (c *Claim) change(edit func(*Descriptor)) uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.wanted.Sequence++
	edit(&c.wanted)
	return c.wanted.Sequence
}

// SetNote stores a JSON value.
func (c *Claim) SetNote(ctx context.Context, note []byte) error {
	if !json.Valid(note) {
		return errors.New("the note is not JSON")
	}
	return c.saveUpTo(ctx, c.change(func(d *Descriptor) { d.Note = slices.Clone(note) }))
}

// Release lets anyone claim the disk. Only what is unsettled stays declared.
func (c *Claim) Release(ctx context.Context) error {
	return c.saveUpTo(ctx, c.change(func(d *Descriptor) {
		d.Writer = nil
		maps.DeleteFunc(c.declared, func(_ int64, e *declaration) bool { return !e.unsettled })
	}))
}
