package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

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

func newInspectCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "inspect [JOURNAL]",
		Short: "Show what a journal holds",
		Long:  "Shows whose a journal is and what it holds, and changes nothing. The exit status is 1 if it is damaged.",
	}
	resolve := addVolumeFlags(cmd, "journal")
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
	printRanges(w, r.Ranges)
}

func newReplayCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "replay [JOURNAL] --backing PATH|URI",
		Short: "Write a journal's data to the backing store, and empty the journal",
		Long:  "Afterwards the backing store alone is the disk. A replay can be interrupted and repeated.",
	}
	resolve := addVolumeFlags(cmd, "journal")
	var opts volume.ReplayOptions
	addGuardFlags(cmd, "journal", &opts.Salvage, &opts.Force)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		spec, err := resolve(args)
		if err != nil {
			return err
		}
		if spec.Journal == "" || spec.Backing == "" {
			return usageError(errors.New("give both the journal and --backing, or --config"))
		}
		var endProgress func()
		opts.OnProgress, endProgress = showBytes("replaying")
		defer endProgress()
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
start without its journal, even one that is lost. A disk in a bucket then goes back
to its last consistent state. Without --yes it only says what would be lost.`,
	}
	resolve := addVolumeFlags(cmd, "journal")
	confirmed := cmd.Flags().Bool("yes", false, "confirm that the flushed data in the journal is to be lost")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		spec, err := resolve(args)
		if err != nil {
			return err
		}
		if spec.Journal == "" && spec.Backing == "" {
			return usageError(errors.New("give the journal, --backing or --config"))
		}
		out := cmd.OutOrStdout()
		return reportDiscard(out, volume.Discard(cmd.Context(), spec, func(loss volume.Loss) error {
			if loss.Journal != nil {
				printLoss(out, *loss.Journal)
				warnOfBucket(out, spec, loss.Journal.Store)
			}
			return confirmDiscard(out, "journal", loss.Fallout, loss.Journal != nil, *confirmed)
		}))
	}
	return cmd
}

func printLoss(w io.Writer, r volume.Report) {
	printJournal(w, r)
	switch r.State {
	case volume.Clean:
		fmt.Fprintln(w, "Nothing in this journal would be lost.")
	case volume.Dirty:
		fmt.Fprintf(w, "These %d bytes of flushed data would be lost.\n", r.Pending)
	case volume.Damaged:
		fmt.Fprintf(w, "These %d bytes of flushed data would be lost, besides what is damaged.\n", r.Pending)
	}
}
