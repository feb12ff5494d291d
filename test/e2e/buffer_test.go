package e2e

import (
	"bytes"
	"os"
	"slices"
	"strings"
	"testing"
)

// crashAndRestore leaves a buffer with two writes and a zero, and then puts other contents
// into its store. It returns the flags of the disk, and those contents with and without
// the buffer laid over them.
func crashAndRestore(t *testing.T, image string, seed byte) (flags []string, restored, overlaid []byte) {
	t.Helper()
	flags = []string{"--backing", image, "--buffer", "1M", "--max-age", "1h"}
	restored = noise(seed, 1<<20)
	overlaid = bytes.Clone(restored)
	s := startServer(t, flags...)
	c := s.connect()
	must(t, c.Zero(512<<10, 64<<10, 0))
	clear(overlaid[512<<10:][:64<<10])
	must(t, c.Write(516<<10, overwrite(overlaid, 516<<10, noise(seed+1, 8192)), 0))
	must(t, c.Write(1536, overwrite(overlaid, 1536, noise(seed+2, 512)), 0))
	s.crash()
	must(t, os.WriteFile(image, restored, 0o600))
	return flags, restored, overlaid
}

func wantGone(t *testing.T, file string) {
	t.Helper()
	if _, err := os.Lstat(file); err == nil {
		t.Errorf("%s is still there", file)
	}
	if list := succeed(t, "buffer", "list"); strings.Contains(list, file) {
		t.Errorf("%s is still listed:\n%s", file, list)
	}
}

func TestBufferThatIsSetAsideStaysUntilItIsDiscarded(t *testing.T) {
	t.Parallel()
	image := newImage(t, 1<<20)
	bystander := startServer(t, "--backing", newImage(t, 1<<20), "--buffer", "1M")
	var files []string
	for _, seed := range []byte{10, 20} { // the second must not replace the first
		flags, restored, _ := crashAndRestore(t, image, seed)
		s := startServer(t, flags...)
		files = append(files, s.wantSetAside())
		wantOnDisk(t, s.connect(), 0, restored)
		s.stop()
	}
	if got := filesIn(t, sandbox(t), ".aside"); !slices.Equal(got, slices.Sorted(slices.Values(files))) {
		t.Fatalf("%q were set aside, and the runtime folder has %q", files, got)
	}
	wantMentions(t, succeed(t, "buffer", "list"), files...)
	eventually(t, "another disk's status to name both", func() bool { return bystander.warnsOf(files[0]) && bystander.warnsOf(files[1]) })
	wantMentions(t, succeed(t, "status", "--control", bystander.control), files...)

	before := readFile(t, files[0])
	wantRefusal(t, "--yes", "buffer", "discard", files[0])
	wantBytes(t, "the file, after a discard that was not confirmed", readFile(t, files[0]), before)
	succeed(t, "buffer", "discard", files[0], "--yes")
	wantGone(t, files[0])
	eventually(t, "the warning to go", func() bool { return !bystander.warnsOf(files[0]) })
	if !bystander.warnsOf(files[1]) {
		t.Error("the warning of the other file has gone too")
	}
	bystander.stop()
}

func TestBufferReplayWritesItsDataToTheDisk(t *testing.T) {
	t.Parallel()
	image := newImage(t, 1<<20)
	flags, restored, overlaid := crashAndRestore(t, image, 10)
	s := startServer(t, flags...)
	file := s.wantSetAside()
	replay := []string{"buffer", "replay", file, "--state-dir", sandbox(t), "--backing"}
	wantRefusal(t, "in use", append(replay, image)...)
	s.stop()
	wantBytes(t, "the backing file, after a refused replay", readFile(t, image), restored)

	small := imageOf(t, restored[:64<<10])
	if got := runCoalesced(t, append(replay, small)...); got.status != 1 {
		t.Errorf("a replay to a disk that is too small: %+v", got)
	}
	wantBytes(t, "the disk that is too small", readFile(t, small), restored[:64<<10])

	succeed(t, append(replay, image)...)
	wantBytes(t, "the backing file", readFile(t, image), overlaid)
	wantGone(t, file)
	s = startServer(t, flags...)
	wantOnDisk(t, s.connect(), 0, overlaid)
	if warnings := s.status().Warnings; len(warnings) > 0 {
		t.Errorf("status warns: %q", warnings)
	}
	s.stop()
}

func TestBufferCommandsSpareWhatIsNotTheirs(t *testing.T) {
	t.Parallel()
	image, spare := newImage(t, 1<<20), newImage(t, 1<<20)
	s := startServer(t, "--backing", image, "--buffer", "1M", "--max-age", "1h")
	_, want := writeBlocks(t, s, 2)
	buffer := onlyBuffer(t)
	if s.warnsOf(buffer) {
		t.Error("status warns of the buffer that is in use")
	}
	document := imageOf(t, noise(1, 64<<10))
	for _, file := range []string{buffer, document} {
		for _, args := range [][]string{{"discard", file, "--yes"}, {"replay", file, "--backing", spare, "--state-dir", sandbox(t)}} {
			wantRefusal(t, file, append([]string{"buffer"}, args...)...)
		}
	}
	wantBytes(t, "a file that is no buffer", readFile(t, document), noise(1, 64<<10))
	wantBytes(t, "the disk of the refused replays", readFile(t, spare), make([]byte, 1<<20))

	// The disk is lost with its daemon, and the buffer goes to a copy.
	s.crash()
	must(t, os.Remove(image))
	wantMentions(t, succeed(t, "buffer", "list"), buffer)
	replay := []string{"buffer", "replay", buffer, "--backing", spare, "--state-dir", sandbox(t)}
	wantRefusal(t, "--force", replay...)
	wantBytes(t, "a disk that is not the buffer's", readFile(t, spare), make([]byte, 1<<20))
	succeed(t, append(replay, "--force")...)
	wantBytes(t, "the copy", readRange(t, spare, 0, int64(len(want))), want)
	wantMentions(t, succeed(t, "buffer", "list"), buffer)
}
