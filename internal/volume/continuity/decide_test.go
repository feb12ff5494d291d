package continuity

import (
	"errors"
	"math"
	"testing"

	"coalesced/internal/evidence"
)

var witness = []evidence.Witness{{Sum: 1}}

// killed is what a start finds after a kill of a daemon that had a dirty side file.
func killed() Facts {
	borneOut := evidence.Testimony{For: witness}
	return Facts{
		Store: Store{
			Identity: "disk", Size: 100, Run: new(int64(7)), Reading: 50,
			Marker: &Marker{ID: "side", Sequence: 10, Count: 20, Store: "disk", InUse: true},
		},
		Given: &Side{ID: "side", Sequence: 11, Count: 20, Names: true, Dirty: true, Testimony: borneOut},
		Buffer: &Buffer{
			StoreSize: 100, Runs: [2]int64{7, 7}, Bounds: evidence.Bounds{Low: 50, High: 50}, RingOpen: true, SameRing: true, Testimony: borneOut,
		},
	}
}

type event func(*Facts)

func after(events []event) Verdict {
	facts := killed()
	for _, happen := range events {
		happen(&facts)
	}
	return Decide(facts)
}

var (
	bound    event = func(f *Facts) { f.Given.Bound = true }
	forced   event = func(f *Facts) { f.Forced = true }
	dated    event = func(f *Facts) { f.Given.Modified = 50 }
	rested   event = func(f *Facts) { f.Store.Marker.Rest = Rest{7, 50} }
	drained  event = func(f *Facts) { f.Given.Dirty = false }
	released event = func(f *Facts) { f.Store.Marker.InUse = false }
	leftOut  event = func(f *Facts) { f.Given, f.Awaited = nil, f.Given }
	replaced event = func(f *Facts) {
		f.Given, f.Awaited, f.Buffer.RingOpen, f.Buffer.SameRing = &Side{}, f.Given, false, false
	}
	lost        event = func(f *Facts) { f.Awaited = nil }
	unmarked    event = func(f *Facts) { f.Store.Marker, f.Store.Run = nil, nil }
	passedOn    event = func(f *Facts) { f.Given.Names, f.Awaited = false, f.Given }
	damaged     event = func(f *Facts) { f.Given.Damaged = true }
	olderRun    event = func(f *Facts) { f.Given.Sequence = 9 }
	olderCount  event = func(f *Facts) { f.Given.Count = 19 }
	unstamped   event = func(f *Facts) { f.Given.Count, f.Given.For = 0, nil }
	restored    event = func(f *Facts) { f.Given.Against, f.Buffer.Against = witness, witness }
	distrusted  event = func(f *Facts) { f.Store.Marker.Unwitnessed = true }
	overwritten event = func(f *Facts) { f.Store.Marker.Overwritten = true }
	copied      event = func(f *Facts) { f.Store.Identity = "copy" }
	rebooted    event = func(f *Facts) { f.Buffer = nil }
	otherRun    event = func(f *Facts) { f.Store.Run = new(int64(8)) }
	starting    event = func(f *Facts) { f.Buffer.Runs[1] = 8 }
	newRing     event = func(f *Facts) { f.Buffer.SameRing = false }
	ringEnded   event = func(f *Facts) { f.Buffer.RingOpen = false }
	later       event = func(f *Facts) { f.Store.Reading = 1 << 60 }
	stalled     event = func(f *Facts) { f.Buffer.Bounds.High = math.MaxInt64 }
	earlier     event = func(f *Facts) { f.Store.Reading = 49 }
	remounted   event = func(f *Facts) { f.Buffer.Elsewhere = true }
	noWitness   event = func(f *Facts) { f.Buffer.For = nil }
	held        event = func(f *Facts) { f.Store.Marker.Held = true }
	behind      event = func(f *Facts) { f.Store.Behind = true }
	closed      event = func(f *Facts) { f.Given.Dirty, f.Given.Closed = false, true }
	grown       event = func(f *Facts) { f.Store.Size++ }
	shrunk      event = func(f *Facts) { f.Store.Size-- }
)

