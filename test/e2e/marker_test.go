package e2e

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"coalesced/backend"
)

// Each file has the markers that a release left with a file and with an export, killed
// and stopped. The test gives them to a store of its own, whose journal is missing.
func TestMarkersOfTheReleasesAreRead(t *testing.T) {
	t.Parallel()
	releases, _ := filepath.Glob("testdata/markers/*.jsonl")
	if len(releases) == 0 {
		t.Fatal("there are no samples")
	}
	for _, release := range releases {
		for sample := range strings.Lines(string(readFile(t, release))) {
			var marker struct {
				Path, Store string
				InUse       bool `json:"in_use"`
			}
			must(t, json.Unmarshal([]byte(sample), &marker))
			image, journal := filepath.Join(diskDir(t), "disk.img"), filepath.Join(t.TempDir(), "journal")
			must(t, os.WriteFile(image, noise(1, 1<<20), 0o600))
			file, err := backend.OpenFile(image, backend.FileOptions{ReadOnly: true})
			must(t, err)
			text := strings.NewReplacer(marker.Path, journal, strconv.Quote(marker.Store), strconv.Quote(file.Identity()), "\n", "").Replace(sample)
			must(t, file.Close())
			must(t, unix.Setxattr(image, "user.coalesced.journal", []byte(text), 0))

			flags := []string{"--backing", image, "--buffer", "1M"}
			if !marker.InUse {
				startServer(t, flags...).stop()
				continue
			}
			s := newServer(t, flags...)
			s.start()
			s.waitLog("not whole without its journal|msg=ready")
			if log := s.log.String(); strings.Contains(log, "msg=ready") || s.wait() != 1 || strings.Contains(log, "copied or moved") {
				t.Fatalf("the marker %s does not ask for its journal", text)
			}
			wantMentions(t, s.log.String(), journal)
		}
	}
}
