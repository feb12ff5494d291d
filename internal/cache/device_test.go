package cache

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"
	"testing"

	"coalesced/coalesce"
	"coalesced/internal/cache/internal/format"
	"coalesced/test/faultstore"
)

func TestFormatTakesOnlyABlankDeviceOfAPossibleSize(t *testing.T) {
	for _, size := range []int64{MinSize - 1, MaxSize + 1} {
		if err := CheckSize(size); err == nil || !strings.Contains(err.Error(), "16MiB to 1TiB") {
			t.Errorf("%d bytes: %v", size, err)
		}
	}
	for _, offset := range []int64{0, mib - 1, MinSize - mib, MinSize - 1} {
		r := newRig(t, page)
		r.load([]faultstore.Image{faultstore.Blank(page), faultstore.Blank(MinSize)})
		r.flip(offset)
		writes := r.meter(r.device, faultstore.Write)
		wantError(t, Format(r.device, MinSize, ""), ErrNotCache)
		if wantError(t, Discard(r.device), ErrNotCache); writes.calls.Load() > 0 {
			t.Error("a device that is no cache was written")
		}
	}
	r := newRig(t, page)
	wantError(t, Format(r.device, MinSize, ""), fs.ErrExist)
	must(t, Discard(r.device))
	if Format(r.device, MinSize+1, "") == nil {
		t.Error("a cache is larger than its device")
	}
}

func TestALostOrDiscardedCacheIsBlank(t *testing.T) {
	r := newRig(t, 16*mib).start()
	r.write(0, 16*mib)
	before := r.stop().Identity()
	must(t, Discard(r.device))
	_, err := Open(context.Background(), r.store, r.device, r.options)
	wantError(t, err, ErrBlank)
	must(t, Format(r.device, MinSize, "the store"))
	if s := r.start().Stats(); !s.Drained || s.CleanBytes > 0 || r.Identity().ID == before.ID {
		t.Errorf("a new cache is %+v: %+v", r.Identity(), s)
	}
}

func TestEitherHeaderWillDo(t *testing.T) {
	r := newRig(t, mib).start()
	r.write(0, mib)
	for _, offset := range []int64{0, 30, page, page + 30} {
		r.stop().flip(offset)
		r.start().wantRead(0, mib)
	}
	r.stop().flip(30)
	r.flip(page + 30)
	_, err := Identify(r.device)
	wantError(t, err, ErrDamaged)
	must(t, Discard(r.device))
}

func TestACacheIsRefusedForAnotherOrASmallerStore(t *testing.T) {
	r := newRig(t, mib).start()
	r.write(mib-page, page)
	before := r.stop().Identity()
	image := r.device.Bytes()
	if _, err := Open(context.Background(), r.machine.Load(faultstore.Blank(mib-page)), r.device, r.options); err == nil {
		t.Error("a store that has shrunk was taken")
	}
	r.options.Disk.StoreID = "another"
	_, err := Open(context.Background(), r.store, r.device, r.options)
	if wantError(t, err, ErrOtherStore); !bytes.Equal(image, r.device.Bytes()) {
		t.Error("a refusal has changed the cache")
	}
	r.options.Rename = true
	r.store = r.machine.Load(faultstore.NewImage(append(r.store.Bytes(), noise(9, page)...)))
	r.want = append(r.want, noise(9, page)...)
	r.start().drain()
	if r.wantStored(); !r.Identity().Names("another") || r.Identity().Sequence <= before.Sequence || before.State != Stopped {
		t.Errorf("it was %+v, and is %+v", before, r.Identity())
	}
}

func TestOpenLeavesTheStoreAloneUntilStart(t *testing.T) {
	r := newRig(t, mib).start()
	r.write(0, mib)
	r.stop().machine.SetHook(func(c faultstore.Call) error {
		if c.Store == r.store {
			t.Errorf("the store got a %s", c.Kind)
		}
		return nil
	})
	c, err := Open(context.Background(), r.store, r.device, r.options)
	must(t, err)
	must(t, c.Close())
}

// sample fills a cache with an entry of each kind, and returns the disk and the store under it.
func sample(t testing.TB, device *faultstore.Store) (disk, store []byte) {
	disk = make([]byte, 24*page)
	stamp(disk, 0)
	below := faultstore.NewMachine(0).Load(faultstore.NewImage(disk))
	c, err := open(context.Background(), below, device, Options{Disk: coalesce.Options{AlignmentOffset: sector}}, inline)
	must(t, err)
	c.Start()
	_, err = c.ReadAt(make([]byte, 2*page), sector)
	must(t, errors.Join(err, c.Zero(sector+8*page, 4*page, 0)))
	clear(disk[sector+8*page:][:4*page])
	for i, w := range []Range{{4 * page, 2 * page}, {9 * page, sector}, {4 * page, sector}} {
		stamp(disk[w.Offset:][:w.Length], uint64(1000*(i+1)))
		_, err = c.WriteAt(disk[w.Offset:][:w.Length], w.Offset)
		must(t, errors.Join(err, c.Sync()))
	}
	must(t, c.Close())
	return disk, below.Bytes()
}

