package daemon

import (
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"syscall"

	"golang.org/x/sys/unix"

	"coalesced/internal/service/config"
	"coalesced/internal/service/host"
)

// CheckMemory refuses settings for which the kernel would kill this process.
func CheckMemory(cfg *config.Config) error { return host.Memory().Check(cfg.DiskMemory()) }

// limitHeap has the collector run when the heap is a quarter larger than what is
// live, where it would let it double. Buffered requests make no garbage. A cache's
// index is large and has no pointers, so a tenth costs no more.
func limitHeap(cached bool) {
	percent := 25
	if cached {
		percent = 10
	}
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(percent)
	}
}

// protectFromReclaim keeps the kernel from waiting for this process in order to
// find memory for this process, which deadlocks a host that mounts its own disk.
func (d *daemon) protectFromReclaim() {
	const consequence = "; a host that mounts its own disk may hang when short of memory"
	if err := lockMemory(); err != nil {
		d.log.Warn("cannot lock memory"+consequence, "error", err)
	}
	if err := becomeIOFlusher(); err != nil {
		d.log.Warn("cannot set PR_SET_IO_FLUSHER"+consequence, "error", err)
	}
}

// lockMemory locks each page as it is first used, so nothing more becomes
// resident. Under a finite limit the runtime would crash on reaching it, so it
// locks only if no limit applies.
func lockMemory() error {
	const flags = unix.MCL_CURRENT | unix.MCL_FUTURE | unix.MCL_ONFAULT
	var limit unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit); err != nil {
		return err
	}
	// At 0, mlockall succeeds only with CAP_IPC_LOCK, which lifts the limit.
	limit.Cur = 0
	if limit.Max == unix.RLIM_INFINITY {
		limit.Cur = limit.Max
	}
	if err := unix.Setrlimit(unix.RLIMIT_MEMLOCK, &limit); err != nil {
		return err
	}
	if err := unix.Mlockall(flags); err != nil {
		return fmt.Errorf("it needs CAP_IPC_LOCK or `ulimit -l unlimited`: %w", err)
	}
	return nil
}

// becomeIOFlusher marks every thread. Later threads inherit the mark.
func becomeIOFlusher() error {
	switch _, _, errno := syscall.AllThreadsSyscall6(unix.SYS_PRCTL, unix.PR_SET_IO_FLUSHER, 1, 0, 0, 0, 0); errno {
	case 0:
		return nil
	case unix.ENOTSUP:
		return errors.New("it needs a build with CGO_ENABLED=0, as make gives")
	case unix.EINVAL:
		return errors.New("it needs Linux 5.6 or later")
	default:
		return fmt.Errorf("it needs CAP_SYS_RESOURCE: %w", errno)
	}
}
