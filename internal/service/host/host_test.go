package host

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"coalesced/internal/sysfs"
)

// plant makes files, and links from values that begin with "->". In a value, @
// stands for the folder that it returns.
func plant(t *testing.T, files map[string]string) string {
	t.Helper()
	root := t.TempDir()
	for name, text := range files {
		path, text := filepath.Join(root, name), strings.ReplaceAll(text, "@", root)
		err := os.MkdirAll(filepath.Dir(path), 0o700)
		if target, link := strings.CutPrefix(text, "->"); err == nil && link {
			err = os.Symlink(target, path)
		} else if err == nil {
			err = os.WriteFile(path, []byte(text+"\n"), 0o600)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return root
}

func TestLowestLimit(t *testing.T) {
	const (
		machine = 1000
		v2      = "1 0 0:1 / @/cg rw - cgroup2 none rw"
		v1      = "2 0 0:2 /box @/mem rw - cgroup none rw,memory"
	)
	for name, c := range map[string]struct {
		cgroup, mounts string
		files          map[string]string
		want           int64
		source         string
	}{
		"none":         {"0::/a", v2, map[string]string{"cg/a/memory.max": "max"}, machine, ""},
		"too generous": {"0::/a", v2, map[string]string{"cg/a/memory.max": "2000"}, machine, ""},
		"own":          {"0::/a/b", v2, map[string]string{"cg/a/memory.max": "200", "cg/a/b/memory.max": "100"}, 100, "cg/a/b/memory.max"},
		"an ancestor":  {"0::/a/b/c", v2, map[string]string{"cg/a/memory.max": "100", "cg/a/b/memory.max": "max"}, 100, "cg/a/memory.max"},
		"a container":  {"0::/", v2, map[string]string{"cg/memory.max": "100"}, 100, "cg/memory.max"},
		"a sibling":    {"0::/a", v2, map[string]string{"cg/b/memory.max": "100"}, machine, ""},
		"out of sight": {"0::/other", "1 0 0:1 /box @/cg rw - cgroup2 none rw", map[string]string{"cg/memory.max": "100"}, machine, ""},
		"version 1": {
			"5:cpu:/box/b\n4:memory:/box/a\n0::/", v2 + "\n" + v1,
			map[string]string{"mem/a/memory.stat": "rss 1\nhierarchical_memory_limit 100\nswap 0", "mem/b/memory.stat": "hierarchical_memory_limit 5"},
			100, "mem/a/memory.stat",
		},
	} {
		c.files["proc/self"], c.files["proc/7/cgroup"], c.files["proc/7/mountinfo"] = "->7", c.cgroup, c.mounts
		got := lowestLimit(filepath.Join(plant(t, c.files), "proc"), MemoryLimit{Bytes: machine})
		if got.Bytes != c.want || !strings.HasSuffix(got.Cgroup, c.source) {
			t.Errorf("%s: got %+v, want %d from %q", name, got, c.want, c.source)
		}
	}
}

func TestRAMDisksAreFoundUnderOtherDevices(t *testing.T) {
	sys := plant(t, map[string]string{
		"sda/sda1/partition": "1", "ram0/ram0p1/partition": "1", "zram1/size": "8",
		"md0/slaves/sda1": "->@/sda/sda1", "md0/slaves/zram1": "->@/zram1",
		"dm-0/slaves/md0": "->@/md0", "dm-1/slaves/sda1": "->@/sda/sda1", "dm-2/slaves/dm-2": "->@/dm-2",
	})
	for device, want := range map[string]bool{
		"zram1": true, "ram0/ram0p1": true, "dm-0": true, "sda/sda1": false, "dm-1": false, "dm-2": false, "absent": false,
	} {
		if got := deviceInMemory(sysfs.Device(filepath.Join(sys, device)), maxLayers); got != want {
			t.Errorf("%s: in memory is %v, want %v", device, got, want)
		}
	}
}
