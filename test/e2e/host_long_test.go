//go:build host

package e2e

// `make host` runs these. Each takes a boot of its own, or two.

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"coalesced/test/testenv"
)

// On Linux 6.12 this breaks the link within seconds, unless the device has no scheduler.
func TestHostKeepsTheLinkUnderSignals(t *testing.T) {
	t.Log(guest{}.run(t, guestScript(t, "attach.sh", "signals.sh")).output)
}

func TestHostSuspendsWhileTheDiskIsIdle(t *testing.T) {
	t.Log(guest{}.run(t, guestScript(t, "attach.sh", "suspend.sh")).output)
}

const (
	// The disk "raw" has a file system that the host sees twice.
	beforeStacking = serviceHelpers + `
mkdir -p /var/log/journal
journalctl --flush
dpkg -i dist/coalesced_*.deb
disk() { printf 'backing = "%s"\nbuffer = "4MiB"\nattach = "/dev/nbd%d"\n%s\n' "$2" "$3" "${4:-}" >/etc/coalesced/$1.toml; }
mkfs.ext4 -q -L raw /dev/vde
await '[[ $(realpath /dev/disk/by-label/raw) == /dev/vde ]]'
disk raw "/dev/$(udevadm info --query symlink /dev/vde | grep -o 'disk/by-path/virtio[^ ]*')" 2 'journal = "/dev/vdf"'
systemctl start coalesced@raw
await '[[ $(realpath /dev/disk/by-label/raw) == /dev/nbd2 ]]'
if find /dev/disk/by-{uuid,label} -lname '*vde' | grep .; then false; fi
disk group /srv/group.img 0 'size = "48MiB"'
disk secret /srv/secret.img 1 'size = "48MiB"'
`
	afterStacking = `
cp payload /mnt/group/
cp payload /mnt/secret/
`
	stacksAfterBoot = serviceHelpers + `
await 'mountpoint -q /mnt/group && mountpoint -q /mnt/secret'
cmp payload /mnt/group/payload
cmp payload /mnt/secret/payload
journalctl -b -1 -o cat >/out/shutdown

# The daemon of "raw" has not run in this boot. The early boot gets a rule that does the same.
hidden() {
	udevadm info /dev/vde | grep COALESCED_BACKING=device
	udevadm info /dev/vdf | grep COALESCED_BACKING=device
	if find /dev/disk/ -lname '*vde' | grep -E 'by-(uuid|label)'; then false; fi
}
hidden
rm /usr/lib/udev/rules.d/64-backing-coalesced.rules
udevadm control --reload
udevadm trigger --settle /dev/vd[ef]
test -e /dev/disk/by-label/raw
DESTDIR=/ /usr/share/initramfs-tools/hooks/coalesced
udevadm control --reload
udevadm trigger --settle /dev/vd[ef]
hidden

systemctl restart coalesced@secret
journalctl -b -u coalesced@secret | grep 'held_by=.*/mnt/secret.*the encrypted volume secret'
mountpoint /mnt/secret
`
	afterStopping = `
test ! -e /sys/block/nbd0/pid -a ! -e /sys/block/nbd1/pid
timeout 60 pvs
systemctl start /mnt/group /mnt/secret
cmp payload /mnt/group/payload
cmp payload /mnt/secret/payload

# A slip that only the start can find ends in a failed unit too.
echo 'backing = "/srv/absent.img"' >/etc/coalesced/slip.toml
if systemctl start coalesced@slip; then false; fi
await 'systemctl --failed | grep -q coalesced@slip'
`
)

func TestHostBootsAndPowersOffWithLVMAndLUKS(t *testing.T) {
	dir := t.TempDir()
	dist, payload := filepath.Join(dir, "dist"), filepath.Join(dir, "payload")
	must(t, os.WriteFile(payload, noise(1, 1<<20), 0o600))
	testenv.Run(t, "make", "-C", repository, "deb", "DIST="+dist)
	follow := func(heading, name, device string) string {
		return strings.NewReplacer("data", name, "nbd0", device).Replace(manualBlock(t, "stacking.md", heading))
	}
	result := guest{systemd: true, files: []string{dist, payload}, disks: []string{newImage(t, 16<<20), newImage(t, 16<<20)}}.run(t,
		beforeStacking+follow("LVM", "group", "nbd0")+follow("LUKS", "secret", "nbd1")+afterStacking,
		stacksAfterBoot+follow("Stopping by hand", "group", "")+follow("Stopping by hand", "secret", "")+afterStopping)

	shutdown := string(readFile(t, filepath.Join(result.out, "shutdown")))
	for _, order := range []string{
		`Unmounted .*/mnt/group|0 logical volume\(s\) in volume group "group" now active|Stopping coalesced@group|detached /dev/nbd0|Stopped coalesced@group`,
		`Unmounted .*/mnt/secret|Stopped systemd-cryptsetup@secret|Stopping coalesced@secret|detached /dev/nbd1|Stopped coalesced@secret`,
	} {
		if !regexp.MustCompile(strings.ReplaceAll(order, "|", "(?s:.*)")).MatchString(shutdown) {
			t.Errorf("the shutdown did not go %s:\n%s", order, shutdown[max(0, len(shutdown)-8000):])
		}
	}
	if strings.Contains(result.console, "I/O error") {
		t.Errorf("the kernel saw errors:\n%s", result.console)
	}
}
