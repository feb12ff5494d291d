package main

import (
	"fmt"
	"slices"
	"time"

	"coalesced/internal/size"
)

// store is what a row's servers keep the disk on.
type store int

const (
	plainFile      store = iota
	slowDevice           // new, and honest about its holes
	usedSlowDevice       // reports no holes, so that every partial block needs a read
	objectStore          // a Ceph of its own
	raidArray            // in a guest; such a row has no work function
)

// table is a table of the report.
type table int

const (
	slowTable table = iota
	latencyTable
	hotTable
	scaleTable
	raidTable
	objectTable
	startTable
	crashTable
	cacheTable
	databaseTable
)

// row is a piece of work, and the servers that do it.
type row struct {
	name     string
	about    string
	table    table
	store    store
	diskSize int64
	buffer   int64   // in scaleTable
	excerpt  excerpt // in raidTable
	cache    int64   // in raidTable: the size of the cache device
	peers    []peer
	// work sets the trial's result, and leaves everything in the backing store.
	work func(*trial) (imageCheck, error)
}

const (
	slowDepth  = 16
	scaleDepth = 32
	// hotSpan is half of our default buffer.
	hotSpan = 32 << 20
)

func allRows() []row {
	return slices.Concat(slowRows(), hotRows(), scaleRows(), crashRows(), cacheRows(), databaseRows(), raidRows(), objectRows())
}

func slowRows() (rows []row) {
	for _, t := range []struct {
		name     string
		prefix   int
		diskSize int64
	}{
		{"ext4-sqlite", 0, 2 << 30},
		{"ext4-tree", 0, 2 << 30},
		{"btrfs-tree", 0, 2 << 30},
		{"ext4-fio-zipf", 0, 2 << 30},
		{"slow-trickle", 10_560, 2 << 30},
		{"stale-singles", 10_000, 5 << 30},
	} {
		about := "the whole trace"
		if t.prefix > 0 {
			about = fmt.Sprintf("the trace's first %d requests", t.prefix)
		}
		rows = append(rows, row{
			name: "slow/" + t.name, about: about, store: slowDevice, diskSize: t.diskSize, peers: slowPeers,
			work: replayTrace(t.name, t.prefix),
		})
	}

	const disk, writes = 2 << 30, 8192
	for _, f := range []struct {
		name, mode string
		zipf       bool
	}{{"zipf", "randwrite", true}, {"sequential", "write", false}, {"uniform", "randwrite", false}} {
		job := fioJob{mode: f.mode, zipf: f.zipf, request: pageSize, depth: slowDepth, connections: 1, span: disk, count: writes}
		rows = append(rows, row{
			name: "slow/fio-" + f.name, about: fmt.Sprintf("%d writes of 4 KiB over a used disk of 2 GiB", writes),
			store: usedSlowDevice, diskSize: disk, peers: slowPeers, work: job.run,
		})
	}
	return append(rows, row{
		name: "slow/flush-each-write", about: fmt.Sprintf("%d uniform writes of 4 KiB on a used disk, each followed by a flush", flushedWrites),
		store: usedSlowDevice, diskSize: disk, work: flushEachWrite,
		peers: []peer{withCache, withJournal, withoutJournal, passThrough, qemuInFront},
	}, row{
		name: "slow/read-under-load", table: latencyTable, store: usedSlowDevice, diskSize: disk, work: readUnderLoad,
		about: fmt.Sprintf("%d reads of unbuffered pages, one at a time, while another connection keeps the buffer full", timedReads),
		peers: []peer{withCache, withJournal, withoutJournal, passThrough},
	})
}

func hotRows() (rows []row) {
	for _, w := range []struct {
		name, mode string
		request    int64
		depth      int
	}{
		{"write-4k-q1", "randwrite", pageSize, 1},
		{"write-4k-q32", "randwrite", pageSize, 32},
		{"read-4k-q1", "randread", pageSize, 1},
		{"read-4k-q32", "randread", pageSize, 32},
		{"write-1m-q4", "write", 1 << 20, 4},
	} {
		for _, connections := range []int{1, 4} {
			job := fioJob{
				mode: w.mode, request: w.request, depth: w.depth, connections: connections,
				span: hotSpan, prefill: true, duration: 1500 * time.Millisecond,
			}
			rows = append(rows, row{
				name: fmt.Sprintf("hot/%s-c%d", w.name, connections), table: hotTable, diskSize: 1 << 30, peers: hotPeers, work: job.run,
			})
		}
	}
	return rows
}

func scaleRows() (rows []row) {
	// On 8 TiB every page has a block to itself, which costs the most memory.
	for _, disk := range []int64{1 << 30, 8 << 40} {
		for _, buffer := range []int64{64 << 20, 640 << 20} {
			rows = append(rows, row{
				name:  fmt.Sprintf("scale/%s-on-%s", size.Format(buffer), size.Format(disk)),
				table: scaleTable, diskSize: disk, buffer: buffer, work: steadyEviction,
				peers: []peer{onFile("--buffer " + size.Format(buffer) + " --max-age 1h")},
			})
		}
	}
	return rows
}
