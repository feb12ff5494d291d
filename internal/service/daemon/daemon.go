// Package daemon runs one disk from start to stop: it opens the volume, serves
// it, reports to people and to systemd, and drains it when told to end.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"net"
	"sync"
	"time"

	"coalesced/internal/service/attach"
	"coalesced/internal/service/config"
	"coalesced/internal/service/control"
	"coalesced/internal/service/host"
	"coalesced/internal/service/metrics"
	"coalesced/internal/service/socket"
	"coalesced/internal/size"
	"coalesced/internal/trace"
	"coalesced/internal/volume"
	"coalesced/nbdserver"
)

const (
	// clientGrace is how long a stop lets clients collect their last replies.
	clientGrace = 5 * time.Second
	// stopSyncInterval is how often a stop saves what was acknowledged since.
	stopSyncInterval = 250 * time.Millisecond
)

// ErrLogged marks a failure that is not to be printed: Run has logged it, or
// found that printing would block.
var ErrLogged = errors.New("logged")

type daemon struct {
	config   *config.Config
	version  string
	output   *output
	log      *slog.Logger // writes through output
	started  time.Time
	metrics  *metrics.Metrics   // nil if off
	recorder *trace.Recorder    // nil if off
	device   *attach.Attachment // nil if off

	sideNoun, sidePath          string // of the cache or the journal
	sideInMemory, storeInMemory bool
	activatedPaths              []string // of the Unix sockets that were inherited
	checker                     checker

	serving    context.Context // ends when a stop begins
	endServing context.CancelFunc

	notifying sync.Mutex // keeps the messages to systemd in the order of their snapshots

	mu       sync.Mutex // never held across I/O
	state    control.State
	progress progress
	listen   string
	volume   *volume.Volume    // nil before Serving
	server   *nbdserver.Server // likewise
	sockets  []*socket.Listener
	health   health
}

// Run serves the disk until a signal or ctx stops it, and prints how to attach
// it to out. It returns nil only if the backing store and its cache then hold
// everything, and neither was taken away. It takes over the process's signals and memory settings for good.
func Run(ctx context.Context, cfg *config.Config, version string, out io.Writer) error {
	d := &daemon{config: cfg, version: version, started: time.Now(), state: control.Starting, listen: cfg.Listen}
	d.serving, d.endServing = context.WithCancel(context.WithoutCancel(ctx))
	defer d.endServing()
	d.output = newOutput(cfg.Logger().Handler())
	d.log = d.output.logger()
	d.sideNoun, d.sidePath = cfg.SideFile()
	d.sideInMemory = d.sidePath != "" && host.InMemory(d.sidePath)
	d.storeInMemory = !volume.IsURI(cfg.Backing) && host.InMemory(cfg.Backing)
	d.checker.requests = make(chan chan<- struct{})
	err := d.run(d.handleSignals(ctx), out)
	if written := d.output.close(outputDeadline); err != nil && !written {
		return errors.Join(err, ErrLogged)
	}
	return err
}

func (d *daemon) run(ctx context.Context, out io.Writer) error {
	// What can be refused is refused before the disk is touched.
	inherited, err := d.inheritedListeners()
	if err == nil {
		err = d.prepareSockets(len(inherited) > 0)
	}
	if err != nil {
		return err
	}
	recordPath, err := d.recordPath()
	if err != nil {
		return err
	}
	unreserve, err := d.reserveDevice(ctx)
	if err != nil {
		return err
	}
	defer unreserve()
	metricsAddress, stopAdmin, err := d.serveAdmin(ctx)
	if err != nil {
		return err
	}
	defer stopAdmin()
	defer d.startReporting()()
	stopChecking := d.startChecking(ctx)
	defer stopChecking()

	vol, err := d.openVolume(ctx)
	if err != nil {
		return err
	}
	sectorSize := vol.SectorSize()
	server, listeners, err := d.prepareServer(ctx, vol, inherited, recordPath)
	if err != nil {
		return errors.Join(err, vol.Close())
	}
	d.mu.Lock()
	d.state, d.volume, d.server, d.listen = control.Serving, vol, server, addressOf(listeners[0])
	d.mu.Unlock()

	failed := make(chan error, len(listeners)+deviceResults)
	for _, listener := range listeners {
		go func() { failed <- server.Serve(listener) }()
	}
	if err = d.attachDevice(ctx, sectorSize, failed); err == nil {
		err = d.awaitEnd(ctx, failed, func() { d.announce(out, d.greeting(listeners[0].Addr(), sectorSize), metricsAddress) })
	}
	return d.stop(context.WithoutCancel(ctx), err, stopChecking)
}

