package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"coalesced/internal/service/config"
	"coalesced/internal/size"
	"coalesced/internal/volume"
)

func newJournalCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "journal",
		Short: "Inspect, replay or discard a journal while no daemon runs",
		Long: `After a crash, "coalesced serve" recovers by itself. These commands are for when
it refuses to, or when the backing store is wanted without a daemon.`,
		Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			return usageError(errors.New("give one of inspect, replay and discard"))
		},
	}
	cmd.AddCommand(newInspectCommand(), newReplayCommand(), newDiscardCommand())
	return cmd
}

// addVolumeFlags gives cmd the settings of serve that locate a disk, and returns
// a function that resolves them. The journal may also be the one argument.
func addVolumeFlags(cmd *cobra.Command) func(args []string) (volume.Spec, error) {
	cmd.Args = cobra.MaximumNArgs(1)
	flags := cmd.Flags()
	settings := config.New(flags)
	shown := []string{"backing", "journal", "state-dir", "block-size", "write-mode", "request-cost", "direct-io", "take-over", "s3-allow-unsafe", "s3-host-style"}
	flags.VisitAll(func(f *pflag.Flag) {
		f.Hidden = !slices.Contains(shown, f.Name) && !strings.HasPrefix(f.Name, "upstream-")
	})
	file := flags.String("config", "", "take the settings from this `FILE`")
	return func(args []string) (volume.Spec, error) {
		if len(args) == 1 {
			if flags.Changed("journal") {
				return volume.Spec{}, usageError(errors.New("the journal is given twice"))
			}
			if err := flags.Set("journal", args[0]); err != nil {
				return volume.Spec{}, usageError(err)
			}
		}
		if *file == "" && settings.Backing == "" {
			return volume.Spec{Journal: settings.Journal}, nil
		}
		if err := settings.Load(*file); err != nil {
			return volume.Spec{}, usageError(err)
		}
		return settings.Volume(settings.Logger())
	}
}

func newInspectCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "inspect [JOURNAL]",
		Short: "Show what a journal holds",
		Long:  "Shows whose a journal is and what it holds, and changes nothing. The exit status is 1 if it is damaged.",
	}
	resolve := addVolumeFlags(cmd)
	asJSON := cmd.Flags().Bool("json", false, "print JSON, with every pending range")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		spec, err := resolve(args)
		if err != nil {
			return err
		}
		if spec.Journal == "" {
			return usageError(errors.New("give the journal's path, or --config"))
		}
		report, err := volume.Inspect(cmd.Context(), spec.Journal)
		if err != nil {
			return err
		}
		if *asJSON {
			err = json.NewEncoder(cmd.OutOrStdout()).Encode(report)
		} else {
			printJournal(cmd.OutOrStdout(), report)
		}
		if err == nil && report.State == volume.Damaged {
			return errors.New("use `coalesced journal replay --salvage` for what can be read, or `coalesced journal discard`")
		}
		return err
	}
	return cmd
}

func printJournal(w io.Writer, r volume.Report) {
	fmt.Fprintf(w, "Journal:        %q, format %d, %s\n", r.Path, r.Version, size.Approx(r.Size))
	if r.Store != "" {
		fmt.Fprintf(w, "Backing store:  %q, %d bytes\n", r.Store, r.StoreSize)
	}
	fmt.Fprintf(w, "State:          %s\n", r.State)
	if r.Damage != "" {
		fmt.Fprintf(w, "Damage:         %s\n", r.Damage)
	}
	fmt.Fprintf(w, "Pending:        %d bytes in %d ranges, from %d records\n", r.Pending, len(r.Ranges), r.Records)
	const listed = 10
	for _, part := range r.Ranges[:min(listed, len(r.Ranges))] {
		fmt.Fprintf(w, "                %d bytes at offset %d\n", part.Length, part.Offset)
	}
	if len(r.Ranges) > listed {
		fmt.Fprintf(w, "                and %d more; inspect --json lists all\n", len(r.Ranges)-listed)
	}
}

func newReplayCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "replay [JOURNAL] --backing PATH|URI",
		Short: "Write a journal's data to the backing store, and empty the journal",
		Long:  "Afterwards the backing store alone is the disk. A replay can be interrupted and repeated.",
	}
	resolve := addVolumeFlags(cmd)
	var opts volume.ReplayOptions
	cmd.Flags().BoolVar(&opts.Salvage, "salvage", false, "replay all that can be read of a damaged journal; the rest is lost")
	cmd.Flags().BoolVar(&opts.Force, "force", false, "replay onto a backing store that the journal does not name, such as a moved or copied one")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		spec, err := resolve(args)
		if err != nil {
			return err
		}
		if spec.Journal == "" || spec.Backing == "" {
			return usageError(errors.New("give both the journal and --backing, or --config"))
		}
		if isTerminalWriter(os.Stderr) {
			bar := progressbar.DefaultBytes(1, "replaying")
			defer bar.Exit() //nolint:errcheck // only a display
			opts.OnProgress = func(done, total int64) {
				if bar.GetMax64() != total {
					bar.ChangeMax64(total)
				}
				_ = bar.Set64(done)
			}
		}
		ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM)
		defer stop()
		written, err := volume.Replay(ctx, spec, opts)
		if err != nil {
			return err
		}
		fmt.Fprintf(cmd.OutOrStdout(), "Replayed %d bytes. The journal is empty, and the backing store alone is the disk.\n", written)
		if opts.Salvage {
			fmt.Fprintln(cmd.OutOrStdout(), "Where records were damaged, the disk has older data: check the file system before you mount it.")
		}
		return nil
	}
	return cmd
}

func newDiscardCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "discard [JOURNAL] [--backing PATH|URI]",
		Short: "Give up the data in a journal",
		Long: `Empties a journal without replaying it. With --backing, it also lets that store
start without its journal, even one that is lost. Without --yes it only says
what would be lost.`,
	}
	resolve := addVolumeFlags(cmd)
	confirmed := cmd.Flags().Bool("yes", false, "confirm that the flushed data in the journal is to be lost")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		spec, err := resolve(args)
		if err != nil {
			return err
		}
		if spec.Journal == "" && spec.Backing == "" {
			return usageError(errors.New("give the journal, --backing or --config"))
		}
		err = volume.Discard(cmd.Context(), spec, func(loss volume.Loss) error {
			printLoss(cmd.OutOrStdout(), loss)
			if !*confirmed {
				return errors.New("nothing was changed: add --yes to discard")
			}
			return nil
		})
		if err == nil {
			fmt.Fprintln(cmd.OutOrStdout(), "Discarded. If anything was lost, check the file system before you mount it.")
		}
		return err
	}
	return cmd
}

func printLoss(w io.Writer, loss volume.Loss) {
	if r := loss.Journal; r != nil {
		printJournal(w, *r)
		switch r.State {
		case volume.Clean:
			fmt.Fprintln(w, "Nothing in this journal would be lost.")
		case volume.Dirty:
			fmt.Fprintf(w, "These %d bytes of flushed data would be lost.\n", r.Pending)
		case volume.Damaged:
			fmt.Fprintf(w, "These %d bytes of flushed data would be lost, besides what is damaged.\n", r.Pending)
		}
	}
	if loss.Awaited != "" {
		fmt.Fprintf(w, "The backing store waits for the journal %q. Whatever flushed data that holds would be lost.\n", loss.Awaited)
	} else if loss.Journal == nil {
		fmt.Fprintln(w, "The backing store waits for no journal.")
	}
}
