package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"coalesced/internal/service/config"
	"coalesced/test/compat"
)

func TestCompatibleFlags(t *testing.T) { compat.Check(t, "flags", commandFacts(newRootCommand())) }

// commandFacts covers hidden commands and flags too, since they are accepted.
func commandFacts(cmd *cobra.Command) []string {
	cmd.InitDefaultHelpFlag()
	cmd.InitDefaultVersionFlag()
	facts := []string{cmd.CommandPath()}
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		name := cmd.CommandPath() + " --" + flag.Name
		facts = append(facts, valueFacts(name, flag)...)
		if flag.NoOptDefVal != "" {
			facts = append(facts, name+" alone means "+flag.NoOptDefVal)
		}
		if flag.Shorthand != "" {
			facts = append(facts, name+" is also -"+flag.Shorthand)
		}
	})
	for _, sub := range cmd.Commands() {
		facts = append(facts, commandFacts(sub)...)
	}
	return facts
}

func valueFacts(name string, flag *pflag.Flag) []string {
	facts := []string{name + " " + flag.Value.Type()}
	for _, word := range config.Choices(flag) {
		facts = append(facts, name+" takes "+word)
	}
	return facts
}

func TestCompatibleConfigKeys(t *testing.T) {
	var facts []string
	path := filepath.Join(t.TempDir(), "disk.toml")
	newServeCommand().Flags().VisitAll(func(flag *pflag.Flag) {
		// Only a key that the file's reader knows has its value looked at.
		key := strings.ReplaceAll(flag.Name, "-", "_")
		if err := os.WriteFile(path, []byte(key+" = []\n"), 0o600); err != nil {
			t.Fatal(err)
		}
		err := config.New(pflag.NewFlagSet("", pflag.ContinueOnError)).Load(path)
		if strings.Contains(fmt.Sprint(err), key+": give one value") {
			facts = append(facts, valueFacts(key, flag)...)
		}
	})
	compat.Check(t, "config", facts)
}
