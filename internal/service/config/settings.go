package config

import (
	"strings"
	"time"

	"github.com/spf13/pflag"

	"coalesced/internal/defaults"
	"coalesced/scheduler"
)

const (
	writeAuto    = "auto"
	writeWhole   = "whole"
	writeChanged = "changed"

	// settingMark is the annotation that tells a setting from other flags.
	settingMark = "setting"
)

// define is the table of settings. A setting's key is its flag with _ for -.
func (c *Config) define() {
	c.flags.SortFlags = false

	c.add("backing", pathOrURI{&c.Backing}, "the file, block device, NBD URI or s3://BUCKET/PREFIX that holds the disk (required)")
	c.add("size", bytes(&c.Size, 0), "create the backing file or the disk in a bucket with this size, or grow it; it never shrinks")
	c.add("name", text{&c.Name}, "export name; the empty name always works too")
	c.add("read-only", toggle(&c.ReadOnly, false), "refuse writes, and open the backing store for reading only")
	c.add("direct-io", toggle(&c.DirectIO, true), "bypass the page cache where the backing store allows it")
	c.add("force-raw", toggle(&c.ForceRaw, false), "serve the backing store as a raw disk even if it looks like qcow2, VMDK or another container")
	c.add("trim", toggle(&c.Trim, true), "let clients give space back; turn it off to keep a preallocated backing store allocated")

	c.add("attach", text{&c.Attach}, "attach the disk as this `DEVICE`, such as /dev/nbd0, which then outlives the daemon (default: off)")
	c.add("listen", address{&c.Listen}, "unix:PATH or HOST:PORT for NBD (default: an owner-only socket in the runtime folder)")
	c.add("control", path{&c.Control}, "socket for status and drain (default: in the runtime folder)")
	c.add("metrics", text{&c.Metrics}, "serve Prometheus metrics on this `HOST:PORT` (default: off)")
	c.add("max-connections", count(&c.MaxConnections, 64), "most NBD connections at once")
	c.add("allow-unauthenticated", toggle(&c.AllowUnauthenticated, false),
		"listen beyond loopback without client certificates: whoever can connect can read and write the disk")

	c.add("buffer", bytes(&c.Buffer, defaults.BufferSize), "memory for buffered writes")
	c.add("block-size", bytes(&c.BlockSize, 0),
		"unit of write-back, a multiple of 4KiB up to 64MiB (default: the device's optimal I/O size, or 256KiB)")
	c.add("alignment-offset", offset(&c.AlignmentOffset), "where on the disk a block starts (default: as the device reports)")
	c.add("write-mode", choice(&c.WriteMode, writeAuto, writeWhole, writeChanged),
		"how to write a block, `auto|whole|changed`: in the cheapest way, in one piece, or only its changed ranges")
	c.add("request-cost", bytes(&c.RequestCost, 0),
		"bytes that take the backing store as long as one request (default: by the kind of device, or 128KiB)")
	c.add("scheduler", choice(&c.Scheduler, scheduler.Names()...), "rule that picks the next block: "+strings.Join(scheduler.Names(), ", "))
	c.add("seed", seed{&c.Seed}, "fix the scheduler's random choices (default: random, and logged)")
	c.add("max-age", duration(&c.MaxAge, 30*time.Second), "make unflushed data durable after this long")
	c.add("max-lag", durationOrNever(&c.MaxLag, 0),
		"begin a consistent state of the backing store when the last one lacks a change of this age; 0 for never; 10m for an object store, unless it is given")
	c.add("parallelism", count(&c.Parallelism, 8), "most blocks written at once; 32 for an object store, unless it is given")
	c.add("read-cache", toggle(&c.ReadCache, true), "keep up to 16MiB of blocks that are read again and again, and read as much ahead of sequential readers")

	c.add("cache", path{&c.Cache}, "device or file on an SSD, which buffers writes, answers flushes and keeps copies for reads (default: none)")
	c.add("cache-size", bytes(&c.CacheSize, 0), "size of a new cache file, or how much of a device to use (default: all of it)")
	c.add("journal", path{&c.Journal}, "file or device on a fast disk, from which flushes are answered (default: none)")
	c.add("journal-size", bytes(&c.JournalSize, 0), "size of the journal (default: derived from the buffer)")
	c.add("idle-drain", durationOrNever(&c.IdleDrain, 5*time.Minute), "with a cache or a journal, drain once the clients have been idle for this long; 0 for never")
	c.add("state-dir", path{&c.StateDir}, "folder that remembers which devices have data in a cache or a journal, and locks upstream exports")

	c.add("tls-cert", path{&c.TLSCert}, "PEM certificate chain; clients must then use STARTTLS")
	c.add("tls-key", path{&c.TLSKey}, "PEM key of the certificate")
	c.add("tls-client-ca", path{&c.TLSClientCA}, "PEM authorities; clients must then show a certificate that one of them signed")

	c.add("upstream-allow-no-flush", toggle(&c.UpstreamAllowNoFlush, false),
		"accept an NBD backing store that cannot flush; safe only if it has no volatile cache")
	c.add("upstream-timeout", duration(&c.UpstreamTimeout, time.Minute), "how long an NBD server or an object store may stay silent or unreachable before requests fail")
	c.add("upstream-ca", path{&c.UpstreamCA}, "PEM authorities for an nbds:// backing store (default: the system's)")
	c.add("upstream-cert", path{&c.UpstreamCert}, "PEM client certificate for an nbds:// backing store")
	c.add("upstream-key", path{&c.UpstreamKey}, "PEM key of that certificate")

	c.add("take-over", text{&c.TakeOver}, "take a disk in a bucket from the writer that has this `CLAIM`, which a refused start names")
	c.add("snapshot", text{&c.Snapshot}, "serve the snapshot of this `NAME` read-only, in place of the disk in a bucket")
	c.add("s3-allow-unsafe", toggle(&c.S3AllowUnsafe, false),
		"accept an object store without conditional writes or checksums; a late request or a second writer can then damage the disk")
	c.add("s3-host-style", toggle(&c.S3HostStyle, false), "name the bucket in the endpoint's host, as BUCKET.HOST, instead of in the path")

	c.add("lock-memory", toggle(&c.LockMemory, true), "keep the daemon out of swap and out of I/O reclaim, so that its own host can mount the disk")
	c.add("record", path{&c.Record}, "write a trace of the requests, without their data, for simulate")
	c.add("log-format", choice(&c.LogFormat, "text", "json"), "log as `text|json`")
	c.add("log-level", choice(&c.LogLevel, "info", "debug", "warn", "error"), "least severe level to log: debug, info, warn or error")
}

func (c *Config) add(name string, value pflag.Value, usage string) {
	flag := c.flags.VarPF(value, name, "", usage)
	flag.Annotations = map[string][]string{settingMark: nil}
	if value.Type() == kindBool {
		flag.NoOptDefVal = "true"
	}
}

// settings returns the flags that are settings, in the table's order.
func (c *Config) settings() []*pflag.Flag {
	var all []*pflag.Flag
	c.flags.VisitAll(func(flag *pflag.Flag) {
		if _, ok := flag.Annotations[settingMark]; ok {
			all = append(all, flag)
		}
	})
	return all
}

// Choices returns the words that a flag accepts, or nil if it is not a choice.
func Choices(flag *pflag.Flag) []string {
	if value, ok := flag.Value.(oneOf); ok {
		return value.words
	}
	return nil
}
