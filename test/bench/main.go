// Bench compares coalesced with other NBD servers on the same work. `make bench`
// runs it from the module's root.
//
// Every run starts fresh servers on a fresh image, and ends by killing the server
// and checking the image, so nothing can be put off until after the clock stops.
// A RAID row's run boots a guest instead, and calls this program again inside it.
// Each result is saved as it comes.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"regexp"
	"slices"
	"syscall"
	"time"
)

// settings are the command line.
type settings struct {
	program, traces      string
	guest, self          string // scripts/guest, and this program to copy into it
	s3Server             string
	dir, journalDir, out string
	rows, peers          *regexp.Regexp
	repeats              int
	budget               time.Duration
	scale                float64
	resume, list         bool
}

func main() {
	if len(os.Args) > 1 && os.Args[1] == "in-guest" {
		exit(inGuest(os.Args[2:]))
	}
	s, err := parseSettings(os.Args[1:])
	if errors.Is(err, flag.ErrHelp) {
		return
	} else if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err = run(ctx, s, os.Stdout, os.Stderr)
	stop()
	exit(err)
}

func exit(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
	os.Exit(0)
}

func parseSettings(args []string) (settings, error) {
	var s settings
	flags := flag.NewFlagSet("bench", flag.ContinueOnError)
	rows := flags.String("rows", "", "run the rows that match this `regexp`, such as ^slow/, ^hot/, ^scale/, ^crash/, ^cache/, ^pgbench/, ^raid/ or ^s3")
	peers := flags.String("peers", "", "run the servers that match this `regexp`")
	flags.BoolVar(&s.list, "list", false, "list the rows and their servers, and run nothing")
	flags.IntVar(&s.repeats, "repeats", 3, "runs of each row on each server")
	flags.DurationVar(&s.budget, "budget", 15*time.Second, "repeat a row on a server no more once it has taken this long; 0 for no limit, as RAID rows always have")
	flags.Float64Var(&s.scale, "scale", 1, "do only this share of each row's work, to try the benchmark itself")
	flags.BoolVar(&s.resume, "resume", false, "keep the results in -out, and add the runs that they lack")
	flags.StringVar(&s.out, "out", "dist/bench", "`folder` for results.jsonl, report.md and bench.svg")
	flags.StringVar(&s.dir, "dir", "/var/tmp", "`folder` for disk images; it needs 4 GiB, and sparse files of 8 TiB")
	flags.StringVar(&s.journalDir, "journal-dir", "", "`folder` for the journal or the cache (default: as -dir)")
	flags.StringVar(&s.program, "coalesced", "bin/coalesced", "`path` of the program")
	flags.StringVar(&s.guest, "guest", "scripts/guest", "`path` of the script that boots the RAID rows' guest")
	flags.StringVar(&s.s3Server, "s3-server", "scripts/s3-server", "`path` of the script that runs the object store")
	flags.StringVar(&s.traces, "traces", "testdata/traces", "`folder` of the traces")
	if err := flags.Parse(args); err != nil {
		return s, err
	}
	if flags.NArg() > 0 {
		return s, fmt.Errorf("unexpected argument %q: choose rows with -rows", flags.Arg(0))
	}
	if !(s.scale > 0 && s.scale <= 1) || s.repeats < 0 {
		return s, errors.New("-scale must be above 0 and at most 1, and -repeats at least 0")
	}
	if s.journalDir == "" {
		s.journalDir = s.dir
	}
	var errs [7]error
	s.rows, errs[0] = regexp.Compile(*rows)
	s.peers, errs[1] = regexp.Compile(*peers)
	s.self, errs[2] = os.Executable()
	for i, path := range []*string{&s.program, &s.guest, &s.dir, &s.journalDir} {
		*path, errs[3+i] = filepath.Abs(*path)
	}
	return s, errors.Join(errs[:]...)
}

// pairing is a row on one of its servers.
type pairing struct {
	row  row
	peer peer
}

func (s settings) pairings() (chosen []pairing) {
	for _, r := range allRows() {
		for _, p := range r.peers {
			if s.rows.MatchString(r.name) && s.peers.MatchString(p.name) {
				chosen = append(chosen, pairing{r, p})
			}
		}
	}
	return chosen
}

func run(ctx context.Context, s settings, stdout, progress io.Writer) error {
	pairings := s.pairings()
	if len(pairings) == 0 {
		return errors.New("no row and server match -rows and -peers: -list shows them")
	}
	if s.list {
		for _, p := range pairings {
			fmt.Fprintf(stdout, "%-28s %s\n", p.row.name, p.peer.name)
		}
		return nil
	}
	saved, err := openResults(s)
	if err != nil {
		return err
	}
	failure := measureAll(ctx, s, pairings, saved, progress)
	return errors.Join(failure, publish(s, saved.results, stdout))
}

// measureAll takes the servers in turn within each repeat, so that a change in
// the machine's speed meets them all. A failed run does not stop the others.
func measureAll(ctx context.Context, s settings, pairings []pairing, saved *resultFile, progress io.Writer) error {
	var failures []error
	for repeat := range s.repeats {
		for i := 0; i < len(pairings); i++ {
			p := pairings[i]
			earlier, spent := saved.results.of(p.row.name, p.peer.name), 0.0
			for _, r := range earlier {
				spent += r.Seconds
			}
			if len(earlier) > repeat || s.budget > 0 && p.row.store != raidArray && spent >= s.budget.Seconds() {
				continue
			}
			fmt.Fprintf(progress, "%d/%d %-28s %-18s ", repeat+1, s.repeats, p.row.name, p.peer.name)
			r, err := measure(ctx, s, p)
			switch {
			case ctx.Err() != nil:
				fmt.Fprintln(progress)
				return errors.Join(append(failures, errors.New("interrupted: -resume goes on from here"))...)
			case err != nil:
				fmt.Fprintln(progress, "FAILED:", err)
				failures = append(failures, fmt.Errorf("%s on %s: %w", p.row.name, p.peer.name, err))
				pairings = slices.Delete(pairings, i, i+1)
				i--
			default:
				fmt.Fprintln(progress, p.row.summary(r))
				if err := saved.add(r); err != nil {
					return err
				}
			}
		}
	}
	return errors.Join(failures...)
}

// summary is a run's line of progress.
func (r row) summary(run result) string {
	switch {
	case run.Hung:
		return fmt.Sprintf("%6.2f s HUNG", run.Seconds)
	case r.store == raidArray:
		return fmt.Sprintf("%6.2f s %9.0f requests and %.0f MiB at the members", run.Seconds, run.deviceRequests(), run.deviceMiB())
	}
	return fmt.Sprintf("%6.2f s %9.0f requests/s", run.Seconds, run.rate())
}

func publish(s settings, all results, stdout io.Writer) error {
	if len(all) == 0 {
		return nil
	}
	text := report(s, all)
	fmt.Fprint(stdout, text)
	if err := os.WriteFile(filepath.Join(s.out, "report.md"), []byte(text), 0o644); err != nil {
		return err
	}
	svg, err := plotResults(all)
	if err != nil || svg == nil {
		return err
	}
	return os.WriteFile(filepath.Join(s.out, "bench.svg"), svg, 0o644)
}
