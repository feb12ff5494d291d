package e2e

import (
	"os"
	"path/filepath"
	"testing"

	"coalesced/test/testenv"
)

// startAnotherDisk starts and stops a second disk, which must leave the file of the first
// as it is. It reports whether its status named that file.
func startAnotherDisk(t *testing.T) (warned bool) {
	t.Helper()
	file := onlyBuffer(t)
	before := readFile(t, file)
	other := startServer(t, "--backing", newImage(t, 1<<20), "--buffer", "1M")
	warned = other.warnsOf(file)
	other.stop()
	after, err := os.ReadFile(file)
	if err != nil {
		t.Fatalf("another disk's start took the buffer: %v", err)
	}
	wantBytes(t, "the buffer file after another disk's start", after, before)
	return warned
}

func TestStartLeavesTheBufferOfAnAbsentDiskAlone(t *testing.T) {
	t.Parallel()
	// Each returns a backing store, and a folder without which it is out of reach.
	for name, store := range map[string]func(t *testing.T) (backing, folder string){
		"a file": func(t *testing.T) (string, string) {
			image := newImage(t, 1<<20)
			return image, filepath.Dir(image)
		},
		"an export": func(t *testing.T) (string, string) {
			testenv.Need(t, "nbdkit")
			socket := testenv.SocketPath(t)
			startUpstream(t, "nbdkit --foreground --unix "+socket+" memory 1M", socket)
			return "nbd+unix:///?socket=" + socket, filepath.Dir(socket)
		},
	} {
		t.Run(name, func(t *testing.T) {
			backing, folder := store(t)
			flags := []string{"--backing", backing, "--buffer", "1M", "--max-age", "1h"}
			s := startServer(t, flags...)
			_, want := writeBlocks(t, s, 2)
			s.crash()
			must(t, os.Rename(folder, folder+".away"))
			defer os.RemoveAll(folder + ".away")
			if !startAnotherDisk(t) {
				t.Error("the other disk's status does not name the buffer that no daemon uses")
			}
			must(t, os.Rename(folder+".away", folder))

			s = startServer(t, flags...)
			s.wantTakenUp()
			wantOnDisk(t, s.connect(), 0, want)
			s.stop()
		})
	}
}

func TestStartLeavesTheLineageOfAnAbsentDiskAlone(t *testing.T) {
	t.Parallel()
	image := newImage(t, 1<<20)
	s, before := startAwaited(t, "--backing", image, "--buffer", "1M")
	s.crash()
	must(t, os.Rename(image, image+".away"))
	startAnotherDisk(t)
	must(t, os.Rename(image+".away", image))
	s, after := startAwaited(t, "--backing", image, "--buffer", "1M")
	if after != before {
		t.Error("a mount would not go on")
	}
	s.stop()
}
