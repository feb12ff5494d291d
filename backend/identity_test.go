package backend

import (
	"os"
	"path/filepath"
	"regexp"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"coalesced/internal/poll"
	"coalesced/internal/sysfs"
	"coalesced/test/testenv"
)

func identityOf(t *testing.T, path string) string {
	t.Helper()
	f := mustOpenFile(t, path, FileOptions{ReadOnly: true})
	defer f.Close()
	return f.Identity()
}

// awaitTick waits until the coarse clock that gives files their birth times has passed now.
func awaitTick(t *testing.T) {
	t.Helper()
	now := time.Now().UnixNano()
	if !poll.Within(time.Minute, func() bool {
		var coarse unix.Timespec
		noError(t, unix.ClockGettime(unix.CLOCK_REALTIME_COARSE, &coarse))
		return coarse.Nano() > now
	}) {
		t.Fatal("the kernel's clock stands still")
	}
}

func TestFileIdentityFollowsTheFile(t *testing.T) {
	// Inodes of 128 bytes have no room for a birth time.
	for inodeSize, format := range map[string]string{
		"256": `^file:inode=\d+:born=\d+\.\d{9}$`,
		"128": `^file:inode=\d+:generation=\d+$`,
	} {
		t.Run(inodeSize, func(t *testing.T) {
			dir := ext4On4K(t, "-I", inodeSize)
			path := fileIn(t, dir, filled(4096))
			identity := identityOf(t, path)
			if !regexp.MustCompile(format).MatchString(identity) {
				t.Errorf("%q does not match %s", identity, format)
			}
			noError(t, os.WriteFile(path, filled(8192), 0))
			noError(t, os.Rename(path, path+".moved"))
			if got := identityOf(t, path+".moved"); got != identity {
				t.Errorf("a write and a rename changed %q to %q", identity, got)
			}

			noError(t, os.Remove(path+".moved"))
			awaitTick(t)
			if identityOf(t, fileIn(t, dir, filled(4096))) == identity {
				t.Errorf("a new file has the identity %q of a deleted one", identity)
			}
		})
	}
}

func TestDeviceIdentityIgnoresTheDeviceNumber(t *testing.T) {
	image := sparseFile(t, 1<<20)
	first := identityOf(t, testenv.LoopDevice(t, image))
	noError(t, os.Rename(image, image+".moved"))
	if second := identityOf(t, testenv.LoopDevice(t, image+".moved")); second != first {
		t.Errorf("one image is both %q and %q", first, second)
	}

	disk := partitioned(t, "2048", "32768")
	seen := map[string]bool{first: true}
	for _, other := range []string{testenv.LoopDevice(t, image+".moved", "--offset=4096"), disk, disk + "p1", disk + "p2"} {
		identity := identityOf(t, other)
		if seen[identity] {
			t.Errorf("%s shares the identity %q", other, identity)
		}
		seen[identity] = true
	}
}

func TestDeviceIdentityFromSysfs(t *testing.T) {
	for _, c := range []struct {
		device     string
		attributes map[string]string
		want       string
	}{
		{"dm-3", map[string]string{"dm/uuid": "LVM-abc", "dm/name": "vg-lv"}, "device:dm/uuid=LVM-abc"},
		{"dm-3", map[string]string{"dm/uuid": "", "dm/name": "plain"}, "device:dm/name=plain"},
		{"md127", map[string]string{"md/uuid": "1a-2b"}, "device:md/uuid=1a-2b"},
		{"md0", map[string]string{"md/uuid": "00000000-0000"}, "device:name=md0"},
		{"nvme0n2", map[string]string{"wwid": "eui.25", "device/serial": "S1"}, "device:wwid=eui.25"},
		{"sda", map[string]string{"device/wwid": "t10.ATA     DISK  7 "}, "device:device/wwid=t10.ATA DISK 7"},
		{"mmcblk0", map[string]string{"device/cid": "035344", "device/serial": "0x1"}, "device:device/cid=035344"},
		{"vdb", map[string]string{"serial": ""}, "device:name=vdb"},
		{"vdb/vdb1", map[string]string{"partition": "1", "start": "2048", "../serial": "x"}, "device:serial=x:start=1048576"},
	} {
		dir := filepath.Join(t.TempDir(), c.device)
		writeSysfs(t, dir, c.attributes)
		if got := deviceIdentity(sysfs.Device(dir)); got != c.want {
			t.Errorf("%s is %q, want %q", c.device, got, c.want)
		}
	}
}
