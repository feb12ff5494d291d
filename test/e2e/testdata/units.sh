# The daemon's unit, for a disk with `attach`. The program and the unit are installed.
name=own index=1
trap 'echo "failed at line $LINENO: $BASH_COMMAND"; journalctl -n 40' ERR
await() { timeout 100 bash -c "until $1; do sleep 0.5; done"; }
state() { systemctl show -P "$1" coalesced@own; }
printf 'backing = "/srv/own"\nsize = "32MiB"\nbuffer = "2MiB"\nattach = "/dev/nbd1"\n' >/etc/coalesced/own.toml
[[ $(state After) == *nss-lookup.target* && $(state ManagedOOMPreference) == omit ]]

echo 'A signal that does not come from systemd leaves the device as it was found'
found=$(tuning)
systemctl start coalesced@own
[[ $(tuning) != "$found" ]]
vgcreate -q own /dev/nbd1
lvcreate -q --activate n --zero n --name files --extents 1 own
udevadm settle
kill -TERM "$(state MainPID)"
await '[[ $(systemctl is-active coalesced@own) == inactive ]]'
[[ ! -e /sys/block/nbd1/pid && $(tuning) == "$found" ]]
if compgen -G '/run/coalesced/*.buffer'; then false; fi

echo 'A volume group comes up with the disk'
rm -rf /run/lvm/*_online # as a boot does
systemctl start coalesced@own
await '[[ -e /dev/own/files ]]'

echo 'After a typo the unit fails for good, and status says what waits'
echo 'bufer = "4MiB"' >>/etc/coalesced/own.toml
if systemctl restart coalesced@own; then false; fi
[[ $(state ActiveState) == failed && $(state NRestarts) == 0 ]]
refused '/dev/nbd1 waits for a daemon, under the logical volume own-files' coalesced status own
sed -i /bufer/d /etc/coalesced/own.toml
systemctl start coalesced@own

echo 'A daemon whose device has to be failed never says that it is ready'
await 'journalctl -o cat _SYSTEMD_INVOCATION_ID='"$(state InvocationID)"' | grep -q msg=ready'
systemctl stop coalesced@own
dd if=/dev/urandom of=/srv/own bs=4k count=1 conv=notrunc,fsync status=none
printf '[Service]\nRestart=no\n' | install -D /dev/stdin /run/systemd/system/coalesced@own.service.d/once.conf
systemctl daemon-reload
if systemctl start coalesced@own; then false; fi
log() { journalctl -o cat "_SYSTEMD_INVOCATION_ID=$(state InvocationID)"; }
journalctl --sync
[[ $(log) == *'it now gives errors'*msg=stopped* && $(log) != *msg=ready* ]]
dmsetup remove own-files
