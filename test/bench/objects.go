package main

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"coalesced/internal/trace"
	"coalesced/test/s3test"
)

const (
	objectPrefix   = "disk"
	objectSize     = 256 << 10
	objectRequests = 3000
	// objectDelay is added to each request of the row that is timed.
	objectDelay = 30 * time.Millisecond
)

var (
	objectCommand        = serveCommand + "--backing s3://" + s3test.Bucket + "/" + objectPrefix + " --size DISKSIZE"
	onObjectsWithJournal = peer{name: "coalesced-journal", role: ours, command: objectCommand + " --journal JOURNAL"}
	onObjects            = peer{name: "coalesced", role: ours, command: objectCommand}
)

func objectPlugin(diskSize int64) peer {
	return peer{name: "nbdkit-S3", command: nbdkitCommand + strings.Join(s3test.PluginArguments("ENDPOINT", objectPrefix, diskSize, objectSize), " ")}
}

func objectRows() (rows []row) {
	const diskSize = 5 << 30
	for _, name := range []string{"ext4-sqlite", "ext4-tree", "btrfs-tree", "ext4-fio-zipf", "slow-trickle", "stale-singles"} {
		rows = append(rows, row{
			name: "s3/" + name, about: fmt.Sprintf("the trace's first %d requests", objectRequests), work: replayTrace(name, objectRequests),
			table: objectTable, peers: []peer{onObjectsWithJournal, onObjects, objectPlugin(diskSize)},
		})
	}
	rows = append(rows, row{
		name: "s3/all-of-ext4-sqlite", about: "the whole trace", work: replayTrace("ext4-sqlite", 0),
		table: objectTable, peers: []peer{onObjectsWithJournal},
	}, row{
		name: "s3/all-of-ext4-fio-zipf", about: "the whole trace", work: replayTrace("ext4-fio-zipf", 0),
		table: objectTable, peers: []peer{onObjects, objectPlugin(diskSize)},
	}, row{
		name: "s3/distant", about: fmt.Sprintf("256 MiB written in order, with %v added to each request", objectDelay), work: writeToDistantObjects,
		table: objectTable, peers: []peer{onObjects, {name: "coalesced-serial", role: ours, command: objectCommand + " --parallelism 1"}},
	})
	starter := []peer{{name: "coalesced", role: ours, command: objectCommand + " --block-size 4KiB --buffer 1MiB"}}
	for _, objects := range []int{0, 1000, 100_000} {
		rows = append(rows, row{name: fmt.Sprint("s3-start/", objects), table: startTable, peers: starter, work: startOnObjects(objects)})
	}
	for i := range rows {
		rows[i].store, rows[i].diskSize = objectStore, diskSize
	}
	return rows
}

var objectLayout = layout{
	"Object store",
	"Each run has a new Ceph on loopback, with objects of 256 KiB. A proxy counts all requests from the server's start until the bucket alone " +
		"holds everything, those for our descriptor too. With a journal our flush ends there; the others' reach the bucket.",
	[]column{
		count("PUT", objectPuts),
		{"PUT / plugin's", against(objectPlugin(0), objectPuts)},
		count("GET", func(r result) float64 { return float64(r.Objects.Gets) }),
		count("DELETE", func(r result) float64 { return float64(r.Objects.Deletes) }),
		count("LIST", objectLists),
		count("MiB up", func(r result) float64 { return float64(r.Objects.BytesUp) / (1 << 20) }),
		count("MiB down", func(r result) float64 { return float64(r.Objects.BytesDown) / (1 << 20) }),
		spread("seconds", "%.1f", result.seconds),
	},
}

var startLayout = layout{
	"Start on an object store",
	"The bucket holds as many objects of 4 KiB as the row's name says. The time ends when a client is served.",
	[]column{
		spread("seconds", "%.2f", result.seconds),
		spread("CPU seconds", "%.2f", func(r result) float64 { return r.CPUSeconds }),
		spread("peak RSS, MiB", "%.1f", func(r result) float64 { return float64(r.PeakRSS) / (1 << 20) }),
		count("requests", func(r result) float64 {
			return float64(r.Objects.Puts + r.Objects.Gets + r.Objects.Deletes + r.Objects.Lists)
		}),
	},
}

func objectPuts(r result) float64  { return float64(r.Objects.Puts) }
func objectLists(r result) float64 { return float64(r.Objects.Lists) }

func (t *trial) startObjectStore() (err error) {
	if t.ceph, err = s3test.Start(t.settings.s3Server); err != nil {
		return err
	}
	t.proxy = t.ceph.NewProxy()
	t.env = t.ceph.Environ(t.proxy.URL)
	t.cleanups = append(t.cleanups, t.ceph.Stop, t.proxy.Close)
	return nil
}

// checkOf returns the check of the trial's store against m.
func (t *trial) checkOf(m *model) imageCheck {
	if t.ceph == nil {
		return m.checkImage
	}
	return func(string) error {
		stored := map[int64]bool{}
		err := t.ceph.EachBlock(objectPrefix, objectSize, func(data []byte, offset int64) error {
			stored[offset] = true
			return m.verify(data, offset)
		})
		hole := make([]byte, pageSize)
		for offset := range m.pages {
			if err == nil && !stored[offset-offset%objectSize] {
				err = m.verify(hole, offset)
			}
		}
		return err
	}
}

func writeToDistantObjects(t *trial) (imageCheck, error) {
	t.proxy.Follow(func(r *s3test.Request) s3test.Answer {
		time.Sleep(objectDelay)
		return r.Send()
	})
	var requests []trace.Request
	for i := range int64(t.scaled(256)) {
		requests = append(requests, trace.Request{Op: trace.Write, Offset: i << 20, Length: 1 << 20})
	}
	return t.timeReplay(requests)
}

// startOnObjects fills every other block, kills the server, and starts it again.
func startOnObjects(objects int) func(*trial) (imageCheck, error) {
	return func(t *trial) (imageCheck, error) {
		m, count := newModel(), int64(float64(objects)*t.settings.scale)
		var fill []trace.Request
		for i := range count {
			fill = append(fill, trace.Request{Op: trace.Write, Offset: 2 * i * pageSize, Length: pageSize})
		}
		if err := t.play(m, 1, slices.Values(append(fill, trace.Request{Op: trace.Flush}))); err != nil {
			return nil, err
		}
		t.killServer()
		if err := t.timeStart(count); err != nil {
			return nil, err
		}
		ends := []trace.Request{{Op: trace.Read, Length: 4 * pageSize}, {Op: trace.Read, Offset: max(0, 2*count-4) * pageSize, Length: 8 * pageSize}}
		return func(string) error { return nil }, t.play(m, 1, slices.Values(ends))
	}
}

func (t *trial) timeStart(objects int64) error {
	t.proxy.TakeCounts()
	t.began = time.Now()
	if err := t.startServer(); err != nil {
		return err
	}
	return t.stopClock(objects)
}
