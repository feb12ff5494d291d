// Package continuity decides whether the side files of a store continue it: a journal or
// a cache, which hold flushed data, and the buffer that a dead process left.
// docs/design/continuity.md gives the reasons.
//
//   - The caller gathers the facts and changes nothing, Decide judges, and only then does
//     the caller act.
//   - No verdict destroys data. A start is refused, or a buffer is set aside.
//   - Nothing here knows a kind of store or of side file.
package continuity

import (
	"errors"

	"coalesced/internal/evidence"
)

// Facts are what a start has found.
type Facts struct {
	Store   Store
	Given   *Side // the side file that the start was given, if any
	Awaited *Side // what lies at the marker's path, if Awaits
	Buffer  *Buffer
	Forced  bool // the admin says that Given is the one for this store
}

// Store is the backing store as it was found.
type Store struct {
	Identity string
	Size     int64   // 0 for one that is made now
	Marker   *Marker // nil if it has none
	Run      *int64  // the token of the last run that could write, or nil if none is known
	Reading  int64   // of its meter, or 0 if it has none
	Behind   bool    // it keeps a consistent state, and has been written since
}

// Side is a side file that holds flushed data.
type Side struct {
	ID              string // empty for a blank
	Sequence, Count uint64 // an older copy has less
	Closed          bool   // it was emptied, by a clean stop or a command
	Names           bool   // it was last used with this store, which may have grown since
	Dirty, Damaged  bool
	Bound           bool // it stays its store's even when it is not dirty
	// Modified is a time that none of its own writes can have taken the store's meter past, or 0.
	Modified int64
	evidence.Testimony
}

// Buffer is what the last process left in memory.
type Buffer struct {
	StoreSize int64
	Runs      [2]int64 // the tokens that its process may have left with the store
	Bounds    evidence.Bounds
	Elsewhere bool // the store was on another device then, so the meter says nothing
	// RingOpen says that its process was writing to the given side file, and SameRing that
	// no other has begun to since.
	RingOpen, SameRing bool
	evidence.Testimony
}

// Refusal is why a start cannot be made.
type Refusal int

// The first four concern the given side file, and the rest the awaited one.
const (
	None       Refusal = iota
	OtherStore         // it is another store's
	Stale              // the store has moved on without it, or it is an old copy
	Changed            // something else has written to the store
	Damaged
	Copied    // the store is a copy of one that needed a side file
	Missing   // the side file that the store needs is not where it was
	NotGiven  // it is there, and holds data
	Discarded // it was emptied, and the store was not made whole
)

// Why a buffer is set aside.
var (
	ErrOtherRun     = errors.New("another daemon or command has had the backing store since")
	ErrRingUsed     = errors.New("the journal has been used since")
	ErrWritten      = errors.New("something else has written to the backing store since")
	ErrUnrecognised = errors.New("the backing store has been away, and nothing shows that it is the same")
)

// Verdict is what a start must do. Without a refusal, it goes on with all the unwritten
// data that is not set aside.
type Verdict struct {
	Refusal  Refusal
	SetAside error
	// Untouched says that nobody has written to the store since the given side file was
	// last used, so the copies of the store in that file still hold.
	Untouched bool
}

// Decide is a pure function.
func Decide(f Facts) Verdict {
	if refusal := f.judgeGiven(); refusal != None {
		return Verdict{Refusal: refusal}
	}
	if refusal := f.judgeAwaited(); refusal != None {
		return Verdict{Refusal: refusal}
	}
	aside := f.judgeBuffer()
	return Verdict{SetAside: aside, Untouched: aside == nil && f.untouched()}
}

// Is reports whether s is the side file that m names, and no older copy of it. Either may
// be nil. A count of 0 says nothing: the stamp may be damaged, or a release without stamps
// may have written the file last.
func (s *Side) Is(m *Marker) bool {
	return s != nil && m != nil && s.ID != "" && s.ID == m.ID && s.Sequence >= m.Sequence && (s.Count == 0 || s.Count >= m.Count)
}

// Awaits reports whether the store may need a side file that was not given.
func (f Facts) Awaits() bool {
	m := f.Store.Marker
	if m != nil && f.Forced && f.Given.ID == m.ID {
		return false
	}
	return m != nil && m.InUse && (!f.Given.Is(m) || !f.Given.Names)
}

func (f Facts) judgeGiven() Refusal {
	side, m := f.Given, f.Store.Marker
	switch {
	case side == nil:
		return None
	case f.Forced:
	case !side.Names && (side.Dirty || side.Bound):
		return OtherStore
	case !side.Dirty: // it has nothing to lay over any store
	case m != nil && (!m.InUse || !side.Is(m)):
		return Stale
	case m != nil && m.Overwritten, side.Against != nil && (m == nil || !m.Unwitnessed):
		return Changed
	}
	if side.Damaged {
		return Damaged
	}
	return None
}

func (f Facts) judgeAwaited() Refusal {
	switch m := f.Store.Marker; {
	case !f.Awaits() && f.Store.Behind && m != nil && m.InUse && f.Given.Closed:
		return Discarded
	case !f.Awaits():
		return None
	case m.Store != f.Store.Identity && m.Held:
	case m.Store != f.Store.Identity:
		return Copied
	case !f.Awaited.Is(m):
		return Missing
	case f.Awaited.Names && f.Awaited.Dirty:
		return NotGiven
	case f.Store.Behind && (f.Awaited.Closed || !f.Awaited.Names):
		return Discarded
	}
	return None // the store is a whole copy, or the file is empty, or it was when it passed to another store
}

// untouched needs proof for a store that a stop has left whole, since others may use that.
func (f Facts) untouched() bool {
	switch s, m := f.Store, f.Store.Marker; {
	case !f.Given.Is(m) || !f.Given.Names || f.Given.Against != nil || m.Overwritten:
		return false
	case m.Rest != Rest{}:
		return s.Run != nil && m.Rest == Rest{*s.Run, s.Reading}
	default:
		return m.InUse && (f.Given.Modified == 0 || s.Reading <= f.Given.Modified)
	}
}

func (f Facts) judgeBuffer() error {
	switch b, s := f.Buffer, f.Store; {
	case b == nil:
		return nil
	case s.Run != nil && *s.Run != b.Runs[0] && *s.Run != b.Runs[1]:
		return ErrOtherRun
	case f.Given != nil && !b.SameRing && (b.RingOpen || f.Given.Dirty):
		return ErrRingUsed
	case s.Marker != nil && s.Marker.Overwritten, s.Size < b.StoreSize, b.Against != nil, !b.Elsewhere && s.Reading > b.Bounds.High:
		return ErrWritten
	case (b.Elsewhere || s.Reading < b.Bounds.Low) && b.For == nil: // a remount can lose a time
		return ErrUnrecognised
	}
	return nil
}