// awaitEnd calls announce as soon as the disk can be used. It returns why the daemon
// has to stop, or nil if it was asked to.
func (d *daemon) awaitEnd(ctx context.Context, failed <-chan error, announce func()) error {
	var attached <-chan struct{}
	if d.device != nil {
		attached = d.device.Ready()
	} else {
		announce()
	}
	d.notify("READY=1")
	for {
		select {
		case <-attached:
			attached = nil
			announce()
		case <-ctx.Done():
			return nil
		case err := <-failed:
			return err
		case err := <-d.volume.TakenOver():
			return err
		}
	}
}

func (d *daemon) openVolume(ctx context.Context) (*volume.Volume, error) {
	spec, err := d.config.Volume(d.log)
	if err == nil {
		err = CheckMemory(d.config)
	}
	if err != nil {
		return nil, err
	}
	spec.OnProgress = d.noteProgress
	limitHeap(spec.Cache != "")
	if d.config.LockMemory {
		d.protectFromReclaim()
	}
	vol, err := volume.Open(ctx, spec)
	if errors.Is(err, context.Canceled) {
		return nil, fmt.Errorf("stopped before the disk was ready; nothing is lost, and the next start goes on from here: %w", err)
	}
	return vol, err
}

// prepareServer listens only now, so that no client can see the disk before it
// is recovered.
func (d *daemon) prepareServer(ctx context.Context, vol *volume.Volume, listeners []net.Listener, recordPath string) (_ *nbdserver.Server, _ []net.Listener, err error) {
	options, err := d.config.Server(d.log)
	if err != nil {
		return nil, nil, err
	}
	if len(listeners) == 0 {
		listener, err := d.listenForClients(context.WithoutCancel(ctx))
		if err != nil {
			return nil, nil, err
		}
		listeners = append(listeners, listener)
	}
	if recordPath != "" {
		if d.recorder, err = trace.NewRecorder(recordPath, d.log); err != nil {
			return nil, nil, errors.Join(err, listeners[0].Close())
		}
		d.log.Info("recording requests", "file", recordPath)
	}
	options.Observer = d.observer()
	server, err := nbdserver.New(vol, options)
	if err != nil {
		return nil, nil, errors.Join(err, listeners[0].Close(), d.recorder.Close())
	}
	return server, listeners, nil
}

func (d *daemon) announce(out io.Writer, greeting, metricsAddress string) {
	s := d.status()
	attrs := []slog.Attr{
		slog.String("listen", s.Listen), slog.String("control", d.config.Control),
		slog.String("name", s.Name), slog.String("backing", s.Backing), slog.String("size", size.Format(s.SizeBytes)),
		slog.String("block_size", size.Format(s.BlockSizeBytes)), slog.String("buffer", size.Format(s.BufferBytes)),
		slog.Bool("direct_io", d.volume.Direct), slog.String("journal", s.Journal),
		slog.String("scheduler", s.Scheduler), slog.Uint64("seed", d.config.Seed), slog.String("version", d.version),
	}
	if c := s.Cache; c != nil {
		attrs = append(attrs, slog.String("cache", c.Path), slog.String("cache_size", size.Format(c.SizeBytes)), slog.Int64("cache_dirty_bytes", c.DirtyBytes))
	}
	if metricsAddress != "" {
		attrs = append(attrs, slog.String("metrics", metricsAddress))
	}
	d.output.add(func() { fmt.Fprintln(out, greeting) })
	d.logCosts()
	d.warnOfMemory()
	d.log.LogAttrs(context.Background(), slog.LevelInfo, "ready", attrs...)
}

