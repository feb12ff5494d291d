package volume

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"sync"

	"coalesced/backend"
	"coalesced/backend/s3"
	"coalesced/coalesce"
	"coalesced/internal/address"
	"coalesced/internal/defaults"
	"coalesced/internal/plan"
	"coalesced/internal/stamp"
)

// device is what files, upstream exports and object stores have in common.
type device interface {
	stamp.Store
	Geometry() backend.Geometry
	Identity() string
	Close() error
}

// store is an open backing store, with its marker.
type store struct {
	device
	size        int64
	direct      bool
	costs       backend.Costs
	kind        string   // of store, from which costs follow
	file        string   // its path, if it is a regular file
	handle      *os.File // of that file, for its attributes
	identity    string
	stateDir    string
	markerPlace string   // where the marker was looked for
	lock        *os.File // of a remote store; files and devices lock themselves

	objects   *s3.Store // the device, if it is an object store
	takenOver chan error

	amending sync.Mutex // guards marker once the volume is open
	marker   *marker    // nil if it has none
	run      int64      // for each marker that is set
	counts   countNotes
}

// openStore opens the backing store and has admit pass it, before the file is
// created or grown. admit gets nil for a file that does not exist yet.
func openStore(ctx context.Context, spec Spec, j *journalFile, admit func(*store) error) (*store, error) {
	if s3.IsURI(spec.Backing) {
		return openObjectStore(ctx, spec, j, admit)
	}
	if spec.Size > 0 && absent(spec.Backing) {
		if err := admit(nil); err != nil {
			return nil, err
		}
		return connect(ctx, spec, j)
	}
	asFound := spec
	asFound.Size = 0
	s, err := connect(ctx, asFound, j)
	if err != nil {
		return nil, err
	}
	if err := admit(s); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	if spec.Size == 0 || spec.Size == s.size {
		return s, nil
	}
	if err := s.Close(); err != nil {
		return nil, err
	}
	return connect(ctx, spec, j)
}

// absent reports whether path is missing, or an empty file.
func absent(path string) bool {
	info, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist) || err == nil && info.Mode().IsRegular() && info.Size() == 0
}

func isRegular(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode().IsRegular()
}

// connect opens the store for use with j, which may be nil.
func connect(ctx context.Context, spec Spec, j *journalFile) (*store, error) {
	s := &store{stateDir: cmp.Or(spec.StateDir, DefaultStateDir())}
	switch {
	case s3.IsURI(spec.Backing):
		if err := s.dialObjects(ctx, spec); err != nil {
			return nil, err
		}
	case backend.IsUpstreamURI(spec.Backing):
		upstream, err := dialUpstream(ctx, spec)
		if err != nil {
			return nil, err
		}
		s.device, s.costs, s.kind = upstream, backend.Costs{Request: plan.DefaultRequestCost}, "an NBD export"
		if err := s.claim(spec); err != nil {
			return nil, errors.Join(err, s.Close())
		}
	default:
		file, err := backend.OpenFile(spec.Backing, backend.FileOptions{Size: spec.Size, ReadOnly: spec.ReadOnly, NoDirect: spec.NoDirect})
		if err != nil {
			return nil, err
		}
		s.device, s.direct = file, file.Direct()
		s.costs, s.kind = file.Costs()
		if isRegular(spec.Backing) {
			s.file = spec.Backing
		}
	}
	var err error
	if s.size, err = s.Size(); err == nil {
		err = s.identify(j)
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// Close closes the device, and only then lets others have it.
func (s *store) Close() error {
	err := s.device.Close()
	for _, file := range []*os.File{s.handle, s.lock} {
		if file != nil {
			err = errors.Join(err, file.Close())
		}
	}
	return err
}

// tune takes from the device what the user left open.
func (s *store) tune(opts coalesce.Options) coalesce.Options {
	g := s.Geometry()
	if s.objects != nil {
		opts.BlockSize, opts.Cheapest, opts.Parallelism = g.OptimalIOSize, false, cmp.Or(opts.Parallelism, ObjectParallelism)
	}
	if opts.BlockSize == 0 {
		opts.BlockSize = defaults.BlockSize
		// One page is what devices report that have no preference, and leaves
		// nothing to combine.
		if g.OptimalIOSize > address.PageSize && g.OptimalIOSize <= defaults.MaxBlockSize && g.OptimalIOSize%address.PageSize == 0 {
			opts.BlockSize = g.OptimalIOSize
		} else if ignored := max(g.IgnoredIOSize, g.OptimalIOSize); ignored > address.PageSize && opts.Logger != nil {
			opts.Logger.Info("the device's optimal I/O size is ignored, since it is no likely stripe or erase block; "+
				"if it is one, give --block-size", "optimal_io_size", ignored)
		}
	}
	if file, ok := s.device.(*backend.File); ok {
		g.AlignmentOffset = file.AlignmentFor(opts.BlockSize)
	}
	opts.AlignmentOffset = cmp.Or(opts.AlignmentOffset, g.AlignmentOffset)
	request := cmp.Or(opts.Costs.Request, s.costs.Request)
	opts.Costs = s.costs
	opts.Costs.Request = request
	return opts
}
