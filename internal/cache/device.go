package cache

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"

	"coalesced/backend"
	"coalesced/internal/address"
	"coalesced/internal/cache/internal/format"
	"coalesced/internal/size"
)

const (
	// MinSize is the smallest cache.
	MinSize = 16 << 20
	// MaxSize is the largest cache, 1 TiB.
	MaxSize = format.MaxSlots * address.PageSize
)

// What can be wrong with a cache device.
var (
	ErrBlank      = format.ErrBlank
	ErrNotCache   = format.ErrNotCache
	ErrVersion    = format.ErrVersion
	ErrDamaged    = format.ErrDamaged // the index
	ErrLost       = format.ErrLost    // dirty pages
	ErrOtherStore = errors.New("the cache belongs to another backing store")
)

// State says how a cache was last left.
type State = format.State

// The states.
const (
	Stopped = format.Stopped
	InUse   = format.InUse
	GivenUp = format.GivenUp // it was abandoned with lost pages, or a Discard was cut short
)

// Identity is what a cache's header says.
type Identity struct {
	ID         string // lasts until Discard
	Sequence   uint64 // grows with each Open, Close and abandonment
	Generation uint64 // changes whenever the cache is emptied at one stroke
	State      State
	Size       int64
	StoreName  string // the start of the store's identity, for people
	StoreSize  int64

	storeHash [sha256.Size]byte
}

func identityOf(h format.Header) Identity {
	return Identity{
		ID: h.ID.String(), Sequence: h.Sequence, Generation: h.Generation, State: h.State, Size: h.Size,
		StoreName: h.StoreName, StoreSize: h.StoreSize, storeHash: h.StoreHash,
	}
}

// Names reports whether the cache is that of a store.
func (i Identity) Names(storeID string) bool { return i.storeHash == sha256.Sum256([]byte(storeID)) }

// Identify reads the header alone.
func Identify(device backend.Backend) (Identity, error) {
	h, err := format.ReadHeader(device)
	if err != nil {
		return Identity{}, err
	}
	return identityOf(h), nil
}

// Identity returns the header as it was last saved.
func (c *Cache) Identity() Identity {
	c.mu.Lock()
	defer c.mu.Unlock()
	return identityOf(c.header)
}

// CheckSize refuses a size that is out of range.
func CheckSize(bytes int64) error {
	if bytes < MinSize || bytes > MaxSize {
		return fmt.Errorf("a cache of %s is out of range: give a cache size of %s to %s", size.Format(bytes), size.Format(MinSize), size.Format(MaxSize))
	}
	return nil
}

// Format makes the first bytes of a blank device an empty cache. It writes only the headers.
func Format(device backend.Backend, bytes int64, storeID string) error {
	if err := CheckSize(bytes); err != nil {
		return err
	}
	available, err := device.Size()
	if err != nil {
		return fmt.Errorf("size of the cache device: %w", err)
	}
	if available < bytes {
		return fmt.Errorf("the cache device has room for %s, not the %s asked for", size.Format(available), size.Format(bytes))
	}
	switch _, err := format.ReadHeader(device); {
	case err == nil:
		return fmt.Errorf("the device is a cache already: %w", fs.ErrExist)
	case !errors.Is(err, ErrBlank):
		return err
	}
	return format.Create(device, format.GeometryFor(bytes), bytes, storeID)
}

// Discard makes a cache blank, whatever it holds. It refuses a device that is no cache.
func Discard(device backend.Backend) error {
	switch _, err := format.ReadHeader(device); {
	case errors.Is(err, ErrBlank):
		return nil
	case err != nil && !errors.Is(err, ErrDamaged) && !errors.Is(err, ErrVersion):
		return err
	}
	return format.Wipe(device)
}
