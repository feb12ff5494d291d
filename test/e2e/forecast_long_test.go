//go:build forecasts

package e2e

// `make forecasts` runs this.

import (
	"context"
	"encoding/json"
	"math"
	"net"
	"os/exec"
	"path/filepath"
	"sync/atomic"
	"testing"

	"coalesced/internal/plan"
	"coalesced/internal/simulate"
	"coalesced/nbdserver"
	"coalesced/test/testenv"
)

// countingStore keeps nothing, so all data must be zeroes.
type countingStore struct{ requests, bytes atomic.Int64 }

func (s *countingStore) WriteAt(p []byte, _ int64) (int, error) {
	s.requests.Add(1)
	s.bytes.Add(int64(len(p)))
	return len(p), nil
}

func (s *countingStore) ReadAt(p []byte, offset int64) (int, error) {
	clear(p)
	return s.WriteAt(p, offset)
}

func (*countingStore) Size() (int64, error) { return 8 << 30, nil }
func (*countingStore) Sync() error          { return nil }

func TestForecastIsWhatTheDaemonThenDoes(t *testing.T) {
	for _, name := range []string{"ext4-pgbench", "xfs-mail"} {
		path := filepath.Join(repository, "testdata", "traces", name+".csv.gz")
		sizes := []string{"--buffer", "16MiB", "--block-size", "256KiB", "--cache-size", "256MiB", "--seed", "1"}
		text, err := exec.CommandContext(t.Context(), binary(t), append([]string{"simulate", path, "--json", "--scheduler", "lru"}, sizes...)...).Output()
		must(t, err)
		var report simulate.Report
		must(t, json.Unmarshal(text, &report))

		store, socket := new(countingStore), testenv.SocketPath(t)
		upstream, err := nbdserver.New(store, nbdserver.Options{})
		must(t, err)
		listener, err := net.Listen("unix", socket)
		must(t, err)
		go func() { _ = upstream.Serve(listener) }()
		s := startServer(t, append(sizes, "--backing", "nbd+unix:///?socket="+socket, "--cache", filepath.Join(memoryDir(t), "cache"))...)
		playTrace(t, s, path, make([]byte, 32<<20))
		succeed(t, "drain", "--control", s.control)
		writes := s.status().CostRatio
		s.stop()
		must(t, upstream.Shutdown(context.Background()))

		w, cost := report.Workload, float64(store.requests.Load())+float64(store.bytes.Load())/plan.DefaultRequestCost
		t.Logf("%s: the daemon cost %.3f of pass-through, and its writes %.3f; the forecast is %.3f, and %.3f with a journal",
			name, cost/w.NoDaemon.Cost, writes, w.Cache.CostRatio, w.Journal.CostRatio)
		if math.Abs(w.Cache.Cost/cost-1) > 0.15 {
			t.Errorf("%s: the forecast of %.0f is over 15%% from the %.0f of the daemon", name, w.Cache.Cost, cost)
		}
	}
}
