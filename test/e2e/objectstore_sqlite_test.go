package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"coalesced/test/testenv"
)

// Each transfer adds to an account and to the ledger, whose sums must therefore agree.
const (
	bankSchema = `CREATE TABLE accounts(id INTEGER PRIMARY KEY, balance, padding);
CREATE TABLE ledger(id INTEGER PRIMARY KEY, amount, padding);
INSERT INTO accounts SELECT value, 0, zeroblob(3000) FROM generate_series(0, 999);
`
	bankTransfer = `BEGIN; UPDATE accounts SET balance = balance + %[1]d WHERE id %% 100 = %[1]d * 37 %% 100;
INSERT INTO ledger VALUES(%[1]d, 10 * %[1]d, zeroblob(8000)); COMMIT; SELECT %[1]d;
`
	bankAudit = `PRAGMA integrity_check; SELECT (SELECT sum(balance) FROM accounts) - sum(amount), max(id) - count(*), count(*) FROM ledger;`
)

// mountServed puts an ext4 on a daemon's disk. It leaves the unmounting to the end of the test.
func mountServed(t *testing.T, s *server) (dir string) {
	t.Helper()
	testenv.NeedRoot(t)
	folder, ready := t.TempDir(), filepath.Join(t.TempDir(), "pid")
	fuse := exec.Command("nbdfuse", "--connections", "1", "--pidfile", ready, folder+"/disk", "--unix", s.socket)
	fuse.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	must(t, fuse.Start())
	t.Cleanup(func() {
		_, _ = fuse.Process.Kill(), fuse.Wait()
		_ = unix.Unmount(folder, unix.MNT_DETACH)
	})
	eventually(t, "nbdfuse", func() bool { _, err := os.Stat(ready); return err == nil })
	device := testenv.LoopDevice(t, folder+"/disk", "--direct-io=on")
	testenv.Run(t, "mkfs.ext4", "-q", "-b", "4096", device)
	return testenv.Mount(t, device, "ext4", "")
}

func TestObjectStoreKeepsSQLiteWholeThroughALostMachine(t *testing.T) {
	testenv.Need(t, "nbdfuse", "sqlite3", "mkfs.ext4", "e2fsck")
	const size = 128 << 20
	eachSideFile(t, func(t *testing.T, a *bucketMachine, side string, flags func(*bucketMachine) []string) {
		s := a.launch(append(flags(a), "--size", fmt.Sprint(size), "--max-lag", "2s")...)
		s.waitReady()
		script := strings.Builder{}
		script.WriteString(bankSchema)
		for n := 1; n < 10_000; n++ {
			fmt.Fprintf(&script, bankTransfer, n)
		}
		var output transcript
		bank := exec.CommandContext(t.Context(), "stdbuf", "-oL", "sqlite3", "-bail", filepath.Join(mountServed(t, s), "bank"))
		bank.Stdin, bank.Stdout = strings.NewReader(script.String()), &output
		must(t, bank.Start())
		committed := func() int { return strings.Count(output.String(), "\n") }

		// Once a state is later than the 20th transfer, the machine is lost with its bucket half rewritten.
		eventually(t, "transfers", func() bool { return committed() >= 20 })
		promised := committed()
		for range 2 {
			last := s.consistent().Moment
			eventually(t, "a consistent state", func() bool { return s.consistent().Moment.After(last) })
		}
		recorded := committed()
		eventually(t, "more transfers", func() bool { return committed() >= recorded+10 })
		s.kill()
		_ = bank.Wait() // its disk has gone
		must(t, os.Remove(a.journal))

		b := a.another()
		b.run(0, "go back", side+" discard", append(b.takeOverFlags(), "--yes")...)
		_, c := b.serve()
		var disk []byte
		for len(disk) < size {
			piece, err := c.Read(int64(len(disk)), 16<<20)
			must(t, err)
			disk = append(disk, piece...)
		}
		fs := mountImage(t, imageOf(t, disk))
		audit, err := exec.Command("sqlite3", fs.path("bank"), bankAudit).CombinedOutput()
		rows, _ := strconv.Atoi(strings.TrimSpace(strings.TrimPrefix(string(audit), "ok\n0|0|")))
		if t.Logf("%d transfers were committed, %d promised and %d kept", committed(), promised, rows); err != nil || rows < promised {
			t.Errorf("the audit says %q: %v", audit, err)
		}
		fs.unmount()
		testenv.Run(t, "e2fsck", "-fn", fs.device)
	})
}
