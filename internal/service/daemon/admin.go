package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"time"

	"golang.org/x/net/netutil"

	"coalesced/backend/s3"
	"coalesced/coalesce"
	"coalesced/internal/service/config"
	"coalesced/internal/service/control"
	"coalesced/internal/service/metrics"
)

const (
	maxAdminConnections = 32
	adminTimeout        = 10 * time.Second
)

// serveAdmin starts the control socket and the metrics endpoint. They answer
// from before the recovery until after the last drain.
func (d *daemon) serveAdmin(ctx context.Context) (metricsAddress string, stop func(), err error) {
	listener, err := d.listenUnix(ctx, d.config.Control)
	if err != nil {
		return "", nil, fmt.Errorf("control socket: %w", err)
	}
	stopControl := d.serveHTTP(ctx, listener, control.Handler(controls{d}), 0)
	if d.config.Metrics == "" {
		return "", stopControl, nil
	}
	if listener, err = new(net.ListenConfig).Listen(ctx, "tcp", d.config.Metrics); err != nil {
		stopControl()
		return "", nil, fmt.Errorf("metrics: %w", err)
	}
	d.metrics = metrics.New(map[string]string{"version": d.version, "name": d.config.Name, "scheduler": d.config.Scheduler}, d.snapshot)
	stopMetrics := d.serveHTTP(ctx, listener, d.metrics.Handler(), adminTimeout)
	return listener.Addr().String(), func() { stopMetrics(); stopControl() }, nil
}

// serveHTTP gives each exchange timeout, if that is not 0.
func (d *daemon) serveHTTP(ctx context.Context, listener net.Listener, handler http.Handler, timeout time.Duration) (stop func()) {
	server := &http.Server{
		Handler:           handler,
		ReadHeaderTimeout: adminTimeout,
		IdleTimeout:       adminTimeout,
		ReadTimeout:       timeout,
		WriteTimeout:      timeout,
		MaxHeaderBytes:    8 << 10,
		ErrorLog:          slog.NewLogLogger(d.log.Handler(), slog.LevelWarn),
	}
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		if err := server.Serve(netutil.LimitListener(listener, maxAdminConnections)); !errors.Is(err, http.ErrServerClosed) {
			d.log.Error("an administrative socket failed; the disk is not affected", "address", listener.Addr().String(), "error", err)
		}
	}()
	return func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
		defer cancel()
		_ = server.Shutdown(ctx) // lets a finished drain be answered
		_ = server.Close()
		<-ended
	}
}

// inspect returns the status and the figures behind it. It waits for no I/O.
func (d *daemon) inspect() (control.Status, coalesce.Stats) {
	cfg := d.config
	s := control.Status{
		Version: d.version, PID: os.Getpid(), UptimeSeconds: int64(time.Since(d.started).Seconds()),
		Name: cfg.Name, Attach: cfg.Attach, Backing: config.DisplayName(cfg.Backing), Journal: config.DisplayName(cfg.Journal),
		ReadOnly: cfg.ReadOnly, Snapshot: cfg.Snapshot, Scheduler: cfg.Scheduler, WriteMode: cfg.WriteMode, BufferBytes: cfg.Buffer,
		JournalInMemory: d.sideInMemory && cfg.Cache == "", BackingInMemory: d.storeInMemory,
	}
	if cfg.Cache != "" {
		s.Cache = &control.Cache{Path: config.DisplayName(cfg.Cache), InMemory: d.sideInMemory}
	}
	d.mu.Lock()
	vol, server, health := d.volume, d.server, d.health
	s.State, s.Listen = d.state, d.listen
	s.RecoveredFraction = d.progress.fraction
	d.mu.Unlock()

	stats := coalesce.Stats{Durable: true}
	if vol != nil {
		stats = vol.Stats()
		s.SizeBytes, _ = vol.Size() // a Disk knows its size
		s.BlockSizeBytes, s.Connections, s.RecoveredFraction = vol.BlockSize, server.Connections(), 1
		s.RequestCostBytes, s.SurvivesCrash = vol.Costs.Request, vol.SurvivesCrash()
		s.ObjectRequests = (*control.ObjectRequests)(vol.ObjectRequests())
		if c := vol.CacheStats(); c != nil {
			s.Cache.SetStats(*c)
		}
		s.Consistent, s.Held = d.consistent(vol), vol.Held()
		stats.Err = errors.Join(health.store, health.side, vol.Outage(), vol.Hung(hangPatience), stats.Err)
	}
	if d.sideInMemory || health.sideLost {
		// Only the store counts, and until the recovery is over it may lack data.
		stats.NotDurableBytes = stats.DirtyBytes
		stats.Durable = stats.Durable && stats.DirtyBytes == 0 && vol != nil
	}
	if d.storeInMemory || health.storeLost {
		stats.NotDurableBytes, stats.Durable = stats.DirtyBytes, false
	}
	s.BackingLost, s.Warnings = health.storeLost, append([]string{}, health.warnings...)
	s.SetStats(stats)
	return s, stats
}

func (d *daemon) status() control.Status {
	s, _ := d.inspect()
	return s
}

func (d *daemon) snapshot() metrics.Snapshot {
	s, stats := d.inspect()
	return metrics.Snapshot{
		Stats: stats, Ready: s.State == control.Serving, Connections: s.Connections, Warnings: len(s.Warnings),
		DiskBytes: s.SizeBytes, BlockBytes: s.BlockSizeBytes, BufferBytes: s.BufferBytes,
		RequestCostBytes: s.RequestCostBytes, CostRatio: s.CostRatio, DroppedLogLines: d.output.dropped.Load(),
		ObjectRequests: (*s3.Requests)(s.ObjectRequests), Cache: s.Cache, Consistent: s.Consistent,
	}
}
