package volume

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"coalesced/test/testenv"
)

// markedInAFolder returns a spec whose marker lies on a small file system of its own.
func markedInAFolder(t *testing.T) Spec {
	spec := newSpec(t)
	spec.Backing = filepath.Join(testenv.Mount(t, "none", "ramfs", "mode=700"), "disk.img") // has no attributes
	spec.StateDir = testenv.Mount(t, "none", "tmpfs", "size=64k")
	return spec
}

func makeReadOnly(t *testing.T, dir string) {
	must(t, unix.Mount("none", dir, "tmpfs", unix.MS_REMOUNT|unix.MS_RDONLY, ""))
}

func TestRecoversWithAStateFolderThatTakesNoWrites(t *testing.T) {
	for name, spoil := range map[string]func(*testing.T, string){
		"read-only": makeReadOnly,
		"full": func(t *testing.T, dir string) {
			if err := os.WriteFile(filepath.Join(dir, "filler"), make([]byte, 1<<20), 0o600); !errors.Is(err, unix.ENOSPC) {
				t.Fatalf("filling gave %v", err)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			spec := markedInAFolder(t)
			crash(t, spec)
			spoil(t, spec.StateDir)
			v := open(t, spec)
			flush(t, v, flushed, 512<<10)
			kill(t, v)
			refused(t, withoutJournal(spec), ErrNeedsJournal, spec.Backing)

			// The marker would lead to the wrong file.
			moved := spec
			moved.Journal += ".copy"
			must(t, os.WriteFile(moved.Journal, read(t, spec.Journal), 0o600))
			if v, err := Open(t.Context(), moved); err == nil {
				_ = v.Close()
				t.Fatal("a journal that the marker does not name was accepted")
			}
			if got := bytes.Count(read(t, spec.Backing), flushed); got != 4 {
				t.Errorf("the backing store holds %d of the 4 writes", got)
			}
		})
	}
}

// Were they answered, the journal's old records would undo them if it came back.
func TestNoFlushWhileNothingCanDisownALostJournal(t *testing.T) {
	spec := markedInAFolder(t)
	makeReadOnly(t, spec.StateDir)
	v := open(t, spec)
	flush(t, v, flushed, 0)
	must(t, v.side.file().Close()) // as when its device is unplugged
	if v.AbandonSideFile(t.Context()) == nil {
		t.Error("the journal was given up, with its records in it")
	}
	_, err := v.WriteAt([]byte("newer"), 0)
	must(t, err)
	if v.Sync() == nil {
		t.Error("a flush succeeded")
	}
	_ = v.Close() // fails, for the journal
}

func TestForcedReplayAfterARollbackWithoutTheStateFolder(t *testing.T) {
	spec := markedInAFolder(t)
	v := open(t, spec)
	flush(t, v, flushed, 0)
	store, ring := read(t, spec.Backing), read(t, spec.Journal)
	must(t, v.Drain(t.Context()))
	kill(t, v)
	overwrite(t, spec.Backing, store)
	overwrite(t, spec.Journal, ring)
	refused(t, spec, ErrStaleJournal, spec.Backing, spec.Journal)
	// For all that it knows, a newer copy holds more.
	if _, err := Replay(t.Context(), spec, ReplayOptions{Force: true}); !errors.Is(err, ErrNeedsJournal) {
		t.Fatalf("Replay gave %v", err)
	}
	must(t, Discard(t.Context(), withoutJournal(spec), func(Loss) error { return nil }))
	opensWith(t, spec, 1)
}
