package metrics

import (
	"cmp"

	"github.com/prometheus/client_golang/prometheus"

	"coalesced/internal/service/control"
)

// collector turns one Snapshot into all the series that come from it, so that
// they agree with each other.
type collector func() Snapshot

// Describe sends nothing, which lets the series be declared where they are read.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	s := c()
	send := func(kind prometheus.ValueType, name, help string, value float64, labels prometheus.Labels) {
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc(namespace+"_"+name, help, nil, labels), kind, value)
	}
	counter := func(name, help string, value int64) { send(prometheus.CounterValue, name, help, float64(value), nil) }
	gauge := func(name, help string, value int64) { send(prometheus.GaugeValue, name, help, float64(value), nil) }

	ops := s.BlockOps
	for reason, count := range map[string]int64{"scheduler": ops.Scheduler, "flush": ops.Flush, "age": ops.Age, "drain": ops.Drain} {
		send(prometheus.CounterValue, "block_ops_total", "Write requests to the backing store, by their cause.",
			float64(count), prometheus.Labels{"reason": reason})
	}
	counter("unbuffered_ops_total", "Whole-block writes that the clients' writes would take with no buffer.", s.UnbufferedOps)
	counter("fill_reads_total", "Reads that filled gaps in a block before it was written.", s.FillReads)
	counter("absorbed_overwrites_total", "Page writes that replaced a page not yet written back.", s.AbsorbedOverwrites)
	counter("writer_stalls_total", "Writes that waited for room in the buffer.", s.WriterStalls)

	send(prometheus.CounterValue, "backing_cost_total", "Cost of the write-backs and their fill reads, in requests.", s.StoreCost, nil)
	send(prometheus.CounterValue, "unbuffered_cost_total", "Cost of the clients' writes with no daemon, in requests.", s.UnbufferedCost, nil)
	send(prometheus.GaugeValue, "cost_ratio", "Cost over that with no daemon, since the start; 0 before the first write.", s.CostRatio, nil)
	gauge("request_cost_bytes", "Bytes that are taken to cost as much as one request.", s.RequestCostBytes)

	counter("backing_read_bytes_total", "Bytes read from the backing store, fill reads included.", s.StoreReadBytes)
	counter("backing_written_bytes_total", "Bytes written to the backing store.", s.StoreWriteBytes)
	counter("backing_syncs_total", "Syncs of the backing store.", s.StoreSyncs)
	counter("backing_errors_total", "Failed calls to the backing store.", s.StoreErrors)
	if r := s.ObjectRequests; r != nil {
		for kind, count := range map[string]int64{"get": r.Get, "put": r.Put, "delete": r.Delete, "list": r.List} {
			send(prometheus.CounterValue, "object_requests_total", "Requests to the object store, repeats included.",
				float64(count), prometheus.Labels{"kind": kind})
		}
		counter("object_request_failures_total", "Requests to the object store that failed, whether or not a repeat succeeded.", r.Failed)
	}

	device := cmp.Or(s.Cache, new(control.Cache))
	gauge("cache_size_bytes", "Size of the cache device; 0 without one.", device.SizeBytes)
	gauge("cache_dirty_bytes", "Data in the cache device that the backing store lacks.", device.DirtyBytes)
	gauge("cache_clean_bytes", "Copies in the cache device of what the backing store has.", device.CleanBytes)
	gauge("cache_lost_bytes", "Data that was damaged in the cache device before it was written back.", device.LostBytes)
	send(prometheus.GaugeValue, "cache_oldest_seconds", "Age of the oldest change in the cache device that the backing store lacks.", device.OldestSeconds, nil)
	counter("cache_read_hit_bytes_total", "Bytes that the cache device gave to reads.", device.ReadHitBytes)
	counter("cache_read_miss_bytes_total", "Bytes that reads needed from the backing store, past the cache device.", device.ReadMissBytes)
	counter("cache_written_bytes_total", "Bytes written to the cache device.", device.WrittenBytes)
	counter("cache_syncs_total", "Syncs of the cache device.", device.Syncs)
	counter("cache_errors_total", "Failed calls to the cache device, and damaged pages found.", device.Errors)

	if c := s.Consistent; c != nil {
		seconds := func(name, help string, value float64) { send(prometheus.GaugeValue, name+"_seconds", help, value, nil) }
		seconds("consistent_timestamp", "Moment to which the disk would go back if the machine were lost; 0 if there is none.", float64(max(0, c.Moment.Unix())))
		seconds("consistent_lag", "Age of the oldest change that the disk would then lack, though it may be flushed.", c.LagSeconds)
		seconds("consistent_max_lag", "Lag at which a new consistent state is begun; 0 for never.", c.MaxLagSeconds)
		counter("consistent_states_total", "Consistent states that drains and the maximum lag have made.", s.ConsistentStates)
		send(prometheus.CounterValue, "consistent_pause_seconds_total", "Time for which those have held writes up.", s.ConsistentPause.Seconds(), nil)
	}

	counter("journal_written_bytes_total", "Bytes written to the journal.", s.JournalWriteBytes)
	counter("journal_syncs_total", "Syncs of the journal.", s.JournalSyncs)
	counter("journal_errors_total", "Failed calls to the journal.", s.JournalErrors)
	gauge("journal_size_bytes", "Capacity of the journal; 0 without one.", s.JournalBytes)
	gauge("journal_used_bytes", "Part of the journal in use.", s.JournalUsedBytes)

	gauge("dirty_bytes", "Buffered data that is not yet durable in the backing store.", s.DirtyBytes)
	gauge("not_durable_bytes", "Buffered data that a power cut would lose.", s.NotDurableBytes)
	gauge("safe_to_power_off", "1 if a power cut would lose nothing that was acknowledged.", flag(s.Durable))
	gauge("failing", "1 while the backing store, the cache or the journal is failing, out of reach or taken away.", flag(s.Err != nil))
	gauge("failing_blocks", "Blocks whose last write-back failed.", s.FailingBlocks)
	gauge("warnings", "Warnings that status shows.", int64(s.Warnings))
	send(prometheus.GaugeValue, "drain_seconds", "Estimated time of a drain; 0 until a write-back has been timed.", s.DrainTime.Seconds(), nil)

	counter("log_dropped_lines_total", "Log lines dropped because the log was not being read.", s.DroppedLogLines)

	gauge("ready", "1 while clients are served; 0 during recovery and the last drain.", flag(s.Ready))
	gauge("connections", "Attached NBD clients.", int64(s.Connections))
	gauge("disk_size_bytes", "Size of the disk.", s.DiskBytes)
	gauge("block_size_bytes", "Size of a block.", s.BlockBytes)
	gauge("buffer_size_bytes", "Size of the buffer.", s.BufferBytes)
}

func flag(set bool) int64 {
	if set {
		return 1
	}
	return 0
}
