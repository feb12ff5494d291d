package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"coalesced/test/testenv"
)

// readmeSteps returns the commands under the README's "Install as a service".
func readmeSteps(t *testing.T) string {
	t.Helper()
	readme := readFile(t, filepath.Join(repository, "README.md"))
	steps := regexp.MustCompile("(?s)\n## Install as a service\n.*?```sh\n(.*?)```").FindSubmatch(readme)
	if steps == nil {
		t.Fatal("the README has no steps for installing")
	}
	return string(steps[1])
}

const (
	serviceHelpers = `
trap 'echo "failed: $BASH_COMMAND"; journalctl -n 40' ERR
main_pid() { systemctl show -P MainPID coalesced@data; }
await() {
	until eval "$1"; do
		((SECONDS < 400))
		sleep 0.5
	done
}
`
	// The backing files lie on a disk of their own, which the host can read later.
	beforeInstall = serviceHelpers + `
echo '/dev/vde /srv ext4 x-systemd.device-timeout=0 0 0' >>/etc/fstab
mkdir -p /srv /var/log/journal
mount /srv
journalctl --flush
`
	// The disk "old" is for nbd-client and its chain of units.
	afterInstall = `
mountpoint /mnt/data
test "$(stat -c %a /srv/data.img)" = 600
(((0x$(awk '/^CapBnd/ { print $2 }' /proc/$(main_pid)/status) >> 21 & 1) == 0)) # CAP_SYS_ADMIN
mkfs.ext4 -q -b 4096 /srv/old.img 32M
printf 'backing = "/srv/old.img"\nbuffer = "4MiB"\n' >/etc/coalesced/old.toml
sed s/data/old/ /usr/share/coalesced/attach.conf >old.conf
`
	afterChain = `
systemd-analyze verify --man=no coalesced@data.{service,socket} coalesced-{device@data,shutdown}.service nbd@nbd1.service 2>&1 | tee /out/verify
if journalctl -u 'coalesced*' | grep -E 'level=(WARN|ERROR)'; then false; fi

# Neither an upgrade nor a removal takes the disk away.
pid=$(main_pid)
dpkg -i dist/coalesced_*.deb
if dpkg --remove coalesced; then false; fi
test "$(main_pid)" = "$pid"
dpkg-query -W -f '${Conffiles}' coalesced | grep /etc/needrestart/conf.d/coalesced.conf
perl -e 'do "/etc/needrestart/conf.d/coalesced.conf"; my ($unit, $restart) = %{$nrconf{override_rc}};
	exit !($unit && q(coalesced@data.service) =~ $unit && $restart eq "0")'

# Another disk: a device behind the unit's hardening, started by its socket.
printf 'backing = "/dev/vdf"\nbuffer = "4MiB"\n' >/etc/coalesced/device.toml
systemctl start coalesced@device.socket
nbdcopy payload 'nbd+unix:///device?socket=/run/coalesced/device.sock'
coalesced drain device
udevadm info /dev/vdf | grep COALESCED_BACKING=device
if udevadm info /dev/vde | grep COALESCED_BACKING; then false; fi
systemctl stop coalesced@device.service coalesced@device.socket

# Nothing syncs these but the shutdown.
cp payload /mnt/data/first
cp payload /mnt/old/first
`
	afterReboot = serviceHelpers + `
await 'mountpoint -q /mnt/data && mountpoint -q /mnt/old'
cmp payload /mnt/data/first
cmp payload /mnt/old/first
journalctl -b -1 -o cat _PID=1 >/out/shutdown
journalctl -b -1 -o cat -u coalesced@data | grep 'detached /dev/nbd0'
systemctl show -P JobRunningTimeoutUSec dev-nbd{0,1}.device | grep -c infinity | grep 2
systemctl show -P TimeoutUSec mnt-{data,old}.mount | grep -c infinity | grep 2

# A crash loses nothing, not even what was never flushed. Nothing keeps the mount busy.
dd if=payload of=/mnt/data/second bs=1M oflag=direct status=none
kill -KILL "$(main_pid)"
sync /mnt/data/second
dd if=/mnt/data/second bs=1M iflag=direct status=none | cmp payload
await 'systemctl is-active --quiet coalesced@data'
pid=$(main_pid)
`
	afterUpgrade = `
test "$(main_pid)" != "$pid"
(($(stat -f -c '%b * %S' /mnt/data) > 1 << 30))
test "$(journalctl -b -o cat -u mnt-data.mount | grep -c -e ^Mounted -e ^Unmount)" = 1
`
	afterRemoval = `
cp payload /mnt/data/third

# After a crash, the chain brings the daemon and the device back.
cp payload /mnt/old/second
sync -f /mnt/old
kill -KILL "$(systemctl show -P MainPID coalesced@old)"
await 'journalctl -b -o cat -u nbd@nbd1 | grep -c ^Finished | grep -qx 2'
systemctl start /mnt/old
cmp payload /mnt/old/second

# A busy mount does not hold up the chain's stop.
exec 9</mnt/old/second
systemctl stop coalesced@old
test "$(systemctl show -P ActiveState coalesced@old)" = inactive
mountpoint /mnt/old
if dd if=payload of=/mnt/old/lost conv=fsync; then false; fi
exec 9<&-
umount /mnt/old

# The disk moves to attach. Until it has the key, its mount fails and does not wait.
rm -r /etc/nbdtab /etc/systemd/system/nbd@nbd1.service.d
sed -i '/nbd1/d; /nbd0/{p; s/nbd0/nbd1/; s/data/old/g}' /etc/fstab
systemctl daemon-reload
if systemctl start /mnt/old; then false; fi
journalctl -b -u coalesced-device@old | grep 'its settings have no .attach.'
echo 'attach = "/dev/nbd1"' >>/etc/coalesced/old.toml
systemctl stop coalesced@old
systemctl start /mnt/old
cmp payload /mnt/old/second

# A mount that waits for its daemon must not keep the guest from powering off.
systemctl stop coalesced@old
mountpoint /mnt/old
`
)

