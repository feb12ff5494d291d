package e2e

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"coalesced/internal/service/control"
	"coalesced/test/nbdtest"
	"coalesced/test/testenv"
)

// inShell makes s start through a shell that first runs prelude.
func (s *server) inShell(prelude string) {
	s.cmd.Path, s.cmd.Args = "/bin/sh", append([]string{"sh", "-c", prelude + ` exec "$0" "$@"`}, s.cmd.Args...)
}

// limitedCgroup returns a new cgroup whose parent has a memory limit.
func limitedCgroup(t *testing.T, limit string) string {
	t.Helper()
	testenv.NeedRoot(t)
	top, limitFile := "/sys/fs/cgroup", "memory.max"
	if own := regexp.MustCompile(`:memory:(.*)`).FindSubmatch(readFile(t, "/proc/self/cgroup")); own != nil {
		top, limitFile = "/sys/fs/cgroup/memory"+string(own[1]), "memory.limit_in_bytes"
	}
	parent, err := os.MkdirTemp(top, "coalesced-e2e") //nolint:usetesting // it is a cgroup
	if err == nil {
		t.Cleanup(func() { _ = os.Remove(parent) })
		err = os.WriteFile(filepath.Join(parent, limitFile), []byte(limit), 0)
	}
	if err != nil {
		testenv.Missing(t, "needs a cgroup with a memory limit: %v", err)
	}
	child := filepath.Join(parent, "child")
	must(t, os.Mkdir(child, 0o700))
	t.Cleanup(func() { _ = os.Remove(child) })
	return child
}

func TestBufferAboveTheCgroupLimitIsRefused(t *testing.T) {
	enter := "echo $$ >" + limitedCgroup(t, "128M") + "/cgroup.procs &&"
	image := filepath.Join(t.TempDir(), "disk.img")
	s := newServer(t, "--backing", image, "--size", "1G", "--buffer", "256M")
	s.inShell(enter)
	s.start()
	if status := s.wait(); status != 1 {
		t.Errorf("exit status %d, want 1", status)
	}
	wantMentions(t, s.log.String(), "cgroup's memory limit is 128 MiB", "give a smaller buffer", "MemoryMax=")
	if _, err := os.Stat(image); err == nil {
		t.Error("a refused start created the backing file")
	}

	for buffer, want := range map[string]int{"256M": 1, "16M": 0} {
		s = newServer(t, "--backing", image, "--buffer", buffer)
		s.cmd.Args[1] = "check"
		s.inShell(enter)
		s.start()
		if status := s.wait(); status != want || strings.Contains(s.log.String(), "give a smaller buffer") != (want == 1) {
			t.Errorf("check of a buffer of %s: exit status %d, want %d", buffer, status, want)
		}
	}

	s = newServer(t, "--backing", image, "--size", "1G", "--buffer", "4M")
	s.inShell(enter)
	s.start()
	s.waitReady()
	s.stop()
	if strings.Contains(s.log.String(), "lack of memory") {
		t.Error("a buffer that fits well drew a warning")
	}
}

func TestRemovedSocketsComeBack(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(sandbox(t), "run")
	s := plainServer(t, "--backing", newImage(t, 1<<20), "--buffer", "1M", "--name", "data")
	s.cmd.Env = append(s.cmd.Env, "COALESCED_RUNTIME_DIR="+dir)
	s.socket, s.control = filepath.Join(dir, "data.sock"), filepath.Join(dir, "data.ctl")
	s.start()
	s.waitReady()
	attached, data := writeBlocks(t, s, 1)
	must(t, os.Rename(dir, dir+".gone"))
	s.waitLog(`made again" path=\S+data.sock`)
	must(t, attached.Flush())
	got, err := nbdtest.Connect(t, "unix", s.socket, nbdtest.Options{}).Read(0, int64(len(data)))
	must(t, err)
	wantBytes(t, "the disk", got, data)

	// What has taken the path is left alone, even at the stop.
	rival, err := net.Listen("unix", s.socket+".new")
	must(t, err)
	defer rival.Close()
	must(t, os.Rename(s.socket+".new", s.socket))
	s.waitStatus("a warning", func(status control.Status) bool { return len(status.Warnings) > 0 })
	s.waitLog("data.sock.* in use by another process")
	s.stop()
	if left, _ := os.ReadDir(dir); len(left) != 1 || left[0].Name() != "data.sock" {
		t.Errorf("the stop left %v, want only the other process's socket", left)
	}
}

