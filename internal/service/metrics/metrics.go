// Package metrics exposes the daemon to Prometheus. The buffer's figures are
// read at each scrape; only Observe costs anything per request.
package metrics

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"coalesced/backend/s3"
	"coalesced/coalesce"
	"coalesced/internal/service/control"
	"coalesced/nbdserver"
)

const namespace = "coalesced"

// Snapshot is the daemon's state at one scrape. Until the disk is open, its
// figures are zero.
type Snapshot struct {
	coalesce.Stats
	Ready       bool
	Connections int
	Warnings    int
	DiskBytes   int64
	BlockBytes  int64
	BufferBytes int64

	RequestCostBytes int64
	CostRatio        float64

	ObjectRequests *s3.Requests        // nil but for an object store
	Cache          *control.Cache      // nil without one
	Consistent     *control.Consistent // nil but for an object store, or with a maximum lag

	DroppedLogLines int64
}

// Metrics is one daemon's registry.
type Metrics struct {
	registry *prometheus.Registry
	commands [nbdserver.Unknown + 1]commandMetrics
}

type commandMetrics struct {
	requests, errors prometheus.Counter
	bytes            prometheus.Counter // nil for a command that carries no data
	duration         prometheus.Observer
}

// New returns metrics that call snapshot at each scrape. info labels the
// coalesced_info series.
func New(info map[string]string, snapshot func() Snapshot) *Metrics {
	m := &Metrics{registry: prometheus.NewRegistry()}
	byCommand := func(name, help string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(prometheus.CounterOpts{Namespace: namespace, Name: name, Help: help}, []string{"command"})
	}
	requests := byCommand("requests_total", "NBD requests answered.")
	errors := byCommand("request_errors_total", "NBD requests answered with an error.")
	bytes := byCommand("request_bytes_total", "Bytes that clients read and wrote.")
	duration := prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Namespace: namespace,
		Name:      "request_duration_seconds",
		Help:      "Time from a request's arrival to its reply being ready.",
		Buckets:   []float64{1e-5, 3e-5, 1e-4, 3e-4, .001, .003, .01, .03, .1, .3, 1, 3, 10, 30},
	}, []string{"command"})
	for command := range nbdserver.Unknown + 1 {
		name := command.String()
		m.commands[command] = commandMetrics{
			requests: requests.WithLabelValues(name),
			errors:   errors.WithLabelValues(name),
			duration: duration.WithLabelValues(name),
		}
		if command == nbdserver.Read || command == nbdserver.Write {
			m.commands[command].bytes = bytes.WithLabelValues(name)
		}
	}
	identity := prometheus.NewGauge(prometheus.GaugeOpts{
		Namespace: namespace, Name: "info", Help: "Always 1; the labels describe the daemon.", ConstLabels: info,
	})
	identity.Set(1)
	m.registry.MustRegister(requests, errors, bytes, duration, identity, collector(snapshot),
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return m
}

// Observe counts a finished request.
func (m *Metrics) Observe(event nbdserver.Event) {
	c := &m.commands[event.Command]
	c.requests.Inc()
	c.duration.Observe(event.Duration.Seconds())
	if event.Err != nil {
		c.errors.Inc()
	} else if c.bytes != nil {
		c.bytes.Add(float64(event.Length))
	}
}

// Handler serves /metrics.
func (m *Metrics) Handler() http.Handler {
	mux := http.NewServeMux()
	// A compressor would take more memory than the few kilobytes that it saves.
	mux.Handle("GET /metrics", promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{DisableCompression: true, MaxRequestsInFlight: 4}))
	mux.Handle("GET /{$}", http.RedirectHandler("/metrics", http.StatusFound))
	return mux
}
