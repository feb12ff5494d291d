package backend

import (
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"coalesced/internal/sysfs"
	"coalesced/test/testenv"
)

// writeSysfs makes attributes under dir. A value of "-> PATH" makes a link to
// PATH under dir, and one of "absent" nothing.
func writeSysfs(t *testing.T, dir string, attributes map[string]string) {
	t.Helper()
	for name, value := range attributes {
		path := filepath.Join(dir, name)
		noError(t, os.MkdirAll(filepath.Dir(path), 0o700))
		if target, ok := strings.CutPrefix(value, "-> "); ok {
			noError(t, os.Symlink(filepath.Join(dir, target), path))
		} else if value != "absent" {
			noError(t, os.WriteFile(path, []byte(value+"\n"), 0o600))
		}
	}
}

func TestCostsFromSysfs(t *testing.T) {
	type tree = map[string]string
	machine := tree{
		"sda/queue/rotational": "1", "sda/removable": "0", "sda/device/vendor": "ATA     ", "sda/device/model": "HUS726T4TALA6L4",
		"sda/sda1/partition": "1", "sda/sda1/start": "2048",
		"sdb/queue/rotational":     "0",
		"mmcblk0/queue/rotational": "0", "mmcblk0/device/preferred_erase_size": "4194304",
		"md0/md/level": "raid5", "md0/md/raid_disks": "4", "md0/md/chunk_size": "65536", "md0/md/reshape_position": "none",
		"md0/md/rd0/block": "-> sdb", "md0/md/rd1/block": "-> sda/sda1", "md0/slaves/mmcblk0": "-> mmcblk0", // a spare
		"md0/md0p1/partition": "1", "md0/md0p1/start": "2048",
	}
	common, rotating := Costs{Request: 128 << 10}, Costs{Request: 1 << 20}
	array := func(data, parity, offset int64) Costs {
		return Costs{Request: 1 << 20, Chunk: 64 << 10, DataDisks: data, ParityDisks: parity, StripeOffset: offset}
	}
	for _, c := range []struct {
		device  string
		changes tree
		want    Costs
		reason  string
	}{
		{"sda", nil, rotating, "sda, a rotating disk"},
		{"sda/sda1", nil, rotating, "sda, a rotating disk"},
		{"sdb", nil, common, "not known to rotate"},
		{"sda", tree{"sda/queue/rotational": "absent"}, common, "not known to rotate"},
		{"sda", tree{"sda/removable": "1"}, common, "said to rotate"},
		{"sda", tree{"sda/device/model": "QEMU HARDDISK"}, common, "said to rotate"},
		{"sda", tree{"sda/device/vendor": "Msft", "sda/device/model": "Virtual Disk"}, common, "said to rotate"},
		{"usb2/2-1/sdc", tree{"usb2/2-1/sdc/queue/rotational": "1"}, common, "said to rotate"},
		{"vda", tree{"vda/queue/rotational": "1"}, common, "said to rotate"},
		{"xvda", tree{"xvda/queue/rotational": "1"}, common, "said to rotate"},
		{"loop0", tree{"loop0/queue/rotational": "1"}, common, "said to rotate"},
		{"nbd0", tree{"nbd0/queue/rotational": "1"}, common, "said to rotate"},

		{"mmcblk0", nil, Costs{Request: 4 << 20}, "erase unit"},
		{"mmcblk0", tree{"mmcblk0/device/preferred_erase_size": "0"}, common, "mmcblk0"},
		{"mmcblk0", tree{"mmcblk0/device/preferred_erase_size": "512"}, common, "mmcblk0"},
		{"mmcblk0", tree{"mmcblk0/device/preferred_erase_size": "4294966784"}, common, "mmcblk0"},

		{"md0", nil, array(3, 1, 0), "md0 raid5 over sda, a rotating disk"},
		{"md0", tree{"sda/queue/rotational": "0"}, Costs{Request: 32 << 10, Chunk: 64 << 10, DataDisks: 3, ParityDisks: 1}, "not known to rotate"},
		{"md0", tree{"md0/md/level": "raid4"}, array(3, 1, 0), "raid4"},
		{"md0", tree{"md0/md/level": "raid6"}, array(2, 2, 0), "raid6"},
		{"md0", tree{"md0/md/degraded": "1", "md0/md/rd0/block": "-> gone"}, array(3, 1, 0), "raid5"},
		// The sixth stripe of 192 KiB ends 128 KiB after the first MiB.
		{"md0/md0p1", nil, array(3, 1, 128<<10), "raid5"},
		{"md0/md0p1", tree{"md0/md0p1/start": "768"}, array(3, 1, 0), "raid5"},
		{"md0", tree{"md0/md/raid_disks": "5 (4)", "md0/md/reshape_position": "8192"}, rotating, "reshaping"},
		{"md0/md0p1", tree{"md0/md/reshape_position": "0"}, rotating, "reshaping"},
		{"md0", tree{"md0/md/raid_disks": "2"}, rotating, "raid5 over"},
		{"md0", tree{"md0/md/raid_disks": "absent"}, rotating, "stripes are unknown"},
		{"md0", tree{"md0/md/raid_disks": "99999999999999999999"}, rotating, "stripes are unknown"},
		{"md0", tree{"md0/md/chunk_size": "0"}, rotating, "stripes are unknown"},
		{"md0", tree{"md0/md/chunk_size": "1000"}, rotating, "stripes are unknown"},
		{"md0", tree{"md0/md/chunk_size": "4611686018427387904"}, rotating, "stripes are unknown"},
		{"md0", tree{"md0/md/level": "raid0"}, rotating, "md0 raid0 over sda"},
		{"md0", tree{"md0/md/level": "raid10"}, rotating, "md0 raid10 over sda"},

		{"dm-0", tree{"dm-0/slaves/sdb": "-> sdb", "dm-0/queue/rotational": "1"}, common, "dm-0 over sdb"},
		{"dm-0", tree{"dm-0/slaves/md0": "-> md0"}, rotating, "dm-0 over md0 raid5 over sda"},
		{"dm-0", tree{"dm-0/slaves/dm-0": "-> dm-0"}, common, "an unknown device"},
	} {
		dir, attributes := t.TempDir(), maps.Clone(machine)
		maps.Copy(attributes, c.changes)
		writeSysfs(t, dir, attributes)
		f := File{device: true, sysfs: sysfs.Device(filepath.Join(dir, c.device))}
		if got, reason := f.Costs(); got != c.want || !strings.Contains(reason, c.reason) {
			t.Errorf("%s with %v: %+v for %q, want %+v for %q", c.device, c.changes, got, reason, c.want, c.reason)
		}
	}
	if got, reason := (&File{device: true}).Costs(); got != common {
		t.Errorf("without sysfs: %+v for %q", got, reason)
	}
}

func TestCostsOfAFileAndItsLoopDevice(t *testing.T) {
	device := testenv.LoopDevice(t, sparseFile(t, 1<<20))
	for path, want := range map[string]string{sparseFile(t, 1<<20): "a file", device: filepath.Base(device) + ","} {
		f := mustOpenFile(t, path, FileOptions{ReadOnly: true})
		if got, reason := f.Costs(); got != (Costs{Request: 128 << 10}) || !strings.HasPrefix(reason, want) {
			t.Errorf("%s: %+v for %q", path, got, reason)
		}
		noError(t, f.Close())
	}
}
