package attach

import (
	"crypto/sha256"
	"fmt"
)

// label is what the kernel keeps for us with a device, as its backend identifier.
// It cannot be changed, and a later release has to read it.
type label struct {
	Lineage  string
	Store    string // a digest of the backing store's identity
	Path     string // and of its path or URI, which may hold a secret
	ReadOnly bool
}

const labelFormat = "coalesced/1 lineage=%s store=%s path=%s read-only=%t"

func labelOf(disk Disk) label {
	digest := func(text string) string { return fmt.Sprintf("%.8x", sha256.Sum256([]byte(text))) }
	return label{Lineage: disk.Lineage, Store: digest(disk.StoreID), Path: digest(disk.Backing), ReadOnly: disk.ReadOnly}
}

func parseLabel(text string) (l label, ok bool) {
	_, err := fmt.Sscanf(text, labelFormat, &l.Lineage, &l.Store, &l.Path, &l.ReadOnly)
	return l, err == nil && l.String() == text
}

func (l label) String() string {
	return fmt.Sprintf(labelFormat, l.Lineage, l.Store, l.Path, l.ReadOnly)
}

// relation is how a daemon's disk relates to the one that a device shows.
type relation int

const (
	unrelated relation = iota
	continued          // it holds every write that the kernel was told is done
	broken             // it is that disk, but may differ from what the kernel believes
)

// relationTo takes a store that was replaced under its old path for a broken one,
// since the disk that the device waits for will not come back.
func (l label) relationTo(present label) relation {
	switch {
	case l.Lineage == present.Lineage:
		return continued
	case l.Store == present.Store || l.Path == present.Path:
		return broken
	}
	return unrelated
}
