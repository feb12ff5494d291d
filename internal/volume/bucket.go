package volume

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"

	"golang.org/x/sys/unix"

	"coalesced/backend"
	"coalesced/backend/s3"
	"coalesced/coalesce"
	"coalesced/internal/volume/continuity"
)

const (
	// ObjectParallelism is the default for an object store. With 30 ms a request,
	// that many blocks of 256 KiB fill a link of 2 Gbit/s.
	ObjectParallelism = 32
	// objectRequestCost makes costs count requests, as an object store's bill does.
	objectRequestCost = 1 << 30

	machineName = "machine"
)

// bucket is a disk in an object store. It has no meter. Its descriptor carries its marker,
// and its writer's claim is the run token.
type bucket struct {
	*s3.Store
	remote
}

func (s Spec) objectOptions() s3.Options {
	return s3.Options{
		Size: s.Size, BlockSize: s.Buffer.BlockSize, ReadOnly: s.ReadOnly, TakeOver: s.TakeOver, AllowUnsafe: s.AllowUnsafe,
		HostStyle: s.HostStyle, Snapshot: s.Snapshot, Timeout: s.Upstream.Timeout, OnProgress: s.progress(Preparing), Logger: s.logger(),
	}
}

func (s Spec) validateBucket() error {
	switch {
	case !s3.IsURI(s.Backing) && (s.TakeOver != "" || s.AllowUnsafe || s.HostStyle || s.Snapshot != ""):
		return errors.New("it applies only to an s3:// backing store")
	case !s3.IsURI(s.Backing):
		return nil
	case s.Buffer.ChangedOnly:
		return errors.New("an object can only be written whole: leave the write mode out")
	case s.Buffer.AlignmentOffset != 0:
		return errors.New("an object store's blocks start at 0: leave the alignment offset out")
	}
	return s.objectOptions().Validate(s.Backing)
}

func openBucket(ctx context.Context, spec Spec) (_ kind, t traits, err error) {
	t = traits{name: "an object store", costs: backend.Costs{Request: objectRequestCost}, shared: true, takenOver: make(chan error, 1)}
	b, opts := &bucket{}, spec.objectOptions()
	opts.OnLoss = func(err error) { t.takenOver <- err }
	if opts.Machine, err = machine(spec.stateDir()); err != nil && !spec.ReadOnly {
		opts.Logger.Warn("this machine can keep no name, so a start after a crash will need --take-over", "error", err)
	}
	err = reach(ctx, spec, "object store", func(err error) bool { return errors.Is(err, s3.ErrUnavailable) }, func() (err error) {
		b.Store, err = s3.Open(ctx, spec.Backing, opts)
		return err
	})
	if err == nil { // with the lock, a claim under this machine's name is that of a process that has ended
		err = b.own(spec, b.Store, b.Identity())
	}
	if err != nil {
		return nil, t, err
	}
	t.quickZeroes, t.rest = true, func() (int64, bool) { return 0, true }
	found, own := b.Claims()
	t.lastRun, t.run, t.history = new(tokenOf(found)), tokenOf(own), b.Store
	return b, t, nil
}

func tokenOf(claim string) int64 {
	number, _ := strconv.ParseUint(claim, 16, 64) // a new disk has no claim
	return int64(number >> 1)
}

func (b *bucket) start(ctx context.Context) error { return b.Start(ctx) }
func (b *bucket) Close() error                    { return b.remote.Close() }
func (b *bucket) requests() *s3.Requests          { return new(b.Requests()) }
func (b *bucket) Prefetch(int64, int64) error     { return nil }

func (b *bucket) tune(opts *coalesce.Options) {
	opts.BlockSize, opts.Cheapest, opts.Parallelism = b.Geometry().OptimalIOSize, false, cmp.Or(opts.Parallelism, ObjectParallelism)
}

func (b *bucket) Attribute(name string) (text []byte, place string, err error) {
	if text = b.Note(); text == nil || name != continuity.MarkerAttribute {
		return nil, "", fs.ErrNotExist
	}
	return text, "its descriptor", nil
}

func (b *bucket) SetAttribute(name string, text []byte, _ bool) error {
	if name != continuity.MarkerAttribute {
		return unix.ENOTSUP
	}
	return b.SetNote(text)
}

// machine returns a name that differs between state folders, and between the
// machines that have copies of one.
func machine(stateDir string) (string, error) {
	path := filepath.Join(stateDir, machineName)
	seed, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		var lock *os.File
		if lock, err = lockIdentity(stateDir, machineName, false); err != nil {
			return "", err
		}
		defer lock.Close()                             //nolint:errcheck // nothing was written
		if seed, err = os.ReadFile(path); err != nil { // unless another daemon has come first
			seed = []byte(rand.Text() + "\n")
			err = continuity.ReplaceFile(path, seed)
		}
	}
	if err != nil {
		return "", err
	}
	system, _ := os.ReadFile("/etc/machine-id") // a container may have none
	sum := sha256.Sum256(append(seed, system...))
	return hex.EncodeToString(sum[:16]), nil
}
