package volume

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"

	"golang.org/x/sys/unix"

	"coalesced/backend"
	"coalesced/backend/s3"
	"coalesced/coalesce"
	"coalesced/internal/address"
	"coalesced/internal/consistent"
	"coalesced/internal/defaults"
	"coalesced/internal/evidence"
	"coalesced/internal/volume/continuity"
)

// kind is a file, a device, an NBD export or a bucket, open and locked.
type kind interface {
	evidence.Store
	continuity.Carrier
	Identity() string
	Outage() error
	Close() error

	// start creates or grows the disk, and makes this process its writer. Until then
	// nothing is written.
	start(context.Context) error
	// tune sets the block size and the like, where the user has left them open.
	tune(*coalesce.Options)
	local() *backend.File // nil for a store that is not on this machine
	requests() *s3.Requests
}

// traits are what a kind says of itself when it is opened.
type traits struct {
	name     string // in a few words
	costs    backend.Costs
	direct   bool
	lasting  string // the identity, if the kind's own may change at the next mount
	place    string // tells it from others of the same identity, until it is remounted
	meter    evidence.Meter
	sampling evidence.Sampling
	shared   bool    // other machines reach it, so no start goes on without its marker
	unmake   func()  // undoes it, if it was made just now
	history  history // nil for a kind that keeps no state but its present one
	// quickZeroes says that it zeroes any range without writing.
	quickZeroes bool
	// rest, if set, returns the meter's reading if that and the token will show every later write.
	rest func() (reading int64, telling bool)

	// lastRun and run are set by a kind whose start leaves a token of its own. For the
	// others, the marker carries one.
	lastRun   *int64
	run       int64
	takenOver chan error
}

// store is an open backing store, with its marker.
type store struct {
	kind
	traits
	spec      Spec
	size      int64  // as it was found
	identity  string // by which side files and markers know it
	marks     *continuity.Marks
	states    *consistent.Keeper
	markedRun int64
	confirmed []evidence.Witness // by this start
}

// connect opens the store for use with a side file, which may be nil.
func connect(ctx context.Context, spec Spec, given side) (s *store, err error) {
	open := openFile
	switch {
	case s3.IsURI(spec.Backing):
		open = openBucket
	case backend.IsUpstreamURI(spec.Backing):
		open = openExport
	case isDevice(spec.Backing):
		open = openDevice
	}
	s = &store{spec: spec}
	if s.kind, s.traits, err = open(ctx, spec); err != nil {
		return nil, err
	}
	if s.states = keepStates(s.history); s.unmake == nil {
		s.size, _ = s.Size() // a store that is open knows its size
	}
	if err := s.identify(given); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	if s.lastRun == nil {
		s.run = 1 + rand.Int64N(1<<62) //nolint:gosec // no secret
		if s.markedRun = s.run; s.marks.Marker() != nil {
			s.lastRun = new(s.marks.Marker().Run)
		}
	}
	return s, nil
}

// identify names the store, and reads its marker.
func (s *store) identify(given side) (err error) {
	s.identity = s.Identity()
	if s.marks, err = continuity.ReadMarks(s.kind, s.spec.stateDir(), s.identity); err != nil || s.lasting == "" {
		return err
	}
	// A run that knew the store by the kind's own name keeps it until a clean stop.
	if m := s.marks.Marker(); m != nil && m.InUse && m.Store == s.identity || given != nil && given.keepsName(s.identity, s.size) {
		return nil
	}
	s.identity = s.lasting
	s.marks, err = continuity.ReadMarks(s.kind, s.spec.stateDir(), s.identity)
	return err
}

// mark changes the marker, and gives it this run's token.
func (s *store) mark(change func(*continuity.Marker)) error {
	return s.marks.Amend(func(m *continuity.Marker) {
		change(m)
		m.Run, m.Overwritten, m.Held, m.Rest = s.markedRun, false, false, continuity.Rest{}
	})
}

// release records that a stop has left the store whole. For a cache, whose copies may be
// used again, it also records how.
func (s *store) release(copied bool) error {
	if err := s.recordWhole(context.Background()); err != nil {
		return err
	}
	var rest continuity.Rest
	if copied && s.rest != nil {
		if reading, telling := s.rest(); telling {
			rest = continuity.Rest{Run: s.run, Reading: reading}
		}
	}
	return s.marks.Amend(func(m *continuity.Marker) { m.InUse, m.Rest = false, rest })
}

// options returns the buffer's, with what the user left open taken from the store.
func (s *store) options() coalesce.Options {
	opts := s.spec.Buffer
	opts.OnRecovery = s.spec.progress(Restoring)
	request := cmp.Or(opts.Costs.Request, s.costs.Request)
	opts.Costs = s.costs
	opts.Costs.Request = request
	s.tune(&opts)
	return opts
}

func chooseBlockSize(opts *coalesce.Options, g backend.Geometry) {
	if opts.BlockSize != 0 {
		return
	}
	opts.BlockSize = defaults.BlockSize
	// One page is what devices report that have no preference, and leaves nothing to combine.
	if g.OptimalIOSize > address.PageSize && g.OptimalIOSize <= defaults.MaxBlockSize && g.OptimalIOSize%address.PageSize == 0 {
		opts.BlockSize = g.OptimalIOSize
	} else if ignored := max(g.IgnoredIOSize, g.OptimalIOSize); ignored > address.PageSize && opts.Logger != nil {
		opts.Logger.Info("the device's optimal I/O size is ignored, since it is no likely stripe or erase block; "+
			"if it is one, give --block-size", "optimal_io_size", ignored)
	}
}

// noAttributes is for a kind whose marker lies in the state folder.
type noAttributes struct{}

func (noAttributes) Attribute(string) ([]byte, string, error) { return nil, "", unix.ENOTSUP }
func (noAttributes) SetAttribute(string, []byte, bool) error  { return unix.ENOTSUP }
