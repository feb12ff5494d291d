package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"coalesced/backend/s3"
	"coalesced/internal/service/config"
	"coalesced/internal/service/daemon"
)

func newServeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Serve a disk over NBD",
		Long: `Serve one disk over NBD, and print the nbd-client command that attaches it.
With --attach the daemon attaches it itself, and a file system on it stays
mounted while the daemon is restarted.

Each flag is also a key of the configuration file, with _ for -. Flags win over
the file. Sizes are binary: 64M, 64MB and 64MiB are all 67108864 bytes.
Turn a switch off with =false, as in --direct-io=false.

SIGTERM or SIGINT drains the buffer and stops. The exit status is 0 only if the
backing store then holds everything, and was not deleted or replaced. Under
systemd it is 3 if a disk in a bucket has another writer, and there is no restart.`,
		Example: `  coalesced serve --backing disk.img --size 1GiB
  coalesced serve --backing disk.img --attach /dev/nbd0
  coalesced serve --backing /dev/md0 --journal /var/lib/coalesced/md0.journal
  coalesced serve --config /etc/coalesced/data.toml`,
	}
	load := addSettings(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		cfg, err := load()
		if err != nil {
			// Accept=yes names the unit, and so its configuration file, after a connection.
			return usageError(errors.Join(daemon.CheckActivation(), err))
		}
		err = daemon.Run(cmd.Context(), cfg, releaseVersion(), cmd.OutOrStdout())
		ousted := errors.Is(err, s3.ErrOtherWriter) && os.Getenv("NOTIFY_SOCKET") != ""
		switch {
		case errors.Is(err, daemon.ErrLogged):
		case err != nil && (cfg.LogFormat == "json" || ousted):
			cfg.Logger().Error("cannot start", "error", err)
		default:
			return err
		}
		if ousted {
			return exitStatusError(exitOusted)
		}
		return errReported
	}
	return cmd
}

// addSettings gives cmd the daemon's flags. Call load once they are parsed.
func addSettings(cmd *cobra.Command) (load func() (*config.Config, error)) {
	cmd.Args = func(_ *cobra.Command, args []string) error {
		if len(args) > 0 {
			return fmt.Errorf("unexpected argument %q: name the disk with --backing or --config, and write a switch as --direct-io=false", args[0])
		}
		return nil
	}
	file := cmd.Flags().String("config", "", "read the settings from this TOML `FILE`")
	cfg := config.New(cmd.Flags())
	_ = cmd.MarkFlagFilename("config", "toml") // these fail only for an unknown flag
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		if words := config.Choices(flag); words != nil {
			_ = cmd.RegisterFlagCompletionFunc(flag.Name, cobra.FixedCompletions(words, cobra.ShellCompDirectiveNoFileComp))
		}
	})
	return func() (*config.Config, error) { return cfg, cfg.Load(*file) }
}
