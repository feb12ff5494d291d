package blockmap

import (
	"context"
	"errors"
	"runtime"
	"testing"

	"coalesced/backend/s3/internal/bucket"
	"coalesced/backend/s3/internal/object"
)

type objects struct {
	bucket.Objects
	data map[string][]byte
}

func (o objects) Put(_ context.Context, key string, data []byte) error {
	o.data[key] = data
	return nil
}

func (o objects) ReadAll(_ context.Context, key string, limit int64) ([]byte, bucket.Object, error) {
	if data, found := o.data[key]; !found {
		return nil, bucket.Object{}, bucket.ErrAbsent
	} else if int64(len(data)) > limit {
		return nil, bucket.Object{}, bucket.ErrTooLong
	}
	return o.data[key], bucket.Object{}, nil
}

func newFolder() *object.Folder {
	folder := &object.Folder{Bucket: objects{data: map[string][]byte{}}}
	folder.Begin(1)
	return folder
}

// FuzzPages gives the pages right checksums, so that they are parsed.
func FuzzPages(f *testing.F) {
	some := Entries{{Index: 4096, Ref: object.Ref{Claim: 1, Length: 9}}, {Index: 4099, Ref: object.Ref{Serial: 1, Length: 9}}}.encode()
	f.Add(some, some, some)
	f.Add(some, []byte{}, []byte{})
	f.Fuzz(func(t *testing.T, leaf, moreLeaves, changes []byte) {
		ctx, folder := t.Context(), newFolder()
		ref, _ := folder.Put(ctx, leafPlace(1), leaf)
		ref, _ = folder.Put(ctx, rootPlace, append(Entries{{Index: 1, Ref: ref}}.encode(), moreLeaves...))
		m, pages := Map{Root: Entries{{Ref: ref}}}, NewPages(folder, LeafBlocks)
		if m.Changes, _ = decode(changes); m.Check(MaxBlocks) != nil {
			return
		}
		wantSoundOrDamaged := func(err error) {
			if err != nil && !errors.Is(err, object.ErrDamaged) {
				t.Fatal(err)
			}
		}
		wantSoundOrDamaged(pages.Diff(ctx, m, Map{}, func(object.Name) error { return nil }))
		for from := uint32(0); from < MaxBlocks; {
			blocks, end, err := pages.Scan(ctx, m, from, MaxBlocks)
			if wantSoundOrDamaged(err); err != nil {
				break
			} else if end <= from {
				t.Fatalf("a scan from %d ends at %d", from, end)
			}
			for _, e := range blocks {
				if ref, err := pages.Find(ctx, m, blockPlace(e.Index)); e.Index < from || e.Index >= end || ref != e.Ref || err != nil {
					t.Fatalf("a scan from %d to %d gave %+v, where there is %+v: %v", from, end, e, ref, err)
				}
			}
			from = end
		}
	})
}

func TestMemoryForPagesIsBounded(t *testing.T) {
	const leaves = 3 * CacheBytes / (LeafBlocks * entrySize)
	ctx, folder := t.Context(), newFolder()
	var root Entries
	for index := range uint32(leaves) {
		leaf := make(Entries, LeafBlocks)
		for i := range leaf {
			leaf[i] = Entry{index*LeafBlocks + uint32(i), object.Ref{Claim: 1, Length: 1}}
		}
		ref, _ := folder.Put(ctx, leafPlace(index), leaf.encode())
		root = append(root, Entry{index, ref})
	}
	ref, _ := folder.Put(ctx, rootPlace, root.encode())
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	before, pages := heap(), NewPages(folder, LeafBlocks)
	for index := range uint32(leaves) {
		if found, err := pages.Find(ctx, Map{Root: Entries{{Ref: ref}}}, blockPlace(index*LeafBlocks)); found.IsNone() {
			t.Fatal(index, err)
		}
	}
	if used := heap() - before; used > CacheBytes+CacheBytes/16 {
		t.Errorf("the pages take %d bytes", used)
	}
	runtime.KeepAlive(pages)
}
