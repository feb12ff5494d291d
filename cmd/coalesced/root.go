package main

import "github.com/spf13/cobra"

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "coalesced",
		Short: "A write-coalescing NBD disk",
		Long: `coalesced serves a virtual disk over NBD. It buffers small writes and sends
them to the backing file, device or remote disk as few large writes.

The exit status is 0 for success, 1 for failure and 2 for bad usage.`,
		Version:       releaseVersion(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetVersionTemplate(versionLine() + "\n")
	root.AddCommand(
		newServeCommand(),
		newStatusCommand(),
		newDrainCommand(),
		newDetachCommand(),
		newAttachStepCommand(),
		newUdevStepCommand(),
		newCheckCommand(),
		newManCommand(),
		newSimulateCommand(),
		newCacheCommand(),
		newSnapshotCommand(),
		newJournalCommand(),
		newBufferCommand(),
		newVersionCommand(),
	)
	root.InitDefaultCompletionCmd()
	return root
}
