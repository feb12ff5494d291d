package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"coalesced/internal/defaults"
	"coalesced/internal/plan"
	"coalesced/internal/simulate"
	"coalesced/internal/size"
	"coalesced/internal/trace"
	"coalesced/scheduler"
)

type simulateFlags struct {
	buffers, blocks, schedulers []string
	sectorSize, volume, plot    string
	raid, cacheSize             string
	requestCost                 string
	seed                        uint64
	ignoreFlushes, writesOnly   bool
	json                        bool
}

func newSimulateCommand() *cobra.Command {
	var f simulateFlags
	cmd := &cobra.Command{
		Use:   "simulate TRACE",
		Short: "Show what the daemon would save on a trace",
		Long: `Simulate runs a block trace through each scheduler and counts the block
operations. It then shows what "serve" would send to the store, with and without
a journal or a cache, for the writes alone and with the reads, and ends with a line of advice.

TRACE is a file, or - for standard input. It may be the CSV of "serve --record",
the text of blkparse, ftrace, biosnoop or nbdkit's log filter, a fio iolog (v2
or v3), or an MSR Cambridge, SPC, Alibaba, Tencent, SYSTOR'17 or FIU trace, plain
or compressed with gzip or bzip2. The format is detected. From a trace of several
disks, choose one with --volume.`,
		Example: `  coalesced simulate disk.csv --buffer 16MiB --ignore-flushes
  coalesced simulate disk.csv --buffer 4M,16M,64M --block-size 64K,256K --plot sweep.svg
  coalesced simulate disk.csv --cache-size 20GiB --raid 3+1:512KiB
  blkparse -i sda | coalesced simulate - --scheduler primal-dual,lru --json`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return fmt.Errorf("simulate takes one trace file, or - for standard input; got %d", len(args))
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error { return f.run(cmd, args[0]) },
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringSliceVar(&f.buffers, "buffer", []string{size.Format(defaults.BufferSize)}, "buffer `sizes`; a list gives a sweep")
	flags.StringSliceVar(&f.blocks, "block-size", []string{size.Format(defaults.BlockSize)}, "block `sizes`; a list gives a sweep; with --raid, its stripe")
	flags.StringVar(&f.cacheSize, "cache-size", "", "also run the daemon with a cache device of this `size`")
	flags.StringSliceVar(&f.schedulers, "scheduler", scheduler.Names(),
		"`names` of the rules to compare; the offline ones are "+strings.Join(scheduler.OfflineNames(), ", "))
	flags.StringVar(&f.requestCost, "request-cost", size.Format(plan.DefaultRequestCost), "the `size` that takes the store as long as one request")
	flags.StringVar(&f.raid, "raid", "", "count the work of the members of a RAID 5 or 6: `DATA+PARITY:CHUNK`, such as 3+1:512KiB")
	flags.BoolVar(&f.ignoreFlushes, "ignore-flushes", false, "compare the rules without flushes and FUA, as with a journal")
	flags.BoolVar(&f.writesOnly, "writes-only", false, "compare the rules without flushes, FUA, trims and zeroes")
	flags.Uint64Var(&f.seed, "seed", 1, "seed of the schedulers' random choices")
	flags.StringVar(&f.volume, "volume", "", "`name` of the disk to take from a trace of several")
	flags.StringVar(&f.sectorSize, "sector-size", size.Format(trace.DefaultSectorSize), "`size` of the unit of an SPC trace's addresses")
	flags.BoolVar(&f.json, "json", false, "print a JSON object for each pair of sizes, one per line")
	flags.StringVar(&f.plot, "plot", "", "draw the block operations in an SVG `file`")
	// These fail only for a flag that does not exist.
	_ = cmd.RegisterFlagCompletionFunc("scheduler", cobra.FixedCompletions(simulate.Schedulers(), cobra.ShellCompDirectiveNoFileComp))
	_ = cmd.MarkFlagFilename("plot", "svg")
	return cmd
}

func (f *simulateFlags) run(cmd *cobra.Command, path string) error {
	opts, err := f.simulateOptions(cmd.Flags().Changed("block-size"))
	if err != nil {
		return usageError(err)
	}
	traceOpts, err := f.traceOptions()
	if err != nil {
		return usageError(err)
	}
	if err := f.checkPlot(); err != nil {
		return err
	}

	name, input := "standard input", cmd.InOrStdin()
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		defer func() { _ = file.Close() }()
		name, input = path, file
	}
	input, stopProgress := showTraceProgress(input, cmd.ErrOrStderr())
	reports, loss, err := simulateTrace(input, traceOpts, opts)
	stopProgress()
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	if loss.Reports > 0 { // last, so that it stands beside the advice
		defer cmd.PrintErrf("Warning: the trace is incomplete, so these figures may mislead. Line %d says %s; lines of that kind: %d. "+
			"Capture it again with a larger buffer.\n", loss.Line, loss.First, loss.Reports)
	}
	if err := f.print(cmd.OutOrStdout(), reports); err != nil || f.plot == "" {
		return err
	}
	svg, err := simulate.Plot(filepath.Base(name), reports)
	if err != nil {
		return err
	}
	return os.WriteFile(f.plot, svg, 0o666)
}

