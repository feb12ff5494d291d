#!/bin/bash
# pgbench.sh SOCKET SCALE SECONDS: one run of the PostgreSQL row, in a mount namespace of its own.
set -euo pipefail
tools=$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -n 1)
[[ -x $tools/pgbench ]] || { echo "This row needs Debian's package postgresql, which starts a server of its own." >&2; exit 1; }
top=$(mktemp -d /tmp/pgbench.XXXXXX) loop= dropper=
as_postgres() { runuser -u postgres -- "$tools/$1" "${@:2}"; }
finish() {
	set +e
	[[ -n $dropper ]] && kill "$dropper"
	as_postgres pg_ctl stop --silent --timeout 600 --pgdata "$top/mnt/db"
	umount "$top/mnt"
	losetup --detach "$loop"
	until umount "$top/fuse" 2>/dev/null || ! mountpoint -q "$top/fuse"; do sleep 0.1; done
	wait
	rm -r --one-file-system "$top"
}
trap finish EXIT
chmod 755 "$top"
mkdir "$top/fuse" "$top/mnt"
cd "$top"

nbdfuse --connections 1 --pidfile ready fuse/disk --unix "$1" &
until [[ -s ready ]]; do
	kill -0 $!
	sleep 0.1
done
loop=$(losetup --find --show --direct-io=on fuse/disk)
mkfs.ext4 -q -E lazy_itable_init=0,lazy_journal_init=0 "$loop"
mount "$loop" mnt
chown postgres mnt
as_postgres initdb --no-sync --auth trust mnt/db >/dev/null
as_postgres pg_ctl start --silent --pgdata mnt/db --log mnt/log --options "-c listen_addresses= -k $top/mnt -c shared_buffers=32MB"
as_postgres pgbench --host "$top/mnt" --initialize --quiet --scale "$2" postgres 2>/dev/null
as_postgres psql --host "$top/mnt" --quiet --command CHECKPOINT postgres

# As on a machine whose database is much larger than its memory.
while :; do
	for file in $(find mnt/db/base -type f -size +1M); do dd if="$file" iflag=nocache count=0 status=none; done
	sleep 1
done &
dropper=$!
as_postgres pgbench --host "$top/mnt" --client 4 --time "$3" postgres
