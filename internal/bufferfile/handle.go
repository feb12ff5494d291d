package bufferfile

import (
	"cmp"

	"coalesced/internal/journal"
)

// Start is what the daemon has found and decided before it opens a buffer.
type Start struct {
	File   *File             // may be nil
	Logged *journal.Contents // of the journal, if that has been read and admitted
	// Ready, if set, is called once the journal has its header, and before any of the
	// leftover is written back or logged.
	Ready func() error
}

// Handle carries a Start through a public package's options. It has no methods, so that
// File's do not become part of the API that releases promise.
type Handle struct{ start *Start }

// Wrap returns a handle on s.
func Wrap(s Start) Handle { return Handle{&s} }

// Unwrap returns the zero Start for the zero Handle.
func Unwrap(h Handle) Start { return *cmp.Or(h.start, new(Start)) }
