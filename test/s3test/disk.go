package s3test

// This reads a disk as docs/design/object-format.md describes it, with none of the product's code.

import (
	"cmp"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"maps"
	"net/http"
	"slices"
	"strconv"

	"github.com/klauspost/compress/zstd"
)

type storedMap struct{ Root, Changes []byte }

type storedEntry struct {
	Index, Claim uint32
	Serial       uint64
	Length, Sum  uint32
}

func entriesIn(page []byte) []storedEntry {
	entries := make([]storedEntry, len(page)/binary.Size(storedEntry{}))
	_, _ = binary.Decode(page, binary.BigEndian, entries) // it has the room
	return entries
}

// EachBlock visits the blocks that have objects: those of the working state or, for a disk
// that has no map, those that nbdkit's plugin would read.
func (s *Server) EachBlock(prefix string, blockSize int64, visit func(data []byte, offset int64) error) error {
	var d struct {
		ID                  string
		Working, Consistent *storedMap
	}
	if answer := s.Do(http.MethodGet, prefix+".coalesced", nil, nil); answer.Status != http.StatusNotFound {
		if err := json.Unmarshal(answer.Body, &d); err != nil {
			return fmt.Errorf("the descriptor: status %d: %w", answer.Status, err)
		}
	}
	m := cmp.Or(d.Working, d.Consistent)
	if m == nil {
		return s.eachOldBlock(prefix, blockSize, visit)
	}
	var err error
	fetch := func(kind byte, e storedEntry) []byte {
		key := fmt.Sprintf("%s.coalesced-%s/%c%07x-%08x-%016x", prefix, d.ID, kind, e.Index, e.Claim, e.Serial)
		if e.Claim == 0 {
			key = fmt.Sprintf("%s/%016x", prefix, e.Index)
		}
		data := s.Do(http.MethodGet, key, nil, nil).Body
		if len(data) != int(e.Length) || e.Claim != 0 && crc32.Checksum(data, crc32.MakeTable(crc32.Castagnoli)) != e.Sum {
			err = cmp.Or(err, fmt.Errorf("%q is not as its map says", key))
		}
		return data
	}
	var entries []storedEntry
	for _, root := range entriesIn(m.Root) {
		for _, leaf := range entriesIn(fetch('r', root)) {
			entries = append(entries, entriesIn(fetch('l', leaf))...)
		}
	}
	blocks := map[uint32]storedEntry{}
	for _, e := range append(entries, entriesIn(m.Changes)...) {
		if blocks[e.Index] = e; e.Length == 0 {
			delete(blocks, e.Index)
		}
	}
	for _, index := range slices.Sorted(maps.Keys(blocks)) {
		data := fetch('b', blocks[index])
		if err == nil && int64(len(data)) < blockSize {
			data, err = zstd.DecodeTo(nil, data)
		}
		if err == nil {
			err = visit(data[:blockSize], int64(index)*blockSize)
		}
	}
	return err
}

func (s *Server) eachOldBlock(prefix string, blockSize int64, visit func(data []byte, offset int64) error) error {
	keys, err := s.Keys(prefix + "/")
	for _, key := range keys {
		answer := s.Do(http.MethodGet, key, nil, nil)
		block, err := strconv.ParseInt(key[len(prefix)+1:], 16, 64)
		if err != nil || answer.Status != http.StatusOK || int64(len(answer.Body)) < blockSize {
			return fmt.Errorf("%q is no block: status %d, %d bytes", key, answer.Status, len(answer.Body))
		}
		if err := visit(answer.Body[:blockSize], block*blockSize); err != nil {
			return err
		}
	}
	return err
}
