package volume

import (
	"sync/atomic"

	"coalesced/backend"
)

// Stage is a part of a start that may take long. Each may come several times, or not at all.
type Stage int

// The stages. Only Restoring is sure to be the last.
const (
	Preparing Stage = iota // writing out a new journal, loading a cache's index, or listing a bucket
	Reading                // what a journal holds
	Restoring              // what the backing store lacks
)

func (s Spec) progress(stage Stage) func(done, total int64) {
	return func(done, total int64) {
		if s.OnProgress != nil {
			s.OnProgress(stage, done, total)
		}
	}
}

// reportingReads shows that a reader gets on which cannot say how far it has to go.
type reportingReads struct {
	backend.Backend
	report func(done, total int64)
	done   atomic.Int64
}

func (r *reportingReads) ReadAt(p []byte, offset int64) (int, error) {
	n, err := r.Backend.ReadAt(p, offset)
	r.report(r.done.Add(int64(n)), 0)
	return n, err
}
