package s3

import (
	"bytes"
	"errors"
	"fmt"

	"coalesced/backend/s3/internal/blockmap"
	"coalesced/backend/s3/internal/object"
)

func placeOf(block int64) object.Place { return object.Place{Kind: object.Block, Index: uint32(block)} }

func isZero(data []byte) bool { return data[0] == 0 && bytes.Equal(data[1:], data[:len(data)-1]) }

// consult calls read with the live map. An object of that may be dropped and deleted
// meanwhile, so damage counts only if it shows with two maps that lead to the same object.
func (s *Store) consult(read func(blockmap.Map) error) error {
	for last := error(nil); ; {
		m := s.live.get()
		err := read(m)
		if !errors.Is(err, object.ErrDamaged) {
			return err
		}
		if m.Equal(s.live.get()) || last != nil && last.Error() == err.Error() {
			// Another reader may have taken the new map up meanwhile.
			if err := s.explainDamage(err); !errors.Is(err, errRefolded) && (s.opts.Snapshot == "" || m.Equal(s.live.get())) {
				return err
			}
		}
		last = err
	}
}

// errRefolded says that the writer has given a snapshot new pages, which the live map has now.
var errRefolded = errors.New("the snapshot has another map")

// explainDamage looks whether someone else had the right to delete an object.
func (s *Store) explainDamage(damage error) error {
	now, _, err := s.keeper.Fetch(s.life)
	switch name := s.opts.Snapshot; {
	case err != nil:
		return errors.Join(damage, err)
	case name != "" && (now.Snapshot(name) < 0 || !now.Snapshots[now.Snapshot(name)].Created.Equal(s.created)):
		return fmt.Errorf("the snapshot %q has been deleted", name)
	case name != "" && !now.Snapshots[now.Snapshot(name)].Equal(s.live.get()):
		s.live.reset(now.Snapshots[now.Snapshot(name)].Map)
		return errRefolded
	case name == "" && !s.claimed && now.Sequence != s.keeper.Stored().Sequence:
		return errors.New("a writer has changed the disk since it was opened: open it again, or read a snapshot")
	}
	return damage
}

func (s *Store) read(block int64, p []byte, at int64) error {
	if s.unmapped != nil {
		data, err := s.unmapped.Read(s.life, block)
		if clear(p); data != nil {
			copy(p, data[at:])
		}
		return err
	}
	return s.consult(func(m blockmap.Map) error {
		ref, err := s.pages.Find(s.life, m, placeOf(block))
		if err != nil || ref.IsNone() {
			clear(p)
			return err
		}
		var data []byte
		fetch := func() ([]byte, error) { return s.folder.GetBlock(s.life, uint32(block), ref) }
		if int64(len(p)) == s.blockSize {
			data, err = fetch()
		} else { // the rest is likely to be wanted next
			data, err = s.recent.Get(ref.At(placeOf(block)), fetch)
		}
		if err == nil {
			copy(p, data[at:])
		}
		return err
	})
}

// scan is blockmap.Pages.Scan of the live map.
func (s *Store) scan(from, to int64) (blocks blockmap.Entries, end int64, err error) {
	err = s.consult(func(m blockmap.Map) (err error) {
		var upTo uint32
		blocks, upTo, err = s.pages.Scan(s.life, m, uint32(from), uint32(to))
		end = int64(upTo)
		return err
	})
	return blocks, end, err
}

func (s *Store) write(block int64, p []byte, at int64) error {
	defer s.blocks.Unlock(s.blocks.Lock(block, block+1))
	// This also refuses a block of a damaged leaf, which could take no change.
	present, _, err := s.scan(block, block+1)
	if err != nil {
		return err
	}
	data := make([]byte, s.blockSize)
	if len(present) > 0 && int64(len(p)) < min(s.blockSize, s.size-block*s.blockSize) {
		if err := s.read(block, data, 0); err != nil {
			return err
		}
	}
	if copy(data[at:], p); isZero(data) {
		return s.drop(present)
	}
	if err := s.makeRoom(s.life); err != nil {
		return err
	}
	ref, err := s.folder.Put(s.life, placeOf(block), data)
	if err != nil {
		s.live.change(nil, ref.At(placeOf(block)))
		return err
	}
	s.live.change(blockmap.Entries{{Index: uint32(block), Ref: ref}}, ref.At(placeOf(block)))
	return nil
}

// erase makes blocks read as zeroes. Those that do already cost nothing.
func (s *Store) erase(from, to int64) error {
	defer s.blocks.Unlock(s.blocks.Lock(from, to))
	for from < to {
		present, end, err := s.scan(from, to)
		if err == nil {
			err = s.drop(present)
		}
		if from = end; err != nil {
			return err
		}
	}
	return nil
}

// drop expects the blocks' lock.
func (s *Store) drop(present blockmap.Entries) error {
	if len(present) == 0 {
		return nil
	}
	if err := s.makeRoom(s.life); err != nil {
		return err
	}
	changes := make(blockmap.Entries, len(present))
	for i, e := range present {
		changes[i].Index = e.Index
	}
	s.live.change(changes)
	return nil
}
