// Package control is the daemon's control socket and its client: HTTP over an
// owner-only Unix socket. Handler lists the requests.
package control

import (
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"coalesced/coalesce"
	"coalesced/internal/size"
)

// State is a stage in the daemon's life.
type State string

// The states, in order.
const (
	Starting   State = "starting"
	Recovering State = "recovering"
	Serving    State = "serving"
	Stopping   State = "stopping"
)

// Status is a snapshot of a daemon. Its JSON names never change.
type Status struct {
	State         State  `json:"state"`
	Version       string `json:"version"`
	PID           int    `json:"pid"`
	UptimeSeconds int64  `json:"uptime_seconds"`

	Name           string `json:"name"`
	Backing        string `json:"backing"`
	Journal        string `json:"journal"`
	Listen         string `json:"listen"`
	Attach         string `json:"attach"`
	ReadOnly       bool   `json:"read_only"`
	Snapshot       string `json:"snapshot,omitempty"` // that is served in place of the disk
	Scheduler      string `json:"scheduler"`
	WriteMode      string `json:"write_mode"`
	SizeBytes      int64  `json:"size_bytes"`
	BlockSizeBytes int64  `json:"block_size_bytes"`
	BufferBytes    int64  `json:"buffer_bytes"`
	Connections    int    `json:"connections"`

	RecoveredFraction float64 `json:"recovered_fraction"`

	Writes            int64    `json:"writes"`
	WriteBytes        int64    `json:"write_bytes"`
	UnbufferedOps     int64    `json:"unbuffered_ops"`
	BlockOps          int64    `json:"block_ops"`
	BlockOpsByReason  ByReason `json:"block_ops_by_reason"`
	Saving            float64  `json:"saving"`
	FillReads         int64    `json:"fill_reads"`
	BackingWriteBytes int64    `json:"backing_write_bytes"`

	// The costs are in requests. CostRatio is 0 until a client has written.
	RequestCostBytes int64   `json:"request_cost_bytes"`
	BackingCost      float64 `json:"backing_cost"`
	UnbufferedCost   float64 `json:"unbuffered_cost"`
	CostRatio        float64 `json:"cost_ratio"`

	ObjectRequests *ObjectRequests `json:"object_requests,omitempty"` // only for an object store
	Cache          *Cache          `json:"cache,omitempty"`           // only with a cache device
	Consistent     *Consistent     `json:"consistent,omitempty"`      // only for an object store, or with a maximum lag

	DirtyBytes       int64  `json:"dirty_bytes"`
	NotDurableBytes  int64  `json:"not_durable_bytes"`
	JournalBytes     int64  `json:"journal_bytes"`
	JournalUsedBytes int64  `json:"journal_used_bytes"`
	SurvivesCrash    bool   `json:"survives_crash"` // the buffer outlives the process
	JournalInMemory  bool   `json:"journal_in_memory"`
	FailingBlocks    int64  `json:"failing_blocks"`
	Error            string `json:"error"`
	SafeToPowerOff   bool   `json:"safe_to_power_off"`

	Held            bool     `json:"held"` // write-back waits for a `snapshot run`
	BackingInMemory bool     `json:"backing_in_memory"`
	BackingLost     bool     `json:"backing_lost"`  // deleted, truncated or vanished; Error says which
	DrainSeconds    float64  `json:"drain_seconds"` // an estimate; 0 until a write-back has been timed
	Warnings        []string `json:"warnings"`
}

// ByReason is coalesce.BlockOps, with JSON names.
type ByReason struct {
	Scheduler int64 `json:"scheduler"`
	Flush     int64 `json:"flush"`
	Age       int64 `json:"age"`
	Drain     int64 `json:"drain"`
}

// ObjectRequests is s3.Requests, with JSON names.
type ObjectRequests struct {
	Get    int64 `json:"get"`
	Put    int64 `json:"put"`
	Delete int64 `json:"delete"`
	List   int64 `json:"list"`
	Failed int64 `json:"failed"`
}

