package journal

import (
	"bytes"
	"errors"
	"syscall"
	"testing"

	"coalesced/test/faultstore"
)

const testDiskSize = 16 * UnitSize

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func filled(b byte) []byte { return bytes.Repeat([]byte{b}, UnitSize) }

// threeRecords returns a journal in which record i, synced on its own, fills
// page i with i+1, and the offset at which each record and the log end.
func threeRecords(t testing.TB, sealed bool) (image []byte, starts [4]int) {
	const size = (headerUnits + 16) * UnitSize
	device := faultstore.NewMachine(0).Add(make([]byte, size))
	l, err := Start(device, Header{}, size, "disk", testDiskSize)
	must(t, err)
	for i := range 3 {
		starts[i] = int(headerUnits+l.Head()) * UnitSize
		l.AddPage(int64(i)*UnitSize, 0xff, filled(byte(i+1)))
		_, err := l.Append()
		must(t, errors.Join(err, l.Sync()))
	}
	starts[3] = int(headerUnits+l.Head()) * UnitSize
	if sealed {
		_, err := l.Append()
		must(t, err)
	}
	return device.Bytes(), starts
}

type sliceDisk []byte

func (d sliceDisk) WriteAt(p []byte, offset int64) (int, error) {
	return copy(d[offset:][:len(p)], p), nil
}

// replay returns the first byte of each of the first three pages.
func replay(t *testing.T, image []byte, salvage bool) (pages [3]byte, damage error) {
	t.Helper()
	device := faultstore.NewMachine(0).Add(image)
	header, err := ReadHeader(device)
	must(t, err)
	contents, err := Scan(t.Context(), device, header, ScanOptions{Salvage: salvage})
	must(t, err)
	disk := make(sliceDisk, testDiskSize)
	must(t, contents.Replay(t.Context(), disk, nil))
	for i := range pages {
		if pages[i] = disk[i*UnitSize]; !bytes.Equal(disk[i*UnitSize:][:UnitSize], filled(pages[i])) {
			t.Fatalf("page %d is torn", i)
		}
	}
	return pages, contents.Damage
}

func TestTailCutAtAnyByte(t *testing.T) {
	whole, starts := threeRecords(t, true)
	image := bytes.Clone(whole)
	for cut := starts[3] + 64; cut >= starts[2]; cut-- {
		image[cut] = 0
		want := [3]byte{1, 2, 0}
		if cut >= starts[3] {
			want[2] = 3
		}
		cuts := [][]byte{image}
		if cut%61 == 0 {
			cuts = append(cuts, whole[:cut]) // the file itself is short
		}
		for _, cutImage := range cuts {
			if got, damage := replay(t, cutImage, false); got != want || damage != nil {
				t.Fatalf("cut at byte %d: got %v and %v, want %v", cut, got, damage, want)
			}
		}
	}
}

func TestDamageIsToldFromATornTail(t *testing.T) {
	for _, sealed := range []bool{false, true} {
		whole, starts := threeRecords(t, sealed)
		for at := starts[0]; at < starts[3]; at += 509 {
			image, record := bytes.Clone(whole), (at-starts[0])/(2*UnitSize)
			image[at] ^= 1
			before, around := [3]byte{1, 2, 3}, [3]byte{1, 2, 3}
			clear(before[record:])
			around[record] = 0

			got, damage := replay(t, image, false)
			if wantDamage := sealed || record < 2; got != before || errors.Is(damage, ErrDamaged) != wantDamage {
				t.Fatalf("sealed %v, byte %d: got %v and %v", sealed, at, got, damage)
			}
			if got, _ := replay(t, image, true); got != around {
				t.Fatalf("byte %d: salvaged %v, want %v", at, got, around)
			}
		}
	}
}

func TestEitherHeaderIsEnough(t *testing.T) {
	for _, at := range []int{0, 50, UnitSize, UnitSize + 50} {
		image, _ := threeRecords(t, true)
		image[at] ^= 1
		if got, damage := replay(t, image, false); got != [3]byte{1, 2, 3} || damage != nil {
			t.Errorf("byte %d: got %v and %v", at, got, damage)
		}
	}
}

