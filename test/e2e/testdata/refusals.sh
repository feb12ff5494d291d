# What --attach and detach refuse, and what a stop does to the device.
name=a index=0
other() { timeout 60 $program serve --backing /srv/other --size 4MiB --buffer 1MiB "$@"; }
again() { timeout 60 $program serve --name a --backing /srv/a --attach /dev/nbd0 --buffer 2MiB "$@"; }
attached() { [[ -e /sys/block/nbd$index/pid ]]; }
head -c 64K /dev/urandom >payload

echo 'A missing privilege or driver'
refused 'run this as root' timeout 60 setpriv --bounding-set=-sys_admin $program serve --backing /srv/a --size 8MiB --attach /dev/nbd0
[[ ! -e /srv/a ]]
rmmod nbd
mkdir -p /etc/modprobe.d
echo 'install nbd /bin/false' >/etc/modprobe.d/nbd.conf
refused 'run `modprobe nbd`' again --size 8MiB
rm /etc/modprobe.d/nbd.conf
start --size 8MiB # loads the driver
stop

echo 'A blank disk gets large sectors, and a stop detaches it'
echo 45000 >/sys/block/nbd0/queue/io_timeout
echo mq-deadline >/sys/block/nbd0/queue/scheduler
found=$(tuning)
start --size 8MiB
[[ $(tuning) == 3000*'[none]'* ]]
(($(blockdev --getss /dev/nbd0) == 4096))
[[ $(</sys/block/nbd0/queue/write_cache) == 'write back' && $(</sys/block/nbd0/queue/fua) == 1 ]]
refused 'a running daemon has it' other --attach /dev/nbd0
refused 'a running daemon has it' $program detach /dev/nbd0

echo 'A daemon with another runtime folder, as in a container, and a store at the same path'
COALESCED_RUNTIME_DIR=/run/elsewhere refused 'a running daemon has it' $program detach /dev/nbd0
COALESCED_RUNTIME_DIR=/run/elsewhere refused 'a running daemon has it' unshare --mount sh -c \
	"mount -t tmpfs none /srv && exec timeout 60 $program serve --backing /srv/a --size 4MiB --buffer 1MiB --attach /dev/nbd0"
dd if=/dev/nbd0 of=/dev/null bs=4K count=1 iflag=direct status=none

echo "Another program's device"
nbd-client -unix /run/coalesced/a.sock /dev/nbd1 >/dev/null
refused 'attached by another program' other --attach /dev/nbd1
refused 'attached by another program' $program detach /dev/nbd1
nbd-client -d /dev/nbd1
stop
if attached; then false; fi
[[ $(tuning) == "$found" ]]
[[ $($program detach /dev/nbd0) == *'not attached'* ]]

echo 'A file system with small blocks gets small sectors'
mkfs.ext4 -q -b 1024 /srv/a
# As udev does, something has the device open for a moment.
sleep 3 </dev/nbd0 &
start
if dmesg | grep 'already in use'; then false; fi
(($(blockdev --getss /dev/nbd0) == 512))

echo 'A link that breaks under a running daemon is replaced'
perl -e 'my $process = syscall 434, 0 + $ARGV[0], 0;   # pidfd_open
	for (glob "/proc/$ARGV[0]/fd/*") {
		next unless -S;
		open my $socket, "+<&=", syscall(438, $process, 0 + (split "/")[-1], 0) or die;   # pidfd_getfd
		shutdown $socket, 2 if getpeername $socket;
	}' $daemon
dd if=/dev/nbd0 of=/dev/null bs=4K count=1 iflag=direct status=none
grep -q 'attaching again' /out/a.log

echo 'A device that is open waits, for its own disk only'
exec 7</dev/nbd0
stop
grep -q 'waits for the next daemon.*coalesced detach /dev/nbd0' /out/a.log
dd of=/dev/null bs=4K count=1 iflag=direct status=none <&7 &
reader=$!
exec 7<&-
refused 'belongs to another disk' other --attach /dev/nbd0
refused 'read_only = false, and that has changed' again --read-only
kill -0 $reader
start
wait $reader
attached

echo 'detach ends the wait'
mount /dev/nbd0 /mnt
stop
dd if=payload of=/mnt/waiting conv=fsync status=none 2>/dev/null &
writer=$!
[[ $($program detach /dev/nbd0) == *'still open'* ]]
if wait $writer; then false; fi
umount /mnt
[[ $(tuning) == "$found" ]]

echo 'A stop names what holds the device'
modprobe dm-mod
start
dmsetup create mapped --noudevsync --table '0 2048 linear /dev/nbd0 0'
stop
grep -q 'held_by="the mapping mapped (dmsetup remove)"' /out/a.log
$program detach /dev/nbd0
dmsetup remove mapped --noudevsync

# gap END HARM: the daemon ends with writes that only the kernel and the buffer
# have, and then HARM is done. The backing file must stay as HARM leaves it.
gap() {
	echo "A gap: $1, $2"
	start
	mount /dev/nbd0 /mnt
	dd if=payload of=/mnt/acknowledged oflag=direct bs=64K status=none
	cp payload /mnt/cached
	$1
	sync /mnt/cached 2>/dev/null &
	writer=$!
	$2
	local before
	before=$(cksum </srv/a)
	refused 'so it now gives errors' again
	if wait $writer; then false; fi
	if dd if=payload of=/mnt/later conv=fsync status=none 2>/dev/null; then false; fi
	umount /mnt
	[[ $(cksum </srv/a) == "$before" ]]
}
remove_buffer() { rm /run/coalesced/*.buffer; }
damage_buffer() { dd if=/dev/urandom of="$(echo /run/coalesced/*.buffer)" bs=64K count=1 conv=notrunc status=none; }
change_store() { dd if=payload of=/srv/a bs=64K seek=127 conv=notrunc status=none; }
replace_store() { cp /srv/a /srv/copy && mv /srv/copy /srv/a; }
gap crash remove_buffer
gap crash damage_buffer
gap crash change_store
gap stop change_store
gap stop replace_store

echo 'Once it is unmounted, the device can be attached again'
start
e2fsck -fp /dev/nbd0 >/dev/null || (($? == 1))
stop
