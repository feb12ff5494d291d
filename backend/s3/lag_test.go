//go:build lag

package s3

import (
	"encoding/binary"
	"errors"
	"testing"
	"time"

	"coalesced/coalesce"
	"coalesced/internal/cache"
	"coalesced/internal/trace"
	"coalesced/test/tracefile"
)

// ram is a cache device that takes no time.
type ram []byte

func (r ram) ReadAt(p []byte, offset int64) (int, error)  { return copy(p, r[offset:]), nil }
func (r ram) WriteAt(p []byte, offset int64) (int, error) { return copy(r[offset:], p), nil }
func (r ram) Size() (int64, error)                        { return int64(len(r)), nil }
func (r ram) Sync() error                                 { return nil }

// TestWhatTheLagCosts is a measurement, on a fake clock. The trace has no times, so it is
// spread evenly over an hour.
func TestWhatTheLagCosts(t *testing.T) {
	requests, err := tracefile.Read("../../testdata/traces/ext4-pgbench.csv.gz")
	must(t, err)
	device := make(ram, 4<<30)
	var unlimited int64
	for _, lag := range []time.Duration{0, 10 * time.Minute} {
		inBubble(t, func(t *testing.T) {
			p, err := (&link{memory: newFullSizeMemory(t), latency: 30 * time.Millisecond}).start(Options{Size: 8 << 30})
			must(t, errors.Join(err, cache.Discard(device), cache.Format(device, int64(len(device)), "disk")))
			c, err := cache.Open(t.Context(), p.Store, device, cache.Options{Disk: coalesce.Options{MaxLag: lag, Parallelism: 32, Seed: 1, StoreID: "disk"}, QuickZeroes: true})
			must(t, err)
			c.Start()
			disk, err := coalesce.Open(t.Context(), c, c.Above())
			must(t, err)

			longest, worstLag := replay(t, disk, requests, time.Hour)
			must(t, disk.Drain(t.Context()))
			stats, puts := disk.Stats(), p.Requests().Put
			t.Logf("max-lag %v: %d PUTs, %d states, pause %v, longest wait of a write or flush %v, worst lag %v",
				lag, puts, stats.ConsistentStates, stats.ConsistentPause, longest, worstLag.Round(time.Second))
			if must(t, errors.Join(disk.Close(), c.Close(), p.Close())); lag == 0 {
				unlimited = puts
			} else if stats.ConsistentPause != 0 || puts < unlimited || worstLag > 2*lag {
				t.Error("clients were held, or the lag was not kept")
			}
		})
	}
}

// replay leaves the reads out.
func replay(t *testing.T, disk *coalesce.Disk, requests []trace.Request, over time.Duration) (longest, worstLag time.Duration) {
	t.Helper()
	const batch = 100
	data := make([]byte, 32<<20)
	for i, r := range requests {
		if i%batch == 0 {
			<-time.After(over * batch / time.Duration(len(requests)))
			if since := disk.Stats().UnrecordedSince; !since.IsZero() {
				worstLag = max(worstLag, time.Since(since))
			}
		}
		began, err := time.Now(), error(nil)
		switch r.Op {
		case trace.Write:
			binary.BigEndian.PutUint64(data, uint64(i))
			for at := 4096; at < int(r.Length); at += 4096 {
				data[at] = 1
			}
			_, err = disk.WriteAt(data[:r.Length], r.Offset)
		case trace.Trim:
			err = disk.Trim(r.Offset, r.Length)
		case trace.Zero:
			err = disk.Zero(r.Offset, r.Length, 0)
		case trace.Flush:
			err = disk.Sync()
		case trace.Read:
		}
		must(t, err)
		longest = max(longest, time.Since(began))
	}
	return longest, worstLag
}