// The file is what sample left on a device of the least size. It must never change.
func TestVersion1IsStillRead(t *testing.T) {
	r := newRig(t, page)
	r.options.Disk.StoreID = ""
	must(t, errors.Join(Discard(r.device), Format(r.device, MinSize, "")))
	disk, store := sample(t, r.device)
	packed, err := os.ReadFile("testdata/version1.gz")
	must(t, err)
	reader, err := gzip.NewReader(bytes.NewReader(packed))
	must(t, err)
	image, err := io.ReadAll(reader)
	must(t, err)
	r.want = disk
	r.load([]faultstore.Image{faultstore.NewImage(store), faultstore.NewImage(image)})

	contents, err := Read(context.Background(), r.device)
	must(t, err)
	if dirty := []Range{{4 * page, 2 * page}, {8*page + sector, 4 * page}}; !slices.Equal(contents.Dirty(), dirty) ||
		contents.CleanBytes != 2*page || contents.ZeroedBytes != 4*page || contents.Oldest.IsZero() || contents.State != Stopped {
		t.Errorf("it holds %v: %+v", contents.Dirty(), contents)
	}
	r.start().wantRead(0, len(disk))
	r.drain()
	r.wantStored()

	r.stop().flip(8)
	_, err = Identify(r.device)
	wantError(t, err, ErrVersion)
}

// ending answers a read past its end as a file does.
type ending struct{ *faultstore.Store }

func (e ending) ReadAt(p []byte, offset int64) (int, error) {
	if size, _ := e.Size(); offset+int64(len(p)) > size {
		return 0, io.EOF
	}
	return e.Store.ReadAt(p, offset)
}

// FuzzRead changes the headers and the ring of a small cache. It mends the checksums, or hardly
// any change would get past them. Whatever is accepted must also serve, drain and open again.
func FuzzRead(f *testing.F) {
	g := format.Geometry{Slots: 16, RecordSize: sector, Batch: 2}
	device := faultstore.NewMachine(0).Load(faultstore.Blank(g.End()))
	must(f, format.Create(device, g, g.End(), ""))
	disk, store := sample(f, device)
	original := device.Bytes()
	header, ring := original[:sector], original[2*page:][:g.Records()*sector]
	f.Add(header, ring, uint8(0))
	f.Add(header, ring[:3*sector], uint8(1))
	f.Add(header, ring, uint8(30))
	f.Fuzz(func(t *testing.T, header, ring []byte, cutPages uint8) {
		image := bytes.Clone(original)
		sum := func(p []byte) uint32 { return crc32.Checksum(p, crc32.MakeTable(crc32.Castagnoli)) }
		copy(image[:sector], header)
		binary.LittleEndian.PutUint32(image[12:], sum(image[16:sector]))
		copy(image[page:], image[:sector])
		copy(image[2*page:], ring)
		records := slices.Collect(slices.Chunk(image[2*page:][:g.Records()*sector], sector))
		for range 2 {
			for i, record := range records {
				if cutPages%2 == 0 {
					copy(record[40:44], records[(i+len(records)-1)%len(records)][4:])
				}
				binary.LittleEndian.PutUint32(record[4:], sum(record[8:]))
			}
		}
		ctx, m := context.Background(), faultstore.NewMachine(0)
		device := ending{m.Add(image[:len(image)-int(cutPages/2)%20*page])}
		contents, err := Read(ctx, device)
		if err != nil {
			return
		}
		_, err = contents.Verify(ctx, nil)
		must(t, err)
		for _, r := range slices.Concat(contents.Dirty(), contents.Lost()) {
			if r.Offset < 0 || r.Length <= 0 || r.Offset+r.Length > contents.StoreSize {
				t.Fatalf("%+v is not within %d bytes", r, contents.StoreSize)
			}
		}
		if size, _ := device.Size(); size < contents.header.End() {
			wantError(t, contents.Damage, ErrDamaged)
			return
		}
		c, err := open(ctx, m.Add(bytes.Clone(store)), device, Options{Salvage: true, Rename: true, KeepCopies: true}, inline)
		if err != nil {
			return
		}
		c.Start()
		_, err = c.ReadAt(make([]byte, len(disk)), 0)
		for _, err := range []error{err, c.Drain(ctx), c.Close()} {
			if !errors.Is(err, ErrLost) {
				must(t, err)
			}
		}
		contents, err = Read(ctx, device)
		must(t, err)
		must(t, contents.Damage)
	})
}
