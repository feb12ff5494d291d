package main

import (
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"strconv"
	"strings"
	"testing"

	"coalesced/internal/simulate"
	"coalesced/internal/trace"
	"coalesced/scheduler"
)

// The limits are the ratios that docs/design/results.md gives, and a twentieth more.
func TestWorstInputsFoundGetNoWorse(t *testing.T) {
	for _, c := range []struct {
		path   string
		k      int
		ratios []float64
	}{
		{"testdata/worst.jsonl", 64, []float64{2.62, 1.31, 1, 1.32, 1.12, 3.94, 3.94}},
		{"testdata/worst-1024.jsonl", 1024, []float64{1.19, 1, 2.78}},
		{"testdata/shifting-loops.jsonl", 1024, []float64{0.24}},
	} {
		recipes, err := readRecipes(c.path)
		if err != nil || len(recipes) != len(c.ratios) {
			t.Fatalf("%s: %d recipes, %v", c.path, len(recipes), err)
		}
		s := defaults
		s.k = c.k
		for i, r := range recipes {
			if got := s.ratio(r.input(s.k, s.buffers), 0); got > 1.05*c.ratios[i] {
				t.Errorf("%s, recipe %d: the ratio has grown from %.2f to %.2f", c.path, i+1, c.ratios[i], got)
			}
		}
	}
}

func TestSolverPaysWhereTheForecastIsMisled(t *testing.T) {
	cmd := exec.CommandContext(t.Context(), "go", "run", "-tags", "unbounded", ".",
		"-scheduler", "forecast", "-against", scheduler.Default, "-k", "1024", "testdata/solver-pays.jsonl")
	cmd.Stderr = t.Output()
	output, err := cmd.Output()
	if err != nil {
		t.Fatal(err)
	}
	first, _, _ := strings.Cut(string(output), "\t")
	if ratio, err := strconv.ParseFloat(first, 64); err != nil || ratio < 2 {
		t.Errorf("want the forecast alone to take twice the operations, got %s", output)
	}
}

func TestCountsAreThoseOfSimulate(t *testing.T) {
	const k = 48
	random := rand.New(rand.NewPCG(1, 0))
	for range 10 {
		r := randomRecipe(random).changed(random)
		in, next := r.input(k, 20), 0
		requests := func() (trace.Request, error) {
			if next == len(in.writes) {
				return trace.Request{}, io.EOF
			}
			w := in.writes[next]
			next++
			page := int64(w.block)*int64(in.blockPages) + int64(w.first)
			return trace.Request{Op: trace.Write, Offset: page * simulate.PageSize, Length: int64(w.pages) * simulate.PageSize}, nil
		}
		reports, err := simulate.Run(requests, simulate.Options{
			Schedulers: scheduler.Names(), Seed: r.Seed,
			Buffers: []int64{k * simulate.PageSize}, Blocks: []int64{int64(in.blockPages) * simulate.PageSize},
		})
		if err != nil {
			t.Fatal(err)
		}
		for _, result := range reports[0].Results {
			if got := in.operations(result.Scheduler); int64(got) != result.BlockOps {
				t.Errorf("%+v: %s takes %d operations, and %d in simulate", r, result.Scheduler, got, result.BlockOps)
			}
		}
	}
}

// The scorer's short cuts change nothing.
func TestClimbRepeatsAndFindsTheWeaknessOfAClassicRule(t *testing.T) {
	s := search{rule: "fifo", rivals: []string{"lru"}, k: 32, buffers: 30}
	exact := climb(rand.New(rand.NewPCG(1, 0)), 300, func(r recipe, _ float64) float64 {
		if err := r.check(); err != nil {
			t.Fatal(err)
		}
		return s.ratio(r.input(s.k, s.buffers), 0)
	})
	if quick := climb(rand.New(rand.NewPCG(1, 0)), 300, s.scorer()); exact.score < 2 || !reflect.DeepEqual(exact, quick) {
		t.Errorf("two climbs found %+v and %+v", exact, quick)
	}
}

func TestBadInputIsRefused(t *testing.T) {
	for text, want := range map[string]string{
		`{"block_pages":65}`: "1 to 64 pages",
		`{"block_pages":1}`:  "no source",
		`{"block_pages":1,"sources":[{"order":"round"}]}`: "source 1",
		`{"blocks":1}`: "unknown field",
	} {
		path := filepath.Join(t.TempDir(), "recipes")
		if err := os.WriteFile(path, []byte(text), 0o666); err != nil {
			t.Fatal(err)
		}
		if err := defaults.run(io.Discard, []string{path}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want an error with %q", text, err, want)
		}
	}
	noBuffer, noRule := defaults, defaults
	noBuffer.k, noRule.rivals = 0, []string{"clock"}
	if noBuffer.run(io.Discard, nil) == nil || noRule.run(io.Discard, nil) == nil {
		t.Error("an empty buffer or an unknown rule was taken")
	}
}