// SetStats fills in what the buffer knows.
func (s *Status) SetStats(stats coalesce.Stats) {
	s.Writes, s.WriteBytes, s.UnbufferedOps = stats.Writes, stats.WriteBytes, stats.UnbufferedOps
	s.BlockOps, s.BlockOpsByReason = stats.BlockOps.Total(), ByReason(stats.BlockOps)
	if s.UnbufferedOps > 0 {
		s.Saving = 1 - float64(s.BlockOps)/float64(s.UnbufferedOps)
	}
	s.BackingCost, s.UnbufferedCost = stats.StoreCost, stats.UnbufferedCost
	if s.UnbufferedCost > 0 {
		s.CostRatio = s.BackingCost / s.UnbufferedCost
	}
	s.FillReads, s.BackingWriteBytes = stats.FillReads, stats.StoreWriteBytes
	s.DirtyBytes, s.NotDurableBytes = stats.DirtyBytes, stats.NotDurableBytes
	s.JournalBytes, s.JournalUsedBytes = stats.JournalBytes, stats.JournalUsedBytes
	s.FailingBlocks, s.SafeToPowerOff = stats.FailingBlocks, stats.Durable
	s.DrainSeconds = stats.DrainTime.Seconds()
	if stats.Err != nil {
		s.Error = strings.ReplaceAll(stats.Err.Error(), "\n", "; ")
	}
}

// Line returns the status in one line, for a service manager.
func (s Status) Line() string {
	var line string
	switch s.State {
	case Starting:
		return "Starting"
	case Recovering:
		return fmt.Sprintf("Recovering: %.0f%%", 100*s.RecoveredFraction)
	case Serving:
		line = fmt.Sprintf("Serving: %d writes in, %d writes out, %s buffered", s.Writes, s.BlockOps, size.Approx(s.DirtyBytes))
	case Stopping:
		line = fmt.Sprintf("Draining: %d writes out, %s not yet synced", s.BlockOps, size.Approx(s.DirtyBytes))
	}
	if s.Error != "" {
		line += fmt.Sprintf("; FAILING: %q", s.Error)
	}
	for _, warning := range s.Warnings {
		line += fmt.Sprintf("; warning: %q", warning)
	}
	return line
}

// Report returns the status for people, a fact to a line.
func (s Status) Report() string {
	var out strings.Builder
	row := func(label, format string, args ...any) {
		fmt.Fprintf(&out, "%-19s%s\n", label+":", fmt.Sprintf(format, args...))
	}
	row("Disk", "%s", s.Title())
	row("State", "%s (process %d, up %v)", s.State, s.PID, time.Duration(s.UptimeSeconds)*time.Second)
	switch s.State {
	case Starting:
	case Recovering:
		row("Recovery", "%.0f%% done", 100*s.RecoveredFraction)
	case Serving, Stopping:
		row("Size", "%s in blocks of %s", size.Approx(s.SizeBytes), size.Approx(s.BlockSizeBytes))
		if s.Attach != "" {
			row("Device", "%s", printable(s.Attach))
		}
		row("Clients", "%d on %q", s.Connections, s.Listen)
		row("Writes in", "%d (%s)", s.Writes, size.Approx(s.WriteBytes))
		by := s.BlockOpsByReason
		row("Writes out", "%d (%s): %d scheduler, %d flush, %d age, %d drain; %d fill reads",
			s.BlockOps, size.Approx(s.BackingWriteBytes), by.Scheduler, by.Flush, by.Age, by.Drain, s.FillReads)
		if r := s.ObjectRequests; r != nil {
			row("Requests", "%d PUT, %d GET, %d DELETE, %d LIST; %d failed", r.Put, r.Get, r.Delete, r.List, r.Failed)
		} else if s.RequestCostBytes > 0 { // a daemon from before an upgrade may report no costs or mode
			row("Cost", "%s", s.costInWords())
		}
		// Only whole blocks make a write out comparable to an unbuffered operation.
		if s.WriteMode == "whole" || s.WriteMode == "" {
			row("Saving", "%s", s.savingInWords())
		}
		if c := s.Cache; c != nil {
			row("Buffer", "%s of %s is not yet in the cache", size.Approx(s.DirtyBytes-c.DirtyBytes), size.Approx(s.BufferBytes))
			c.report(row)
		} else {
			row("Buffer", "%s of %s is not yet in the backing store", size.Approx(s.DirtyBytes), size.Approx(s.BufferBytes))
		}
		if s.DirtyBytes > 0 {
			row("Drain time", "%s", s.drainTimeInWords())
		}
		if s.Journal != "" {
			row("Journal", "%s of %s used in %q", size.Approx(s.JournalUsedBytes), size.Approx(s.JournalBytes), s.Journal)
		}
	}
	if s.Error != "" {
		row("FAILING", "%s", printable(s.Error))
	}
	for _, warning := range s.Warnings {
		row("Warning", "%s", printable(warning))
	}
	if (s.State == Serving || s.State == Stopping) && !s.ReadOnly {
		row("Survives a crash", "%s", s.survivalInWords())
	}
	if s.Held {
		row("Write-back", "held until the command of `coalesced snapshot run` ends")
	}
	if s.Consistent != nil {
		row("Machine lost now", "%s", s.Consistent.inWords())
	}
	row("Safe to power off", "%s", s.safetyInWords())
	return out.String()
}

