// Package store makes and counts the calls to a backend, by address.
//
// It remembers each trim and zero until a sync has made it durable. A store may
// forget those when a sync fails, so a read never trusts it for a range that
// is remembered as zeroes.
//
// Methods expect the monitor's lock, and let go of it for the call.
package store

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"

	"coalesced/backend"
	"coalesced/internal/address"
	"coalesced/internal/monitor"
)

// Store is a backend.
type Store struct {
	mu       *monitor.Monitor
	backend  backend.Backend
	shift    int64
	erasures []Erasure // oldest first
	counts   Counts
	keeper   Keeper // may be nil
}

// Keeper holds the remembered erasures through a crash, by their offsets in the backend.
type Keeper interface {
	KeepErasure(s, zeroes address.Span, trim, noHole bool)
	ForgetErasures(oldest int)
}

// Cache is a backend that holds flushed data back itself, so that a flush costs little.
type Cache interface{ SyncsCheaply() }

// Erasure is a trim or a zero.
type Erasure struct {
	address.Span
	Trim    bool
	Flags   backend.ZeroFlags
	Version uint64
	Zeroes  address.Span // the part that is known to read as zeroes afterwards
}

// Counts are since New.
type Counts struct{ ReadBytes, WriteBytes, ErasedBytes, Syncs, Errors int64 }

// New needs no lock.
func New(mu *monitor.Monitor, b backend.Backend, layout address.Layout) *Store {
	return &Store{mu: mu, backend: b, shift: layout.Shift}
}

// KeepErasuresIn has the remembered erasures outlive the process.
func (s *Store) KeepErasuresIn(k Keeper) { s.keeper = k }

func (s *Store) Counts() Counts { return s.counts }

// Backend is for the calls that change nothing and are not counted.
func (s *Store) Backend() backend.Backend { return s.backend }

// call runs io, and names it in a failure.
func (s *Store) call(verb string, at address.Span, io func(offset int64) error) (err error) {
	if s.mu.Unlocked(func() { err = io(at.From - s.shift) }); err == nil {
		return nil
	}
	s.counts.Errors++
	return fmt.Errorf("%s %d bytes at offset %d of the backing store: %w", verb, at.Len(), at.From-s.shift, err)
}

// Read fills p, which is for at.
func (s *Store) Read(p []byte, at address.Span) error {
	var zeroed []address.Span
	for _, e := range s.erasures {
		if part := e.Zeroes.Clip(at); !part.Empty() {
			zeroed = append(zeroed, part)
		}
	}
	s.counts.ReadBytes += at.Len()
	return s.call("read", at, func(offset int64) error {
		if n, err := s.backend.ReadAt(p, offset); n < len(p) {
			if err == nil || err == io.EOF { //nolint:errorlint // io.ReaderAt returns EOF itself
				err = io.ErrUnexpectedEOF
			}
			return err
		}
		for _, part := range zeroed {
			clear(part.Of(p, at.From))
		}
		return nil
	})
}

// Write writes p, which is for at. If durably is set, and the backend can, it
// makes p durable in the same request.
func (s *Store) Write(p []byte, at address.Span, durably bool) (durable bool, err error) {
	err = s.call("write", at, func(offset int64) error {
		if w, ok := s.backend.(backend.DurableWriter); ok && durably {
			if err := w.WriteDurably(p, offset); !errors.Is(err, errors.ErrUnsupported) {
				durable = err == nil
				return err
			}
		}
		n, err := s.backend.WriteAt(p, offset)
		if n < len(p) {
			return cmp.Or(err, io.ErrShortWrite)
		}
		return err
	})
	if err == nil {
		s.counts.WriteBytes += at.Len()
	}
	return durable, err
}

// Erase sends e. The error wraps errors.ErrUnsupported if the backend cannot do it.
func (s *Store) Erase(e Erasure) error {
	err := s.call("clear", e.Span, func(offset int64) error {
		if b, ok := s.backend.(backend.Trimmer); ok && e.Trim {
			return b.Trim(offset, e.Len())
		} else if b, ok := s.backend.(backend.Zeroer); ok && !e.Trim {
			return b.Zero(offset, e.Len(), e.Flags)
		}
		return errors.ErrUnsupported
	})
	if errors.Is(err, errors.ErrUnsupported) {
		s.counts.Errors-- // an answer, not a failure
	} else if err == nil {
		s.counts.ErasedBytes += e.Len()
	}
	return err
}

// FindZeroes returns the longest part of at that the backend says reads as zeroes.
func (s *Store) FindZeroes(at address.Span) (longest address.Span) {
	var extents []backend.Extent
	if b, ok := s.backend.(backend.Mapper); ok {
		s.mu.Unlocked(func() { extents, _ = b.Extents(at.From-s.shift, at.Len()) }) // without an answer, none does
	}
	run := address.Span{From: at.From, To: at.From}
	for _, e := range extents {
		if run.To += e.Length; !e.Zero {
			run.From = run.To
		} else if run.Len() > longest.Len() {
			longest = run
		}
	}
	return longest.Clip(at)
}

// Prefetch passes on a hint.
func (s *Store) Prefetch(at address.Span) (err error) {
	if b, ok := s.backend.(backend.Prefetcher); ok && !at.Empty() {
		s.mu.Unlocked(func() { err = b.Prefetch(at.From-s.shift, at.Len()) })
	}
	return err
}

// Remember keeps e until a Sync that begins later has succeeded.
func (s *Store) Remember(e Erasure) {
	if s.keeper != nil {
		offsets := func(at address.Span) address.Span { return address.Span{From: at.From - s.shift, To: at.To - s.shift} }
		s.keeper.KeepErasure(offsets(e.Span), offsets(e.Zeroes), e.Trim, e.Flags&backend.ZeroNoHole != 0)
	}
	s.erasures = append(s.erasures, e)
}

// Erasures returns those that are remembered, oldest first.
func (s *Store) Erasures() []Erasure { return s.erasures }

// Sync returns the version of the last erasure that it made durable, or 0. Only
// one may run at a time: an error is reported to one caller of fsync only, so two
// at once could not both be believed.
func (s *Store) Sync() (erased uint64, err error) {
	covered := len(s.erasures)
	s.counts.Syncs++
	if s.mu.Unlocked(func() { err = s.backend.Sync() }); err == nil && covered > 0 {
		erased = s.erasures[covered-1].Version
		s.erasures = slices.Delete(s.erasures, 0, covered)
		if s.keeper != nil {
			s.keeper.ForgetErasures(covered)
		}
	}
	return erased, err
}
