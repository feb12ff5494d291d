# What the guest's scripts for --attach share. The functions work on the disk
# $name, whose backing file is /srv/$name, as /dev/nbd$index.
trap 'echo "$name failed at line $LINENO: $BASH_COMMAND"; tail -n 20 "/out/$name.log"; dmesg | tail -n 15' ERR
program=/in/coalesced

# nap waits without a new process, which is dear under emulation.
mkfifo /run/never
nap() { read -rt "$1" <>/run/never || :; }

# launch FLAG... starts the daemon as process $daemon.
launch() {
	: >"/run/$name.out"
	$program serve --name "$name" --backing "/srv/$name" --attach "/dev/nbd$index" --buffer 2MiB "$@" \
		>"/run/$name.out" 2>>"/out/$name.log" &
	daemon=$!
}

# start FLAG... also waits until it is ready.
start() {
	launch "$@"
	until [[ -s /run/$name.out ]]; do
		kill -0 $daemon
		nap 0.1
	done
}

crash() {
	kill -KILL $daemon
	if wait $daemon 2>/dev/null; then false; fi
}

# tuning prints what the daemon may change about the device.
tuning() { cat /sys/block/nbd$index/queue/{io_timeout,scheduler,read_ahead_kb}; }

# refused TEXT COMMAND... checks that the command fails, and says TEXT.
refused() {
	local said
	if said=$("${@:2}" 2>&1) || [[ $said != *"$1"* ]]; then
		printf 'wanted a failure with "%s" from %s, got:\n%s\n' "$1" "${*:2}" "$said"
		false
	fi
}
