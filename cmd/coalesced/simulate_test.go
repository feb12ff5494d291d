package main

import (
	"bytes"
	"encoding/json"
	"encoding/xml"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"coalesced/internal/simulate"
)

// twoBlocks alternates between two blocks of 16 KiB, with a flush half way.
const twoBlocks = `op,offset,length,fua
write,0,4096,0
write,16384,4096,0
write,4096,4096,0
flush,0,0,0
write,20480,4096,0
write,8192,8192,0
`

func simulateInput(input string, args ...string) (status int, stdout, stderr string) {
	var out, errOut bytes.Buffer
	root := newRootCommand()
	root.SetIn(strings.NewReader(input))
	root.SetOut(&out)
	root.SetErr(&errOut)
	status = execute(root, append([]string{"simulate"}, args...))
	return status, out.String(), errOut.String()
}

func TestSimulatePrintsATable(t *testing.T) {
	status, out, errOut := simulateInput(twoBlocks, "-", "--block-size=16k", "--scheduler=primal-dual, LRU", "--ignore-flushes")
	want := `writes 5 (24 KiB), flushes 1, FUA 0, trims 0, zeroes 0, reads 0
flushes and FUA ignored

buffer 64MiB (k = 16384), block 16KiB
scheduler    block ops  fill reads  bytes written  saving
no buffer            5           5         80 KiB       -
primal-dual          2           1         32 KiB   60.0%
lru                  2           1         32 KiB   60.0%
lower bound          2           -              -   60.0%

what serve would send, at 128KiB a request
                writes  written  reads  read  cost over no daemon
no daemon            5   24 KiB      0   0 B                 1.00
no journal           4   24 KiB      0   0 B                 0.81
with a journal       1   24 KiB      0   0 B                 0.23

Advice: use it with --buffer 64MiB --block-size 16KiB and a journal: the writes would cost 0.23 of what they do now, and 0.81 without a journal.
`
	if status != exitSuccess || out != want || errOut != "" {
		t.Errorf("status %d, stderr %q, stdout:\n%swant:\n%s", status, errOut, out, want)
	}
}

func TestSimulateJSONKeepsItsNames(t *testing.T) {
	_, out, errOut := simulateInput(twoBlocks, "-", "--block-size=16k", "--buffer=12k", "--scheduler=fifo", "--json")
	want := `{"buffer_bytes":12288,"block_bytes":16384,"k":3,"seed":1,"ignore_flushes":false,"writes_only":false,` +
		`"trace":{"reads":0,"writes":5,"write_bytes":24576,"flushes":1,"fua":0,"trims":0,"zeroes":0},` +
		`"unbuffered":{"block_ops":5,"fill_reads":5,"bytes_written":81920},"lower_bound":4,` +
		`"results":[{"scheduler":"fifo","block_ops":4,"fill_reads":4,"bytes_written":65536,"saving":0.2,` +
		`"scheduler_ops":0,"flush_ops":2,"drain_ops":2}],"daemon":{"request_cost_bytes":131072,` +
		`"no_daemon":{"writes":5,"write_bytes":24576,"reads":0,"read_bytes":0,"cost":5.1875,"cost_ratio":1},` +
		`"no_journal":{"writes":4,"write_bytes":24576,"reads":0,"read_bytes":0,"cost":4.1875,"cost_ratio":0.8072289156626506},` +
		`"journal":{"writes":4,"write_bytes":24576,"reads":0,"read_bytes":0,"cost":4.1875,"cost_ratio":0.8072289156626506}}}` + "\n"
	if out != want {
		t.Errorf("stderr %q\ngot  %swant %s", errOut, out, want)
	}
}

func TestSimulateSweepsAndPlots(t *testing.T) {
	dir := t.TempDir()
	path, plot := filepath.Join(dir, "<script>&\x01.csv"), filepath.Join(dir, "sweep.svg")
	if err := os.WriteFile(path, []byte(twoBlocks), 0o600); err != nil {
		t.Fatal(err)
	}
	status, out, errOut := simulateInput("", path, "--buffer=4k,8k,4096", "--block-size=8k", "--block-size=16k", "--json", "--plot", plot)
	if status != exitSuccess {
		t.Fatal(errOut)
	}
	var sizes []string
	for line := range strings.Lines(out) {
		var report struct {
			K     int
			Block int `json:"block_bytes"`
		}
		if err := json.Unmarshal([]byte(line), &report); err != nil {
			t.Fatal(err)
		}
		sizes = append(sizes, fmt.Sprint(report))
	}
	if want := []string{"{1 8192}", "{2 8192}", "{1 16384}", "{2 16384}"}; !slices.Equal(sizes, want) {
		t.Errorf("got sizes %v, want %v", sizes, want)
	}

	svg, err := os.ReadFile(plot)
	if err != nil {
		t.Fatal(err)
	}
	var picture struct {
		Texts []string `xml:"g>text"`
	}
	if err := xml.Unmarshal(svg, &picture); err != nil {
		t.Fatal(err)
	}
	for _, label := range []string{"<script>&\ufffd.csv", "block 8KiB", "block 16KiB", "4KiB", "primal-dual", "lower bound"} {
		if !slices.Contains(picture.Texts, label) {
			t.Errorf("the plot lacks the text %q: it has %q", label, picture.Texts)
		}
	}
}