func simulateTrace(input io.Reader, traceOpts trace.Options, opts simulate.Options) ([]*simulate.Report, trace.Loss, error) {
	reader, err := trace.NewReader(input, traceOpts)
	if err != nil {
		return nil, trace.Loss{}, err
	}
	if reader.Format() != "spc" && traceOpts.SectorSize != trace.DefaultSectorSize {
		return nil, trace.Loss{}, usageError(fmt.Errorf("--sector-size is for SPC traces; the %s format fixes its own unit", reader.Format()))
	}
	reports, err := simulate.Run(reader.Next, opts)
	return reports, reader.Loss(), err
}

func (f *simulateFlags) simulateOptions(blockGiven bool) (opts simulate.Options, err error) {
	opts = simulate.Options{Seed: f.seed, IgnoreFlushes: f.ignoreFlushes, WritesOnly: f.writesOnly, Replay: true}
	for _, name := range f.schedulers {
		if name = strings.ToLower(strings.TrimSpace(name)); !slices.Contains(opts.Schedulers, name) {
			opts.Schedulers = append(opts.Schedulers, name)
		}
	}
	if opts.Buffers, err = parseSizeList("--buffer", f.buffers); err != nil {
		return opts, err
	}
	if opts.Blocks, err = parseSizeList("--block-size", f.blocks); err != nil {
		return opts, err
	}
	opts.Costs = new(plan.Costs)
	if opts.Costs.Request, err = parseNonZeroSize("--request-cost", f.requestCost); err != nil {
		return opts, err
	}
	if f.cacheSize != "" {
		if opts.CacheSize, err = parseNonZeroSize("--cache-size", f.cacheSize); err != nil {
			return opts, err
		}
	}
	if f.raid != "" {
		if err := parseRAID(f.raid, opts.Costs); err != nil {
			return opts, err
		}
		if !blockGiven {
			opts.Blocks = []int64{opts.Costs.Chunk * opts.Costs.DataDisks}
		}
	}
	return opts, opts.Validate()
}

func parseRAID(text string, costs *plan.Costs) (err error) {
	parts := regexp.MustCompile(`^(\d{1,4})\+([12]):(.+)$`).FindStringSubmatch(text)
	if parts == nil {
		return fmt.Errorf("--raid: %q is not a geometry: give the data disks, 1 or 2 parity disks and the chunk size, as in 3+1:512KiB", text)
	}
	costs.DataDisks, _ = strconv.ParseInt(parts[1], 10, 64) // the pattern admits only numbers
	costs.ParityDisks, _ = strconv.ParseInt(parts[2], 10, 64)
	if costs.Chunk, err = parseNonZeroSize("--raid", parts[3]); err != nil {
		return err
	}
	return costs.Validate()
}

func parseSizeList(flag string, texts []string) ([]int64, error) {
	var sizes []int64
	for _, text := range texts {
		n, err := size.Parse(text)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", flag, err)
		}
		if !slices.Contains(sizes, n) {
			sizes = append(sizes, n)
		}
	}
	return sizes, nil
}

func parseNonZeroSize(flag, text string) (int64, error) {
	n, err := size.Parse(text)
	if err == nil && n == 0 {
		err = errors.New("a size of 0 is not possible")
	}
	if err != nil {
		return 0, fmt.Errorf("%s: %w", flag, err)
	}
	return n, nil
}

func (f *simulateFlags) traceOptions() (trace.Options, error) {
	sector, err := parseNonZeroSize("--sector-size", f.sectorSize)
	return trace.Options{Volume: f.volume, SectorSize: sector}, err
}

// checkPlot finds a wrong name before a long run. The ending also keeps a
// misplaced argument from overwriting a trace.
func (f *simulateFlags) checkPlot() error {
	if f.plot == "" {
		return nil
	}
	if !strings.EqualFold(filepath.Ext(f.plot), ".svg") {
		return usageError(fmt.Errorf("--plot writes SVG: %q must end in .svg", f.plot))
	}
	if _, err := os.Stat(filepath.Dir(f.plot)); err != nil {
		return fmt.Errorf("--plot: %w", err)
	}
	return nil
}

func (f *simulateFlags) print(out io.Writer, reports []*simulate.Report) error {
	if !f.json {
		_, err := io.WriteString(out, simulate.Text(reports))
		return err
	}
	encoder := json.NewEncoder(out)
	for _, report := range reports {
		if err := encoder.Encode(report); err != nil {
			return err
		}
	}
	return nil
}
