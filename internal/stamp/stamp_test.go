package stamp

import (
	"bytes"
	"os"
	"testing"

	"coalesced/internal/evidence"
)

// The file is the start of a journal whose store held 4 KiB of "w" at offset 8192.
func TestReadsVersion1(t *testing.T) {
	journal, err := os.ReadFile("testdata/stamp-v1")
	must(t, err)
	store := make([]byte, 16<<10)
	copy(store[8192:], bytes.Repeat([]byte("w"), 4096))
	s := Read(bytes.NewReader(journal))
	if heard := evidence.Hear(bytes.NewReader(store), s.Witnesses); len(heard.For) != 1 || heard.Against != nil || s.Count != 7 {
		t.Errorf("count %d, %+v", s.Count, heard)
	}
	store[9000]++
	if against := evidence.Hear(bytes.NewReader(store), s.Witnesses).Against; len(against) != 1 || against[0].From != 8192 {
		t.Errorf("a changed store: %+v", against)
	}
	journal[place+20]++
	if s := Read(bytes.NewReader(journal)); s.Count != 0 {
		t.Errorf("a damaged stamp read as %+v", s)
	}
}
