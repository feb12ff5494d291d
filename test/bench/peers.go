package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

// role is what a server stands for in a comparison.
type role int

const (
	rival     role = iota
	ours           // coalesced, which is drained before the clock stops
	yardstick      // is not ranked: a server that stores nothing, or the bare array
)

// peer is a server under test.
type peer struct {
	name string
	role role
	// command is its command line. See trial.expand for the capitals.
	command string
	// config, if set, is written to CONFIG. The server then forks, and names its
	// new process in PIDFILE.
	config string
	// writtenOut is how many bytes of zeroes are first written to JOURNAL.
	writtenOut int64
}

const (
	serveCommand  = "coalesced serve --listen unix:SOCKET --control CONTROL --state-dir STATE "
	frontCommand  = serveCommand + "--backing nbd+unix:///?socket=DEVICE --buffer 16MiB --block-size 256KiB"
	nbdkitCommand = "nbdkit --foreground --unix SOCKET "
	qemuCommand   = "qemu-nbd --persistent --shared=0 --socket=SOCKET --format=raw --cache=writeback --discard=unmap "
)

// In front of the slow device.
var (
	withCache      = peer{name: "coalesced-cache", role: ours, command: frontCommand + " --cache JOURNAL --cache-size 256MiB"}
	withJournal    = peer{name: "coalesced-journal", role: ours, command: frontCommand + " --journal JOURNAL"}
	withoutJournal = peer{name: "coalesced", role: ours, command: frontCommand}
	passThrough    = peer{name: "nbdkit-nbd", command: nbdkitCommand + "nbd socket=DEVICE shared=true"}
	qemuInFront    = peer{name: "qemu-nbd", command: qemuCommand + "nbd+unix:///?socket=DEVICE"}

	slowPeers = []peer{withCache, withJournal, withoutJournal, passThrough, nbdkitCache("64K"), nbdkitCache("256K"), qemuInFront}
)

// nbdkitCache runs with its default block and with ours, since which is better
// depends on the row. It has no size limit, because cache-max-size lets it drop
// blocks that were never written back.
func nbdkitCache(block string) peer {
	return peer{
		name:    "nbdkit-cache-" + block,
		command: nbdkitCommand + "--filter=cache nbd socket=DEVICE shared=true cache=writeback cache-on-read=true cache-min-block-size=" + block,
	}
}

// On a file. The rivals work in the page cache.
var (
	nbdkitFile = peer{name: "nbdkit-file", command: nbdkitCommand + "file IMAGE"}

	hotPeers = []peer{
		onFile(""),
		nbdkitFile,
		{name: "qemu-nbd", command: qemuCommand + "--aio=threads IMAGE"},
		{
			name: "nbd-server", command: "nbd-server --config-file CONFIG --pid-file PIDFILE",
			config: "[generic]\nunixsock = SOCKET\n[disk]\nexportname = IMAGE\nflush = true\nfua = true\ntrim = true\n",
		},
		{name: "nbdkit-null", role: yardstick, command: nbdkitCommand + "null size=1G"},
	}
)

func onFile(flags string) peer {
	return peer{name: "coalesced", role: ours, command: strings.TrimSpace(serveCommand + "--backing IMAGE " + flags)}
}

// exportName is the name to ask for. nbd-server has no default export.
func (p peer) exportName() string {
	if p.config != "" {
		return "disk"
	}
	return ""
}

// expand fills in the trial's paths.
func (t *trial) expand(text string) string {
	if t.proxy != nil {
		text = strings.NewReplacer("ENDPOINT", t.proxy.URL, "DISKSIZE", strconv.FormatInt(t.row.diskSize, 10)).Replace(text)
	}
	return strings.NewReplacer(
		"SOCKET", t.socket("server"), "DEVICE", t.socket("device"), "CONTROL", t.socket("control"),
		"IMAGE", t.image(), "STATE", t.file("state"),
		"CONFIG", t.file("config"), "PIDFILE", t.file("pid"), "JOURNAL", filepath.Join(t.journalDir, "journal"),
	).Replace(text)
}

func (t *trial) commandLine(command string) []string {
	args := strings.Fields(command)
	for i, arg := range args {
		args[i] = t.expand(arg)
	}
	if args[0] == "coalesced" {
		args[0] = t.settings.program
	}
	return args
}

// startServer sets t.server, t.serverPID and t.client.
func (t *trial) startServer() error {
	if size := t.peer.writtenOut; size > 0 {
		if _, err := t.execute("dd", "if=/dev/zero", t.expand("of=JOURNAL"), "bs=4M", fmt.Sprint("count=", size>>22), "oflag=direct", "conv=fsync"); err != nil {
			return err
		}
	}
	if t.peer.config != "" {
		if err := os.WriteFile(t.file("config"), []byte(t.expand(t.peer.config)), 0o600); err != nil {
			return err
		}
	}
	p, err := t.start(t.commandLine(t.peer.command)...)
	if err != nil {
		return err
	}
	t.server, t.serverPID = p, p.pid
	if t.peer.config != "" {
		if t.serverPID, err = forkedPID(p, t.file("pid")); err != nil {
			return err
		}
		// The forked server leads a session and a process group of its own.
		t.cleanups = append(t.cleanups, t.killServer)
	}
	t.client, err = t.connect(p)
	return err
}

func forkedPID(p *process, path string) (pid int, err error) {
	err = p.await(func() bool {
		text, _ := os.ReadFile(path)
		pid, _ = strconv.Atoi(strings.TrimSpace(string(text)))
		return pid > 1
	})
	return pid, err
}

func (t *trial) killServer() {
	if t.serverPID != 0 {
		_ = syscall.Kill(-t.serverPID, syscall.SIGKILL) // It may have died.
		t.serverPID = 0
	}
}

func (t *trial) serverVersion() (string, error) {
	program, flag := t.commandLine(t.peer.command)[0], "--version"
	if t.peer.role == ours {
		flag = "version"
	}
	output, err := t.execute(program, flag)
	first, _, _ := strings.Cut(output, "\n")
	return strings.TrimPrefix(first, "This is "), err
}
