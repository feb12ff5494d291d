package config

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestBackingDevicesAreFoundInTheSettings(t *testing.T) {
	dir := t.TempDir()
	for link, target := range map[string]string{"array": "next", "next": "/dev/disk/by-id/absent", "circle": "circle"} {
		if err := os.Symlink(target, filepath.Join(dir, link)); err != nil {
			t.Fatal(err)
		}
	}
	for source, want := range map[string]string{
		`backing = "/dev/disk/by-id/absent"`:                                "/dev/disk/by-id/absent",
		"\ufeffbuffer = 4 MiB\r\nbacking = '/dev//md0' # it\r\n":            "/dev/md0",
		"# backing = \"/dev/sda\"\njournal = \"/dev/sdb\"\n":                "/dev/sdb",
		"backing = '/dev/md0'\ncache = '/dev/sdc1'\nattach = '/dev/nbd0'\n": "/dev/md0 /dev/sdc1",
		`backing = "array"`:                             "/dev/disk/by-id/absent",
		`backing = "circle"`:                            "",
		`backing = "/srv/data.img"`:                     "",
		`backing = "/dev/shm/data.img"`:                 "",
		`backing = "nbd://host/dev/sda"`:                "",
		`backing = "/dev/disk/by-label/files"`:          "",
		`backing = "/dev/disk/by-uuid/0b7d92c5"`:        "",
		`backing = "/dev/disk/by-partuuid/0b7d92c5-01"`: "/dev/disk/by-partuuid/0b7d92c5-01",
	} {
		file := filepath.Join(dir, "data.toml")
		if err := os.WriteFile(file, []byte(source), 0o600); err != nil {
			t.Fatal(err)
		}
		if got := strings.Join(BackingDevices(file, file, filepath.Join(dir, "missing.toml")), " "); got != want {
			t.Errorf("%q: got %q, want %q", source, got, want)
		}
	}
}
