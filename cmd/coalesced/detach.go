package main

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"coalesced/internal/bufferfile"
	"coalesced/internal/service/attach"
	"coalesced/internal/service/config"
)

func newDetachCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "detach DEVICE",
		Short: "End the wait of a device whose daemon has stopped",
		Long: `A device that serve --attach made, and that is in use when its daemon stops, waits
for the next daemon. This ends the wait: its requests fail, and it can be
unmounted. What a file system on it has not yet written is lost, as in a power
cut. To lose nothing, start the daemon again instead.

A device whose daemon is running is refused, and so is another program's.`,
		Example: "  coalesced detach /dev/nbd0",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			device, err := attach.ParseDevice(args[0])
			if err != nil {
				return usageError(err)
			}
			if err := attach.Detach(device, config.RuntimeDir(), cmd.OutOrStdout()); err != nil {
				return err
			}
			return bufferfile.ForgetClient(config.BufferDirs(), device.String())
		},
	}
}

// newAttachStepCommand is for the daemon and the units, so help leaves it out.
func newAttachStepCommand() *cobra.Command {
	const stopLate, shutdown = "stop-late", "shutdown"
	return &cobra.Command{
		Use:       attach.StepCommand + " STEP",
		Short:     "Do the privileged part of serve --attach",
		Hidden:    true,
		ValidArgs: []string{string(attach.Start), string(attach.Check), string(attach.Stop), stopLate, shutdown},
		Args:      cobra.MatchAll(cobra.ExactArgs(1), cobra.OnlyValidArgs),
		RunE: func(cmd *cobra.Command, args []string) error {
			if args[0] == shutdown {
				ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGTERM)
				defer stop()
				return attach.DetachAbandoned(ctx, config.RuntimeDir(), cmd.OutOrStdout())
			}
			socket := os.Getenv(attach.SocketVariable)
			if socket == "" {
				return usageError(fmt.Errorf("%s is not set", attach.SocketVariable))
			}
			if args[0] != stopLate {
				return attach.Step(args[0]).Run(socket, cmd.OutOrStdout())
			}
			if os.Getenv("SERVICE_RESULT") != "success" {
				return nil // after a crash, even a device that is not open waits
			}
			detached, err := attach.StopLate(socket, cmd.OutOrStdout())
			for _, device := range detached {
				err = errors.Join(err, bufferfile.ForgetClient(config.BufferDirs(), device.String()))
			}
			return err
		},
	}
}
