package blockmap

import (
	"cmp"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"slices"

	"coalesced/backend/s3/internal/object"
)

const entrySize = 24 // as stored

// Entry says which object holds a block or a leaf.
type Entry struct {
	Index uint32
	object.Ref
}

// Entries are in the order of their indices, with none twice, and are never changed.
type Entries []Entry

func (e Entries) search(index uint32) (at int, found bool) {
	return slices.BinarySearchFunc(e, index, func(e Entry, index uint32) int { return cmp.Compare(e.Index, index) })
}

func (e Entries) find(index uint32) (ref object.Ref, found bool) {
	at, found := e.search(index)
	if found {
		ref = e[at].Ref
	}
	return ref, found
}

func (e Entries) has(entry Entry) bool {
	ref, found := e.find(entry.Index)
	return found && ref == entry.Ref
}

func (e Entries) within(from, to uint32) Entries {
	first, _ := e.search(from)
	end, _ := e.search(to)
	return e[first:end]
}

// with returns a copy in which newer entries replace those of their indices.
func (e Entries) with(newer Entries) Entries {
	all := make(Entries, 0, len(e)+len(newer))
	for _, entry := range newer {
		at, found := e.search(entry.Index)
		if all = append(append(all, e[:at]...), entry); found {
			at++
		}
		e = e[at:]
	}
	return append(all, e...)
}

// applied is with, less the entries that refer to no object.
func (e Entries) applied(newer Entries) Entries {
	return slices.DeleteFunc(e.with(newer), Entry.IsNone)
}

func (e Entries) encode() []byte {
	data, order := make([]byte, 0, len(e)*entrySize), binary.BigEndian
	for _, entry := range e {
		data = order.AppendUint64(order.AppendUint32(order.AppendUint32(data, entry.Index), entry.Claim), entry.Serial)
		data = order.AppendUint32(order.AppendUint32(data, entry.Length), entry.Sum)
	}
	return data
}

func decode(data []byte) (Entries, error) {
	if len(data)%entrySize != 0 {
		return nil, errors.New("ends within an entry")
	}
	e, order := make(Entries, 0, len(data)/entrySize), binary.BigEndian
	for raw := range slices.Chunk(data, entrySize) {
		entry := Entry{order.Uint32(raw), object.Ref{
			Claim: order.Uint32(raw[4:]), Serial: order.Uint64(raw[8:]), Length: order.Uint32(raw[16:]), Sum: order.Uint32(raw[20:]),
		}}
		if len(e) > 0 && entry.Index <= e[len(e)-1].Index {
			return nil, errors.New("has entries out of order")
		}
		e = append(e, entry)
	}
	return e, nil
}

// MarshalText gives what a page would hold, in base 64.
func (e Entries) MarshalText() ([]byte, error) {
	return base64.StdEncoding.AppendEncode(nil, e.encode()), nil
}

func (e *Entries) UnmarshalText(text []byte) error {
	data, err := base64.StdEncoding.AppendDecode(nil, text)
	if err == nil {
		*e, err = decode(data)
	}
	return err
}
