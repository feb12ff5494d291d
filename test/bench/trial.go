package main

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"time"

	"coalesced/test/nbdtest"
	"coalesced/test/s3test"
)

// trialLimit ends a run that hangs.
const trialLimit = time.Hour

// trial is one run of a row on a server.
type trial struct {
	pairing
	settings settings
	ctx      context.Context // its end kills every process and closes every connection
	cleanups []func()        // run last to first, after ctx has ended

	dir, journalDir, socketDir, memoryDir string

	device    *device        // nil on a plain file
	ceph      *s3test.Server // nil but on an object store
	proxy     *s3test.Proxy  // likewise
	env       []string       // of every process
	server    *process
	serverPID int // of the process that serves, which server may have forked
	// client stays connected throughout, and sends the last flush.
	client *nbdtest.Client

	began    time.Time
	cpuSpent float64 // when the clock began
	result   result
}

// imageCheck tells whether an image holds what a workload left on the disk.
type imageCheck func(path string) error

func measure(ctx context.Context, s settings, p pairing) (result, error) {
	ctx, cancel := context.WithTimeout(ctx, trialLimit)
	t := &trial{pairing: p, settings: s, ctx: ctx, env: os.Environ()}
	t.result = result{Row: p.row.name, Peer: p.peer.name, Time: time.Now().UTC(), Scale: s.scale}
	defer func() {
		cancel()
		for _, cleanup := range slices.Backward(t.cleanups) {
			cleanup()
		}
	}()
	if err := t.makeFolders(); err != nil {
		return result{}, err
	}
	if p.row.store == raidArray {
		err := t.runGuest()
		return t.result, err
	}
	if err := t.setUp(); err != nil {
		return result{}, err
	}
	check, err := p.row.work(t)
	if err != nil {
		return result{}, err
	}
	if t.result.PeakRSS, err = peakRSS(t.serverPID); err != nil {
		return result{}, err
	}
	t.killServer()
	if t.device != nil {
		t.result.Device = new(t.device.stop())
	}
	if t.proxy != nil {
		t.result.Objects = new(t.proxy.TakeCounts())
	}
	if p.peer.role == yardstick {
		return t.result, nil
	}
	return t.result, check(t.image())
}

func (t *trial) file(name string) string   { return filepath.Join(t.dir, name) }
func (t *trial) socket(name string) string { return filepath.Join(t.socketDir, name) }
func (t *trial) image() string             { return t.file("disk.img") }

// scaled returns the share of n that the -scale flag asks for.
func (t *trial) scaled(n int) int { return max(1, int(float64(n)*t.settings.scale)) }

func (t *trial) makeFolders() (err error) {
	// A socket's path has to be short.
	for dir, parent := range map[*string]string{&t.dir: t.settings.dir, &t.journalDir: t.settings.journalDir, &t.socketDir: "/tmp", &t.memoryDir: "/dev/shm"} {
		if *dir, err = os.MkdirTemp(parent, "bench"); err != nil {
			return err
		}
		t.cleanups = append(t.cleanups, func() { _ = os.RemoveAll(*dir) })
	}
	return nil
}

func (t *trial) setUp() (err error) {
	if err := errors.Join(os.WriteFile(t.image(), nil, 0o600), os.Truncate(t.image(), t.row.diskSize)); err != nil {
		return err
	}
	// Freeing the last run's image must not be billed to this one's first flush.
	if _, err := t.execute("sync", "--file-system", t.dir); err != nil {
		return err
	}
	if t.result.Version, err = t.serverVersion(); err != nil {
		return err
	}
	if t.row.store == objectStore {
		if err := t.startObjectStore(); err != nil {
			return err
		}
	} else if t.row.store != plainFile {
		if t.device, err = startDevice(t.image(), t.socket("device"), t.row.store == usedSlowDevice); err != nil {
			return err
		}
		t.cleanups = append(t.cleanups, func() { t.device.stop() })
	}
	return t.startServer()
}

// connect waits for the starting server to accept a connection.
func (t *trial) connect(p *process) (c *nbdtest.Client, err error) {
	var refusal error
	if err := p.await(func() bool {
		c, refusal = t.dial("server", t.peer.exportName())
		return refusal == nil || t.ctx.Err() != nil
	}); err != nil {
		return nil, errors.Join(err, refusal)
	}
	return c, refusal
}

func (t *trial) dial(socket, export string) (*nbdtest.Client, error) {
	c, err := nbdtest.Dial("unix", t.socket(socket), nbdtest.Options{Name: export})
	if err == nil {
		context.AfterFunc(t.ctx, func() { _ = c.Close() })
	}
	return c, err
}

func (t *trial) startClock() (err error) {
	t.cpuSpent, err = cpuSeconds(t.serverPID)
	t.began = time.Now()
	return err
}

func (t *trial) stopClock(requests int64) error {
	t.result.Seconds, t.result.Requests = time.Since(t.began).Seconds(), requests
	cpu, err := cpuSeconds(t.serverPID)
	t.result.CPUSeconds = cpu - t.cpuSpent
	return err
}

// settle returns once the backing store alone holds everything, durably.
func (t *trial) settle() error {
	if t.peer.role == ours {
		_, err := t.execute(t.commandLine("coalesced drain --control CONTROL")...)
		return err
	}
	return t.play(newModel(), 1, slices.Values(flushOnly))
}

// finish settles with the clock running.
func (t *trial) finish(requests int64) error {
	if err := t.settle(); err != nil {
		return err
	}
	return t.stopClock(requests)
}
