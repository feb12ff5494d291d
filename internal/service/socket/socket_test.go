package socket

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"coalesced/test/testenv"
)

func TestOneOfManyReplacesAStaleSocket(t *testing.T) {
	path := testenv.SocketPath(t)
	for range 20 {
		const rivals = 8
		won := make(chan *Listener, rivals)
		var racing sync.WaitGroup
		for range rivals {
			racing.Go(func() {
				if listener, err := Listen(t.Context(), path); err == nil {
					won <- listener
				} else if !strings.Contains(err.Error(), "is in use") {
					t.Error(err)
				}
			})
		}
		racing.Wait()
		if len(won) != 1 {
			t.Fatalf("%d listeners got the one path", len(won))
		}
		if info, err := os.Stat(path); err != nil || info.Mode() != fs.ModeSocket|ownerOnly {
			t.Fatalf("the socket: %v, %v", info, err)
		}
		(<-won).current.Close() // as in a crash, the file stays
	}
}

func TestListenLeavesOtherFilesAlone(t *testing.T) {
	dir := filepath.Dir(testenv.SocketPath(t))
	for name, create := range map[string]func(string) error{
		"file":   func(path string) error { return os.WriteFile(path, nil, 0o600) },
		"folder": func(path string) error { return os.Mkdir(path, 0o700) },
		"link":   func(path string) error { return os.Symlink("nowhere", path) },
	} {
		path := filepath.Join(dir, name)
		if err := create(path); err != nil {
			t.Fatal(err)
		}
		if _, err := Listen(t.Context(), path); err == nil || !strings.Contains(err.Error(), "is not a socket") {
			t.Errorf("a %s gave %v", name, err)
		}
		if _, err := os.Lstat(path); err != nil {
			t.Error(err)
		}
	}
}

func TestMakeDirRefusesASharedFolder(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "sockets")
	if err := MakeDir(dir); err != nil {
		t.Fatal(err)
	}
	if err := os.Chmod(dir, 0o777); err != nil {
		t.Fatal(err)
	}
	if MakeDir(dir) == nil {
		t.Error("a folder that everyone can change was accepted")
	}
}
