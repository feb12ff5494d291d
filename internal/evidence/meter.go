package evidence

import (
	"math"

	"coalesced/internal/address"
)

// changeRounding is the most that the kernel adds to a write to a device.
const changeRounding = 128 << 10

// Meter is a number that grows whenever anyone writes to a store. The zero value is for
// a store that has none.
type Meter struct {
	Read func() (int64, error)
	// Sectors says that it counts the sectors written. Otherwise it is a time, which a
	// stalled change may set however late.
	Sectors bool
	Lags    bool // it has moved for a change only once the store is synced
}

// Time returns the reading of a meter that is a time, or 0.
func (m Meter) Time() (reading int64) {
	if m.Read != nil && !m.Sectors {
		reading, _ = m.Read()
	}
	return reading
}

// Bounds are where our own changes may have left a meter.
type Bounds struct{ Low, High int64 }

// Allow returns b, widened for a change of this many bytes.
func (m Meter) Allow(b Bounds, length int64) Bounds {
	if !m.Sectors {
		return Bounds{b.Low, math.MaxInt64}
	}
	// Some drivers count a request again when they split it.
	return Bounds{b.Low, b.High + 2*(length+changeRounding)/address.SectorSize}
}

// Settle narrows k's bounds to a reading, if there is one. No change may be under way.
func (m Meter) Settle(k Keeper) {
	if m.Read != nil {
		if reading, err := m.Read(); err == nil {
			k.SetBounds(Bounds{reading, reading})
		}
	}
}
