package continuity

import (
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	"golang.org/x/sys/unix"
)

// The attributes in which a store carries its marker, and the marker's count.
const (
	MarkerAttribute = "user.coalesced.journal"
	countAttribute  = "user.coalesced.count"
)

// Marker is what a run leaves with a store: its token, and the side file, if any, that the
// store was last served with. Its keys are a stored format.
type Marker struct {
	ID       string `json:"journal"`
	Kind     string `json:"kind,omitempty"` // of the side file; empty for a journal
	Sequence uint64 `json:"sequence"`       // of the side file then
	Path     string `json:"path"`
	Store    string `json:"store"` // the store's identity then; a copy has another
	// InUse is false once the store has been whole without that side file. The marker
	// stays, so that an old copy of the file is not taken up.
	InUse bool `json:"in_use"`
	// Unwitnessed is set once the store has changed while the stamp could not be written.
	Unwitnessed bool `json:"unwitnessed,omitempty"`
	// Overwritten is set once a run has seen another program replace the store's contents.
	Overwritten bool  `json:"overwritten,omitempty"`
	Run         int64 `json:"run,omitempty"`
	// Held is set while the store is a consistent state and is kept from changing, so
	// that a copy needs no side file.
	Held bool `json:"held,omitempty"`
	Rest Rest `json:"rest,omitzero"`

	Count uint64 `json:"-"` // of the side file's stamp; it is kept apart, as it changes often
}

// Rest is how a clean stop left a store whose token and meter show every later write.
type Rest struct {
	Run     int64 `json:"run"`
	Reading int64 `json:"reading"`
}

// Carrier is a store's own room for a marker. Where that returns ENOTSUP, the state
// folder takes its place.
type Carrier interface {
	// Attribute also says where it looked. It returns ENODATA for one that is not set.
	Attribute(name string) (text []byte, place string, err error)
	SetAttribute(name string, text []byte, durably bool) error
}

// Marks keeps one store's marker. It is safe for concurrent use.
type Marks struct {
	Place string // where the marker was looked for

	carrier       Carrier
	dir, identity string

	mu     sync.Mutex // is held across each write of the marker
	marker *Marker

	counting sync.Mutex // is taken after mu
	sequence uint64     // of the marker that counts are kept for, or 0
}

// ReadMarks changes nothing.
func ReadMarks(carrier Carrier, stateDir, identity string) (*Marks, error) {
	k := &Marks{carrier: carrier, dir: stateDir, identity: identity}
	text, place, err := carrier.Attribute(MarkerAttribute)
	if unset := errors.Is(err, unix.ENODATA); unset || errors.Is(err, unix.ENOTSUP) {
		// A store that could carry a marker does not depend on another user's folder.
		if text, err = os.ReadFile(k.path("marker-%x.json")); unset && errors.Is(err, fs.ErrPermission) {
			err = fs.ErrNotExist
		}
		place = k.path("marker-%x.json")
	}
	if k.Place = place; errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOTDIR) {
		return k, nil
	}
	if k.marker = new(Marker); err == nil {
		err = json.Unmarshal(text, k.marker)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot tell whether the backing store needs a journal or a cache: read %s: %w", place, err)
	}
	onStore, _, _ := carrier.Attribute(countAttribute)
	inFolder, _ := os.ReadFile(k.path("count-%x"))
	for _, line := range []string{string(onStore), string(inFolder)} {
		var of, count uint64
		if _, err := fmt.Sscanf(line, "v1 %x %x", &of, &count); err == nil && line == countLine(k.marker.Sequence, count) {
			k.marker.Count = max(k.marker.Count, count)
		}
	}
	if k.marker.InUse {
		k.sequence = k.marker.Sequence
	}
	return k, nil
}

func (k *Marks) path(pattern string) string {
	sum := sha256.Sum256([]byte(k.identity))
	return filepath.Join(k.dir, fmt.Sprintf(pattern, sum[:16]))
}

// Marker returns nil if the store has none. The caller must not change it.
func (k *Marks) Marker() *Marker {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.marker
}

// Amend changes the marker durably, and makes one if there is none.
func (k *Marks) Amend(change func(*Marker)) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	m := Marker{Store: k.identity}
	if k.marker != nil {
		m = *k.marker
	}
	if change(&m); k.marker != nil && m == *k.marker {
		return nil
	}
	text, _ := json.Marshal(m) // fails only for other types
	err := k.carrier.SetAttribute(MarkerAttribute, text, true)
	if errors.Is(err, unix.ENOTSUP) {
		err = ReplaceFile(k.path("marker-%x.json"), text)
	}
	if err != nil {
		return fmt.Errorf("write the backing store's marker: %w", err)
	}
	k.counting.Lock()
	defer k.counting.Unlock()
	if k.marker, k.sequence = &m, m.Sequence; m.InUse {
		_ = os.MkdirAll(k.dir, 0o700)
	} else {
		k.sequence, _ = 0, os.Remove(k.path("count-%x"))
	}
	return nil
}

// Release records that the store is whole without a side file.
func (k *Marks) Release() error { return k.Amend(func(m *Marker) { m.InUse = false }) }

// Distrust implements stamp.Marker.
func (k *Marks) Distrust() error {
	if m := k.Marker(); m == nil || !m.InUse {
		return nil
	}
	return k.Amend(func(m *Marker) { m.Unwitnessed = true })
}

// countLine has a fixed length, so that it can be overwritten in place.
func countLine(sequence, count uint64) string {
	text := fmt.Sprintf("v1 %016x %016x", sequence, count)
	return fmt.Sprintf("%s %08x\n", text, crc32.ChecksumIEEE([]byte(text)))
}

// KeepCount implements stamp.Marker. It syncs nothing, since a count that is lost or torn
// refuses nothing.
func (k *Marks) KeepCount(count uint64, storeSynced bool) {
	k.counting.Lock()
	defer k.counting.Unlock()
	if k.sequence == 0 {
		return
	}
	line := []byte(countLine(k.sequence, count))
	if file, err := os.OpenFile(k.path("count-%x"), os.O_WRONLY|os.O_CREATE, 0o644); err == nil { //nolint:gosec // no secret; the folder guards it
		_, _ = file.Write(line)
		_ = file.Close()
	}
	if storeSynced {
		_ = k.carrier.SetAttribute(countAttribute, line, false)
	}
}

// ReplaceFile durably and atomically writes a file of the state folder.
func ReplaceFile(path string, text []byte) error {
	dir, fresh := filepath.Dir(path), path+".new"
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	if err := cmp.Or(os.WriteFile(fresh, text, 0o644), syncPath(fresh)); err != nil { //nolint:gosec // no secret; the folder guards it
		return err
	}
	if err := os.Rename(fresh, path); err != nil {
		return err
	}
	return errors.Join(syncPath(dir), syncPath(filepath.Dir(dir)))
}

func syncPath(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}
