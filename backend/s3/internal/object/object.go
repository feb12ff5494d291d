// Package object stores and fetches the objects of a disk that never change: its blocks,
// and the pages of its maps. What it returns is what was stored, or an error.
package object

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"sync/atomic"

	"coalesced/backend/s3/internal/bucket"
)

// ErrDamaged marks an object that is missing, or not the one that was stored.
var ErrDamaged = errors.New("the disk is damaged")

// TrailerSize is what format 1 put after a block's bytes, and nbdkit's plugin does not.
const TrailerSize = 48

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Folder is one disk's objects. It is safe for concurrent use.
type Folder struct {
	Keys
	Bucket    bucket.Objects
	BlockSize int64

	claim  uint32
	serial atomic.Uint64
}

// Begin lets the holder of a claim store objects. It must not run beside another call.
func (f *Folder) Begin(claim uint32) {
	f.claim = claim
	f.serial.Store(uint64(rand.Uint32()) << 32) // a descriptor that was put back repeats a claim's number
}

// Put stores data, which must never change again. After an error the object may appear all
// the same, so the Ref is valid even then.
func (f *Folder) Put(ctx context.Context, place Place, data []byte) (Ref, error) {
	if place.Kind == Block {
		data = pack(data)
	}
	ref := Ref{Claim: f.claim, Serial: f.serial.Add(1), Length: uint32(len(data)), Sum: crc32.Checksum(data, castagnoli)}
	return ref, f.Bucket.Put(ctx, f.Of(ref.At(place)), data)
}

// Horizon tells the objects that this process has made so far from those that it has yet to.
type Horizon struct {
	claim  uint32
	serial uint64
}

func (f *Folder) Horizon() Horizon { return Horizon{f.claim, f.serial.Load()} }

// Precedes reports whether an object was made after h.
func (h Horizon) Precedes(n Name) bool {
	return h.claim != 0 && n.Claim == h.claim && n.Serial > h.serial
}

// OldRef refers to a block of format 1 where it lies.
func OldRef(o bucket.Object) Ref {
	digest := sha256.Sum256([]byte(o.ETag))
	return Ref{Serial: binary.BigEndian.Uint64(digest[:]), Length: uint32(min(max(o.Size, 1), 1<<31))}
}

// Get fetches an object that may have up to limit bytes as it is stored.
func (f *Folder) Get(ctx context.Context, place Place, ref Ref, limit int64) ([]byte, error) {
	key := f.Of(ref.At(place))
	data, o, err := f.Bucket.ReadAll(ctx, key, min(int64(ref.Length), limit))
	switch {
	case errors.Is(err, bucket.ErrAbsent):
		return nil, Damage(key, "has been deleted")
	case errors.Is(err, bucket.ErrTooLong):
	case err != nil:
		return nil, err
	case ref.Claim == 0 && OldRef(o) == ref,
		ref.Claim != 0 && len(data) == int(ref.Length) && crc32.Checksum(data, castagnoli) == ref.Sum:
		return data, nil
	}
	return nil, Damage(key, "has been changed")
}

// GetBlock returns BlockSize bytes.
func (f *Folder) GetBlock(ctx context.Context, block uint32, ref Ref) ([]byte, error) {
	place := Place{Block, block}
	data, err := f.Get(ctx, place, ref, f.BlockSize+TrailerSize)
	if err != nil {
		return nil, err
	}
	if ref.Claim != 0 {
		data = unpack(data, int(f.BlockSize))
	} else if int64(len(data)) == f.BlockSize+TrailerSize {
		data = data[:f.BlockSize]
	}
	if int64(len(data)) != f.BlockSize {
		return nil, Damage(f.Of(ref.At(place)), fmt.Sprintf("does not hold a block of %d bytes", f.BlockSize))
	}
	return data, nil
}

// Damage returns an ErrDamaged.
func Damage(key, what string) error { return fmt.Errorf("%w: the object %q %s", ErrDamaged, key, what) }
