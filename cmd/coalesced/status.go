package main

import (
	"cmp"
	"errors"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"coalesced/internal/service/config"
	"coalesced/internal/service/control"
)

func newStatusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status [DISK]",
		Short: "Show the cost over no daemon, and whether it is safe to power off",
		Long: `Show what a running daemon's writes have cost the backing store, compared with no
daemon, and whether it is safe to power off.

DISK is a disk's name or its backing store. Without it, several disks are listed,
and so is each device that waits for a daemon. A daemon that was started with
--control needs it here too.

With --check it is a monitoring plugin. It exits with 0 for OK; with 1 for a
warning, a start or a stop; with 2 if a disk is failing or has no daemon; and
with 3 if it cannot tell.`,
		Args: cobra.MaximumNArgs(1),
	}
	find := addControlFlag(cmd, control.Search{})
	asJSON := cmd.Flags().Bool("json", false, "print a line of JSON for each disk")
	watch := cmd.Flags().Bool("watch", false, "print again every second, until the daemon stops")
	check := cmd.Flags().Bool(checkFlag, false, "print one line, and exit as a monitoring plugin does")
	cmd.MarkFlagsMutuallyExclusive(checkFlag, "json")
	cmd.MarkFlagsMutuallyExclusive(checkFlag, "watch")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		out, separator := cmd.OutOrStdout(), ""
		found, err := findDisks(cmd, find, args)
		if err != nil {
			return err
		}
		if *check {
			return found.check(out)
		}
		if *watch && isTerminalWriter(out) {
			separator = "\x1b[H\x1b[2J"
		}
		for {
			if *asJSON {
				err = found.printJSON(out, cmd.ErrOrStderr())
			} else {
				err = found.print(out, separator)
			}
			if err != nil || !*watch {
				return err
			}
			separator = cmp.Or(separator, "\n")
			time.Sleep(time.Second)
			found.askAgain(cmd.Context())
		}
	}
	return cmd
}

const findingHelp = `
With one daemon running, it is found. With several, give DISK: a disk's name or
its backing store. A daemon that was started with --control needs it here too.`

// addControlFlag gives cmd its ways to choose a daemon. It fills in where search
// looks, and for which disk.
func addControlFlag(cmd *cobra.Command, search control.Search) (find func(args []string) (control.Client, error)) {
	path := cmd.Flags().String("control", "", "`PATH` of the daemon's control socket")
	return func(args []string) (control.Client, error) {
		switch {
		case *path != "" && len(args) > 0:
			return control.Client{}, usageError(errors.New("give a disk or --control, not both"))
		case *path != "":
			return control.Client{Path: *path}, nil
		}
		search.Dir, search.Suffix, search.Disk = config.RuntimeDir(), config.ControlSuffix, append(args, "")[0]
		return search.Find(cmd.Context())
	}
}

func isTerminalWriter(w io.Writer) bool {
	file, ok := w.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}
