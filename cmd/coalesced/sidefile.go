package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"coalesced/internal/service/config"
	"coalesced/internal/service/control"
	"coalesced/internal/volume"
)

// addVolumeFlags gives cmd the settings of serve that locate a disk, and returns a function
// that resolves them. The first of the others that it shows, such as "journal", may also be the one argument.
func addVolumeFlags(cmd *cobra.Command, others ...string) func(args []string) (volume.Spec, error) {
	cmd.Args = cobra.MaximumNArgs(1)
	flags := cmd.Flags()
	settings := config.New(flags)
	shown := slices.Concat(others, []string{"backing", "state-dir", "block-size", "write-mode", "request-cost", "direct-io", "take-over", "s3-allow-unsafe", "s3-host-style"})
	flags.VisitAll(func(f *pflag.Flag) {
		f.Hidden = !slices.Contains(shown, f.Name) && !strings.HasPrefix(f.Name, "upstream-")
	})
	file := flags.String("config", "", "take the settings from this `FILE`")
	return func(args []string) (volume.Spec, error) {
		if len(args) == 1 {
			if flags.Changed(others[0]) {
				return volume.Spec{}, usageError(fmt.Errorf("the %s is given twice", others[0]))
			}
			if err := flags.Set(others[0], args[0]); err != nil {
				return volume.Spec{}, usageError(err)
			}
		}
		if *file == "" && settings.Backing == "" {
			return volume.Spec{Journal: settings.Journal, Cache: settings.Cache}, nil
		}
		if err := settings.Load(*file); err != nil {
			return volume.Spec{}, usageError(err)
		}
		return settings.Volume(settings.Logger())
	}
}

func addGuardFlags(cmd *cobra.Command, side string, salvage, force *bool) {
	cmd.Flags().BoolVar(salvage, "salvage", false, "write all that can be read of a damaged "+side+"; the rest is lost")
	cmd.Flags().BoolVar(force, "force", false, "write to a backing store that the "+side+" does not name, such as a moved or copied one")
}

// showBytes draws a bar if standard error is a terminal.
func showBytes(title string) (onProgress func(done, total int64), end func()) {
	if !isTerminalWriter(os.Stderr) {
		return func(int64, int64) {}, func() {}
	}
	bar := progressbar.DefaultBytes(1, title)
	return func(done, total int64) {
		if bar.GetMax64() != total {
			bar.ChangeMax64(total)
		}
		_ = bar.Set64(done)
	}, func() { _ = bar.Exit() }
}

func printRanges(w io.Writer, ranges []volume.Range) {
	const listed = 10
	for _, part := range ranges[:min(listed, len(ranges))] {
		fmt.Fprintf(w, "                %d bytes at offset %d\n", part.Length, part.Offset)
	}
	if len(ranges) > listed {
		fmt.Fprintf(w, "                and %d more; inspect --json lists all\n", len(ranges)-listed)
	}
}

// warnOfBucket is for a discard that is not given the store which its side file names.
func warnOfBucket(w io.Writer, spec volume.Spec, store string) {
	if spec.Backing == "" && strings.HasPrefix(store, "s3:") {
		fmt.Fprintln(w, "But its disk is in a bucket. If that still waits for it, all since the last consistent state would be lost: add --backing to see.")
	}
}

// confirmDiscard follows the report of the side file, if one was found.
func confirmDiscard(w io.Writer, side string, f volume.Fallout, found, confirmed bool) error {
	switch {
	case f.Spared:
		fmt.Fprintf(w, "The backing store would stay as it is, and go on waiting for its own %s, %q. If that is lost, run this command again.\n", side, f.Awaited)
	case f.Awaited != "":
		fmt.Fprintf(w, "The backing store waits for the %s %q. Whatever flushed data that holds would be lost.\n", side, f.Awaited)
	case !found:
		fmt.Fprintf(w, "The backing store waits for no %s.\n", side)
	}
	if !f.BackTo.IsZero() {
		fmt.Fprintf(w, "The disk would go back to its last consistent state, of %s. All that was written since would be lost.\n"+
			"Any part of that which the bucket has is kept as a snapshot before-discard-N, until you delete that.\n", control.Moment(f.BackTo))
	}
	if !confirmed {
		return errors.New("nothing was changed: add --yes to discard")
	}
	return nil
}

func reportDiscard(w io.Writer, err error) error {
	if err == nil {
		fmt.Fprintln(w, "Discarded. If anything was lost, check the file system before you mount it.")
	}
	return err
}
