package e2e

import (
	"strings"
	"testing"
)

func TestKernelDevicesAndLimitsAreSeenRightly(t *testing.T) {
	t.Parallel()
	mkfs := strings.Split(strings.ReplaceAll(manualBlock(t, "raid.md", "Telling mkfs of the stripes"), "/dev/nbd0", "$dry /dev/nbd1"), "\n")
	guest{disks: []string{imageOf(t, partitioned(t, 512)), imageOf(t, partitioned(t, 4096)), newImage(t, 320<<20)}}.run(t, `
for disk in /dev/vde /dev/vdf; do
	./coalesced serve --backing $disk --buffer 1M --listen unix:/run/disk.sock >printed 2>/out/serve.log &
	daemon=$!
	until line=$(grep nbd-client printed); do kill -0 $daemon; sleep 0.1; done
	$line
	blockdev --rereadpt /dev/nbd0
	e2fsck -n /dev/nbd0p1
	detach
	stop
	rm printed
done

status() { ./coalesced status --json --control /run/disk.control; }
modprobe zram
echo 32M >/sys/block/zram0/disksize
serve --backing /dev/vde --journal /dev/zram0 --buffer 1M
status | grep '"journal_in_memory":true.*"backing_in_memory":false'
stop
mkfs.ext4 -q /dev/zram0
mount /dev/zram0 /mnt
serve --backing /mnt/disk.img --size 1M --buffer 1M
status | grep '"safe_to_power_off":false.*"backing_in_memory":true'
stop
umount /mnt

# Only a copy over the file may look like one.
for fs in xfs btrfs; do
	mkfs.$fs -q -f /dev/vdg
	mount /dev/vdg /mnt
	head -c 1M /dev/urandom >/mnt/disk.img
	serve --backing /mnt/disk.img --buffer 1M
	cp --reflink=always /mnt/disk.img /mnt/backup.img
	attach
	blkdiscard /dev/nbd0
	blkdiscard --zeroout /dev/nbd0
	dd if=/mnt/backup.img of=/dev/nbd0 bs=1M oflag=direct conv=fsync status=none
	detach
	[[ $fs == xfs ]] || btrfs filesystem defragment -czstd /mnt/disk.img
	echo 3 >/proc/sys/vm/drop_caches
	status | grep '"error":""'
	head -c 1M /dev/urandom >/mnt/other.img
	cp /mnt/other.img /mnt/disk.img
	status | grep -E 'was (truncated|overwritten)'
	if stop; then exit 1; fi
	umount /mnt
done

modprobe sd_mod
modprobe scsi_debug dev_size_mb=32 zbc=host-managed zone_size_mb=4 sector_size=4096
until [[ -b /dev/sda ]]; do sleep 0.1; done
for flags in '--backing /dev/sda' '--backing /dev/vde --journal /dev/sda'; do
	if timeout 60 ./coalesced serve $flags --buffer 1M 2>refusal; then exit 1; fi
	grep 'is a host-managed zoned disk' refusal
done

# An array's read-ahead is passed on, and mkfs is told of its stripes as the manual says.
modprobe -a loop raid456
truncate -s 512M /srv/member{0..3}
for member in /srv/member?; do losetup --find $member; done
mdadm -q --create /dev/md0 --level 5 --chunk 64 --raid-devices 4 --assume-clean /dev/loop[0-3]
found=$(blockdev --getra /dev/nbd1)
echo "the kernel reads $found sectors ahead"
serve --backing /dev/md0 --buffer 4M --attach /dev/nbd1
(($(blockdev --getra /dev/nbd1) == $(blockdev --getra /dev/md0) && $(blockdev --getra /dev/nbd1) > found))
(dry=-N; `+mkfs[0]+`
) | grep 'sunit=16 *swidth=48'
(dry=-nv; `+mkfs[1]+`
) | grep 'Stride=16 blocks, Stripe width=48 blocks'
stop
(($(blockdev --getra /dev/nbd1) == found))

mkdir /cg
mount -t cgroup2 none /cg
echo +memory >/cg/cgroup.subtree_control
mkdir -p /cg/outer/inner
echo 128M >/cg/outer/memory.max
echo $$ >/cg/outer/inner/cgroup.procs
if ./coalesced serve --backing /dev/vde --buffer 256M 2>refusal; then exit 1; fi
grep 'memory limit is 128 MiB (/cg/outer/memory.max)' refusal
`)
}
