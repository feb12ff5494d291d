package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"coalesced/backend/s3"
	"coalesced/internal/service/config"
	"coalesced/internal/service/control"
	"coalesced/internal/size"
	"coalesced/internal/volume"
)

func newSnapshotCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "snapshot",
		Short: "Keep, restore or copy the disk as it was at one moment",
		Long: `A snapshot is the disk as a power cut could have left it. A disk in a bucket has
snapshots of its own, which "coalesced serve --snapshot NAME" serves read-only.
For any other disk, "run" keeps the backing store still while a command copies it.`,
	}
	cmd.AddCommand(newSnapshotCreateCommand(), newSnapshotListCommand(), newSnapshotDeleteCommand(), newSnapshotRestoreCommand(), newSnapshotRunCommand())
	return cmd
}

const reachingHelp = findingHelp + `
With --backing or --config, it also works on a bucket that has no daemon here.`

// onSnapshots makes cmd call do with those of the disk that it is given. Its arguments are so
// many names, and then perhaps the disk. served says that they are reached through a daemon.
func onSnapshots(cmd *cobra.Command, names int, do func(snapshots control.Snapshots, served bool, names []string) error) *cobra.Command {
	resolve := addVolumeFlags(cmd, "control")
	cmd.Args = cobra.RangeArgs(names, names+1)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		socket := cmd.Flags().Lookup("control").Value
		given, disk := socket.String(), args[names:]
		spec, err := resolve(nil) // this fills the socket in
		if err != nil {
			return err
		}
		if len(disk) > 0 && spec.Backing+given != "" {
			return usageError(errors.New("give only one of a disk, --control, --backing and --config"))
		}
		client, err := control.Client{Path: socket.String()}, control.ErrNoDaemon
		if client.Path != "" {
			err = checkServes(cmd.Context(), client, spec.Backing)
		}
		if errors.Is(err, control.ErrNoDaemon) && given == "" {
			client, err = control.Search{
				Dir: config.RuntimeDir(), Suffix: config.ControlSuffix, Disk: append(disk, spec.Backing)[0], Strict: names > 0,
			}.Find(cmd.Context())
		}
		switch {
		case err == nil:
			return do(client, true, args[:names])
		case !errors.Is(err, control.ErrNoDaemon):
			return err
		case spec.Backing == "":
			return fmt.Errorf("%w\nfor a bucket that has no daemon, give --backing or --config", err)
		}
		snapshots, err := volume.OpenSnapshots(cmd.Context(), spec)
		if err != nil {
			return err
		}
		return errors.Join(do(snapshots, false, args[:names]), snapshots.Close())
	}
	return cmd
}

// checkServes accepts any daemon if backing is empty.
func checkServes(ctx context.Context, client control.Client, backing string) error {
	status, err := client.Status(ctx)
	if err == nil && backing != "" && status.Backing != config.DisplayName(backing) {
		return fmt.Errorf("the daemon on %q serves %s, and not %q", client.Path, status.Title(), backing)
	}
	return err
}

func newSnapshotCreateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "create NAME [DISK]",
		Short: "Make a snapshot of a disk in a bucket",
		Long: `A running daemon drains, and keeps the disk as it is now. Without one, the
bucket's last consistent state gets the name.
` + reachingHelp,
	}
	return onSnapshots(cmd, 1, func(snapshots control.Snapshots, served bool, names []string) error {
		made, err := snapshots.Create(cmd.Context(), names[0])
		if err == nil && served {
			fmt.Fprintf(cmd.OutOrStdout(), "Made the snapshot %q. It has all that was acknowledged before this command.\n", made.Name)
		} else if err == nil {
			fmt.Fprintf(cmd.OutOrStdout(), "Made the snapshot %q of the last consistent state, which is of %s.\n", made.Name, control.Moment(made.Moment))
		}
		return err
	})
}

func newSnapshotListCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list [DISK]", Short: "List the snapshots of a disk in a bucket", Long: "The oldest comes first.\n" + reachingHelp}
	asJSON := cmd.Flags().Bool("json", false, "print one line of JSON")
	return onSnapshots(cmd, 0, func(snapshots control.Snapshots, _ bool, _ []string) error {
		list, err := snapshots.List(cmd.Context())
		if err != nil {
			return err
		} else if *asJSON {
			return json.NewEncoder(cmd.OutOrStdout()).Encode(list)
		}
		return printSnapshots(cmd.OutOrStdout(), list)
	})
}

func printSnapshots(w io.Writer, list []s3.Snapshot) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "NAME\tCREATED\tDISK SIZE\tSHOWS THE DISK OF")
	for _, s := range list {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", s.Name, s.Created.UTC().Format(time.RFC3339), size.Approx(s.Size), momentOf(s))
	}
	return table.Flush()
}

func momentOf(s s3.Snapshot) string {
	if s.Moment.IsZero() {
		return "then, with blocks of different ages if it needed a journal or cache"
	}
	return control.Moment(s.Moment)
}

func newSnapshotDeleteCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "delete NAME [DISK]",
		Short: "Delete a snapshot of a disk in a bucket",
		Long: `A running daemon deletes the snapshot's objects in the background. Without one,
the command waits until they are gone.
` + reachingHelp,
	}
	return onSnapshots(cmd, 1, func(snapshots control.Snapshots, _ bool, names []string) error {
		err := snapshots.Delete(cmd.Context(), names[0])
		if err == nil {
			fmt.Fprintf(cmd.OutOrStdout(), "Deleted the snapshot %q.\n", names[0])
		}
		return err
	})
}

func newSnapshotRestoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore NAME --backing URI",
		Short: "Make a stopped disk in a bucket one of its snapshots again",
		Long: `All that was written since is lost, unless another snapshot has it. The disk keeps
its size and its snapshots. Without --yes it only says what would happen.`,
	}
	resolve := addVolumeFlags(cmd)
	confirmed := cmd.Flags().Bool("yes", false, "confirm that all that was written since is to be lost")
	cmd.Args = cobra.ExactArgs(1)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		spec, err := resolve(nil)
		if err != nil {
			return err
		} else if spec.Backing == "" {
			return usageError(errors.New("give --backing or --config"))
		}
		out, awaited := cmd.OutOrStdout(), ""
		err = volume.Restore(cmd.Context(), spec, args[0], func(s s3.Snapshot, side string) error {
			fmt.Fprintf(out, "The disk would go back to the snapshot %q, of %s. All that was written since would be lost.\n", s.Name, momentOf(s))
			if awaited = side; !*confirmed {
				return errors.New("nothing was changed: add --yes to restore")
			}
			return nil
		})
		if err == nil {
			fmt.Fprintln(out, "Restored.")
		}
		if err == nil && awaited != "" {
			fmt.Fprintf(out, "What %q holds no longer counts: before the next start, run `coalesced cache discard` or `coalesced journal discard` with the same settings and --yes.\n", awaited)
		}
		return err
	}
	return cmd
}
