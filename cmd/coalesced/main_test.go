package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestExitStatus(t *testing.T) {
	t.Setenv("COALESCED_RUNTIME_DIR", t.TempDir())
	image := filepath.Join(t.TempDir(), "disk.img")
	for line, want := range map[string]struct {
		status int
		says   string
	}{
		"version":                         {exitSuccess, "coalesced "},
		"serve --help":                    {exitSuccess, "--backing"},
		"check --size 1G --backing IMAGE": {exitSuccess, "MiB of memory"},
		"status":                          {exitFailure, "no daemon"},
		"":                                {exitUsage, "a command is needed"},
		"serv":                            {exitUsage, "Did you mean"},
		"completion nonsense":             {exitUsage, "unknown command"},
		"serve":                           {exitUsage, "--backing"},
		"serve IMAGE":                     {exitUsage, "--backing"},
		"serve --buffer lots":             {exitUsage, "not a size"},
		"serve --bufer 1M":                {exitUsage, "unknown flag"},
		"check":                           {exitUsage, "config"},
		"check --config IMAGE":            {exitUsage, "no such file"},
		"drain data --control IMAGE":      {exitUsage, "not both"},
	} {
		var output strings.Builder
		root := newRootCommand()
		root.SetOut(&output)
		root.SetErr(&output)
		args := append([]string{}, strings.Fields(strings.ReplaceAll(line, "IMAGE", image))...)
		if got := execute(root, args); got != want.status || !strings.Contains(output.String(), want.says) {
			t.Errorf("coalesced %s: status %d, want %d and %q:\n%s", line, got, want.status, want.says, &output)
		}
	}
	if _, err := os.Stat(image); err == nil {
		t.Error("check created the backing file")
	}
}
