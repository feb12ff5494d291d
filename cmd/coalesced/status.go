package main

import (
	"encoding/json"
	"errors"
	"fmt"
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
` + findingHelp,
		Args: cobra.MaximumNArgs(1),
	}
	find := addControlFlag(cmd, control.Search{})
	asJSON := cmd.Flags().Bool("json", false, "print one line of JSON")
	watch := cmd.Flags().Bool("watch", false, "print again every second, until the daemon stops")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		client, err := find(args)
		if err != nil {
			return err
		}
		out, separator := cmd.OutOrStdout(), ""
		if *watch && isTerminalWriter(out) {
			separator = "\x1b[H\x1b[2J"
		}
		for {
			status, err := client.Status(cmd.Context())
			switch {
			case err != nil:
			case *asJSON:
				err = json.NewEncoder(out).Encode(status)
			default:
				_, err = fmt.Fprint(out, separator, status.Report())
			}
			if err != nil || !*watch {
				return err
			}
			if separator == "" {
				separator = "\n"
			}
			time.Sleep(time.Second)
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