func TestSimulateExplainsBadInput(t *testing.T) {
	missing := filepath.Join(t.TempDir(), "missing")
	for _, c := range []struct {
		input, args string
		status      int
		want        string
	}{
		{"", "", exitUsage, "one trace file"},
		{"", "- --buffer=lots", exitUsage, `--buffer: "lots" is not a size`},
		{"", "- --buffer=", exitUsage, "at least one"},
		{"", "- --buffer=4095", exitUsage, "less than one page"},
		{"", "- --buffer=1P", exitUsage, "beyond the limit of 512GiB"},
		{"", "- --block-size=6k", exitUsage, "not a multiple of 4KiB"},
		{"", "- --block-size=128M", exitUsage, "64MiB"},
		{"", "- --scheduler=best", exitUsage, `unknown scheduler "best"`},
		{"", "- --raid=5", exitUsage, "as in 3+1:512KiB"},
		{"", "- --raid=3+1:1000", exitUsage, "is not possible"},
		{"", "- --cache-size=1M", exitUsage, "16MiB to 1TiB"},
		{"", "- --cache-size=1T", exitUsage, "within 4GiB of memory"},
		{"", "- --sector-size=0", exitUsage, "--sector-size"},
		{"", "- --plot=trace.csv", exitUsage, "must end in .svg"},
		{twoBlocks, "- --sector-size=4k", exitUsage, "is for SPC traces"},
		{"", "- --plot=" + missing + "/a.svg", exitFailure, "no such file"},
		{"", missing, exitFailure, "no such file"},
		{"", "-", exitFailure, "standard input: the trace is empty"},
		{twoBlocks + "write,x,1,0\n", "-", exitFailure, `standard input: line 8: the offset "x"`},
		{"0,1,512,w,0\n1,1,512,w,0\n", "-", exitFailure, "choose one with --volume"},
		{"write,0,1073741824,0\n", "- --scheduler=exact", exitFailure, "exact takes at most"},
	} {
		status, out, errOut := simulateInput(c.input, strings.Fields(c.args)...)
		if status != c.status || out != "" || !strings.Contains(errOut, c.want) {
			t.Errorf("%s: status %d, stdout %q, stderr %q; want status %d and %q", c.args, status, out, errOut, c.status, c.want)
		}
	}
}

func TestSimulateShowsProgressOnATerminal(t *testing.T) {
	screen, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = screen.Close() }()
	if err := unix.IoctlSetPointerInt(int(screen.Fd()), unix.TIOCSPTLCK, 0); err != nil {
		t.Fatal(err)
	}
	number, err := unix.IoctlGetInt(int(screen.Fd()), unix.TIOCGPTN)
	if err != nil {
		t.Fatal(err)
	}
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_WRONLY|unix.O_NOCTTY, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = terminal.Close() }()

	input, stop := showTraceProgress(strings.NewReader(twoBlocks), terminal)
	defer stop()
	if got, err := io.ReadAll(input); err != nil || string(got) != twoBlocks {
		t.Fatalf("read %q, %v", got, err)
	}
	var shown []byte
	for chunk := make([]byte, 256); !bytes.Contains(shown, fmt.Append(nil, len(twoBlocks), " B")); {
		n, err := screen.Read(chunk)
		if shown = append(shown, chunk[:n]...); err != nil || len(shown) > 1000 {
			t.Fatalf("the terminal shows %q, %v", shown, err)
		}
	}
}

