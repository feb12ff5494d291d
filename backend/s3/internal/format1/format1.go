// Package format1 reads disks of format 1, and those of nbdkit's S3 plugin. In both, block N
// is the object PREFIX/N, which was replaced in place.
package format1

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"coalesced/backend/s3/internal/bucket"
	"coalesced/backend/s3/internal/object"
)

// A trailer has this, the disk's identifier, and the descriptor's sequence at the PUT.
const (
	trailerMagic = "coalesc1"
	sequenceAt   = 24
)

// Doubts are what a descriptor of format 1 says about objects that may not be as they seem.
type Doubts struct {
	// Writing are the only blocks for which a PUT may be on its way.
	Writing []Span `json:"writing,omitempty"`
	// Erasing are blocks that count as zeroes, whatever objects they still have.
	Erasing []Span `json:"erasing,omitempty"`
	Holes   []Hole `json:"holes,omitempty"`
}

// Span is the blocks from From up to, and without, To.
type Span struct {
	From int64 `json:"from"`
	To   int64 `json:"to"`
}

// Hole is blocks that had no data when the descriptor's sequence was Since. An object there
// that was sent before then has come too late, and does not count.
type Hole struct {
	Span
	Since uint64 `json:"since"`
}

// Check refuses what no descriptor of so many blocks, and of that sequence, holds.
func (d Doubts) Check(blocks int64, sequence uint64) error {
	spans := slices.Concat(d.Writing, d.Erasing)
	for _, hole := range d.Holes {
		if spans = append(spans, hole.Span); hole.Since > sequence {
			return errors.New("a hole is newer than the descriptor")
		}
	}
	if slices.ContainsFunc(spans, func(s Span) bool { return s.From < 0 || s.From >= s.To || s.To > blocks }) {
		return errors.New("it names blocks outside the disk")
	}
	return nil
}

func (s Span) has(block int64) bool { return s.From <= block && block < s.To }

func covers(spans []Span, block int64) bool {
	return slices.ContainsFunc(spans, func(s Span) bool { return s.has(block) })
}

// Disk is safe for concurrent use.
type Disk struct {
	Doubts
	ID     string
	Folder *object.Folder
}

// Block is the object of one.
type Block struct {
	Index int64
	bucket.Object
}

// List calls visit with the blocks that have objects, in order and a page at a time.
func List(ctx context.Context, b bucket.Objects, folder string, visit func([]Block) error) error {
	for page, err := range b.List(ctx, folder) {
		var blocks []Block
		for _, o := range page {
			if index, err := strconv.ParseUint(strings.TrimPrefix(o.Key, folder), 16, 63); err == nil && o.Key == fmt.Sprintf("%s%016x", folder, index) {
				blocks = append(blocks, Block{int64(index), o})
			}
		}
		if err == nil && len(blocks) > 0 {
			err = visit(blocks)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// CheckLength refuses an object that holds no block of that size.
func CheckLength(o bucket.Object, blockSize int64) error {
	if o.Size != blockSize && o.Size != blockSize+object.TrailerSize {
		return fmt.Errorf("the object %q has %d bytes, and the disk's blocks have %d", o.Key, o.Size, blockSize)
	}
	return nil
}

// MayChange reports whether the last writer may still replace a block's object.
func (d Disk) MayChange(block int64) bool { return covers(d.Writing, block) }

// holeSince returns 0 for a block that lies in no hole.
func (d Disk) holeSince(block int64) uint64 {
	if at := slices.IndexFunc(d.Holes, func(h Hole) bool { return h.has(block) }); at >= 0 {
		return d.Holes[at].Since
	}
	return 0
}

func (d Disk) isLate(block int64, trailer []byte) bool {
	return bytes.HasPrefix(trailer, []byte(trailerMagic+d.ID)) && binary.BigEndian.Uint64(trailer[sequenceAt:]) < d.holeSince(block)
}

// Counts reports whether an object is its block's data.
func (d Disk) Counts(ctx context.Context, b Block) (bool, error) {
	if covers(d.Erasing, b.Index) {
		return false, nil
	}
	if b.Size != d.Folder.BlockSize+object.TrailerSize || d.holeSince(b.Index) == 0 {
		return true, nil
	}
	trailer := make([]byte, object.TrailerSize)
	_, err := d.Folder.Bucket.Read(ctx, b.Key, trailer, d.Folder.BlockSize)
	if errors.Is(err, bucket.ErrAbsent) { // the last writer deletes those that came too late
		return false, nil
	}
	return !d.isLate(b.Index, trailer), err
}

// Read returns a block as it is now, or nil if it has no object that counts.
func (d Disk) Read(ctx context.Context, block int64) ([]byte, error) {
	if covers(d.Erasing, block) {
		return nil, nil
	}
	size := d.Folder.BlockSize
	key := d.Folder.Of(object.Name{Place: object.Place{Kind: object.Block, Index: uint32(block)}})
	data, o, err := d.Folder.Bucket.ReadAll(ctx, key, size+object.TrailerSize)
	if errors.Is(err, bucket.ErrAbsent) {
		return nil, nil
	}
	if err = cmp.Or(err, CheckLength(o, size)); err != nil || d.isLate(block, data[size:]) {
		return nil, err
	}
	return data[:size], nil
}
