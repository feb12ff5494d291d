package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func wantVerdict(t *testing.T, status int, phrase string, args ...string) {
	t.Helper()
	got := runCoalesced(t, append([]string{"status", "--check"}, args...)...)
	word := []string{"OK: ", "WARNING: ", "CRITICAL: ", "UNKNOWN: "}[status]
	if got.status != status || !strings.HasPrefix(got.stdout, word) || !strings.Contains(got.stdout, phrase) ||
		strings.Count(got.stdout, "\n") != 1 || strings.Contains(got.stdout, "|") {
		t.Errorf("status --check %q: got %+v, want %s with %q", args, got, word, phrase)
	}
}

func TestStatusIsAMonitoringPlugin(t *testing.T) {
	t.Parallel()
	wantVerdict(t, 2, "no daemon is listening")
	wantVerdict(t, 3, "unknown flag", "--chek")
	wantVerdict(t, 3, "not both", "a", "--control", "b")

	start := func(name string, flags ...string) *server {
		return startServer(t, append(flags, "--name", name, "--control", filepath.Join(sandbox(t), name+".ctl"))...)
	}
	image, store := filepath.Join(diskDir(t), "a|b"), newPacedStore(t)
	a, b := start("a", "--backing", image, "--size", "1M"), start("b", store.flags()...)
	writeBlocks(t, b, 1)
	wantVerdict(t, 0, `"b" on`)
	wantVerdict(t, 2, `no daemon serves "c"`, "c")
	wantMentions(t, succeed(t, "status"), `"a" on`, "Safe to power off: yes", `"b" on`, "Safe to power off: NO")
	if lines := succeed(t, "status", "--json"); strings.Count(lines, `{"state":"serving"`) != 2 {
		t.Errorf("want a line for each disk:\n%s", lines)
	}

	must(t, os.Rename(image, image+".old"))
	wantVerdict(t, 1, "move it back", "a")
	must(t, os.WriteFile(image, nil, 0o600))
	wantVerdict(t, 2, "was replaced by another file")
	wantVerdict(t, 0, "Serving", "b")
	wantMentions(t, succeed(t, "status", "a"), "FAILING", "Safe to power off: mend the failure first")
	must(t, os.Rename(image+".old", image))
	wantVerdict(t, 0, "Serving")

	store.held.Store(true)
	b.signal(syscall.SIGTERM)
	b.waitLog("msg=stopping")
	wantVerdict(t, 1, "Draining")
	b.kill()
	wantVerdict(t, 2, "b.ctl\" has crashed")
	wantVerdict(t, 0, "Serving", "a")
	wantMentions(t, succeed(t, "status"), "Safe to power off: yes", "has crashed")
	a.stop()
}
