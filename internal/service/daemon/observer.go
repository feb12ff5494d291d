package daemon

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"coalesced/internal/trace"
	"coalesced/nbdserver"
)

// observer returns nil if nothing watches requests, so that the server does not
// even time them.
func (d *daemon) observer() func(nbdserver.Event) {
	switch {
	case d.metrics == nil && d.recorder == nil:
		return nil
	case d.recorder == nil:
		return d.metrics.Observe
	case d.metrics == nil:
		return d.record
	}
	return func(event nbdserver.Event) {
		d.metrics.Observe(event)
		d.record(event)
	}
}

func (d *daemon) record(event nbdserver.Event) {
	request := trace.Request{Offset: event.Offset, Length: event.Length, FUA: event.FUA}
	switch event.Command {
	case nbdserver.Read:
		request.Op, request.FUA = trace.Read, false
	case nbdserver.Write:
		request.Op = trace.Write
	case nbdserver.Trim:
		request.Op = trace.Trim
	case nbdserver.Zero:
		request.Op = trace.Zero
	case nbdserver.Flush, nbdserver.Disconnect:
		request = trace.Request{Op: trace.Flush}
	case nbdserver.Cache, nbdserver.BlockStatus, nbdserver.Unknown:
		return
	}
	if event.Err == nil && (request.Length > 0 || request.Op == trace.Flush) {
		d.recorder.Record(request)
	}
}

// recordPath returns where to record, which is never over an earlier trace. A
// service must come back after a reboot, so a name from the configuration file
// gets a number if it is taken.
func (d *daemon) recordPath() (string, error) {
	path := d.config.Record
	dir, name := filepath.Split(path)
	stem, _, _ := strings.Cut(name, ".")
	for n := 2; exists(path); n++ {
		if !d.config.RecordIsStanding() {
			return "", fmt.Errorf("--record: %q exists: move it away, or choose another name", path)
		}
		path = fmt.Sprintf("%s%s-%d%s", dir, stem, n, name[len(stem):])
	}
	return path, nil
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}