func TestRemovedActivatedSocketIsNamed(t *testing.T) {
	s := newServer(t, "--backing", newImage(t, 1<<20), "--buffer", "1M")
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: s.socket})
	must(t, err)
	file, err := listener.File()
	must(t, err)
	defer file.Close()
	s.cmd.ExtraFiles = []*os.File{file}
	s.inShell("LISTEN_PID=$$ LISTEN_FDS=1")
	s.start()
	s.waitReady()
	must(t, listener.Close())
	s.waitStatus("a warning", func(status control.Status) bool { return len(status.Warnings) > 0 })
	s.waitLog("of the socket unit was removed")
	s.stop()
}

func TestAcceptYesIsRefused(t *testing.T) {
	image := filepath.Join(t.TempDir(), "disk.img")
	// systemd names the instance after the connection, so its file is not there.
	for _, flags := range [][]string{{"--backing", image, "--size", "1M"}, {"--config", filepath.Join(t.TempDir(), "0-123-0.toml")}} {
		pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
		must(t, err)
		ours, theirs := os.NewFile(uintptr(pair[0]), "ours"), os.NewFile(uintptr(pair[1]), "theirs")
		s := newServer(t, flags...)
		s.cmd.ExtraFiles = []*os.File{theirs}
		s.inShell("LISTEN_PID=$$ LISTEN_FDS=1")
		s.start()
		if s.wait() == 0 {
			t.Error("the daemon succeeded")
		}
		wantMentions(t, s.log.String(), "Accept=yes", "set Accept=no")
		ours.Close()
		theirs.Close()
	}
	if _, err := os.Stat(image); err == nil {
		t.Error("a refused start created the backing file")
	}
}

// certificateValid returns a file with a certificate and its key. The times count from now.
func certificateValid(t *testing.T, from, until time.Duration) string {
	t.Helper()
	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)
	template := &x509.Certificate{NotBefore: time.Now().Add(from), NotAfter: time.Now().Add(until)}
	signed, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	must(t, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	must(t, err)
	return imageOf(t, append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: signed}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...))
}

func TestCertificateOutOfDateIsNamed(t *testing.T) {
	t.Parallel()
	good, expired := certificateValid(t, -time.Hour, time.Hour), certificateValid(t, -2*time.Hour, -time.Hour)
	for _, c := range []struct{ own, authorities, says string }{
		{certificateValid(t, -time.Hour, 2*time.Second), good, "(tls-cert) expired at"}, // while it serves
		{expired, good, "(tls-cert) expired at"},
		{certificateValid(t, time.Hour, 2*time.Hour), good, "(tls-cert) is not valid until"},
		{good, expired, "(tls-client-ca) expired at"},
		{good, imageOf(t, append(readFile(t, expired), readFile(t, good)...)), ""},
	} {
		s := startServer(t, "--backing", newImage(t, 1<<20), "--buffer", "1M", "--metrics", "127.0.0.1:0",
			"--tls-cert", c.own, "--tls-key", c.own, "--tls-client-ca", c.authorities)
		if c.says != "" {
			s.waitLog("level=WARN .*" + regexp.QuoteMeta(c.says))
			wantMentions(t, succeed(t, "status", "--control", s.control), "Warning:", c.says)
			wantMentions(t, scrape(t, s), "\ncoalesced_warnings 1\n")
		} else if got := s.status().Warnings; len(got) > 0 {
			t.Errorf("one valid authority is enough, yet: %q", got)
		}
		s.stop()
	}
}
