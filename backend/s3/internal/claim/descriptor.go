package claim

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"coalesced/internal/address"
	"coalesced/internal/defaults"
)

const (
	// Version is that of the descriptor and of the objects' trailers.
	Version = 1
	format  = "coalesced disk"

	// MaxBlocks keeps a bit for each block within 32 MiB.
	MaxBlocks     = 1 << 28
	maxDescriptor = 16 << 20
	// maxDeclared is more than any writer declares.
	maxDeclared = 1 << 22
)

// Descriptor is the object that says what a disk is, who writes it, and which of
// that writer's requests may be on their way. No two of its versions are equal.
type Descriptor struct {
	Format    string `json:"format"`
	Version   int    `json:"version"`
	ID        string `json:"id"`
	Size      int64  `json:"size"`
	BlockSize int64  `json:"block_size"`

	// Sequence rises with each change.
	Sequence uint64 `json:"sequence"`
	// Claim is new each time that the disk is opened for writing.
	Claim string `json:"claim"`
	// Writer is nil after a clean stop.
	Writer *Writer `json:"writer,omitempty"`
	// Note is kept for the caller.
	Note json.RawMessage `json:"note,omitempty"`

	// Writing are the only blocks for which a PUT may be on its way.
	Writing []Span `json:"writing,omitempty"`
	// Erasing are blocks that count as zeroes, whatever objects they still have.
	Erasing []Span `json:"erasing,omitempty"`
	// Holes are oldest first.
	Holes []Hole `json:"holes,omitempty"`
}

// Writer is the holder of a claim.
type Writer struct {
	Machine string    `json:"machine"`
	Host    string    `json:"host"` // only for people
	Since   time.Time `json:"since"`
}

// Span is the blocks from From up to, and without, To.
type Span struct {
	From int64 `json:"from"`
	To   int64 `json:"to"`
}

func (s Span) Has(block int64) bool { return s.From <= block && block < s.To }

func (s Span) overlaps(other Span) bool { return s.From < other.To && other.From < s.To }

// without returns the parts of s, at most two, that lie outside cut.
func (s Span) without(cut Span) []Span {
	parts := []Span{{s.From, min(s.To, cut.From)}, {max(s.From, cut.To), s.To}}
	return slices.DeleteFunc(parts, func(part Span) bool { return part.From >= part.To })
}

// Runs joins blocks, which must be in order, where they are neighbours.
func Runs(blocks []int64) (runs []Span) {
	for _, block := range blocks {
		if last := len(runs) - 1; last >= 0 && runs[last].To == block {
			runs[last].To++
		} else {
			runs = append(runs, Span{block, block + 1})
		}
	}
	return runs
}

// Hole is blocks that had no data when the descriptor's sequence was Since. An
// object there that was sent before then has come too late, and does not count.
type Hole struct {
	Span
	Since uint64 `json:"since"`
}

// Blocks counts a last, partial block too.
func (d *Descriptor) Blocks() int64 { return (d.Size + d.BlockSize - 1) / d.BlockSize }

// CheckShape refuses sizes that no disk may have.
func CheckShape(size, blockSize int64) error {
	switch {
	case blockSize < address.PageSize || blockSize > defaults.MaxBlockSize || blockSize%address.PageSize != 0:
		return fmt.Errorf("blocks of %d bytes are not possible: they must be a multiple of 4 KiB, up to 64 MiB", blockSize)
	case size <= 0 || size%address.SectorSize != 0:
		return fmt.Errorf("a disk of %d bytes is not possible: give a multiple of 512", size)
	case size > MaxBlocks*blockSize:
		return fmt.Errorf("a disk of %d bytes has too many blocks of %d bytes: the limit is %d blocks", size, blockSize, MaxBlocks)
	}
	return nil
}

func parse(text []byte) (d Descriptor, err error) {
	var head struct {
		Format  string `json:"format"`
		Version int    `json:"version"`
	}
	if json.Unmarshal(text, &head) != nil || head.Format != format {
		return d, errors.New("it is damaged, or no descriptor of a disk")
	}
	if head.Version != Version {
		return d, fmt.Errorf("it has version %d, and this release reads version %d", head.Version, Version)
	}
	if err = json.Unmarshal(text, &d); err == nil {
		err = d.check()
	}
	if err != nil {
		return d, fmt.Errorf("it is damaged: %w", err)
	}
	return d, nil
}

func (d *Descriptor) check() error {
	if err := CheckShape(d.Size, d.BlockSize); err != nil {
		return err
	}
	if !isName(d.ID) || !isName(d.Claim) {
		return errors.New("its identifier or its claim is not 16 hex digits")
	}
	spans := slices.Concat(d.Writing, d.Erasing)
	for _, hole := range d.Holes {
		if spans = append(spans, hole.Span); hole.Since > d.Sequence {
			return errors.New("a hole is newer than the descriptor")
		}
	}
	if slices.ContainsFunc(spans, func(s Span) bool { return s.From < 0 || s.From >= s.To || s.To > d.Blocks() }) {
		return errors.New("it names blocks outside the disk")
	}
	var declared int64
	for _, s := range d.Writing {
		declared += s.To - s.From
	}
	if declared > maxDeclared {
		return errors.New("too many blocks are being written")
	}
	return nil
}