func TestDecide(t *testing.T) {
	for name, c := range map[string]struct {
		events   []event
		refusal  Refusal
		setAside error
	}{
		"a kill":                                  {},
		"a power cut":                             {events: []event{rebooted}},
		"a new state folder":                      {events: []event{unmarked}},
		"a side file without a stamp":             {events: []event{unstamped}},
		"a larger store":                          {events: []event{grown}},
		"an empty side file left out":             {events: []event{drained, leftOut}},
		"an empty side file replaced":             {events: []event{drained, replaced}},
		"an empty side file from another disk":    {events: []event{drained, passedOn}},
		"the old side file serves another disk":   {events: []event{passedOn, leftOut}},
		"a side file lost after a clean stop":     {events: []event{released, leftOut, lost}},
		"a store restored under an empty one":     {events: []event{drained, restored, rebooted}},
		"witnesses that could not be withdrawn":   {events: []event{restored, distrusted, rebooted}},
		"a kill as the token changed":             {events: []event{starting, otherRun}},
		"a kill before the token changed":         {events: []event{starting}},
		"a kill as the ring began anew":           {events: []event{drained, ringEnded, newRing}},
		"our own write after a stall":             {events: []event{stalled, later, noWitness}},
		"a remount that lost the time":            {events: []event{earlier}},
		"a remount under another number":          {events: []event{remounted, later}},
		"a copy of the store, by force":           {events: []event{copied, passedOn, restored, rebooted, forced}},
		"an older copy, by force":                 {events: []event{olderRun, forced}},
		"a damaged side file, by force":           {[]event{damaged, forced}, Damaged, nil},
		"force, while another is awaited":         {[]event{replaced, forced}, NotGiven, nil},
		"a dirty side file from another disk":     {[]event{passedOn}, OtherStore, nil},
		"an empty one that is bound to another":   {[]event{drained, passedOn, bound}, OtherStore, nil},
		"a store used without it since":           {[]event{released}, Stale, nil},
		"a copy of it from an earlier run":        {[]event{olderRun}, Stale, nil},
		"a copy of it from this run":              {[]event{olderCount}, Stale, nil},
		"a store restored under it":               {[]event{restored}, Changed, nil},
		"the same without a marker":               {[]event{restored, unmarked}, Changed, nil},
		"a store overwritten while it was served": {[]event{overwritten}, Changed, nil},
		"a damaged side file":                     {[]event{damaged}, Damaged, nil},
		"a copy of the store":                     {[]event{copied, leftOut}, Copied, nil},
		"a lost side file":                        {[]event{replaced, lost}, Missing, nil},
		"an empty old copy in its place":          {[]event{drained, olderRun, leftOut}, Missing, nil},
		"a dirty side file left out":              {[]event{leftOut}, NotGiven, nil},
		"a dirty side file replaced":              {[]event{replaced}, NotGiven, nil},
		"a bucket under an empty side file":       {events: []event{behind, drained, leftOut}},
		"a file whose side file was emptied":      {events: []event{closed}},
		"a bucket whose side file was emptied":    {[]event{behind, closed}, Discarded, nil},
		"the same, and that is left out":          {[]event{behind, closed, leftOut}, Discarded, nil},
		"the same, and it serves another disk":    {[]event{behind, passedOn, leftOut}, Discarded, nil},
		"a copy that was made in a hold":          {events: []event{held, copied, leftOut, rebooted}},
		"a kill in a hold":                        {[]event{held, leftOut}, NotGiven, nil},
		"another daemon since":                    {[]event{otherRun}, None, ErrOtherRun},
		"another's records in the ring":           {[]event{unmarked, ringEnded, newRing}, None, ErrRingUsed},
		"the ring emptied by another":             {[]event{unmarked, drained, newRing}, None, ErrRingUsed},
		"another program's write":                 {[]event{later}, None, ErrWritten},
		"a restore during a stall":                {[]event{stalled, restored, drained}, None, ErrWritten},
		"overwritten, with no side file":          {[]event{overwritten, released, leftOut}, None, ErrWritten},
		"a smaller store":                         {[]event{shrunk}, None, ErrWritten},
		"another disk after a remount":            {[]event{remounted, restored, drained}, None, ErrWritten},
		"a remount with no witness":               {[]event{remounted, noWitness}, None, ErrUnrecognised},
		"an earlier time with no witness":         {[]event{earlier, noWitness}, None, ErrUnrecognised},
	} {
		if got := after(c.events); got.Refusal != c.refusal || !errors.Is(got.SetAside, c.setAside) {
			t.Errorf("%s: %+v, want %d and %v", name, got, c.refusal, c.setAside)
		}
	}
}

func TestCopiesAreKeptOnlyOfAnUntouchedStore(t *testing.T) {
	for name, c := range map[string]struct {
		events    []event
		untouched bool
	}{
		"a kill":                                 {nil, true},
		"a power cut":                            {[]event{rebooted, later}, true},
		"a stop that left the store whole":       {[]event{drained, rebooted, released}, false},
		"the same, and the store shows its rest": {[]event{drained, rebooted, released, rested}, true},
		"a write after that":                     {[]event{drained, rebooted, released, rested, later}, false},
		"an earlier time after that":             {[]event{drained, rebooted, released, rested, earlier}, false},
		"another daemon after that":              {[]event{drained, rebooted, released, rested, otherRun}, false},
		"a power cut after a drain":              {[]event{drained, rebooted, dated, earlier}, true},
		"a write after that power cut":           {[]event{drained, rebooted, dated, later}, false},
		"a write after a kill":                   {[]event{later}, false},
		"a restore after a drain":                {[]event{drained, restored, rebooted}, false},
		"a store overwritten after a drain":      {[]event{drained, rebooted, overwritten}, false},
		"an old copy of the side file":           {[]event{drained, rebooted, released, rested, olderRun}, false},
		"a new state folder":                     {[]event{unmarked}, false},
	} {
		if got := after(c.events); got.Refusal != None || got.Untouched != c.untouched {
			t.Errorf("%s: %+v", name, got)
		}
	}
}