func TestSimulateCountsReads(t *testing.T) {
	var mostlyReads strings.Builder
	mostlyReads.WriteString(twoBlocks)
	for i := range 500 {
		fmt.Fprintf(&mostlyReads, "read,%d,4096,0\n", (i*7919%500+1)<<24)
	}
	for args, want := range map[string]string{
		"--buffer=1M": "do not use it here: with --buffer 1MiB --block-size 16KiB the reads and writes would still cost 0.99",
		"--buffer=8G": "leaves out the reads, which are 99% of the requests",
	} {
		if _, out, errOut := simulateInput(mostlyReads.String(), "-", "--block-size=16k", "--scheduler=lru", args); !strings.Contains(out, want) {
			t.Errorf("%s: stderr %q, and no %q in:\n%s", args, errOut, want, out)
		}
	}
}

// Each of 256 blocks is written in four passes, which only a cache can join, and then read twice.
func TestSimulateAdvisesACache(t *testing.T) {
	trace := "op,offset,length\n"
	for pass := range 6 {
		for i := range 256 {
			if block := i * 77 % 256 << 21; pass < 4 {
				trace += fmt.Sprintf("write,%d,4096\nflush,0,0\n", block+pass*4096)
			} else {
				trace += fmt.Sprintf("read,%d,16384\n", block)
			}
		}
	}
	args := []string{"-", "--buffer=64k", "--cache-size=64M", "--scheduler=lru"}
	_, out, errOut := simulateInput(trace, append(args, "--json")...)
	var report struct {
		Workload struct{ Cache, Journal struct{ Writes, Reads int } }
	}
	err := json.Unmarshal([]byte(out), &report)
	if w := report.Workload; err != nil || w.Cache.Writes != 256 || w.Cache.Reads != 0 || w.Journal.Writes < 3*256 || w.Journal.Reads < 256 {
		t.Errorf("%v, stderr %q: %s", err, errOut, out)
	}
	if _, out, _ = simulateInput(trace, args...); !strings.Contains(out, "and a cache of 64MiB: the reads and writes would cost 0.18") {
		t.Error(out)
	}
}

// A lone page takes two reads and two writes at the members, and a whole stripe four writes.
func TestSimulateCountsTheMembersOfARAID(t *testing.T) {
	trace := "op,offset,length\n"
	for page := range 48 {
		trace += fmt.Sprintf("write,%d,4096\n", page*4096)
	}
	_, out, errOut := simulateInput(trace, "-", "--raid=3+1:64k", "--request-cost=1G", "--scheduler=lru", "--json")
	var report struct {
		Block  int64 `json:"block_bytes"`
		Daemon struct {
			NoDaemon struct{ Cost float64 } `json:"no_daemon"`
			Journal  struct{ Cost float64 }
		}
	}
	if err := json.Unmarshal([]byte(out), &report); err != nil || report.Block != 192<<10 || int(report.Daemon.NoDaemon.Cost) != 48*4 || int(report.Daemon.Journal.Cost) != 4 {
		t.Errorf("%v, stderr %q: %s", err, errOut, out)
	}
}

func TestSimulateWarnsOfLostEvents(t *testing.T) {
	const trace = "# entries-in-buffer/entries-written: 1/90   #P:4\na-7 [0] 5.1: block_bio_queue: 8,0 W 8 + 8 [a]\n"
	status, out, errOut := simulateInput(trace, "-", "--json")
	if status != exitSuccess || !json.Valid([]byte(out)) || !strings.Contains(errOut, "the trace is incomplete") || !strings.Contains(errOut, "1/90") {
		t.Errorf("status %d, stderr %q, stdout %q", status, errOut, out)
	}
}

// Whole blocks are fetched on trial, which must cost next to nothing where it does not pay.
func TestRandomReadsCostAsMuchAsWithNoDaemon(t *testing.T) {
	for _, disk := range []int64{1 << 30, 8 << 30} {
		var trace strings.Builder
		trace.WriteString("op,offset,length\n")
		random := rand.New(rand.NewPCG(1, 0))
		for range 50_000 {
			fmt.Fprintf(&trace, "read,%d,4096\n", random.Int64N(disk/4096)*4096)
		}
		_, out, errOut := simulateInput(trace.String(), "-", "--cache-size=16M", "--scheduler=lru", "--json")
		var report simulate.Report
		if err := json.Unmarshal([]byte(out), &report); err != nil {
			t.Fatalf("%v, stderr %q", err, errOut)
		}
		plain, cached := report.Workload.NoJournal.CostRatio, report.Workload.Cache.CostRatio
		if t.Logf("over %d GiB: %.4f, and %.4f with a cache", disk>>30, plain, cached); plain > 1.005 || cached > 1 {
			t.Fail()
		}
	}
}
