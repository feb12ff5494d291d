// Package simulate counts the block operations that schedulers take on a trace.
//
// It drives the daemon's own scheduler code through a model of the buffer that
// holds no data and has no clock. docs/simulate.md states the model.
package simulate

import (
	"errors"
	"io"
	"runtime"
	"slices"

	"golang.org/x/sync/errgroup"

	"coalesced/internal/trace"
	"coalesced/scheduler"
)

// batchLength is the number of requests handed to each consumer at a time.
const batchLength = 8192

// Source returns the next request of a trace, or io.EOF after the last.
type Source func() (trace.Request, error)

// Report is the outcome at one size. Its JSON names are a public interface.
type Report struct {
	BufferBytes   int64     `json:"buffer_bytes"`
	BlockBytes    int64     `json:"block_bytes"`
	CacheBytes    int64     `json:"cache_bytes,omitempty"`
	K             int       `json:"k"`
	Seed          uint64    `json:"seed"`
	IgnoreFlushes bool      `json:"ignore_flushes"`
	WritesOnly    bool      `json:"writes_only"`
	Trace         Summary   `json:"trace"`
	Unbuffered    Cost      `json:"unbuffered"`
	LowerBound    int64     `json:"lower_bound"`
	Results       []Result  `json:"results"`
	Daemon        *Forecast `json:"daemon,omitempty"`
	// Workload is left out where it would say no more than Daemon, or cannot be run.
	Workload *Workload `json:"workload,omitempty"`
}

// Summary counts the requests of a trace, ignored ones included.
type Summary struct {
	Reads      int64 `json:"reads"`
	Writes     int64 `json:"writes"`
	WriteBytes int64 `json:"write_bytes"`
	Flushes    int64 `json:"flushes"`
	FUA        int64 `json:"fua"`
	Trims      int64 `json:"trims"`
	Zeroes     int64 `json:"zeroes"`
}

// Cost is the work that reaches the device.
type Cost struct {
	BlockOps     int64 `json:"block_ops"`
	FillReads    int64 `json:"fill_reads"`
	BytesWritten int64 `json:"bytes_written"`
}

// Result is the outcome for one scheduler.
type Result struct {
	Scheduler string `json:"scheduler"`
	Cost
	// Saving is the share of the unbuffered block operations that is avoided.
	Saving float64 `json:"saving"`
	// BlockOps, by cause.
	SchedulerOps int64 `json:"scheduler_ops"`
	FlushOps     int64 `json:"flush_ops"`
	DrainOps     int64 `json:"drain_ops"`
}

// consumer follows the trace, and writes into its own part of a Report.
type consumer interface {
	apply(r trace.Request) error
	finish() error
}

// Run reads the trace once. It returns a report for each block size and,
// within that, each buffer size, in the order given.
func Run(next Source, opts Options) ([]*Report, error) {
	if err := opts.Validate(); err != nil {
		return nil, err
	}
	opts.IgnoreFlushes = opts.IgnoreFlushes || opts.WritesOnly
	reports, consumers, err := prepare(opts)
	if err != nil {
		return nil, err
	}
	var summary Summary
	batch := make([]trace.Request, 0, batchLength)
	for ended := false; !ended; {
		r, err := next()
		if ended = errors.Is(err, io.EOF); !ended {
			if err != nil {
				return nil, err
			}
			summary.count(r)
			batch = append(batch, r)
		}
		if ended || len(batch) == batchLength {
			if err := feed(consumers, batch, ended); err != nil {
				return nil, err
			}
			batch = batch[:0]
		}
	}
	for _, report := range reports {
		report.complete(summary)
	}
	return reports, nil
}

