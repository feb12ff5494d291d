//go:build host

package e2e

import (
	"bytes"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"coalesced/test/s3test"
	"coalesced/test/testenv"
)

const (
	// Nothing syncs the second file but the shutdown.
	afterRAID = `
journalctl -u coalesced@data | grep -E 'msg=ready .*block_size=192KiB.* cache_size=24MiB'
cp payload /mnt/data/drained
sync /mnt/data/drained
coalesced drain data
cp payload /mnt/data/cached
`
	raidAfterBoot = serviceHelpers + `
await 'mountpoint -q /mnt/data'
journalctl -b -u coalesced@data | grep -E 'msg=ready .*cache_dirty_bytes=[1-9]'
cmp payload /mnt/data/cached
`
	arrayAlone = `
cmp payload /mnt/data/cached
umount /mnt/data && systemctl stop coalesced@data
e2fsck -fn /dev/disk/by-id/md-uuid-*

# A cache is added under the mount, takes a file, and is lost.
systemctl start /mnt/data
echo 'cache = "/dev/vdi"' >>/etc/coalesced/data.toml
systemctl restart coalesced@data
cp payload /mnt/data/lost
umount /mnt/data && systemctl stop coalesced@data
blkdiscard --zeroout /dev/vdi
if systemctl start coalesced@data; then false; fi
journalctl -b -u coalesced@data | grep 'not whole without its cache'
`
	afterLoss = `
cmp payload /mnt/data/drained
cmp payload /mnt/data/cached
test ! -e /mnt/data/lost
`
)

func TestHostFollowsTheRecipesForARAIDAndACard(t *testing.T) {
	dir := t.TempDir()
	dist, payload := filepath.Join(dir, "dist"), filepath.Join(dir, "payload")
	must(t, os.WriteFile(payload, noise(1, 1<<20), 0o600))
	testenv.Run(t, "make", "-C", repository, "deb", "DIST="+dist)
	var disks []string
	for range 6 {
		disks = append(disks, newImage(t, 24<<20))
	}
	raid := strings.NewReplacer("/dev/sd[b-e]", "/dev/vd[e-h]", "/dev/disk/by-id/nvme-example-part2", "/dev/vdi")
	card := strings.NewReplacer("/dev/mmcblk0p1", "/dev/vdj", "nbd0 &", "nbd1 >printed &", "nbd0", "nbd1",
		`# Wait until it prints "The disk is /dev/nbd0."`, `await 'grep -qs "The disk is /dev/nbd1." printed'`)
	guest{systemd: true, files: []string{dist, payload}, disks: disks}.run(t,
		serviceHelpers+"dpkg -i dist/coalesced_*.deb\n"+raid.Replace(manualBlock(t, "raid.md", "In front of a RAID 5"))+afterRAID,
		raidAfterBoot+manualBlock(t, "cache.md", "Removing or resizing it")+arrayAlone+manualBlock(t, "recovery.md", "After a lost cache or journal")+afterLoss+
			card.Replace(manualBlock(t, "flash.md", "In front of an SD card or USB stick"))+"cp payload /mnt/card/\n"+
			manualBlock(t, "flash.md", "Taking it out")+"mount -o ro /dev/vdj /mnt/card\ncmp payload /mnt/card/payload\n")
}

func TestHostFollowsTheRecipeForLUKSOnABucket(t *testing.T) {
	dir, m := t.TempDir(), newBucketMachine(t, s3test.NewPrefix(), false)
	dist, payload := filepath.Join(dir, "dist"), filepath.Join(dir, "payload")
	must(t, os.WriteFile(payload, noise(1, 1<<20), 0o600))
	testenv.Run(t, "make", "-C", repository, "deb", "DIST="+dist)
	port := m.proxy.URL[strings.LastIndex(m.proxy.URL, ":")+1:]
	settings := strings.Join(slices.DeleteFunc(m.ceph.Environ("http://10.0.2.100:"+port), func(entry string) bool {
		return !strings.HasPrefix(entry, "AWS_")
	}), "\n") + "\n"
	recipe := regexp.MustCompile(`(?m)(^AWS_.*\n)+`).ReplaceAllLiteralString(manualBlock(t, "object-store.md", "A disk in a bucket"), settings)
	recipe = strings.NewReplacer("disks/data", s3test.Bucket+"/"+m.prefix, "100GiB", "64MiB", "10GiB", "32MiB").Replace(recipe)
	settings, _, _ = strings.Cut(recipe, "systemctl start")
	guest{systemd: true, files: []string{dist, payload}, ports: []string{port}}.run(t, serviceHelpers+`
modprobe virtio_net
udevadm settle
card=$(ls /sys/class/net | grep -v lo)
ip address add 10.0.2.15/24 dev $card
ip link set $card up
dpkg -i dist/coalesced_*.deb
`+settings+manualBlock(t, "stacking.md", "LUKS")+`
sed -i '/^size *=/d' /etc/coalesced/data.toml
cp payload /mnt/data/
sync /mnt/data/payload
coalesced drain data
`+manualBlock(t, "stacking.md", "Stopping by hand")+`
# The bucket alone has the file.
rm /var/lib/coalesced/data.cache
`+manualBlock(t, "object-store.md", "Keys")+`
coalesced cache discard --config /etc/coalesced/data.toml --yes
systemctl start /mnt/data
cmp payload /mnt/data/payload

coalesced snapshot create nightly data
rm /mnt/data/payload
`+strings.Replace(manualBlock(t, "snapshots.md", "Restoring"), "umount /mnt/data", "systemctl stop coalesced-device@data", 1)+`
cmp payload /mnt/data/payload
`)
	if disk := m.stored(64<<20, 256<<10); !bytes.HasPrefix(disk, []byte("LUKS")) || bytes.Contains(disk, noise(1, 512)) {
		t.Error("the disk in the bucket is not encrypted")
	}
}
