package index

import "coalesced/internal/cache/internal/format"

// Flags are a slot's kind, and what only memory knows of it.
type Flags uint16

const (
	kindMask Flags = 3

	Shadow Flags = 1 << (iota + 1) // free on the device, but kept until the mark has written it back
	Held                           // dirty, and the scheduler knows it
	Due                            // dirty, and the scheduler has let it go
	Taken                          // in the round of write-back that is running
	Epoch                          // tells what is marked from what is not
	Small                          // a copy on probation

	usesShift, cohortShift = 8, 10

	// MaxUses is as far as a page's uses are counted.
	MaxUses = 3
	// Cohorts is the number of groups into which dirty pages fall by their age.
	Cohorts = 64

	Dirty  = Flags(format.Dirty)
	Clean  = Flags(format.Clean)
	Zeroes = Flags(format.Zeroes)
)

func (f Flags) Kind() format.Kind { return format.Kind(f & kindMask) }
func (f Flags) Dirty() bool       { return f&kindMask == Dirty }
func (f Flags) Clean() bool       { return f&kindMask == Clean }
func (f Flags) Uses() int         { return int(f >> usesShift & MaxUses) }
func (f Flags) Cohort() int       { return int(f >> cohortShift) }

// Unwritten reports whether the store may lack the slot's page.
func (f Flags) Unwritten() bool { return f.Dirty() || f&Shadow != 0 }

// listed reports whether the slot can be found by its page.
func (f Flags) listed() bool { return f.Unwritten() || f.Clean() }

func (f Flags) WithUses(n int) Flags { return f&^(MaxUses<<usesShift) | Flags(n)<<usesShift }
func (f Flags) WithCohort(n int) Flags {
	return f&(1<<cohortShift-1) | Flags(n)<<cohortShift
}

// AsShadow returns the flags with which a dirty page stays when a newer one replaces it.
func (f Flags) AsShadow() Flags { return f&^(kindMask|Held|Due) | Shadow }

// Counts are numbers of slots.
type Counts struct {
	Dirty, Clean, Held, Due, Small int64
	Lost                           int64 // dirty, with a sector that is lost
	ByEpoch                        [2]int64
	ByCohort                       [Cohorts]int64
}

// InEpoch returns the unwritten pages whose Epoch is that of f.
func (c *Counts) InEpoch(f Flags) int64 { return c.ByEpoch[f&Epoch/Epoch] }

func (c *Counts) add(f Flags, lost bool, n int64) {
	switch {
	case f.Clean():
		c.Clean += n
		c.Small += n * int64(f&Small/Small)
	case f.Dirty():
		c.Dirty += n
		c.Held += n * int64(f&Held/Held)
		c.Due += n * int64(f&Due/Due)
		if lost {
			c.Lost += n
		}
	}
	if f.Unwritten() {
		c.ByEpoch[f&Epoch/Epoch] += n
		c.ByCohort[f.Cohort()] += n
	}
}
