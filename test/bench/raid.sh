#!/bin/bash
# One run of a RAID row, inside the guest: builds the array, puts a contender in
# front of it, replays trace.csv, drains, and checks the array. It leaves what
# reached the member disks in /out/result.json. raid.go writes the settings.
set -Eeuo pipefail
trap 'echo "failed: $BASH_COMMAND"; tail -n 10 /run/serve.log 2>/dev/null || :' ERR
. ./settings

# A contender sets $front, which takes the trace, and redefines what it needs of these.
front=/dev/md0 data_offset=0 version="Linux $(uname -r) in the guest"
drain() { :; }
reveal() { :; } # makes /dev/md0 readable after the drain

array() {
	mdadm --create /dev/md0 --run --quiet --assume-clean --level 5 --chunk 64 --bitmap none \
		--raid-devices 4 "${members[@]}" "$@"
}

bare() { array; }

writecache() {
	array
	modprobe dm-writecache
	dmsetup create front --noudevsync --table "0 $(blockdev --getsz /dev/md0) writecache s /dev/md0 $cache 4096 0"
	dmsetup mknodes
	front=/dev/mapper/front
	drain() { dmsetup message front 0 flush; }
}

bcache() {
	array
	modprobe bcache
	data_offset=$((192 << 10)) # one stripe, so that the data stays aligned
	make-bcache --writeback --bucket 64k --data_offset $((data_offset / 512)) -B /dev/md0 -C "$cache" >/dev/null
	echo /dev/md0 >/sys/fs/bcache/register
	echo "$cache" >/sys/fs/bcache/register
	front=/dev/bcache0 knobs=/sys/block/md0/bcache
	until [[ -b $front && -d $knobs/cache ]]; do sleep 0.1; done
	# Otherwise it lets writes bypass the cache when it finds them sequential, or itself slow.
	for knob in sequential_cutoff cache/congested_{read,write}_threshold_us; do
		echo 0 >"$knobs/$knob"
	done
	drain() {
		echo 0 >$knobs/writeback_percent
		echo 0 >$knobs/writeback_delay
		until [[ $(<$knobs/state) == clean ]]; do sleep 0.5; done
	}
}

dm_cache() {
	array
	modprobe -a dm-cache dm-cache-smq
	# Its metadata has a device of its own, so it gets all of the flash for data.
	table="0 $(blockdev --getsz /dev/md0) cache $(loop metadata 16M) $cache /dev/md0 128 1 writeback"
	dmsetup create front --noudevsync --table "$table smq 0"
	dmsetup mknodes
	front=/dev/mapper/front
	drain() {
		dmsetup reload front --table "$table cleaner 0"
		dmsetup resume --noudevsync front
		until dmsetup status front | awk '{exit $14 != 0}'; do sleep 0.5; done
	}
}

md_journal() {
	array --write-journal "$cache"
	echo write-back >/sys/block/md0/md/journal_mode
	drain() { mdadm --stop --quiet /dev/md0; }
	# Without the journal, so that only the members are checked.
	reveal() { mdadm --assemble --quiet --force --run --readonly /dev/md0 "${members[@]}"; }
}

coalesced() {
	array
	version=$(./coalesced version | sed -n 1p)
	./coalesced "$@" --listen unix:/run/disk.sock --control /run/disk.control --state-dir /mnt/state >/run/serve.log 2>&1 &
	until grep -qs msg=ready /run/serve.log; do
		kill -0 $!
		sleep 0.1
	done
	nbd-client -unix /run/disk.sock /dev/nbd0 -timeout 900 >/dev/null
	front=/dev/nbd0
	drain() { ./coalesced drain --control /run/disk.control >/dev/null; }
}

loop() {
	truncate -s "$2" "/mnt/$1"
	losetup --find --show "/mnt/$1"
}

# totals prints the members' reads, sectors read, writes and sectors written.
totals() {
	local member f sum=(0 0 0 0)
	for member in "${members[@]}"; do
		read -ra f <"/sys/block/${member#/dev/}/stat"
		sum=($((sum[0] + f[0])) $((sum[1] + f[2])) $((sum[2] + f[4])) $((sum[3] + f[6])))
	done
	echo "${sum[@]}"
}

# watchdog reports when no loop device has finished a request for 45 s. bcache
# rests for 30 s between its rounds of write-back.
watchdog() {
	local last= now quiet=0
	while ((quiet < 45)); do
		sleep 5
		now=$(awk '/loop/ {print $4, $8}' /proc/diskstats)
		if [[ $now == "$last" ]]; then quiet=$((quiet + 5)); else last=$now quiet=0; fi
	done
	echo "$hung_mark"
}

modprobe -a loop raid456
mount -t tmpfs -o size=3G tmp /mnt
members=()
for i in 1 2 3 4; do
	members+=("$(loop "member$i" 2800M)")
	# Then it is sent no flushes. The kernel counts those as writes too, unless they
	# stand in for FUA, so they could not be taken out of the count afterwards.
	echo 'write through' >"/sys/block/${members[-1]#/dev/}/queue/write_cache"
done
cache=$(loop cache "$cache_size")
watchdog &
watcher=$!
contender

before=($(totals))
./bench in-guest play trace.csv $front
drain
after=($(totals))
reveal
./bench in-guest check trace.csv /dev/md0 $data_offset
kill $watcher

grown() { echo $(((after[$1] - before[$1]) * $2)); }
cat >/out/result.json <<END
{"version": "$version", "device": {"reads": $(grown 0 1), "read_bytes": $(grown 1 512),
"writes": $(grown 2 1), "written_bytes": $(grown 3 512)}}
END
