package main

import (
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"coalesced/internal/bufferfile"
	"coalesced/internal/service/config"
	"coalesced/internal/size"
	"coalesced/internal/volume"
)

func newBufferCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "buffer",
		Short: "List, replay or discard the buffers that no daemon uses",
		Long: `A daemon that crashes leaves its buffer in memory, and the next start takes it up.
If the backing store has changed since, the start sets the buffer aside. It stays
until you replay or discard it, or the machine is restarted.`,
	}
	cmd.AddCommand(newBufferListCommand(), newBufferReplayCommand(), newBufferDiscardCommand())
	return cmd
}

func newBufferListCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "list",
		Short: "List this user's buffers that no daemon uses",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			unused := slices.DeleteFunc(bufferfile.List(config.BufferDirs()), bufferfile.Unused.IsRecord)
			for _, u := range unused {
				state := "waits for a start of"
				if u.SetAside {
					state = "was set aside by a start of"
				}
				fmt.Fprintf(cmd.OutOrStdout(), "%q, %s, %s %q\n", u.Path, size.Approx(u.Bytes), state, u.Backing)
			}
			if len(unused) == 0 {
				fmt.Fprintln(cmd.OutOrStdout(), "No buffer is left over.")
			}
			return nil
		},
	}
}

func newBufferReplayCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "replay FILE --backing PATH|URI",
		Short: "Write a buffer's data to a disk, and remove the buffer",
		Long: `Writes the buffer over whatever the disk holds now. That is right only if nothing
has changed the disk since the crash. If in doubt, replay onto a copy of the disk.`,
	}
	resolve := addVolumeFlags(cmd, "journal", "cache")
	cmd.Args = cobra.ExactArgs(1)
	force := cmd.Flags().Bool("force", false, "write to a disk that is not the buffer's own, such as a copy; the buffer is then kept")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		spec, err := resolve(nil)
		if err != nil {
			return err
		}
		if spec.Backing == "" {
			return usageError(errors.New("give --backing or --config"))
		}
		kept, err := volume.ReplayBuffer(cmd.Context(), args[0], spec, *force)
		if err != nil {
			return err
		}
		fate := "removed"
		if kept {
			fate = "kept"
		}
		fmt.Fprintf(cmd.OutOrStdout(), "Replayed and %s. Check the file system before you mount it.\n", fate)
		return nil
	}
	return cmd
}

func newBufferDiscardCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "discard FILE",
		Short: "Give up the data in a buffer",
		Long:  "Removes a buffer that no daemon uses. Without --yes it only says what would be lost.",
		Args:  cobra.ExactArgs(1),
	}
	confirmed := cmd.Flags().Bool("yes", false, "confirm that the writes in the buffer are to be lost")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return bufferfile.Dispose(args[0], func(file *bufferfile.File, unreadable error) error {
			if left := file.Leftover(); unreadable != nil {
				fmt.Fprintf(cmd.OutOrStdout(), "The buffer cannot be read: %v.\n", unreadable)
			} else {
				fmt.Fprintf(cmd.OutOrStdout(), "The buffer holds %d pages of 4 KiB, and %d trims or zeroes.\n", len(left.Pages), len(left.Erasures))
			}
			if !*confirmed {
				return errors.New("nothing was changed: add --yes to discard")
			}
			return nil
		})
	}
	return cmd
}
