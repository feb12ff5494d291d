package control

import (
	"time"

	"coalesced/internal/cache"
	"coalesced/internal/size"
)

// Cache describes a cache device. Its JSON names never change.
type Cache struct {
	Path      string `json:"path"`
	InMemory  bool   `json:"in_memory"`
	SizeBytes int64  `json:"size_bytes"`

	DirtyBytes    int64   `json:"dirty_bytes"`
	CleanBytes    int64   `json:"clean_bytes"`
	LostBytes     int64   `json:"lost_bytes"`
	Drained       bool    `json:"drained"`        // it holds no write, trim or zero that the store lacks
	OldestSeconds float64 `json:"oldest_seconds"` // the age of the oldest of those

	ReadHitBytes  int64 `json:"read_hit_bytes"`
	ReadMissBytes int64 `json:"read_miss_bytes"`
	WrittenBytes  int64 `json:"written_bytes"`
	Syncs         int64 `json:"syncs"`
	Errors        int64 `json:"errors"`
}

// SetStats fills in what the cache knows.
func (c *Cache) SetStats(s cache.Stats) {
	c.SizeBytes, c.DirtyBytes, c.CleanBytes, c.LostBytes = s.Size, s.DirtyBytes, s.CleanBytes, s.LostBytes
	c.Drained, c.OldestSeconds = s.Drained, s.OldestAge.Seconds()
	c.ReadHitBytes, c.ReadMissBytes = s.ReadHitBytes, s.ReadMissBytes
	c.WrittenBytes, c.Syncs, c.Errors = s.DeviceWriteBytes, s.DeviceSyncs, s.DeviceErrors
}

func (c *Cache) report(row func(label, format string, args ...any)) {
	row("Cache", "%s dirty and %s clean, of %s in %q", size.Approx(c.DirtyBytes), size.Approx(c.CleanBytes), size.Approx(c.SizeBytes), c.Path)
	if !c.Drained {
		row("Oldest unwritten", "%v", time.Duration(c.OldestSeconds)*time.Second)
	}
	if read := c.ReadHitBytes + c.ReadMissBytes; read > 0 {
		row("Read hits", "%.1f%% of %s", 100*float64(c.ReadHitBytes)/float64(read), size.Approx(read))
	}
	row("Cache wear", "%s written since the start", size.Approx(c.WrittenBytes))
}
