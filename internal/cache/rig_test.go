package cache

import (
	"bytes"
	"context"
	"math/rand/v2"
	"sync/atomic"
	"testing"

	"coalesced/backend"
	"coalesced/coalesce"
	"coalesced/test/faultstore"
)

const kib, mib = 1 << 10, 1 << 20

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func noise(seed byte, size int) []byte {
	p := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(p)
	return p
}

// rig is a cache of the least size, and the disk that it should show.
type rig struct {
	*Cache
	t             *testing.T
	machine       *faultstore.Machine
	store, device *faultstore.Store
	options       Options
	want          []byte
	writes        byte
}

func newRig(t *testing.T, diskSize int) *rig {
	r := &rig{t: t, want: noise(0, diskSize), options: Options{Disk: coalesce.Options{StoreID: "the store", Cheapest: true}, KeepCopies: true}}
	r.load([]faultstore.Image{faultstore.NewImage(r.want), faultstore.Blank(MinSize)})
	must(t, Format(r.device, MinSize, "the store"))
	t.Cleanup(func() {
		if r.machine.SetHook(nil); r.Cache != nil {
			_ = r.Close()
		}
	})
	return r
}

func (r *rig) load(images []faultstore.Image) {
	r.machine = faultstore.NewMachine(1)
	r.store, r.device = r.machine.Load(images[0]), r.machine.Load(images[1])
}

func (r *rig) start() *rig { return r.startOn(r.store) }

func (r *rig) startOn(store backend.Backend) *rig {
	r.t.Helper()
	var err error
	r.Cache, err = Open(context.Background(), store, r.device, r.options)
	must(r.t, err)
	r.Start()
	return r
}

func (r *rig) stop() *rig {
	r.t.Helper()
	must(r.t, r.Close())
	return r
}

// cut leaves the devices with only what they have synced.
func (r *rig) cut() *rig {
	images := []faultstore.Image{r.store.DurableImage(), r.device.DurableImage()}
	_ = r.Close()
	r.load(images)
	return r
}

func (r *rig) write(offset, length int) {
	r.t.Helper()
	r.writes++
	p := noise(r.writes, length)
	copy(r.want[offset:], p)
	_, err := r.WriteAt(p, int64(offset))
	must(r.t, err)
}

func (r *rig) drain() {
	r.t.Helper()
	must(r.t, r.Drain(context.Background()))
}

func (r *rig) wantRead(offset, length int) {
	r.t.Helper()
	p := make([]byte, length)
	_, err := r.ReadAt(p, int64(offset))
	if must(r.t, err); !bytes.Equal(p, r.want[offset:][:length]) {
		r.t.Fatalf("wrong data in %d bytes at offset %d", length, offset)
	}
}

func (r *rig) wantStored() {
	r.t.Helper()
	if !bytes.Equal(r.store.Durable(), r.want) {
		r.t.Fatal("wrong data: the store is not the disk")
	}
}

// usage counts calls and their bytes.
type usage struct{ calls, bytes atomic.Int64 }

// meter counts one kind of call from now on, in place of any other hook.
func (r *rig) meter(s *faultstore.Store, kind faultstore.Kind) *usage {
	u := new(usage)
	r.machine.SetHook(func(c faultstore.Call) error {
		if c.Store == s && c.Kind == kind {
			u.calls.Add(1)
			u.bytes.Add(c.Length)
		}
		return nil
	})
	return u
}
