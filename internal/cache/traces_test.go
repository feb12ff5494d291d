package cache

import (
	"cmp"
	"context"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"coalesced/backend"
	"coalesced/coalesce"
	"coalesced/internal/address"
	"coalesced/internal/aligned"
	"coalesced/internal/plan"
	"coalesced/internal/trace"
	"coalesced/test/tracefile"
)

// tollStore has no data, and adds up what it is asked to do.
type tollStore struct {
	sync.Mutex
	size          int64
	costs         plan.Costs
	reads, writes plan.Work
}

func (s *tollStore) Size() (int64, error)  { return s.size, nil }
func (s *tollStore) Sync() error           { return nil }
func (s *tollStore) Trim(_, _ int64) error { return nil }

func (s *tollStore) Zero(_, _ int64, _ backend.ZeroFlags) error { return nil }

func (s *tollStore) ReadAt(p []byte, offset int64) (int, error) {
	s.Lock()
	defer s.Unlock()
	s.reads = s.reads.Plus(s.costs.Read(address.Span{From: offset, To: offset + int64(len(p))}))
	return len(p), nil
}

func (s *tollStore) WriteAt(p []byte, offset int64) (int, error) {
	s.Lock()
	defer s.Unlock()
	s.writes = s.writes.Plus(s.costs.Write(address.Span{From: offset, To: offset + int64(len(p))}))
	return len(p), nil
}

func (s *tollStore) work() plan.Work { return s.reads.Plus(s.writes) }

type disk interface {
	backend.Backend
	backend.Trimmer
	backend.Zeroer
}

func replay(t testing.TB, requests []trace.Request, d disk) {
	buffer := aligned.Bytes(32 * mib)
	for _, r := range requests {
		var err error
		switch r.Op {
		case trace.Read:
			_, err = d.ReadAt(buffer[:r.Length], r.Offset)
		case trace.Write:
			_, err = d.WriteAt(buffer[:r.Length], r.Offset)
		case trace.Trim:
			err = d.Trim(r.Offset, r.Length)
		case trace.Zero:
			err = d.Zero(r.Offset, r.Length, 0)
		}
		if must(t, err); r.FUA || r.Op == trace.Flush {
			must(t, d.Sync())
		}
	}
}

// BenchmarkTraces replays traces through a Disk of 16 MiB over a cache with no data, drain
// included. COALESCED_TRACES names a folder that has those which the project does not ship.
func BenchmarkTraces(b *testing.B) {
	raid := backend.Costs{Request: 32 * kib, Chunk: 64 * kib, DataDisks: 3, ParityDisks: 1}
	for _, row := range []struct {
		name, trace string
		size        int64
		reads       bool
		costs       backend.Costs
		from, lines int
		readAhead   bool
	}{
		{name: "writes", trace: "ext4-pgbench", size: 256 * mib},
		{name: "all-fits", trace: "ext4-pgbench", size: 4096 * mib, reads: true, readAhead: true},
		{name: "raid5", trace: "ext4-pgbench", size: 128 * mib, costs: raid, from: 100_000, lines: 150_000},
		{name: "raid5-reads", trace: "ext4-pgbench", size: 128 * mib, costs: raid, from: 100_000, lines: 150_000, reads: true, readAhead: true},
		{name: "raid5-large", trace: "ext4-pgbench", size: 1024 * mib, costs: raid, reads: true, readAhead: true},
		{name: "reads", trace: "arc-p6", size: 66 * mib, reads: true},
		{name: "reads-ahead", trace: "arc-p6", size: 66 * mib, reads: true, readAhead: true},
		{name: "mixed", trace: "cloudphysics", size: 256 * mib, reads: true, readAhead: true},
	} {
		b.Run(row.trace+"/"+row.name, func(b *testing.B) {
			all, err := tracefile.Read(filepath.Join(cmp.Or(os.Getenv("COALESCED_TRACES"), "../../testdata/traces"), row.trace+".csv.gz"))
			if os.IsNotExist(err) {
				b.Skip(err)
			}
			must(b, err)
			var requests []trace.Request
			bare := &tollStore{costs: plan.Costs(row.costs)}
			for _, r := range all[row.from:][:cmp.Or(row.lines, len(all))] {
				if row.reads || r.Op != trace.Read {
					requests, bare.size = append(requests, r), max(bare.size, aligned.Up(r.Offset+r.Length, mib))
				}
			}
			replay(b, requests, bare)
			for b.Loop() {
				store := &tollStore{size: bare.size, costs: bare.costs}
				o := coalesce.Options{BufferSize: 16 * mib, BlockSize: row.costs.Chunk * row.costs.DataDisks, Cheapest: true, Costs: row.costs, NoReadCache: !row.readAhead}
				c, err := Simulate(store, row.size, Options{Disk: o, QuickZeroes: true})
				must(b, err)
				d, err := coalesce.Open(context.Background(), c, c.Above())
				must(b, err)
				replay(b, requests, d)
				must(b, d.Close())
				must(b, c.Drain(context.Background()))
				b.ReportMetric(store.costs.Of(store.work())/bare.costs.Of(bare.work()), "cost/bare")
				b.ReportMetric(float64(store.work().Requests)/float64(bare.work().Requests), "requests/bare")
				b.ReportMetric(float64(store.work().Requests), "requests")
				b.ReportMetric(float64(store.work().Bytes)/mib, "MiB")
				b.ReportMetric(float64(c.Through(d.Stats()).FillReads), "fill-reads")
				b.ReportMetric(float64(c.Stats().FillReadsSaved), "fill-reads-saved")
				b.ReportMetric(float64(c.Stats().DeviceWriteBytes)/mib, "device-MiB")
				must(b, c.Close())
			}
		})
	}
}