func TestUnreadableUnit(t *testing.T) {
	image, starts := threeRecords(t, true)
	for bad := 0; bad < len(image); bad += UnitSize {
		machine := faultstore.NewMachine(0)
		device := machine.Add(image)
		machine.SetHook(func(c faultstore.Call) error {
			if c.Offset <= int64(bad) && int64(bad) < c.Offset+c.Length {
				return syscall.EIO
			}
			return nil
		})
		header, err := ReadHeader(device)
		must(t, err)
		contents, err := Scan(t.Context(), device, header, ScanOptions{Salvage: true})
		must(t, err)
		want := int64(3 * UnitSize)
		if starts[0] <= bad && bad < starts[3] {
			want -= UnitSize
		}
		// The seal's place could have held a record.
		if damaged := starts[0] <= bad && bad <= starts[3]; contents.Bytes() != want || errors.Is(contents.Damage, ErrDamaged) != damaged {
			t.Errorf("byte %d: %d bytes, %v", bad, contents.Bytes(), contents.Damage)
		}
	}
}

func TestDiscard(t *testing.T) {
	for name, c := range map[string]struct {
		spoil         func([]byte)
		header, after error
	}{
		"dirty":         {func([]byte) {}, nil, nil},
		"both headers":  {func(p []byte) { p[50]++; p[UnitSize+50]++ }, ErrDamaged, nil},
		"newer version": {func(p []byte) { p[8]++ }, ErrVersion, ErrVersion},
		"other data":    {func(p []byte) { p[0]++; p[UnitSize]++ }, ErrNotJournal, ErrNotJournal},
	} {
		image, _ := threeRecords(t, true)
		c.spoil(image)
		device := faultstore.NewMachine(0).Add(bytes.Clone(image))
		if _, err := ReadHeader(device); !errors.Is(err, c.header) {
			t.Errorf("%s: ReadHeader gave %v", name, err)
		}
		if err := Discard(device); !errors.Is(err, c.after) {
			t.Errorf("%s: Discard gave %v", name, err)
		} else if err != nil && !bytes.Equal(device.Bytes(), image) {
			t.Errorf("%s: refused, and changed", name)
		} else if err == nil {
			if got, damage := replay(t, device.Durable(), true); got != [3]byte{} || damage != nil {
				t.Errorf("%s: %v and %v are left", name, got, damage)
			}
		}
	}
}

// FuzzRead patches a good journal and mends its checksums, so that the fuzzer
// reaches the fields behind them. Nothing may panic, or be replayed outside the
// disk.
func FuzzRead(f *testing.F) {
	whole, starts := threeRecords(f, true)
	huge := bytes.Repeat([]byte{0x7f}, 24)
	for _, at := range []int{8, 48, 56, 64, 104, starts[0] + 16, starts[1] + 36, starts[1] + 38, starts[1] + entriesStart} {
		f.Add(uint32(at), huge, uint32(at+18), []byte{1}, uint32(0))
		f.Add(uint32(at), []byte{0}, uint32(0), []byte{}, uint32(5000))
	}
	f.Fuzz(func(t *testing.T, at1 uint32, patch1 []byte, at2 uint32, patch2 []byte, shorten uint32) {
		image := bytes.Clone(whole)
		copy(image[int(at1)%len(image):], patch1)
		copy(image[int(at2)%len(image):], patch2)
		le.PutUint32(image[12:], checksum(image[16:headerSize]))
		for _, start := range starts {
			le.PutUint32(image[start+4:], checksum(image[start+8:start+UnitSize]))
		}
		device := faultstore.NewMachine(0).Add(image[:len(image)-int(shorten)%len(image)])
		header, err := ReadHeader(device)
		if err != nil {
			return
		}
		contents, err := Scan(t.Context(), device, header, ScanOptions{Salvage: true})
		must(t, err)
		for run := range contents.Runs() {
			if run.Offset < 0 || run.Length <= 0 || run.Length > header.StoreSize-run.Offset {
				t.Fatalf("%+v lies outside a disk of %d bytes", run, header.StoreSize)
			}
		}
		if header.StoreSize <= testDiskSize {
			must(t, contents.Replay(t.Context(), make(sliceDisk, testDiskSize), nil))
		}
	})
}
