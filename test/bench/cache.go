package main

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"coalesced/internal/trace"
)

const (
	quickFlushes = 5000
	largeWrites  = 1024 // of 1 MiB
)

var cacheLayout = layout{
	"The cache device",
	"The time ends with the answer to the last flush, and leaves out the drain. The cache and the journal are files on the same disk. A used cache was written whole beforehand, as the journal is.",
	[]column{
		spread("requests/s", "%.0f", result.rate),
		{"speed / journal's", against(journalOnFile, result.rate)},
		{"speed / fio's on that disk", func(c cell) string {
			return ratio(c.runs.median(func(r result) float64 { return r.BareSeconds / r.Seconds }), 1)
		}},
	},
}

var (
	cacheOnFile = peer{name: "coalesced-cache", role: ours, command: serveCommand + "--backing IMAGE --cache JOURNAL --cache-size 2GiB"}
	// A file that has been written whole is like a device, or like a cache that has been full.
	cacheWrittenOut = peer{name: "coalesced-cache-used", role: ours, command: cacheOnFile.command, writtenOut: 2 << 30}
	journalOnFile   = peer{name: "coalesced-journal", role: ours, command: serveCommand + "--backing IMAGE --journal JOURNAL"}
)

func cacheRows() []row {
	return []row{{
		name: "cache/flushed-4k", about: fmt.Sprintf("%d uniform writes of 4 KiB over 32 MiB, each followed by a flush", quickFlushes),
		table: cacheTable, diskSize: 2 << 30, peers: []peer{cacheOnFile, cacheWrittenOut, journalOnFile}, work: flushQuickly,
	}, {
		name: "cache/large-writes", about: fmt.Sprintf("%d writes of 1 MiB in order, four at once, and a flush", largeWrites),
		table: cacheTable, diskSize: 2 << 30, peers: []peer{cacheOnFile, cacheWrittenOut}, work: writeLarge,
	}}
}

func flushQuickly(t *trial) (imageCheck, error) {
	var requests []trace.Request
	for write := range uniformWrites(1, hotSpan, upTo(t.scaled(quickFlushes))) {
		requests = append(requests, write, flushOnly[0])
	}
	m := newModel()
	if err := errors.Join(t.startClock(), t.play(m, 1, slices.Values(requests))); err != nil {
		return nil, err
	}
	return m.checkImage, errors.Join(t.stopClock(int64(len(requests)/2)), t.settle())
}

// writeLarge then has fio write as much to a new file beside the cache, which is reserved
// or written out as the cache is.
func writeLarge(t *trial) (imageCheck, error) {
	job, count := fioJob{mode: "write", request: 1 << 20, depth: 4, connections: 1, span: largeWrites << 20, count: largeWrites}, int64(t.scaled(largeWrites))
	if err := job.execute(t); err != nil {
		return nil, err
	}
	if err := errors.Join(t.client.Flush(), t.stopClock(count), t.settle()); err != nil {
		return nil, err
	}
	bare := []string{
		"fio", "--name=bare", "--filename=" + filepath.Join(t.journalDir, "bare"), fmt.Sprint("--size=", count<<20),
		"--rw=write", "--bs=1M", "--ioengine=libaio", "--iodepth=4", "--direct=1", "--end_fsync=1", "--output-format=json", "--output=fio.json",
	}
	if t.peer.writtenOut > 0 {
		bare = append(bare, "--overwrite=1")
	}
	if _, err := t.execute(bare...); err != nil {
		return nil, err
	}
	jobs, err := job.outcome(t)
	if err != nil {
		return nil, err
	}
	t.result.BareSeconds = float64(count) / jobs[0].IOPS
	return func(path string) error { return job.checkImage(path, count) }, nil
}
