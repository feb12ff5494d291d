package store

import (
	"bytes"
	"errors"
	"strings"
	"syscall"
	"testing"

	"coalesced/internal/address"
	"coalesced/internal/monitor"
	"coalesced/test/faultstore"
)

// newStore returns a locked store of ones, whose offset 0 is at address 3584.
func newStore() (*Store, *faultstore.Machine) {
	mu, machine := monitor.New(), faultstore.NewMachine(1)
	mu.Lock()
	return New(mu, machine.Add(bytes.Repeat([]byte{1}, 8192)), address.NewLayout(8192, 4096, 512)), machine
}

func TestAZeroIsRememberedUntilALaterSyncSucceeds(t *testing.T) {
	s, machine := newStore()
	s.Remember(Erasure{Zeroes: address.Span{From: 4096, To: 4098}, Version: 7}) // the backend never got it
	s.Remember(Erasure{Span: address.Span{From: 4098, To: 4100}, Trim: true, Version: 8})
	machine.SetHook(func(faultstore.Call) error { return syscall.EIO })
	if erased, err := s.Sync(); erased != 0 || err == nil {
		t.Fatalf("a failed sync gave %d, %v", erased, err)
	}
	machine.SetHook(nil)
	p := make([]byte, 4)
	if err := s.Read(p, address.Span{From: 4095, To: 4099}); err != nil || !bytes.Equal(p, []byte{1, 0, 0, 1}) {
		t.Errorf("read %v, %v", p, err)
	}
	machine.SetAfter(func() { s.Remember(Erasure{Version: 9}) })
	if erased, err := s.Sync(); erased != 8 || err != nil || len(s.Erasures()) != 1 {
		t.Errorf("the sync gave %d, %v, and left %v", erased, err, s.Erasures())
	}
}

func TestFailuresNameTheOffsetAndAreCounted(t *testing.T) {
	s, machine := newStore()
	machine.SetHook(func(c faultstore.Call) error {
		if c.Kind == faultstore.Trim {
			return errors.ErrUnsupported
		}
		return syscall.ENOSPC
	})
	if _, err := s.Write(make([]byte, 4096), address.Page(1), false); !errors.Is(err, syscall.ENOSPC) || !strings.Contains(err.Error(), "offset 512 ") {
		t.Errorf("the write gave %v", err)
	}
	if err := s.Erase(Erasure{Span: address.Page(1), Trim: true}); !errors.Is(err, errors.ErrUnsupported) || s.Counts() != (Counts{Errors: 1}) {
		t.Errorf("the trim gave %v, and the counts are %+v", err, s.Counts())
	}
}
