package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"syscall"

	"github.com/spf13/cobra"

	"coalesced/internal/service/control"
)

func newSnapshotRunCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run [DISK] -- COMMAND [ARGUMENT...]",
		Short: "Keep the backing store consistent and still while a command copies it",
		Long: `Drains, and keeps write-back off the backing store while COMMAND takes a snapshot
or a copy of that. The copy is served without the journal or cache.

Clients go on while there is room in the buffer or the cache. Once one has waited
for 60 seconds, or if the daemon stops, the hold is broken. The exit status is 0
only if COMMAND has succeeded and the hold has lasted.
` + findingHelp,
		Example: "  coalesced snapshot run data -- zfs snapshot tank/images@nightly",
	}
	find := addControlFlag(cmd, control.Search{Strict: true})
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		dash := cmd.ArgsLenAtDash()
		if dash < 0 || dash > 1 || dash == len(args) {
			return usageError(errors.New("give at most a disk, then --, and then the command"))
		}
		child := exec.Command(args[dash], args[dash+1:]...) //nolint:gosec,noctx // the user's own, and a broken hold does not end it
		if child.Err != nil {
			return child.Err
		}
		client, err := find(args[:dash])
		if err != nil {
			return err
		}
		child.Stdin, child.Stdout, child.Stderr = cmd.InOrStdin(), cmd.OutOrStdout(), cmd.ErrOrStderr()
		err = client.Hold(cmd.Context(), func(held context.Context) error {
			defer context.AfterFunc(held, func() { cmd.PrintErrf("coalesced: %v; waiting for the command to end\n", context.Cause(held)) })()
			return runToEnd(child)
		})
		if errors.Is(err, control.ErrBroken) {
			return fmt.Errorf("do not use what the command has made: %w", err)
		}
		return err
	}
	return cmd
}

// runToEnd passes signals on to child, and takes it along if this process is killed.
func runToEnd(child *exec.Cmd) error {
	runtime.LockOSThread() // the signal comes when the thread ends
	defer runtime.UnlockOSThread()
	child.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	defer close(signals)
	defer signal.Stop(signals)
	if err := child.Start(); err != nil {
		return err
	}
	go func() {
		for received := range signals {
			_ = child.Process.Signal(received) // it may have ended
		}
	}()
	if err := child.Wait(); err != nil {
		return fmt.Errorf("the command has failed: %w", err)
	}
	return nil
}