// printable escapes text, which may quote a server, only if a terminal would act on it.
func printable(text string) string {
	if !utf8.ValidString(text) || strings.ContainsFunc(text, func(r rune) bool { return !strconv.IsPrint(r) }) {
		return strconv.Quote(text)
	}
	return text
}

// Title names the disk.
func (s Status) Title() string {
	title := fmt.Sprintf("%q", s.Backing)
	if s.Name != "" {
		title = fmt.Sprintf("%q on %s", s.Name, title)
	}
	if s.Snapshot != "" {
		title += fmt.Sprintf(", snapshot %q", s.Snapshot)
	}
	if s.ReadOnly {
		title += ", read-only"
	}
	return title
}

func (s Status) sideFile() string {
	if s.Cache != nil {
		return "cache"
	}
	return "journal"
}

func (s Status) costInWords() string {
	if s.UnbufferedCost == 0 {
		return "nothing has been written yet"
	}
	words := fmt.Sprintf("%.2f times that with no daemon, at %s a request", s.CostRatio, size.Approx(s.RequestCostBytes))
	if s.DirtyBytes > 0 {
		words += "; a drain will add some"
	}
	return words
}

func (s Status) drainTimeInWords() string {
	switch {
	case s.DrainSeconds == 0:
		return "unknown until a write-back has been timed"
	case s.DrainSeconds < 1:
		return "under a second"
	}
	return fmt.Sprintf("about %v", time.Duration(s.DrainSeconds+0.5)*time.Second)
}

func (s Status) savingInWords() string {
	switch {
	case s.UnbufferedOps == 0:
		return "nothing has been written yet"
	case s.Saving < 0:
		return fmt.Sprintf("none: it would take %d operations with no buffer", s.UnbufferedOps)
	}
	words := fmt.Sprintf("%.1f%% so far, of the %d operations that it would take with no buffer", 100*s.Saving, s.UnbufferedOps)
	if s.DirtyBytes > 0 {
		words += "; a drain will add some"
	}
	return words
}

func (s Status) survivalInWords() string {
	if s.SurvivesCrash {
		return "yes, the next start would go on with this buffer"
	}
	return "no, a crash would be like a power cut: the buffer is in private memory, or its file was removed"
}

func (s Status) safetyInWords() string {
	const cure = "; run `coalesced drain`"
	var words string
	switch opening := s.State == Starting || s.State == Recovering; {
	case s.BackingLost:
		return "NO, the backing store is lost: save the data first"
	case s.BackingInMemory:
		return "NO, the backing store lies in memory: the whole disk would be lost"
	case opening && !s.SafeToPowerOff:
		return "NO, the " + s.sideFile() + " lies in memory and may hold writes that the backing store lacks"
	case opening:
		return "yes, no write has been taken, and a recovery would begin again"
	case !s.SafeToPowerOff && s.NotDurableBytes > 0:
		words = "NO, " + size.Approx(s.NotDurableBytes) + " would be lost"
	case !s.SafeToPowerOff:
		words = "NO, some changes are not yet durable"
	case s.Error != "":
		return "mend the failure first, although every acknowledged write is durable"
	case s.DirtyBytes > 0, s.Cache != nil && !s.Cache.Drained:
		words = "yes, but keep the " + s.sideFile() + ": it holds writes that the backing store lacks"
	default:
		words = "yes, every acknowledged write is durable"
	}
	inMemory := s.JournalInMemory || s.Cache != nil && s.Cache.InMemory
	if !s.SafeToPowerOff && inMemory {
		words += " (the " + s.sideFile() + " lies in memory)"
	}
	switch {
	case !s.SafeToPowerOff && s.State == Stopping:
		words += "; wait for the daemon to exit"
	case !s.SafeToPowerOff && s.Cache != nil && !inMemory:
		words += "; stop the daemon first"
	case !s.SafeToPowerOff:
		words += cure
	case s.Connections > 0 && !s.ReadOnly:
		words += " (unmount first: a client may have unsent data)"
	}
	return words
}
