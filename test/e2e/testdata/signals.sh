# Programs that get timer signals write to the device, and read back what they wrote.
name=a index=0
start --size 16MiB --buffer 16MiB
writers=()
for slot in 0 1 2 3; do
	perl -MFcntl -e 'my ($slot, $length, $rounds) = (@ARGV, 1 << 20, 0);
		sysopen my $disk, "/dev/nbd0", O_RDWR | 040000 or die $!;   # O_DIRECT
		my ($out, $in) = map { syscall 9, 0, $length, 3, 0x22, -1, 0 } 1, 2;   # mmap, for its alignment
		sysopen my $memory, "/proc/self/mem", O_RDWR or die $!;
		my ($signals, $timer) = (0, pack "q4", 0, 10000, 0, 10000);
		$SIG{ALRM} = sub { $signals++ };
		syscall(38, 0, $timer, 0) == 0 or die $!;   # setitimer
		for (my $end = time + 15; time < $end; $rounds++) {
			my $data = chr(($rounds + $slot) % 256) x $length;
			syscall(18, fileno $memory, $data, $length, $out) == $length or die $!;   # pwrite
			syscall(18, fileno $disk, $out, $length, $slot * 4 * $length) == $length or die "write: $!";
			syscall(17, fileno $disk, $in, $length, $slot * 4 * $length) == $length or die "read: $!";
			unpack("P$length", pack "Q", $in) eq $data or die "wrong data";
		}
		$SIG{ALRM} = "IGNORE";   # the handler would go before the timer
		print "$rounds rounds, $signals signals\n";
		exit !($rounds && $signals)' $slot &
	writers+=($!)
done
for writer in "${writers[@]}"; do
	while kill -0 "$writer" 2>/dev/null; do
		if grep 'attaching again' /out/a.log; then false; fi
		nap 1
	done
	wait "$writer"
done
if grep 'attaching again' /out/a.log || dmesg | grep -E 'nbd0: (Unexpected|Double|Wrong|Receive)'; then false; fi
uname -r
stop
