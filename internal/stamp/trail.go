package stamp

import (
	"bytes"
	"io"
	"slices"
	"sync"
	"time"
)

// maxSteps at one in each countInterval is several seconds of a busy journal.
const maxSteps = 64

// trail is a sample of the latest writes to the ring. An older copy of the journal lacks
// some of them, even after the next flush has written a new stamp over that copy's.
type trail struct {
	mu    sync.Mutex
	steps []step
}

type step struct {
	offset int64
	start  [32]byte
	at     time.Time
}

// write must not overlap another that is under way.
func (t *trail) write(journal io.WriterAt, p []byte, offset int64) (int, error) {
	t.mu.Lock()
	t.steps = slices.DeleteFunc(t.steps, func(s step) bool { return offset <= s.offset && s.offset < offset+int64(len(p)) })
	t.mu.Unlock()
	n, err := journal.WriteAt(p, offset)
	s := step{offset: offset, at: time.Now()}
	if err != nil || copy(s.start[:], p) < len(s.start) {
		return n, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.steps = append(t.steps, s)
	// The last two always stay, since the very last may be a seal, which is replaced.
	if i := len(t.steps) - 3; i > 0 && t.steps[i+1].at.Sub(t.steps[i-1].at) < countInterval {
		t.steps = slices.Delete(t.steps, i, i+1)
	} else if len(t.steps) > maxSteps {
		t.steps = slices.Delete(t.steps, 0, 1)
	}
	return n, nil
}

// broken reports whether the journal lacks a write that no later one has replaced.
func (t *trail) broken(journal io.ReaderAt) bool {
	t.mu.Lock()
	steps := slices.Clone(t.steps)
	t.mu.Unlock()
	steps = slices.DeleteFunc(steps, func(s step) bool {
		found := make([]byte, len(s.start))
		_, err := journal.ReadAt(found, s.offset)
		return err != nil || bytes.Equal(found, s.start[:])
	})
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.ContainsFunc(steps, func(s step) bool { return slices.Contains(t.steps, s) })
}
