package online

import (
	"math"
	"math/bits"
	"testing"

	"coalesced/internal/trace"
	"coalesced/test/tracefile"
)

// replay counts a rule's operations on the writes of a disk of up to 8 GiB, in blocks
// of 256 KiB, with the final drain.
func replay(t *testing.T, requests []trace.Request, name string, bufferMiB, grain int) (operations int) {
	const pageSize, blockPages = 4096, 64
	k := bufferMiB << 20 / pageSize
	s := mustNew(t, name, Config{Pages: k, BlockPages: blockPages, Seed: 1, Grain: grain})
	held, pages := make([]uint64, 8<<30/pageSize/blockPages), 0
	for _, r := range requests {
		for page, end := r.Offset/pageSize, (r.Offset+r.Length+pageSize-1)/pageSize; r.Op == trace.Write && page < end; page++ {
			w := Write{Block: page / blockPages, Page: int(page % blockPages), More: page+1 < end}
			if held[w.Block] == 0 {
				operations++
			}
			if w.Overwrite = held[w.Block]>>w.Page&1 != 0; !w.Overwrite {
				held[w.Block] |= 1 << w.Page
				pages++
			}
			for s.Add(w); pages > k || s.Ready(); {
				victim, _ := s.Evict()
				pages -= bits.OnesCount64(held[victim])
				held[victim] = 0
			}
		}
	}
	return operations
}

func TestLargeTraces(t *testing.T) {
	for name, maxShare := range map[string]float64{"ext4-pgbench": 0.73, "xfs-mail": 0.675} {
		t.Run(name, func(t *testing.T) {
			requests, err := tracefile.Read("../../testdata/traces/" + name + ".csv.gz")
			if err != nil {
				t.Fatal(err)
			}
			share := func(bufferMiB int) float64 {
				classic := math.MaxInt
				for _, rule := range []string{"fifo", "lru", "bplru", "wow", "largest"} {
					classic = min(classic, replay(t, requests, rule, bufferMiB, 1))
				}
				return float64(replay(t, requests, Default, bufferMiB, 1)) / float64(classic)
			}
			mean, large := math.Cbrt(share(16)*share(64)*share(256)), share(512)
			t.Logf("of the best classic rule: %.3f at 16 to 256 MiB, and %.3f at 512 MiB", mean, large)
			if mean > maxShare || large > 1 {
				t.Errorf("want at most %g and 1", maxShare)
			}
			for _, bufferMiB := range []int{128, 256} {
				byPage, coarse := replay(t, requests, Default, bufferMiB, 1), replay(t, requests, Default, bufferMiB, 8)
				t.Logf("%d MiB: %d operations by page, and %d at a grain of 8", bufferMiB, byPage, coarse)
				if 100*coarse > 103*byPage {
					t.Error("the grain costs over 3%")
				}
			}
		})
	}
}
