// Coalesced serves a virtual disk over NBD, and combines its small writes into
// few large writes to the backing store. Run "coalesced help" for usage.
package main

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"coalesced/internal/service/control"
)

const (
	exitSuccess = 0
	exitFailure = 1
	exitUsage   = 2
	exitOusted  = 3 // of a service whose restart could take a disk from its new writer
)

func main() { os.Exit(execute(newRootCommand(), os.Args[1:])) }

type badUsageError struct{ error }

func (e badUsageError) Unwrap() error { return e.error }

// usageError marks err as a fault in the command line or the configuration.
func usageError(err error) error {
	if err == nil {
		return nil
	}
	return badUsageError{err}
}

// errReported is a failure that the command has already explained.
const errReported = exitStatusError(exitFailure)

// exitStatusError is a failure that the command has already explained, and has a status for.
type exitStatusError int

func (e exitStatusError) Error() string { return fmt.Sprint("exit status ", int(e)) }

// execute runs the command line, prints its error and returns the exit status.
func execute(root *cobra.Command, args []string) int {
	// Whatever fails before a command's own code starts is cobra refusing the
	// command line.
	started := false
	flagStart(root, &started)
	root.SetArgs(args)
	cmd, err := root.ExecuteC()
	switch status, explained := errors.AsType[exitStatusError](err); {
	case err == nil:
		return exitSuccess
	case explained:
		return int(status)
	case cmd.Flag(checkFlag) != nil && slices.Contains(args, "--"+checkFlag): // a monitor would take 2 for a disk that fails
		_, _ = fmt.Fprintf(root.OutOrStdout(), "%v: %s\n", control.Unknown, oneLine(err.Error()))
		return int(control.Unknown)
	}
	_, _ = fmt.Fprintf(root.ErrOrStderr(), "coalesced: %v\n", err)
	if started && !errors.As(err, new(badUsageError)) {
		return exitFailure
	}
	_, _ = fmt.Fprintf(root.ErrOrStderr(), "Run '%s --help' for usage.\n", cmd.CommandPath())
	return exitUsage
}

// flagStart makes every command set *started as it begins. It also makes a
// command that only groups others refuse a missing or unknown one, where cobra
// would print help and succeed.
func flagStart(cmd *cobra.Command, started *bool) {
	if run := cmd.RunE; run != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			*started = true
			return run(cmd, args)
		}
	} else if cmd.Run == nil {
		cmd.RunE = needSubcommand
	}
	for _, sub := range cmd.Commands() {
		flagStart(sub, started)
	}
}

func needSubcommand(cmd *cobra.Command, args []string) error {
	if len(args) > 0 {
		return fmt.Errorf("unknown command %q for %q", args[0], cmd.CommandPath())
	}
	cmd.PrintErrln(cmd.UsageString())
	return errors.New("a command is needed")
}
