package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"coalesced/internal/service/daemon"
	"coalesced/internal/size"
)

func newCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Validate the settings, and print those in effect",
		Long: `Validate a configuration without opening the disk. Print the settings in effect,
as a configuration file, and the memory that they need. It takes the same flags
as serve. Like serve, it exits with 2 if they are refused, and with 1 if this
machine, or the cgroup in which check runs, has too little memory for them.`,
		Example: "  coalesced check --config /etc/coalesced/data.toml",
	}
	load := addSettings(cmd)
	cmd.MarkFlagsOneRequired("config", "backing")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		cfg, err := load()
		if err != nil {
			return usageError(err)
		}
		if err := daemon.CheckMemory(cfg); err != nil {
			return err
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s\n# The settings are valid. They need at most %s of memory.\n", cfg, size.Approx(cfg.Memory()))
		return err
	}
	return cmd
}
