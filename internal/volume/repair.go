package volume

import (
	"context"
	"errors"
	"fmt"

	"coalesced/internal/volume/continuity"
)

// State says whether a side file is needed.
type State string

// The states of a side file.
const (
	Clean   State = "clean"
	Dirty   State = "dirty"
	Damaged State = "damaged"
)

// Range is a part of the disk.
type Range struct {
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
}

// Guards are those that a command may lift to write a side file's data to the store.
type Guards struct {
	Salvage bool // write what can be read of a damaged one
	Force   bool // write to a store that it does not name, or is older than
}

// overrule comes before a command changes what the last run left. The new token sets
// that run's buffer aside, as the evidence does where no marker can be kept.
func (s *store) overrule(ctx context.Context) error {
	err := s.start(ctx)
	if err == nil && s.marks.Marker() != nil {
		_ = s.mark(func(*continuity.Marker) {})
	}
	return err
}

// discard empties given, and lets spec's backing store start without a side file of kind k.
// Either may be left out. confirm is told the path of another that the store waits for.
func discard(ctx context.Context, spec Spec, k *sideKind, given side, confirm func(awaited string) error) (err error) {
	var s *store
	var m *continuity.Marker
	if spec.Backing != "" {
		spec.Size, spec.ReadOnly = 0, false
		if s, err = connect(ctx, spec, nil); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, s.Close()) }()
		m = s.marks.Marker()
	}
	awaits, awaited := m != nil && m.InUse, ""
	if other := kindOf(m); awaits && other != k {
		return fmt.Errorf("the backing store waits for the %s %q, and for no %s: see `coalesced %[1]s --help`", other.noun, m.Path, k.noun)
	}
	if awaits && (given == nil || !given.describe("", 0).Is(m)) {
		awaited = m.Path
	}
	if err := confirm(awaited); err != nil {
		return err
	}
	if s != nil {
		err = s.overrule(ctx)
	}
	if err == nil && given != nil {
		err = given.explain(given.discard())
	}
	if err == nil && awaits {
		err = s.marks.Release()
	}
	return err
}
