package e2e

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

func guestScript(t *testing.T, names ...string) (script string) {
	t.Helper()
	for _, name := range names {
		script += string(readFile(t, filepath.Join("testdata", name)))
	}
	return script
}

// nextRelease builds the program again, with another version.
func nextRelease(t *testing.T) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "next")
	build := exec.Command("go", "build", "-trimpath", "-buildvcs=false", "-ldflags", "-s -X main.version=next", "-o", path, "./cmd/coalesced")
	build.Dir, build.Env = repository, append(os.Environ(), "CGO_ENABLED=0")
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("go build: %v\n%s", err, output)
	}
	return path
}

// `make takeovers` runs the long form.
func TestAttachedFileSystemsOutliveTheDaemon(t *testing.T) {
	t.Parallel()
	disks, kills, restarts := "ext4 xfs-journal ext4-cache", 3, 1

	if os.Getenv("COALESCED_TAKEOVERS") != "" {
		disks, kills, restarts = "ext4 ext4-journal ext4-cache xfs xfs-journal xfs-cache", 50, 10
	}
	settings := fmt.Sprintf("disks=(%s) kills=%d restarts=%d seed=%s\n", disks, kills, restarts, cmp.Or(os.Getenv("COALESCED_SEED"), "1"))
	t.Log(settings)
	result := guest{files: []string{nextRelease(t)}}.run(t, settings+guestScript(t, "attach.sh", "takeovers.sh"))
	t.Log(result.output)
}

func TestAttachRefusesWhatWouldDoHarm(t *testing.T) {
	t.Parallel()
	guest{}.run(t, guestScript(t, "attach.sh", "refusals.sh"))
}
