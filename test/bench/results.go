package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"coalesced/test/s3test"
)

// result is one run that hung or whose data was found right, and a line of results.jsonl.
type result struct {
	Row     string    `json:"row"`
	Peer    string    `json:"peer"`
	Version string    `json:"version"` // of the server
	Time    time.Time `json:"time"`
	Scale   float64   `json:"scale"`

	// Hung is set if a rival stopped working on a RAID row. The run then has no counts.
	Hung bool `json:"hung,omitempty"`

	Seconds    float64 `json:"seconds"`
	Requests   int64   `json:"requests"`
	CPUSeconds float64 `json:"server_cpu_seconds"`
	PeakRSS    int64   `json:"server_peak_rss_bytes"`

	Device  *deviceCounts  `json:"device,omitempty"`
	Objects *s3test.Counts `json:"objects,omitempty"`

	ReadMedian      float64 `json:"read_p50_seconds,omitempty"`
	Read99          float64 `json:"read_p99_seconds,omitempty"`
	DeviceOperation float64 `json:"device_operation_seconds,omitempty"`
	BareSeconds     float64 `json:"bare_seconds,omitempty"` // of the same writes, sent straight to the cache's disk
}

// deviceCounts are the slow device's own, or the sum of the array's members.
type deviceCounts struct {
	Reads   int64 `json:"reads"`
	Writes  int64 `json:"writes"`
	Trims   int64 `json:"trims_and_zeroes"`
	Flushes int64 `json:"flushes"`

	ReadBytes    int64 `json:"read_bytes"`
	WrittenBytes int64 `json:"written_bytes"`
}

func (r result) rate() float64 { return float64(r.Requests) / r.Seconds }

func (r result) seconds() float64 { return r.Seconds }

func (r result) cpuPerRequest() float64 { return r.CPUSeconds / float64(r.Requests) }

// deviceRequests leaves out flushes.
func (r result) deviceRequests() float64 {
	return float64(r.Device.Reads + r.Device.Writes + r.Device.Trims)
}

func (r result) deviceMiB() float64 {
	return float64(r.Device.ReadBytes+r.Device.WrittenBytes) / (1 << 20)
}

// deviceCost is in units of requestTime.
func (r result) deviceCost() float64 { return r.deviceRequests() + r.deviceMiB()*(1<<20)/requestBytes }

type results []result

func (all results) of(row, peer string) results {
	return slices.DeleteFunc(slices.Clone(all), func(r result) bool { return r.Row != row || r.Peer != peer })
}

// sorted returns a figure of each run that did not hang, least first.
func (all results) sorted(figure func(result) float64) []float64 {
	var values []float64
	for _, r := range all {
		if !r.Hung {
			values = append(values, figure(r))
		}
	}
	slices.Sort(values)
	return values
}

// median is 0 if no run finished.
func (all results) median(figure func(result) float64) float64 {
	values := all.sorted(figure)
	if len(values) == 0 {
		return 0
	}
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
}

type resultFile struct {
	path    string
	results results
}

// openResults loads the earlier results to resume, and otherwise sets them aside.
func openResults(s settings) (*resultFile, error) {
	f := &resultFile{path: filepath.Join(s.out, "results.jsonl")}
	text, err := os.ReadFile(f.path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return f, os.MkdirAll(s.out, 0o755)
	case err != nil:
		return nil, err
	case !s.resume:
		return f, os.Rename(f.path, filepath.Join(s.out, time.Now().Format("results-before-20060102-150405.jsonl")))
	}
	for line := range bytes.Lines(text) {
		var r result
		if err := json.Unmarshal(line, &r); err != nil {
			return nil, fmt.Errorf("%s:%d: %w", f.path, len(f.results)+1, err)
		}
		if r.Scale != s.scale {
			return nil, fmt.Errorf("%s was made with -scale %v: give that, or leave -resume out", f.path, r.Scale)
		}
		f.results = append(f.results, r)
	}
	return f, nil
}

func (f *resultFile) add(r result) error {
	f.results = append(f.results, r)
	file, err := os.OpenFile(f.path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o644)
	if err != nil {
		return err
	}
	return errors.Join(json.NewEncoder(file).Encode(r), file.Close())
}
