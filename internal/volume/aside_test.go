package volume

import (
	"bytes"
	"errors"
	"os"
	"testing"
	"time"

	"coalesced/internal/poll"
	"coalesced/internal/volume/continuity"
)

func pageOf(b byte) []byte { return bytes.Repeat([]byte{b}, 4096) }

func wantPage(t *testing.T, v *Volume, offset int64, want byte) {
	t.Helper()
	got := make([]byte, 4096)
	if _, err := v.ReadAt(got, offset); err != nil || !bytes.Equal(got, pageOf(want)) {
		t.Errorf("the page at %d starts with %q, not %q: %v", offset, got[0], want, err)
	}
}

func TestADoubtDoesNotReplayTheJournalOverANewerPage(t *testing.T) {
	const rewritten, onlyLogged, scattered = 5 << 20, 7 << 20, 8 << 20
	for name, doubt := range map[string]bool{"set aside": true, "waiting": false} {
		t.Run(name, func(t *testing.T) {
			spec := awaited(t, newSpec(t))
			spec.Size, spec.Buffer.BufferSize, spec.Buffer.Scheduler = 64<<20, 1<<20, "largest"
			v := open(t, spec)
			flush(t, v, pageOf('1'), rewritten)
			flush(t, v, pageOf('L'), onlyLogged)
			_, err := v.WriteAt(bytes.Repeat(pageOf('2'), 64), rewritten)
			for i := range int64(600) {
				_, failed := v.WriteAt(pageOf('x'), scattered+i*8192)
				err = errors.Join(err, failed)
			}
			if !poll.Within(time.Minute, func() bool { return v.Stats().StoreSyncs > 2 }) {
				t.Fatal("the store was not synced")
			}
			if doubt {
				must(t, v.store.marks.Amend(func(m *continuity.Marker) { m.Run++ }))
			}
			must(t, errors.Join(err, die(v)))
			if image := read(t, spec.Backing); image[rewritten] != '2' || image[onlyLogged] != 0 {
				t.Fatalf("the store has %q and %q", image[rewritten], image[onlyLogged])
			}
			file := bufferFiles(spec)[0]
			if doubt {
				v := open(t, spec)
				wantPage(t, v, onlyLogged, 'L')
				must(t, v.Close())
				file = setAside(spec)[0]
			}
			_, err = ReplayBuffer(t.Context(), file, spec, false)
			must(t, err)
			v = open(t, spec)
			wantPage(t, v, rewritten, '2')
			wantPage(t, v, onlyLogged, 'L')
			wantPage(t, v, scattered+599*8192, 'x')
			must(t, v.Close())
		})
	}
}

func TestAWriteBesideTheFirstPageLeavesItWitnessed(t *testing.T) {
	spec := awaited(t, withoutJournal(newSpec(t)))
	spec.Buffer.Cheapest = true
	v := open(t, spec)
	flush(t, v, append(pageOf('s'), pageOf('g')...), 0)
	flush(t, v, pageOf('h'), 4096)
	_, err := v.WriteAt(pageOf('o'), 0)
	v.buffer.SetBounds(v.store.meter.Allow(v.buffer.Bounds(), 4096)) // as while a write is under way
	must(t, errors.Join(err, die(v)))
	overwrite(t, spec.Backing, pageOf('F'))
	v = open(t, spec)
	if wantPage(t, v, 0, 'F'); v.Gap == nil {
		t.Error("the lineage goes on")
	}
	must(t, v.Close())
}

func TestAFailedStartDoesNotBlindTheNext(t *testing.T) {
	spec := awaited(t, withoutJournal(newSpec(t)))
	runAndEnd(t, spec, die)
	huge := spec
	huge.Size = 1 << 61
	if v, err := Open(t.Context(), huge); err == nil {
		must(t, v.Close())
		t.Skip("this file system has room for any size")
	}
	awaitTick(t)
	must(t, os.Chtimes(spec.Backing, time.Now(), time.Now()))
	v := open(t, spec)
	if !errors.Is(v.Gap, continuity.ErrWritten) {
		t.Errorf("the gap is %v", v.Gap)
	}
	must(t, v.Close())
}
