package e2e

import (
	"path/filepath"
	"testing"
)

// All wait out the daemon's patience, so they do it together.
func TestStorageThatHangsShowsEverywhere(t *testing.T) {
	t.Parallel()
	frozen := newFileSystem(t, 96<<20)
	start := func(backing string, side ...string) *server {
		return startServer(t, append(side, "--backing", backing, "--size", "16M", "--buffer", "1M", "--metrics", "127.0.0.1:0")...)
	}
	sound := func() string { return filepath.Join(diskDir(t), "file") }
	cases := []struct {
		hung string
		*server
	}{
		{"backing store", start(frozen.path("disk"), "--journal", sound())},
		{"backing store", start(frozen.path("cached"), "--cache", sound(), "--cache-size", "16M")},
		{"journal", start(sound(), "--journal", frozen.path("journal"))},
		{"cache", start(sound(), "--cache", frozen.path("cache"), "--cache-size", "16M")},
	}
	thaw := frozen.freeze()
	defer thaw()
	done := make(chan error, len(cases))
	for _, s := range cases {
		client, data := writeBlocks(t, s.server, 1)
		go func() {
			err := client.Flush()
			for offset := int64(0); offset < 16<<20 && err == nil; offset += int64(len(data)) {
				err = client.Write(offset, data, 0)
			}
			done <- err
		}()
		wantVerdict(t, 0, "Serving", "--control", s.control)
	}
	for _, s := range cases {
		cause := "the " + s.hung + " has not answered a write for "
		s.waitLog(`level=ERROR msg="the storage hangs.*` + cause)
		wantVerdict(t, 2, cause, "--control", s.control)
		wantMentions(t, scrape(t, s.server), "\ncoalesced_failing 1\n")
	}
	thaw()
	for range cases {
		must(t, <-done)
	}
	for _, s := range cases {
		s.waitLog("the storage answers again")
		wantVerdict(t, 0, "Serving", "--control", s.control)
		s.stop()
	}
}