func prepare(opts Options) (reports []*Report, consumers []consumer, err error) {
	for _, block := range opts.Blocks {
		for _, bufferSize := range opts.Buffers {
			size := Size{Buffer: bufferSize, Block: block}
			report := &Report{
				BufferBytes: size.Buffer, BlockBytes: size.Block, CacheBytes: opts.CacheSize, K: size.Pages(), Seed: opts.Seed,
				IgnoreFlushes: opts.IgnoreFlushes, WritesOnly: opts.WritesOnly,
				Results: make([]Result, len(opts.Schedulers)),
			}
			reports = append(reports, report)
			lower, err := scheduler.NewLowerBound(size.config(opts.Seed))
			if err != nil {
				return nil, nil, err
			}
			add := func(c consumer) {
				consumers = append(consumers, filtered{withoutReads{c}, opts.IgnoreFlushes, opts.WritesOnly})
			}
			add(bound{size, lower, &report.LowerBound})
			add(unbuffered{size.Block, &report.Unbuffered})
			for i, name := range opts.Schedulers {
				result := &report.Results[i]
				result.Scheduler = name
				if slices.Contains(scheduler.OfflineNames(), name) {
					add(newOffline(size, opts.Seed, result))
					continue
				}
				rule, err := scheduler.New(name, size.config(opts.Seed))
				if err != nil {
					return nil, nil, err
				}
				add(newBuffer(size, rule, result))
			}
			if opts.Costs != nil {
				report.Daemon = new(Forecast)
				more, err := report.Daemon.consumers(size, opts.Seed, *opts.Costs)
				if err != nil {
					return nil, nil, err
				}
				for _, c := range more {
					consumers = append(consumers, withoutReads{c})
				}
			}
			if opts.replays() {
				report.Workload = new(Workload)
				more, err := report.Workload.consumers(size, opts)
				if err != nil {
					return nil, nil, err
				}
				consumers = append(consumers, more...)
			}
		}
	}
	return reports, consumers, nil
}

// filtered keeps from a consumer what the options leave out.
type filtered struct {
	consumer
	ignoreFlushes, writesOnly bool
}

func (f filtered) apply(r trace.Request) error {
	if f.writesOnly && r.Op != trace.Write || f.ignoreFlushes && r.Op == trace.Flush {
		return nil
	}
	r.FUA = r.FUA && !f.ignoreFlushes
	return f.consumer.apply(r)
}

type withoutReads struct{ consumer }

func (w withoutReads) apply(r trace.Request) error {
	if r.Op == trace.Read {
		return nil
	}
	return w.consumer.apply(r)
}

func feed(consumers []consumer, batch []trace.Request, last bool) error {
	var group errgroup.Group
	group.SetLimit(runtime.GOMAXPROCS(0))
	for _, c := range consumers {
		group.Go(func() error {
			for _, r := range batch {
				if err := c.apply(r); err != nil {
					return err
				}
			}
			if last {
				return c.finish()
			}
			return nil
		})
	}
	return group.Wait()
}

func (s *Summary) count(r trace.Request) {
	switch r.Op {
	case trace.Read:
		s.Reads++
		return
	case trace.Write:
		s.Writes++
		s.WriteBytes += r.Length
	case trace.Flush:
		s.Flushes++
	case trace.Trim:
		s.Trims++
	case trace.Zero:
		s.Zeroes++
	}
	if r.FUA {
		s.FUA++
	}
}

func (r *Report) complete(summary Summary) {
	r.Trace = summary
	r.Unbuffered.BytesWritten = r.Unbuffered.BlockOps * r.BlockBytes
	for i := range r.Results {
		result := &r.Results[i]
		result.BytesWritten = result.BlockOps * r.BlockBytes
		result.Saving = r.saving(result.BlockOps)
	}
	if f := r.Daemon; f != nil {
		compare(&f.NoDaemon, &f.NoJournal, &f.Journal)
	}
	if w := r.Workload; w != nil && summary.Reads == 0 && w.Cache == nil {
		r.Workload = nil
	} else if w != nil {
		compare(&w.NoDaemon, &w.NoJournal, &w.Journal, w.Cache)
	}
}

// compare sets the cost ratios, over the first.
func compare(all ...*Traffic) {
	for _, t := range all {
		if t != nil && all[0].Cost > 0 {
			t.CostRatio = t.Cost / all[0].Cost
		}
	}
}

func (r *Report) saving(blockOps int64) float64 {
	if r.Unbuffered.BlockOps == 0 {
		return 0
	}
	return float64(r.Unbuffered.BlockOps-blockOps) / float64(r.Unbuffered.BlockOps)
}

// unbuffered counts an operation for each block that each write touches.
type unbuffered struct {
	blockSize int64
	cost      *Cost
}

func (u unbuffered) apply(r trace.Request) error {
	if r.Op == trace.Write {
		blocks := touched(r, u.blockSize).len()
		u.cost.BlockOps += blocks
		u.cost.FillReads += blocks - covered(r, u.blockSize).len()
	}
	return nil
}

func (unbuffered) finish() error { return nil }
