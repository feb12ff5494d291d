//go:build host

package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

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
