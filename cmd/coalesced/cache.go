package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"coalesced/internal/service/control"
	"coalesced/internal/size"
	"coalesced/internal/volume"
)

func newCacheCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "cache",
		Short: "Inspect, drain or discard a cache while no daemon runs",
		Long: `A stop does not drain the cache. These commands are for when the backing store is
wanted without it, or when "coalesced serve" refuses to start.`,
		Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			return usageError(errors.New("give one of inspect, drain and discard"))
		},
	}
	cmd.AddCommand(newCacheInspectCommand(), newCacheDrainCommand(), newCacheDiscardCommand())
	return cmd
}

func newCacheInspectCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "inspect [CACHE]",
		Short: "Show what a cache holds",
		Long:  "Shows whose a cache is and what it holds, and changes nothing. The exit status is 1 if it is damaged.",
	}
	resolve := addVolumeFlags(cmd, "cache")
	asJSON := cmd.Flags().Bool("json", false, "print JSON, with every range")
	verify := cmd.Flags().Bool("verify", false, "read and check every page")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		spec, err := resolve(args)
		if err != nil {
			return err
		}
		if spec.Cache == "" {
			return usageError(errors.New("give the cache's path, or --config"))
		}
		var onProgress func(done, total int64)
		endProgress := func() {}
		if *verify {
			onProgress, endProgress = showBytes("verifying")
		}
		report, err := volume.InspectCache(cmd.Context(), spec.Cache, onProgress)
		if endProgress(); err != nil {
			return err
		}
		if *asJSON {
			err = json.NewEncoder(cmd.OutOrStdout()).Encode(report)
		} else {
			printCache(cmd.OutOrStdout(), report)
		}
		switch {
		case err == nil && report.Damage != "":
			return errors.New("use `coalesced cache drain --salvage` for what can be read, or `coalesced cache discard`")
		case err == nil && report.State == volume.Damaged:
			return errors.New("`coalesced cache drain` writes the rest; overwrite the lost ranges, or then give them up with `coalesced cache discard`")
		}
		return err
	}
	return cmd
}

func printCache(w io.Writer, r volume.CacheReport) {
	fmt.Fprintf(w, "Cache:          %q, %s\n", r.Path, size.Approx(r.Size))
	if r.Store != "" {
		fmt.Fprintf(w, "Backing store:  %q, %d bytes\n", r.Store, r.StoreSize)
	}
	fmt.Fprintf(w, "State:          %s\n", r.State)
	if r.Damage != "" {
		fmt.Fprintf(w, "Damage:         %s\n", r.Damage)
	}
	fmt.Fprintf(w, "Clean copies:   %s\n", size.Approx(r.CleanBytes))
	if r.Verified {
		fmt.Fprintf(w, "Verified:       every page; %d of the clean copies are damaged, which loses nothing\n", r.BadCopies)
	}
	if !r.Oldest.IsZero() {
		fmt.Fprintf(w, "Oldest change:  %s\n", r.Oldest.Format(time.RFC3339))
	}
	fmt.Fprintf(w, "Dirty:          %s of data, in %d ranges with the trims and zeroes\n", size.Approx(r.DirtyBytes), len(r.Dirty))
	printRanges(w, r.Dirty)
	if len(r.Lost) > 0 {
		fmt.Fprintf(w, "Lost:           %d ranges\n", len(r.Lost))
		printRanges(w, r.Lost)
	}
}

func newCacheDrainCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "drain [CACHE] --backing PATH|URI",
		Short: "Write a cache's data to the backing store",
		Long: `If the exit status is 0, the backing store alone is the disk, and the cache can be
removed, replaced or resized. A drain can be interrupted and repeated.`,
	}
	resolve := addVolumeFlags(cmd, "cache")
	var lifted volume.Guards
	addGuardFlags(cmd, "cache", &lifted.Salvage, &lifted.Force)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		spec, err := resolve(args)
		if err != nil {
			return err
		}
		if spec.Cache == "" || spec.Backing == "" {
			return usageError(errors.New("give both the cache and --backing, or --config"))
		}
		ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM)
		defer stop()
		vol, err := volume.OpenToDrain(ctx, spec, lifted)
		if err != nil {
			return err
		}
		ask := func(context.Context) (s control.Status, _ error) {
			s.SetStats(vol.Stats())
			return s, nil
		}
		before, _ := ask(ctx)
		stopProgress := showDrain(cmd, before, ask)
		err = vol.Drain(ctx)
		stopProgress()
		if err = errors.Join(err, vol.Close()); err != nil {
			return fmt.Errorf("the drain did not succeed, so keep the cache: %w", err)
		}
		fmt.Fprintf(cmd.OutOrStdout(), "Drained %s. The backing store alone is the disk.\n", size.Approx(before.DirtyBytes))
		if lifted.Salvage {
			fmt.Fprintln(cmd.OutOrStdout(), "Where the index was damaged, the disk has older data: check the file system before you mount it.")
		}
		return nil
	}
	return cmd
}

func newCacheDiscardCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "discard [CACHE] [--backing PATH|URI]",
		Short: "Give up the data in a cache",
		Long: `Makes a cache blank without draining it. With --backing, it also lets that store
start without its cache, even one that is lost. A disk in a bucket then goes back
to its last consistent state. Without --yes it only says what would be lost.`,
	}
	resolve := addVolumeFlags(cmd, "cache")
	confirmed := cmd.Flags().Bool("yes", false, "confirm that the dirty data in the cache is to be lost")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		spec, err := resolve(args)
		if err != nil {
			return err
		}
		if spec.Cache == "" && spec.Backing == "" {
			return usageError(errors.New("give the cache, --backing or --config"))
		}
		out := cmd.OutOrStdout()
		return reportDiscard(out, volume.DiscardCache(cmd.Context(), spec, func(found *volume.CacheReport, fallout volume.Fallout) error {
			if found != nil {
				printCache(out, *found)
				switch {
				case found.State == volume.Clean:
					fmt.Fprintln(out, "Nothing in this cache would be lost.")
				case fallout.BackTo.IsZero() && !fallout.Spared:
					fmt.Fprintln(out, "All but the clean copies would be lost. That can cost the whole file system.")
				default:
					fmt.Fprintln(out, "All but the clean copies would be lost.")
				}
				warnOfBucket(out, spec, found.Store)
			}
			return confirmDiscard(out, "cache", fallout, found != nil, *confirmed)
		}))
	}
	return cmd
}
