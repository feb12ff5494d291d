package bufferfile

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"slices"

	"coalesced/internal/evidence"
	"coalesced/internal/journal"
)

// Evidence is what the last process knew of its store.
type Evidence struct {
	Runs      [2]int64
	Witnesses []evidence.Witness
	Elsewhere bool // the store had another key
}

// Evidence is valid while the file Continues, until it is changed.
func (f *File) Evidence() Evidence {
	h := &f.header
	return Evidence{h.Runs, slices.DeleteFunc(slices.Clone(h.Witnesses[:]), evidence.Witness.Empty), h.Key != digestOf(f.owner.Key)}
}

// IsFor reports whether the file was left for the store of this key or identity.
func (f *File) IsFor(key, identity string) bool {
	return f.header.Key == digestOf(key) || f.header.Identity == digestOf(identity)
}

// SetRuns comes before the store's run token changes, with both, and after it. It also
// makes the file the owner's, if it was found under another key.
func (f *File) SetRuns(one, other int64) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	h := &f.header
	h.Runs, h.Key, h.Identity = [2]int64{one, other}, digestOf(f.owner.Key), digestOf(f.owner.Identity)
	clear(h.Backing[:])
	copy(h.Backing[:], f.owner.Backing)
	if err := f.save(); err != nil || f.file == nil || f.stale {
		return err
	}
	former := f.path
	if f.path = f.pathIn(filepath.Dir(former)); f.path == former {
		return nil
	}
	return os.Rename(former, f.path)
}

// SetWitnesses implements evidence.Keeper. At worst, a failure sets the file aside.
func (f *File) SetWitnesses(witnesses []evidence.Witness) {
	f.mu.Lock()
	defer f.mu.Unlock()
	clear(f.header.Witnesses[copy(f.header.Witnesses[:], witnesses):])
	_ = f.save()
}

// Bounds implements evidence.Keeper.
func (f *File) Bounds() evidence.Bounds {
	f.mu.Lock()
	defer f.mu.Unlock()
	return evidence.Bounds{Low: int64(f.gauges.low), High: int64(f.gauges.high)}
}

// SetBounds implements evidence.Keeper. A kill leaves bounds that hold the old or the new.
func (f *File) SetBounds(b evidence.Bounds) {
	f.mu.Lock()
	defer f.mu.Unlock()
	publish(&f.gauges.high, uint64(max(b.High, int64(f.gauges.high))))
	publish(&f.gauges.low, uint64(b.Low))
	publish(&f.gauges.high, uint64(b.High))
}

// BeginRing comes before the first record of a generation. With a nil File it does
// nothing, like EndRing.
func (f *File) BeginRing(h journal.Header) {
	if f != nil {
		f.mu.Lock()
		defer f.mu.Unlock()
		publish(&f.gauges.journal, binary.NativeEndian.Uint64(h.ID[:]))
		publish(&f.gauges.generation, h.Generation())
		publish(&f.gauges.ringOpen, 1)
	}
}

// EndRing comes before the ring is emptied, and as soon as it has failed.
func (f *File) EndRing() {
	if f != nil {
		f.mu.Lock()
		defer f.mu.Unlock()
		publish(&f.gauges.ringOpen, 0)
	}
}

// Ring reports whether the last process would have gone on writing to this journal, and
// whether that still has the generation which the process began.
func (f *File) Ring(h journal.Header) (open, same bool) {
	return f.gauges.ringOpen == 1 && f.gauges.journal == binary.NativeEndian.Uint64(h.ID[:]), f.gauges.generation == h.Generation()
}
