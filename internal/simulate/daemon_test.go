package simulate

import (
	"math"
	"testing"
	"time"

	"coalesced/coalesce"
	"coalesced/internal/trace"
	"coalesced/scheduler"
)

// nullStore is a disk of 2 GiB that keeps nothing.
type nullStore struct{}

func (nullStore) ReadAt(p []byte, _ int64) (int, error)  { return len(p), nil }
func (nullStore) WriteAt(p []byte, _ int64) (int, error) { return len(p), nil }
func (nullStore) Size() (int64, error)                   { return 2 << 30, nil }
func (nullStore) Sync() error                            { return nil }

func TestSimulationPredictsTheDaemon(t *testing.T) {
	const bufferSize, blockSize = 4 << 20, 64 << 10
	requests := shipped(t, "ext4-fio-zipf")[:10_000]
	for _, ignoreFlushes := range []bool{false, true} {
		disk, err := coalesce.Open(t.Context(), nullStore{}, coalesce.Options{BufferSize: bufferSize, BlockSize: blockSize, Seed: 1, MaxAge: time.Hour})
		if err != nil {
			t.Fatal(err)
		}
		data := make([]byte, 32<<20)
		var replayed []trace.Request
		for _, r := range requests {
			switch {
			case r.Op == trace.Write:
				if _, err = disk.WriteAt(data[:r.Length], r.Offset); err == nil && r.FUA && !ignoreFlushes {
					err = disk.SyncRange(r.Offset, r.Length)
				}
			case r.Op == trace.Flush && !ignoreFlushes:
				err = disk.Sync()
			default:
				continue
			}
			if err != nil {
				t.Fatal(err)
			}
			replayed = append(replayed, r)
		}
		if err := disk.Close(); err != nil {
			t.Fatal(err)
		}

		stats := disk.Stats()
		report := runOne(t, replayed, Options{
			Schedulers: []string{scheduler.Default}, Buffers: []int64{bufferSize / 8 * 7}, Blocks: []int64{blockSize},
			Seed: 1, IgnoreFlushes: ignoreFlushes,
		})
		got, want := report.Results[0].BlockOps, stats.BlockOps.Total()
		t.Logf("ignoring flushes: %v; simulated %d, daemon %d", ignoreFlushes, got, want)
		// The daemon writes back in the background, so its count varies a little.
		if math.Abs(float64(got-want)) > 0.05*float64(want) || report.Unbuffered.BlockOps != stats.UnbufferedOps {
			t.Errorf("simulated %d of %d operations; the daemon took %d of %d", got, report.Unbuffered.BlockOps, want, stats.UnbufferedOps)
		}
	}
}
