package e2e

import (
	encoding "encoding/binary"
	"os"
	"path/filepath"
	"regexp"
	"testing"
)

const (
	// unguardedDevice fills three partitions, and shows that the host takes them.
	unguardedDevice = `
trap 'echo "failed: $BASH_COMMAND"; journalctl -n 40' ERR
install -D -m 644 -t /usr/share/coalesced backing.rules
modprobe -a dm-mod raid1 nbd
vgcreate -q group /dev/vde1
lvcreate -q --name volume --extents 1 group
mdadm -q --create /dev/md/array --metadata 1.2 --level 1 --raid-devices 1 --force /dev/vde2
mkfs.ext4 -q -L files /dev/vde3

await_activation() {
	timeout 100 sh -c 'until test -e /dev/group/volume && grep -q " : active" /proc/mdstat; do sleep 0.5; done'
	udevadm settle
}
deactivate() {
	udevadm settle
	vgchange -q --activate n group
	mdadm -q --stop --scan
	udevadm settle
	rm -rf /run/lvm/*_online
}
# At a boot, udev is told of each device in this way.
announce() { udevadm trigger --settle --action add --parent-match /dev/vde; }

deactivate
announce
await_activation
test "$(realpath /dev/disk/by-label/files)" = /dev/vde3
if /in/coalesced serve --backing /dev/vde 2>&1; then false; fi
deactivate
serve --backing /dev/vde --read-only
stop
grep 'level=WARN msg="udev may activate' /out/serve.log
link=$(udevadm info --query symlink /dev/vde | grep -o 'disk/by-path/virtio[^ ]*')
`
	// guardedDevice runs with the rule alone, and filteredDevice with the filters too.
	guardedDevice = `
announce
if compgen -G '/run/lvm/pvs_online/*' || grep vde /proc/mdstat || test -e /dev/disk/by-label/files; then false; fi
if find /dev/disk/by-*uuid -lname '*vde*' | grep .; then false; fi
test "$(realpath "/dev/$link-part3")" = /dev/vde3
`
	filteredDevice = `
if pvs | grep vde || mdadm --assemble --scan; then false; fi
serve --backing "/dev/$link" --journal /root/journal --buffer 4MiB
grep 'udev leaves the backing device alone' /out/serve.log
attach
await_activation
test -e /sys/class/block/nbd0p1/holders/dm-0
grep nbd0p2 /proc/mdstat
test "$(realpath /dev/disk/by-label/files)" = /dev/nbd0p3
deactivate
detach
stop
`
)

// partitionedImage has three partitions of 16 MiB.
func partitionedImage(t *testing.T) string {
	t.Helper()
	const first, sectors = 2048, 32768
	table := make([]byte, 512)
	copy(table[440:], "disk")
	copy(table[510:], "\x55\xaa")
	for i := range uint32(3) {
		entry := table[446+16*i:]
		entry[4] = 0x83
		encoding.LittleEndian.PutUint32(entry[8:], first+i*sectors)
		encoding.LittleEndian.PutUint32(entry[12:], sectors)
	}
	path := imageOf(t, table)
	must(t, os.Truncate(path, 64<<20))
	return path
}

func TestGuestLeavesAHiddenBackingDeviceAlone(t *testing.T) {
	t.Parallel()
	example := regexp.MustCompile(`disk/by-id/md-uuid-[0-9a-f:]+`)
	follow := func(heading string) string {
		return example.ReplaceAllLiteralString(manualBlock(t, "devices.md", heading), "$link")
	}
	script := unguardedDevice + follow("Installing the rule by hand") + guardedDevice +
		"cat >/etc/lvm/lvmlocal.conf <<END\n" + follow("LVM") + "END\n" +
		"cat >/etc/mdadm/mdadm.conf <<END\n" + follow("md") + "END\n" + filteredDevice
	files := []string{filepath.Join(repository, "packaging/backing.rules")}
	result := guest{systemd: true, files: files, disks: []string{partitionedImage(t)}}.run(t, script)
	wantMentions(t, result.output, "bypasses the daemon and its journal")
}
