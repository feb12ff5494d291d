package e2e

import (
	"strings"
	"testing"
)

// The daemon is told nothing but the array's name. The members start as zeroes,
// so their parity is right without a resync.
func TestKernelFileSystemOnRAID5WithDefaults(t *testing.T) {
	t.Parallel()
	result := guest{}.run(t, `
modprobe -a loop raid456
mount -t tmpfs members /srv
for i in 1 2 3 4; do
	truncate -s 48M /srv/member$i
	members+=("$(losetup --find --show /srv/member$i)")
done
mdadm --create /dev/md0 --quiet --run --assume-clean --level 5 --chunk 64 --raid-devices 4 "${members[@]}"

serve --backing /dev/md0
attach
mkfs.ext4 -q -b 4096 /dev/nbd0
mount /dev/nbd0 /mnt
fio --directory=/mnt --verify=crc32c --verify_fatal=1 --verify_state_save=0 \
	--name=direct --size=8M --rw=randwrite --bsrange=4k-64k --direct=1 --ioengine=libaio --iodepth=16 \
	--name=cached --size=4M --rw=randwrite --bs=4k --fsync=32 --stonewall
cksum /mnt/direct* /mnt/cached* >sums
umount /mnt
detach
stop

# With a cache, the mount outlives kills, and the array needs the cache until it is drained.
truncate -s 24M /ssd # a stop would drain one in memory
cached=(--backing /dev/md0 --cache "$(losetup --find --show /ssd)")
cp /out/serve.log /out/plain.log
serve "${cached[@]}" --buffer 1MiB --attach /dev/nbd0
mount /dev/nbd0 /mnt
for round in 1 2; do
	dd if=/dev/urandom of=/mnt/cached$round bs=64k count=160 oflag=direct status=none &
	writer=$!
	until /in/coalesced status --control /run/disk.control --json | grep -E '"writes":[0-9]{2}.*"drained":false' >/dev/null; do sleep 0.1; done
	kill -KILL $daemon
	wait $daemon || :
	serve "${cached[@]}" --buffer 1MiB --attach /dev/nbd0
	wait $writer
done
cksum /mnt/direct* /mnt/cached* >sums
umount /mnt
stop
grep -q 'the cache holds data that the backing store lacks' /out/serve.log
if /in/coalesced serve --backing /dev/md0 2>refusal; then false; fi
grep -q 'not whole without its cache' refusal
/in/coalesced cache drain "${cached[@]}"
losetup --detach "${cached[3]}"

e2fsck -fn /dev/md0
mount -o ro /dev/md0 /mnt
cksum /mnt/direct* /mnt/cached* | diff sums -

md=/sys/block/md0/md
echo 1000000 >$md/sync_speed_min
echo check >$md/sync_action
until dmesg | grep 'md0: data-check done'; do sleep 0.2; done
echo "parity mismatches: $(<$md/mismatch_cnt)"
`)
	if mismatches := numberIn(t, result.output, `parity mismatches: (\d+)`); mismatches != 0 {
		t.Errorf("%d sectors have wrong parity", mismatches)
	}
	log := string(readFile(t, result.out+"/plain.log"))
	if geometry := "chunk=64KiB data_disks=3 parity_disks=1 stripe_offset=0"; !strings.Contains(log, geometry) {
		t.Errorf("the log lacks %q:\n%s", geometry, log)
	}
	if exitFigure(t, log, "block_ops") == 0 {
		t.Errorf("the daemon wrote nothing to the array:\n%s", log)
	}
}
