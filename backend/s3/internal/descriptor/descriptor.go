// Package descriptor keeps the one object of a disk that changes. It names the disk's
// states and its one writer.
//
// It changes only by a conditional PUT, and no two of its versions are equal. So a late PUT
// of it does nothing once a later one is stored, and a writer that was replaced cannot change it.
package descriptor

import (
	"bytes"
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"regexp"
	"slices"
	"time"

	"coalesced/backend/s3/internal/blockmap"
	"coalesced/backend/s3/internal/format1"
	"coalesced/internal/address"
	"coalesced/internal/defaults"
)

const (
	// Version is the format that is written.
	Version = 2
	// MaxSnapshots is how many a disk may have.
	MaxSnapshots = 256

	format   = "coalesced disk"
	maxBytes = 16 << 20
	// maxItems is more than the lists of any descriptor hold. Parsed, an item takes far
	// more memory than its shortest text.
	maxItems = 1 << 19
)

// Descriptor is a value. What it points to is never changed.
type Descriptor struct {
	Format    string `json:"format"`
	Version   int    `json:"version"`
	ID        string `json:"id"`
	Size      int64  `json:"size"`
	BlockSize int64  `json:"block_size"`

	// Sequence rises with each change.
	Sequence uint64 `json:"sequence"`
	// Claim is new, and Number rises, each time that the disk is opened for writing.
	Claim  string `json:"claim"`
	Number uint32 `json:"number"`
	// Writer is nil after a clean stop.
	Writer *Writer `json:"writer,omitempty"`
	// Note is kept for the caller.
	Note json.RawMessage `json:"note,omitempty"`

	// Ahead is the working state, unless that is the consistent one.
	Ahead      *blockmap.Map `json:"working,omitempty"`
	Consistent *State        `json:"consistent,omitempty"`
	Snapshots  []Snapshot    `json:"snapshots,omitempty"` // the oldest first

	// Litter is the sequence at which it was last found that there may be objects which no
	// state names, or 0.
	Litter uint64 `json:"litter,omitempty"`
	// Upgrade is set for as long as the disk has no map, and is the objects of format 1.
	Upgrade *format1.Doubts `json:"upgrade,omitempty"`
	// OldObjects says that some of those may be left.
	OldObjects bool `json:"old_objects,omitempty"`
}

// Writer is the holder of a claim.
type Writer struct {
	Machine string    `json:"machine"`
	Host    string    `json:"host"` // only for people
	Since   time.Time `json:"since"`
}

// State is the disk at one moment.
type State struct {
	blockmap.Map
	Size   int64     `json:"size"`
	Moment time.Time `json:"moment,omitzero"` // zero if it may be of no single one
}

// Snapshot is a state that is kept until it is deleted.
type Snapshot struct {
	Name    string    `json:"name"`
	Created time.Time `json:"created"`
	State
}

// New describes an empty disk that has no writer yet.
func New(size, blockSize int64) Descriptor {
	return Descriptor{Format: format, Version: Version, ID: NewName(), Size: size, BlockSize: blockSize}
}

// NewName returns 16 random hex digits.
func NewName() string {
	var name [8]byte
	_, _ = rand.Read(name[:]) // never fails
	return hex.EncodeToString(name[:])
}

func isName(s string) bool {
	name, err := hex.DecodeString(s)
	return err == nil && len(name) == 8
}

// Blocks counts a last, partial block too.
func (d Descriptor) Blocks() int64 { return (d.Size + d.BlockSize - 1) / d.BlockSize }

// Working returns the map that a start continues.
func (d Descriptor) Working() (m blockmap.Map) {
	if d.Ahead != nil {
		return *d.Ahead
	} else if d.Consistent != nil {
		return d.Consistent.Map
	}
	return m
}

// SetWorking leaves the consistent state as it is.
func (d *Descriptor) SetWorking(m blockmap.Map) {
	if d.Ahead = &m; d.Consistent != nil && d.Consistent.Equal(m) {
		d.Ahead = nil
	}
}

// SetConsistent makes m the working state too.
func (d *Descriptor) SetConsistent(m blockmap.Map, moment time.Time) {
	d.Ahead, d.Consistent = nil, &State{Map: m, Size: d.Size, Moment: moment.UTC()}
}

// IsConsistent reports whether the working state is.
func (d Descriptor) IsConsistent() bool { return d.Consistent != nil && d.Ahead == nil }

// Maps returns those of all states, the working one first and then the newer before the older.
func (d Descriptor) Maps() []blockmap.Map {
	maps := []blockmap.Map{d.Working()}
	if d.Ahead != nil && d.Consistent != nil {
		maps = append(maps, d.Consistent.Map)
	}
	for _, s := range slices.Backward(d.Snapshots) {
		maps = append(maps, s.Map)
	}
	return maps
}

// Snapshot returns the index of one, or -1.
func (d Descriptor) Snapshot(name string) int {
	return slices.IndexFunc(d.Snapshots, func(s Snapshot) bool { return s.Name == name })
}

