# The first step of every suspend and hibernation is to freeze all programs. The guest
# would not wake from the rest.
name=a index=0
freeze() { perl -e 'open my $f, "<", "/dev/snapshot" or die $!; ioctl $f, 0x3301, 0 or exit 1; ioctl $f, 0x3302, 0 or die $!'; }
echo 3000 >/sys/power/pm_freeze_timeout
mkfs.ext4 -q /srv/a 64M
start
mount /dev/nbd0 /mnt
head -c 1M /dev/urandom >payload
cp payload /mnt/before
freeze

# This is the limit in docs/operation.md. Whether or not the freeze fails, it harms nothing.
writers=()
for i in 1 2 3 4; do
	dd if=/dev/zero of=/mnt/$i bs=4k count=3000 oflag=direct,dsync status=none &
	writers+=($!)
done
until [[ -s /mnt/4 ]]; do nap 0.1; done
if freeze; then echo 'a busy disk let the host freeze'; else echo 'a busy disk kept the host from freezing'; fi
kill -0 "${writers[@]}"
kill -STOP "${writers[@]}"
sync
freeze
kill -KILL "${writers[@]}"
wait "${writers[@]}" 2>/dev/null || :
cp payload /mnt/after
umount /mnt
stop
e2fsck -fn /srv/a >/dev/null
for file in before after; do debugfs -R "cat /$file" /srv/a 2>/dev/null | cmp payload; done
if grep 'attaching again' /out/a.log || dmesg | grep 'I/O error'; then false; fi
