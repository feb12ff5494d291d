package e2e

import (
	"path/filepath"
	"testing"
)

// olderNBDUnit mounts a disk twice over, with a forking nbd@.service that has no
// stop command.
const olderNBDUnit = `
trap 'echo "failed: $BASH_COMMAND"; journalctl -n 40' ERR
install coalesced /usr/bin/
cp systemd/coalesced@.service /etc/systemd/system/
mkdir -p /etc/coalesced /mnt/data
sed '/^ExecStop=/d; /^RemainAfterExit=/d; s/^Type=.*/Type=forking/' /lib/systemd/system/nbd@.service >/etc/systemd/system/nbd@.service
install -D -m 644 systemd/attach.conf /etc/systemd/system/nbd@nbd0.service.d/coalesced.conf
sed -n 's/^#   \(nbd0 .*\)/\1/p' systemd/attach.conf >/etc/nbdtab
sed -n 's|^#   \(/dev/nbd0 .*\)|\1|p' systemd/attach.conf >>/etc/fstab
mkfs.ext4 -q -b 4096 /root/data.img 16M
echo 'backing = "/root/data.img"' >/etc/coalesced/data.toml
systemctl daemon-reload
systemctl show -P Wants coalesced@data | grep network-online.target
for _ in 1 2; do
	timeout 100 systemctl start /mnt/data
	systemctl stop coalesced@data
	if nbd-client -c /dev/nbd0; then false; fi
done
`

func TestGuestUnitsLeaveTheHostInOrder(t *testing.T) {
	t.Parallel()
	guest{systemd: true, files: []string{filepath.Join(repository, "systemd")}}.run(t, guestScript(t, "attach.sh")+olderNBDUnit+guestScript(t, "units.sh"))
}
