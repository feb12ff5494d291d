package main

import (
	"context"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"coalesced/internal/service/control"
	"coalesced/internal/size"
)

func newDrainCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "drain [DISK]",
		Short: "Write everything buffered to the backing store",
		Long: `Write a running daemon's buffer and cache to the backing store, and show progress.
The exit status is 0 only when the backing store alone holds all that was
acknowledged before the drain began. Clients may go on writing, and do not prolong it.
` + findingHelp + `
DISK is also needed while a crashed daemon's socket is left. Always give it in a
script: if that disk's daemon has stopped, another would be drained.`,
		Args: cobra.MaximumNArgs(1),
	}
	find := addControlFlag(cmd, control.Search{Strict: true})
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		client, err := find(args)
		if err != nil {
			return err
		}
		before, err := client.Status(cmd.Context())
		if err != nil {
			return err
		}
		stopProgress := showDrain(cmd, before, client.Status)
		after, err := client.Drain(cmd.Context())
		stopProgress()
		if err != nil {
			return fmt.Errorf("the drain did not succeed: %w", err)
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "Drained %s in %d writes: the backing store holds all that was acknowledged before the drain began.\n",
			after.Title(), after.BlockOps-before.BlockOps)
		return err
	}
	return cmd
}

// showDrain prints progress until stop is called.
func showDrain(cmd *cobra.Command, before control.Status, ask func(context.Context) (control.Status, error)) (stop func()) {
	ctx, cancel := context.WithCancel(cmd.Context())
	var progress sync.WaitGroup
	progress.Go(func() { printDrain(ctx, cmd.ErrOrStderr(), before, ask) })
	return func() {
		cancel()
		progress.Wait()
	}
}

func timeLeft(seconds float64) string {
	if seconds < 1 {
		return ""
	}
	return fmt.Sprintf(", about %v left", time.Duration(seconds)*time.Second)
}

// printDrain prints in place on a terminal, and else a line at a time.
func printDrain(ctx context.Context, out io.Writer, before control.Status, ask func(context.Context) (control.Status, error)) {
	interval, end := 2*time.Second, "\n"
	if isTerminalWriter(out) {
		interval, end = 200*time.Millisecond, "\x1b[K\r"
		defer func() { _, _ = io.WriteString(out, "\x1b[K") }()
	}
	for now := before; ; {
		_, _ = fmt.Fprintf(out, "Draining: %d writes (%s) out, %s not yet synced%s%s", now.BlockOps-before.BlockOps,
			size.Approx(now.BackingWriteBytes-before.BackingWriteBytes), size.Approx(now.DirtyBytes), timeLeft(now.DrainSeconds), end)
		select {
		case <-ctx.Done():
			return
		case <-time.After(interval):
		}
		if latest, err := ask(ctx); err == nil {
			now = latest
		}
	}
}
