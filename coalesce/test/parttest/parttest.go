// Package parttest sets up the lowest parts of a disk, for the tests of the others.
package parttest

import (
	"bytes"
	"log/slog"
	"testing"

	"coalesced/coalesce/internal/pages"
	"coalesced/internal/address"
	"coalesced/internal/aligned"
	"coalesced/internal/monitor"
	"coalesced/internal/store"
	"coalesced/scheduler"
	"coalesced/test/faultstore"
)

const (
	BlockPages = 4
	BlockSize  = BlockPages * address.PageSize
	Capacity   = 16
	// Old is each byte in the first half of the store. The second is a hole.
	Old  = 0xee
	Size = 64 * BlockSize
)

// Base is a buffer under the rule "fifo", and a store.
type Base struct {
	Mu      *monitor.Monitor
	Layout  address.Layout
	Buffer  *pages.Buffer
	Store   *store.Store
	Machine *faultstore.Machine
	Backend *faultstore.Store
	Logger  *slog.Logger
}

// New returns with the lock held. The monitor is stopped after the test.
func New(t *testing.T) *Base {
	rule, err := scheduler.New("fifo", scheduler.Config{Pages: pages.Share(Capacity), BlockPages: BlockPages})
	memory, mapErr := aligned.Map(pages.MemorySize(Capacity))
	if err != nil || mapErr != nil {
		t.Fatal(err, mapErr)
	}
	b := &Base{Mu: monitor.New(), Layout: address.NewLayout(Size, BlockSize, 0), Machine: faultstore.NewMachine(1), Logger: slog.New(slog.DiscardHandler)}
	b.Backend = b.Machine.Add(append(bytes.Repeat([]byte{Old}, Size/2), make([]byte, Size/2)...))
	b.Buffer, b.Store = pages.New(b.Layout, Capacity, memory, rule), store.New(b.Mu, b.Backend, b.Layout)
	b.Mu.Lock()
	t.Cleanup(func() {
		b.Mu.Stop()
		b.Mu.Unlock()
		if err := b.Buffer.Release(); err != nil {
			t.Error(err)
		}
	})
	return b
}

// Put fills a page with one byte.
func (b *Base) Put(index int64, value byte) *pages.Page {
	p, _ := b.Buffer.Put(address.Page(index), bytes.Repeat([]byte{value}, address.PageSize), false)
	return p
}

// FailNext makes the next call of a kind fail.
func (b *Base) FailNext(s *faultstore.Store, kind faultstore.Kind, err error) {
	b.Machine.SetHook(func(c faultstore.Call) error {
		if c.Store != s || c.Kind != kind {
			return nil
		}
		b.Machine.SetHook(nil)
		return err
	})
}

// Must ends the test at an error.
func Must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
