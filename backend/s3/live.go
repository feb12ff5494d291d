package s3

import (
	"sync"

	"coalesced/backend/s3/internal/blockmap"
	"coalesced/backend/s3/internal/object"
)

// maxMade bounds each list of objects that wait for the clean-up. The rest is left to a sweep.
const maxMade = 1 << 16

// live is the disk as this process sees it, with the changes that no descriptor has yet.
type live struct {
	mu      sync.Mutex
	now     blockmap.Map
	version uint64 // rises with each change of now
	// made are new objects. Each is in now, or will never be in any map.
	made     []object.Name
	overflow bool
}

func (l *live) get() blockmap.Map {
	m, _ := l.versioned()
	return m
}

func (l *live) versioned() (blockmap.Map, uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.now, l.version
}

// reset takes a map that the stored descriptor has, or that is never to be stored.
func (l *live) reset(m blockmap.Map) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.now = m
}

func (l *live) change(changes blockmap.Entries, made ...object.Name) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(changes) > 0 {
		l.now = l.now.With(changes)
		l.version++
	}
	if len(l.made)+len(made) > maxMade {
		l.overflow = true
	} else {
		l.made = append(l.made, made...)
	}
}

func (l *live) rebase(before, folded blockmap.Map) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.now = l.now.Rebase(before, folded)
	l.version++
}

// capture returns the map, and hands over the objects whose fate it settles.
func (l *live) capture() (m blockmap.Map, version uint64, made []object.Name) {
	l.mu.Lock()
	defer l.mu.Unlock()
	made, l.made = l.made, nil
	return l.now, l.version, made
}

// leavesLitter reports whether there are objects that the clean-up has not been told of.
func (l *live) leavesLitter() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.overflow || len(l.made) > 0
}
