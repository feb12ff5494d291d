# For each of $disks at once: a mounted file system under fio and SQLite, whose
# daemon is killed $kills times and stopped $restarts times. Each new daemon is
# another binary, every second has another buffer and block size, and one has a larger disk.

# Each pass writes its own pattern, so a lost write cannot pass for a whole one.
fio_pass() {
	nice fio --name=pass --filename="$dir/fio" --size=2M --rw=randwrite --bsrange=4k-16k --direct=1 --ioengine=libaio \
		--iodepth=8 --randseed="$1" --verify=pattern --verify_pattern="\"pass $1 \"%o" --verify_fatal=1 \
		--verify_state_save=0 --thread --clocksource=clock_gettime --disk_util=0 \
		--output="/out/$name.fio" "${@:2}" || { cat "/out/$name.fio" && false; }
}

run_fio() {
	local pass=0
	until [[ -e /run/$name.enough ]]; do
		fio_pass $((++pass)) --rate_iops=200,20
	done
	echo $pass >"/run/$name.passes"
}

# The file of commits grows by a line for each one that SQLite has confirmed.
run_sqlite() {
	local row=0 answer
	coproc sql { sqlite3 -bail "$dir/db"; }
	echo 'create table t(id integer primary key, data blob); create index i on t(data);' >&"${sql[1]}"
	until [[ -e /run/$name.enough ]]; do
		echo "insert into t values($((++row)), randomblob(600)); select max(id) from t;" >&"${sql[1]}"
		read -r answer <&"${sql[0]}"
		((answer == row))
		echo $row >>"/run/$name.commits"
		nap 0.5
	done
	echo .quit >&"${sql[1]}"
	wait
}

count_commits() {
	local lines
	mapfile lines <"/run/$name.commits"
	commits=${#lines[@]}
}

# await_load returns at a random moment, once the file system has shown that it works.
await_load() {
	count_commits
	local before=$commits
	while ((commits == before)); do
		kill -0 "$fio" "$sqlite" "$daemon"
		nap 0.2
		count_commits
	done
	nap "$((RANDOM % 2)).$((RANDOM % 10))$((RANDOM % 10))"
}

choose_settings() { # ROUND
	local buffers=(2MiB 1MiB 4MiB) blocks=(256KiB 64KiB 192KiB 16KiB) programs=(/in/coalesced /in/next)
	program=${programs[$1 % 2]}
	flags=(--buffer "${buffers[$1 / 2 % 3]}" --block-size "${blocks[$1 / 2 % 4]}" --size "${size}MiB")
	[[ $name != *-journal ]] || flags+=(--journal "/srv/$name.journal" --journal-size 16MiB)
	[[ $name != *-cache ]] || flags+=(--cache "/srv/$name.cache" --cache-size 16MiB)
}

exercise() {
	local dir=/mnt/$name rounds=$((kills + restarts)) round size=320
	RANDOM=$((seed + index))
	case $name in
	ext4*) size=64 format='mkfs.ext4 -q -b 4096' grow="resize2fs /dev/nbd$index" check='e2fsck -fn' ;;
	xfs*) format='mkfs.xfs -q' grow="xfs_growfs $dir" check='xfs_repair -n' ;;
	esac
	truncate -s ${size}M "/srv/$name"
	$format "/srv/$name"
	choose_settings 0
	start "${flags[@]}"
	mkdir "$dir"
	mount "/dev/nbd$index" "$dir"
	: >"/run/$name.commits"
	run_fio &
	fio=$!
	run_sqlite &
	sqlite=$!
	until [[ -s $dir/fio ]]; do
		kill -0 $fio
		nap 0.2
	done

	for ((round = 1; round <= rounds; round++)); do
		await_load
		if ((round % (rounds / restarts))); then crash; else stop; fi
		((round != 2)) || ((size += 128))
		choose_settings $round
		# On top of the kills that count, some hit a daemon that is still starting.
		if ((round % 3 == 0)); then
			launch "${flags[@]}"
			nap "0.$((RANDOM % 10))$((RANDOM % 10))"
			crash
		fi
		start "${flags[@]}"
		(($(<"/sys/block/nbd$index/size") == size << 11))
		((round != 2)) || $grow &>/dev/null
		((round % 10)) || echo "$name: round $round" >/dev/console
	done
	await_load
	touch "/run/$name.enough"
	wait $fio
	wait $sqlite
	(($(stat -f -c '%b * %S' "$dir") > (size - 100) << 20))
	umount "$dir"
	stop
	[[ ! -e /sys/block/nbd$index/pid ]]
	grep -q 'msg=ready .* version=next' "/out/$name.log"
	(($(grep -c 'attached /dev' "/out/$name.log") == 1))

	if [[ $name == *-cache ]]; then
		grep -q 'msg=ready .* cache_dirty_bytes=[1-9]' "/out/$name.log"
		/in/coalesced cache drain --backing "/srv/$name" --cache "/srv/$name.cache" &>"/out/$name.drain" || { cat "/out/$name.drain" && false; }
		rm "/srv/$name.cache"
	fi
	# The backing file alone holds it all.
	$check "/srv/$name" &>"/out/$name.check" || { cat "/out/$name.check" && false; }
	mount -o loop "/srv/$name" "$dir"
	fio_pass "$(<"/run/$name.passes")" --verify_only
	count_commits
	[[ $(sqlite3 "$dir/db" 'pragma integrity_check; select count(*) from t') == ok$'\n'$commits ]]
	echo "$name: $(grep -c 'took over' "/out/$name.log") takeovers, $(grep -c 'the buffer of the last process' "/out/$name.log") leftover buffers," \
		"$(<"/run/$name.passes") passes of fio, $commits commits"
}

modprobe -a loop xfs
exercises=()
for index in "${!disks[@]}"; do
	name=${disks[index]}
	exercise &
	exercises+=($!)
done
trap - ERR # an exercise has reported its own failure
for _ in "${exercises[@]}"; do
	wait -n
done
if dmesg | grep -iE 'I/O error|(EXT4-fs|XFS).*(error|corrupt)'; then false; fi
