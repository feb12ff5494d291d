package main

import (
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"coalesced/internal/size"
	"coalesced/internal/trace"
	"coalesced/test/tracefile"
)

const (
	smallCache = 64 << 20
	// largeCache holds all that the requests write.
	largeCache = 512 << 20
	// busyCache holds a fifth of the pages that the excerpt of ext4-pgbench writes.
	busyCache = 128 << 20
	// hungMark is what raidScript prints when no disk has done anything for a while.
	hungMark = "the contender has hung"
)

//go:embed raid.sh
var raidScript []byte

// On the array. A command is a call to a function of raidScript.
var (
	bareArray    = peer{name: "bare-array", role: yardstick, command: "bare"}
	kernelCaches = []peer{
		{name: "dm-writecache", command: "writecache"},
		{name: "bcache", command: "bcache"},
		{name: "dm-cache", command: "dm_cache"},
		{name: "md-journal", command: "md_journal"},
	}
)

func onArray(name, flags string) peer {
	return peer{name: name, role: ours, command: "coalesced serve --backing /dev/md0 " + flags}
}

// excerpt is the part of a trace that a RAID row replays: its writes and flushes, and
// perhaps its reads.
type excerpt struct {
	trace       string
	skip, count int
	reads       bool
}

func (e excerpt) row(cache int64, peers ...peer) row {
	name, kinds := e.trace, "writes and flushes"
	if e.reads {
		name, kinds = name+"-reads", "reads, "+kinds
	}
	return row{
		name: raidRowName(name, cache), about: fmt.Sprintf("the %s among %d requests, after the first %d", kinds, e.count, e.skip),
		table: raidTable, store: raidArray, excerpt: e, cache: cache, peers: append(peers, kernelCaches...),
	}
}

func raidRows() (rows []row) {
	cached, journaled := onArray("coalesced-cache", "--buffer 16MiB --cache $cache"), onArray("coalesced-journal", "--buffer 16MiB --journal $cache")
	for _, name := range []string{"ext4-sqlite", "ext4-fio-zipf"} {
		e := excerpt{trace: name, count: 20_000}
		rows = append(rows, e.row(smallCache, cached, journaled, onArray("coalesced", "--buffer 16MiB"), bareArray), e.row(largeCache, cached))
	}
	for _, reads := range []bool{false, true} {
		rows = append(rows, excerpt{"ext4-pgbench", 100_000, 150_000, reads}.row(busyCache, cached, journaled, bareArray))
	}
	return rows
}

func raidRowName(trace string, cache int64) string {
	return fmt.Sprintf("raid/%s-%s", trace, size.Format(cache))
}

// runGuest sets the trial's result from a guest of its own, which also checks the data.
func (t *trial) runGuest() error {
	if err := t.packGuest(); err != nil {
		return err
	}
	began := time.Now()
	guest, err := t.start("env", "GUEST_IN="+t.file("in"), "GUEST_OUT="+t.file("out"), "GUEST_MEM=4096", "GUEST_TIMEOUT=3600", t.settings.guest, t.file("raid.sh"))
	if err != nil {
		return err
	}
	// A guest with a hung array may not manage to power off.
	for running := true; running && !t.result.Hung; {
		select {
		case <-guest.exited:
			running = false
		case <-time.After(time.Second):
		}
		t.result.Hung = strings.Contains(guest.output(), hungMark)
	}
	t.result.Seconds = time.Since(began).Seconds()
	switch {
	case t.result.Hung && t.peer.role == ours:
		return errors.New(guest.output())
	case t.result.Hung:
		return nil
	case guest.err != nil:
		return guest.err
	}
	text, err := os.ReadFile(t.file("out/result.json"))
	if err != nil {
		return err
	}
	return json.Unmarshal(text, &t.result)
}

// packGuest writes the script, and the folder that it works in.
func (t *trial) packGuest() error {
	e := t.row.excerpt
	requests, err := tracefile.Read(filepath.Join(t.settings.traces, e.trace+".csv.gz"))
	if err != nil {
		return err
	}
	csv := []byte(trace.Header)
	for _, r := range requests[e.skip:][:t.scaled(e.count)] {
		if r.Op == trace.Write || r.Op == trace.Flush || r.Op == trace.Read && e.reads {
			csv = r.AppendCSV(csv)
			t.result.Requests++
		}
	}
	settings := fmt.Appendf(nil, "cache_size=%d hung_mark='%s'\ncontender() { %s; }\n", t.row.cache, hungMark, t.peer.command)
	if err := errors.Join(
		os.Mkdir(t.file("in"), 0o700),
		os.WriteFile(t.file("in/trace.csv"), csv, 0o600),
		os.WriteFile(t.file("in/settings"), settings, 0o600),
		os.WriteFile(t.file("raid.sh"), raidScript, 0o600),
	); err != nil {
		return err
	}
	for name, program := range map[string]string{"coalesced": t.settings.program, "bench": t.settings.self} {
		if _, err := t.execute("cp", program, t.file("in/"+name)); err != nil {
			return err
		}
	}
	return nil
}