// MarkLitter asks for a sweep.
func (d *Descriptor) MarkLitter() { d.Litter = d.Sequence + 1 }

// CheckShape refuses sizes that no disk may have.
func CheckShape(size, blockSize int64) error {
	switch {
	case blockSize < address.PageSize || blockSize > defaults.MaxBlockSize || blockSize%address.PageSize != 0:
		return fmt.Errorf("blocks of %d bytes are not possible: they must be a multiple of 4 KiB, up to 64 MiB", blockSize)
	case size <= 0 || size%address.SectorSize != 0:
		return fmt.Errorf("a disk of %d bytes is not possible: give a multiple of 512", size)
	case size > blockmap.MaxBlocks*blockSize:
		return fmt.Errorf("a disk of %d bytes has too many blocks of %d bytes: the limit is %d blocks", size, blockSize, blockmap.MaxBlocks)
	}
	return nil
}

var snapshotName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._:+-]{0,63}$`)

// CheckSnapshotName refuses one that could be taken for something else in a command or a table.
func CheckSnapshotName(name string) error {
	if !snapshotName.MatchString(name) {
		return fmt.Errorf("%.80q cannot name a snapshot: give up to 64 letters, digits and ._:+-, and start with a letter or digit", name)
	}
	return nil
}

// ending is a descriptor's last key, which holds the checksum of all that comes before it.
func ending(body []byte) []byte {
	return fmt.Appendf(nil, `,"sum":"%08x"}`+"\n", crc32.ChecksumIEEE(body))
}

// Encode refuses what Parse would.
func (d Descriptor) Encode() ([]byte, error) {
	text, err := json.Marshal(d)
	if err != nil {
		return nil, err
	}
	body := text[:len(text)-1]
	text = slices.Concat(body, ending(body))
	return text, checkBulk(text)
}

func checkBulk(text []byte) error {
	if len(text) > maxBytes || bytes.Count(text, []byte(",")) > maxItems || bytes.Count(text, []byte("{")) > maxItems/3 {
		return errors.New("it holds more than a descriptor may")
	}
	return nil
}

// Parse reads any version.
func Parse(text []byte) (d Descriptor, err error) {
	var head struct {
		Format  string `json:"format"`
		Version int    `json:"version"`
	}
	if json.Unmarshal(text, &head) != nil || head.Format != format {
		return d, errors.New("it is damaged, or no descriptor of a disk")
	}
	body := text[:max(0, len(text)-len(ending(nil)))]
	switch err = checkBulk(text); {
	case head.Version != 1 && head.Version != Version:
		return d, fmt.Errorf("it has version %d, and this release reads versions 1 and %d", head.Version, Version)
	case err != nil:
	case bytes.Contains(text[len(body):], []byte(`"sum":`)) && head.Version == 1,
		head.Version == Version && !bytes.Equal(text[len(body):], ending(body)):
		err = errors.New("its checksum is wrong")
	default:
		err = d.decode(text)
	}
	if err != nil {
		return Descriptor{}, fmt.Errorf("it is damaged: %w", err)
	}
	return d, nil
}

func (d *Descriptor) decode(text []byte) error {
	var stored struct {
		Descriptor
		format1.Doubts
		Snapshots []json.RawMessage `json:"snapshots"` // counted before they are parsed
	}
	if err := json.Unmarshal(text, &stored); err != nil {
		return err
	}
	if len(stored.Snapshots) > MaxSnapshots {
		return errors.New("it has too many snapshots")
	}
	*d = stored.Descriptor
	for _, raw := range stored.Snapshots {
		var s Snapshot
		if err := json.Unmarshal(raw, &s); err != nil {
			return err
		}
		d.Snapshots = append(d.Snapshots, s)
	}
	if d.Version == 1 {
		d.Upgrade = &stored.Doubts
	}
	return d.check()
}

func (d Descriptor) check() error {
	if err := CheckShape(d.Size, d.BlockSize); err != nil {
		return err
	}
	if !isName(d.ID) || !isName(d.Claim) {
		return errors.New("its identifier or its claim is not 16 hex digits")
	}
	switch mapped := d.Ahead != nil || d.Consistent != nil; {
	case d.Upgrade != nil && !mapped && len(d.Snapshots) == 0:
		return d.Upgrade.Check(d.Blocks(), d.Sequence)
	case d.Upgrade != nil || !mapped:
		return errors.New("it must have either a map or an upgrade")
	}
	states := []State{{Map: d.Working(), Size: d.Size}}
	if d.Consistent != nil {
		states = append(states, *d.Consistent)
	}
	for i, s := range d.Snapshots {
		if states = append(states, s.State); CheckSnapshotName(s.Name) != nil || d.Snapshot(s.Name) != i {
			return errors.New("a snapshot has no name of its own")
		}
	}
	for _, s := range states {
		if s.Size > d.Size || CheckShape(s.Size, d.BlockSize) != nil {
			return errors.New("a state has a size that the disk never had")
		}
		if err := s.Check(d.Blocks()); err != nil {
			return err
		}
	}
	return nil
}
