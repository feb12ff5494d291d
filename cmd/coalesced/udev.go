package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"coalesced/internal/service/config"
	"coalesced/internal/sysfs"
)

// udevPatience bounds what a busy udev can add to a start.
const udevPatience = 30 * time.Second

// newUdevStepCommand is for packaging/backing.rules and its users, so help leaves it out.
func newUdevStepCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "udev-step", Short: "Keep udev off the backing devices", Hidden: true}
	cmd.AddCommand(&cobra.Command{
		Use: "list", Short: "Print the backing devices of the installed disks", Args: cobra.NoArgs,
		Run: func(cmd *cobra.Command, _ []string) {
			for _, device := range config.BackingDevices(config.InstanceFiles()...) {
				fmt.Fprintln(cmd.OutOrStdout(), device)
			}
		},
	}, &cobra.Command{
		Use: "match", Short: "Mark the device of udev's event, if it is one of them", Args: cobra.NoArgs,
		Run: func(cmd *cobra.Command, _ []string) {
			// udev makes the links only after its rules have run.
			names := append(strings.Fields(os.Getenv("DEVLINKS")), os.Getenv("DEVNAME"))
			if slices.ContainsFunc(config.BackingDevices(config.InstanceFiles()...), func(device string) bool { return slices.Contains(names, device) }) {
				fmt.Fprintln(cmd.OutOrStdout(), "COALESCED_BACKING=device")
			}
		},
	}, &cobra.Command{
		Use: "hide FILE", Short: "Have udev look again at the backing device of these settings", Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			for _, path := range config.BackingDevices(args[0]) {
				if device := sysfs.At(path); device != "" && !device.HiddenFromUdev() {
					ctx, cancel := context.WithTimeout(cmd.Context(), udevPatience)
					defer cancel()
					if said, err := exec.CommandContext(ctx, "udevadm", "trigger", "--settle", "--parent-match", string(device)).CombinedOutput(); err != nil {
						return fmt.Errorf("udevadm trigger: %w: %s", err, said)
					}
				}
			}
			return nil
		},
	})
	return cmd
}