func (d *daemon) warnOfMemory() {
	if d.storeInMemory && !d.config.ReadOnly {
		d.log.Warn("the backing store lies in memory, so nothing on the disk will survive a power cut", "backing", config.DisplayName(d.config.Backing))
	}
	if d.sideInMemory {
		d.log.Warn("the "+d.sideNoun+" lies in memory, so flushed data will not survive a power cut", d.sideNoun, config.DisplayName(d.sidePath))
	}
	if err := host.Memory().Check(d.config.Memory()); err != nil {
		d.log.Warn("the heaviest load may get the daemon killed for lack of memory", "warning", err)
	}
}

func (d *daemon) logCosts() {
	costs, from := d.volume.Costs, "store"
	if d.config.RequestCost != 0 {
		from = "setting"
	}
	attrs := []any{"write_mode", d.config.WriteMode, "request_cost", size.Format(costs.Request), "from", from, "store", d.volume.StoreKind}
	if costs.Chunk != 0 {
		attrs = append(attrs, "chunk", size.Format(costs.Chunk), "data_disks", costs.DataDisks,
			"parity_disks", costs.ParityDisks, "stripe_offset", costs.StripeOffset)
	}
	d.log.Info("costs", attrs...)
}

// stop drains the buffer to the cache or the store, however long that takes. cause is
// nil for a stop that was asked for.
func (d *daemon) stop(ctx context.Context, cause error, stopChecking func() health) error {
	d.mu.Lock()
	d.state = control.Stopping
	d.mu.Unlock()
	d.endServing()
	d.notify("STOPPING=1")
	last := d.output.lastWords()
	if cause != nil {
		last.Error("cannot go on serving", "error", cause)
	}
	before := d.status()
	d.log.Info("stopping", "connections", before.Connections, "dirty_bytes", before.DirtyBytes)

	d.releaseDevice(ctx)
	err := d.closeDisk(ctx)
	health := stopChecking()

	s := d.status()
	if err != nil {
		lost := d.volume.Stats().NotDurableBytes // even a journal in memory outlasts the process
		if health.sideLost {
			lost = s.DirtyBytes
		}
		last.Error("the last drain failed", "unsaved_bytes", s.DirtyBytes, "lost_bytes", lost, "error", err)
	}
	if c := s.Cache; err == nil && c != nil && !c.Drained {
		last.Info("the cache holds data that the backing store lacks; keep the two together, or run `coalesced cache drain`",
			"cache", c.Path, "dirty_bytes", c.DirtyBytes, "lost_bytes", c.LostBytes)
	}
	if health.store != nil {
		last.Error("stopping without the backing store", "backing", s.Backing, "data_lost", health.storeLost)
	}
	last.Info("stopped", "writes", s.Writes, "block_ops", s.BlockOps, "unbuffered_ops", s.UnbufferedOps, "fill_reads", s.FillReads,
		"bytes_in", s.WriteBytes, "bytes_out", s.BackingWriteBytes, "cost_ratio", math.Round(1000*s.CostRatio)/1000)
	if err := errors.Join(cause, err, health.store); err != nil {
		return errors.Join(err, ErrLogged)
	}
	return nil
}

// closeDisk sees the clients off, and closes the volume.
func (d *daemon) closeDisk(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, clientGrace)
	defer cancel()
	// Shutdown waits for requests that wait for the store. If that has stalled, a
	// kill comes next, so what was acknowledged is saved meanwhile.
	save := d.volume.Sync
	if d.sidePath == "" {
		save = func() error { return d.volume.Drain(ctx) }
	}
	var ending sync.WaitGroup
	ending.Go(func() { syncUntil(ctx.Done(), save) })
	ending.Go(func() {
		_ = d.server.Shutdown(ctx) // a client that was cut off loses only unanswered requests
		cancel()
	})
	// Closing ends a request that has outlasted the grace, such as a long zeroing.
	<-ctx.Done()
	var err error
	if d.config.Cache != "" && d.sideInMemory { // it would not outlast a reboot
		err = d.volume.Drain(context.WithoutCancel(ctx))
	}
	err = errors.Join(err, d.volume.Close())
	ending.Wait()
	_ = d.recorder.Close() // it logs its own failure, which does not concern the disk
	return err
}

// syncUntil calls flush now and at intervals. Failures are left to the last
// drain to report.
func syncUntil(done <-chan struct{}, flush func() error) {
	for {
		_ = flush()
		select {
		case <-done:
			return
		case <-time.After(stopSyncInterval):
		}
	}
}