func TestGuestFollowsTheReadmeAndPowersOffMounted(t *testing.T) {
	t.Parallel()
	testenv.NeedRoot(t)
	testenv.Need(t, "qemu-system-x86_64", "make", "dpkg-deb", "mke2fs", "debugfs", "e2fsck", "dumpe2fs")
	dir, data := t.TempDir(), noise(1, 2<<20)
	dist, payload := filepath.Join(dir, "dist"), filepath.Join(dir, "payload")
	must(t, os.WriteFile(payload, data, 0o600))
	testenv.Run(t, "make", "-C", repository, "deb", "DIST="+dist)
	srv, device := newImage(t, 512<<20), newImage(t, int64(len(data)))
	testenv.Run(t, "mke2fs", "-q", "-t", "ext4", srv)

	chain := strings.NewReplacer("data", "old", "nbd0", "nbd1", "/usr/share/coalesced/attach.conf", "old.conf").
		Replace(manualBlock(t, "nbd-client.md", "Under systemd"))
	upgrade := manualBlock(t, "upgrading.md", "New settings") + strings.ReplaceAll(manualBlock(t, "upgrading.md", "Growing the disk"), "2GiB", "1152MiB")
	result := guest{systemd: true, files: []string{dist, payload}, disks: []string{srv, device}}.
		run(t, beforeInstall+readmeSteps(t)+afterInstall+chain+afterChain, afterReboot+upgrade+afterUpgrade+manualBlock(t, "cache.md", "Removing or resizing it")+afterRemoval)
	wantMentions(t, result.output, "Safe to power off:", "keep the old version", "not removed, because disks are in use")
	wantBytes(t, "the backing device", readFile(t, device), data)

	if complaints := string(readFile(t, filepath.Join(result.out, "verify"))); strings.Contains(complaints, "coalesced") {
		t.Errorf("systemd-analyze verify:\n%s", complaints)
	}

	shutdown := string(readFile(t, filepath.Join(result.out, "shutdown")))
	for units, order := range map[string]string{
		"/mnt/data|coalesced@data":        "Unmounted /mnt/data, Stopping coalesced@data, Stopped coalesced@data, Unmounted /srv",
		"/mnt/old|nbd@nbd1|coalesced@old": "Unmounted /mnt/old, Stopping nbd@nbd1, Stopped nbd@nbd1, Stopping coalesced@old, Stopped coalesced@old, Unmounted /srv",
	} {
		step := regexp.MustCompile(`(Unmounted|Stopp(?:ing|ed)) .*?(/srv|` + units + `)`)
		var steps []string
		for _, match := range step.FindAllStringSubmatch(shutdown, -1) {
			steps = append(steps, match[1]+" "+match[2])
		}
		if got := strings.Join(steps, ", "); !strings.Contains(got, order) {
			t.Errorf("the shutdown went: %s\nwant: %s\n%s", got, order, shutdown)
		}
	}

	// The backing file is checked alone: its cache is gone with the guest.
	backing := filepath.Join(dir, "data.img")
	testenv.Run(t, "debugfs", "-R", "dump /data.img "+backing, srv)
	testenv.Run(t, "e2fsck", "-fn", backing)
	if header := testenv.Run(t, "dumpe2fs", "-h", backing); strings.Contains(header, "needs_recovery") {
		t.Errorf("the file system was not unmounted cleanly:\n%s", header)
	}
	for _, name := range []string{"first", "second", "third"} {
		testenv.Run(t, "debugfs", "-R", "dump /"+name+" "+filepath.Join(dir, name), backing)
		wantBytes(t, name, readFile(t, filepath.Join(dir, name)), data)
	}
}

func TestGuestShortOfMemoryDoesNotDeadlock(t *testing.T) {
	result := guest{memory: 192}.run(t, `
serve --backing /disk.img --size 1GiB --buffer 16MiB
grep direct_io=true /out/serve.log
attach -b 4096
mkfs.ext4 -q /dev/nbd0
mount /dev/nbd0 /mnt

# Three times the RAM, all through the page cache.
head -c 1M /dev/urandom >/chunk
perl -e 'read STDIN, $chunk, 1 << 20; syswrite STDOUT, $chunk or die for 1 .. 576' </chunk >/mnt/big
sync
cmp -n 1M -i 0:300M /chunk /mnt/big
awk '/^pgscan_(kswapd|direct) / { n += $2 } END { print "reclaimed", n }' /proc/vmstat

# PR_SET_IO_FLUSHER sets PF_MEMALLOC_NOIO and PF_LOCAL_THROTTLE.
for stat in /proc/$daemon/task/*/stat; do
	flags=$(cut -d' ' -f9 $stat)
	(((flags & 0x180000) == 0x180000))
done
grep -E '^(Anonymous|Locked):' /proc/$daemon/smaps_rollup
umount /mnt
detach
stop
`)
	if pages := numberIn(t, result.output, `reclaimed (\d+)`); pages < 192<<20/4096 {
		t.Errorf("the guest scanned only %d pages, so it was not short of memory", pages)
	}
	if locked, own := numberIn(t, result.output, `Locked: +(\d+)`), numberIn(t, result.output, `Anonymous: +(\d+)`); locked < own {
		t.Errorf("only %d KiB are locked, of %d KiB", locked, own)
	}
}
