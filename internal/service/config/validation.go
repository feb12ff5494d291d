package config

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"coalesced/backend"
	"coalesced/backend/s3"
	"coalesced/coalesce"
	"coalesced/internal/service/attach"
	"coalesced/internal/size"
	"coalesced/internal/volume"
	"coalesced/nbdserver"
)

// validate checks what the user gave, and blames the setting at fault.
func (c *Config) validate() error {
	if c.Backing == "" {
		where := c.spell("backing")
		if c.file != "" {
			where += " in " + c.file
		}
		return fmt.Errorf("no backing store: set %s to a file, a block device, an NBD URI or an s3:// URI", where)
	}
	problems := []error{
		c.blame("buffer", coalesce.Options{BufferSize: c.Buffer}.Validate()),
		c.blame("block-size", coalesce.Options{BlockSize: c.BlockSize}.Validate()),
		c.blame("alignment-offset", coalesce.Options{AlignmentOffset: c.AlignmentOffset}.Validate()),
		c.blame("request-cost", coalesce.Options{Costs: backend.Costs{Request: c.RequestCost}}.Validate()),
		c.blame("idle-drain", coalesce.Options{IdleDrain: c.IdleDrain}.Validate()),
		c.blame("max-age", coalesce.Options{MaxAge: c.MaxAge}.Validate()),
		c.blame("max-lag", coalesce.Options{MaxLag: c.MaxLag}.Validate()),
		c.blame("parallelism", coalesce.Options{Parallelism: c.Parallelism}.Validate()),
		c.blame("name", nbdserver.Options{Name: c.Name}.Validate()),
		c.blame("max-connections", nbdserver.Options{MaxConnections: c.MaxConnections}.Validate()),
		c.blame("attach", c.checkAttach()),
		c.needs("cache-size", "cache"),
		c.needs("journal-size", "journal"),
		c.needs("tls-cert", "tls-key"),
		c.needs("tls-key", "tls-cert"),
		c.needs("tls-client-ca", "tls-cert"),
		c.needs("upstream-cert", "upstream-key"),
		c.needs("upstream-key", "upstream-cert"),
	}
	if err := errors.Join(problems...); err != nil {
		return err
	}
	if _, err := c.serverTLS(); err != nil {
		return err
	}
	return c.validateVolume()
}

func (c *Config) checkAttach() error {
	if c.Attach == "" {
		return nil
	}
	if c.TLSCert != "" {
		return fmt.Errorf("the kernel cannot use TLS: leave out %s, or attach with nbd-client", c.spell("tls-cert"))
	}
	_, err := attach.ParseDevice(c.Attach)
	return err
}

func (c *Config) needs(name, other string) error {
	if c.flags.Lookup(name).Value.String() != "" && c.flags.Lookup(other).Value.String() == "" {
		return c.blame(name, fmt.Errorf("it needs %s too", c.spell(other)))
	}
	return nil
}

// validateVolume adds one setting after another, to learn which one the volume
// objects to.
func (c *Config) validateVolume() error {
	whole, err := c.Volume(nil)
	if err != nil {
		return err
	}
	if backend.IsUpstreamURI(c.Backing) {
		if err := (backend.UpstreamOptions{TLS: whole.Upstream.TLS}).Validate(c.Backing); err != nil {
			return c.blame("backing", err)
		}
		if err := whole.Upstream.Validate(c.Backing); err != nil {
			return c.blame("upstream-timeout", err)
		}
	}
	spec := volume.Spec{Backing: whole.Backing, Buffer: whole.Buffer}
	spec.Buffer.ChangedOnly, spec.Buffer.AlignmentOffset = false, 0
	for _, step := range []struct {
		name string
		add  func()
	}{
		{"backing", func() {}},
		{"size", func() { spec.Size = whole.Size }},
		{"write-mode", func() { spec.Buffer.ChangedOnly = whole.Buffer.ChangedOnly }},
		{"alignment-offset", func() { spec.Buffer = whole.Buffer }},
		{"take-over", func() { spec.TakeOver = whole.TakeOver }},
		{"s3-allow-unsafe", func() { spec.AllowUnsafe = whole.AllowUnsafe }},
		{"s3-host-style", func() { spec.HostStyle = whole.HostStyle }},
		{"snapshot", func() {
			if spec.Snapshot = whole.Snapshot; spec.Snapshot != "" {
				spec.ReadOnly = true
			}
		}},
		{"journal", func() { spec.Journal = whole.Journal }},
		{"journal-size", func() { spec.JournalSize = whole.JournalSize }},
		{"cache", func() { spec.Cache = whole.Cache }},
		{"cache-size", func() { spec.CacheSize = whole.CacheSize }},
		{"read-only", func() { spec.ReadOnly = whole.ReadOnly }},
		{"backing", func() { spec = whole }},
	} {
		step.add()
		if err := spec.Validate(); err != nil {
			return c.blame(step.name, err)
		}
	}
	return nil
}

// checkDistinctPaths refuses one path for two things.
func (c *Config) checkDistinctPaths() error {
	uses := map[string]string{}
	for _, use := range [][2]string{
		{"backing", c.Backing},
		{"cache", c.Cache},
		{"journal", c.Journal},
		{"attach", c.Attach},
		{"record", c.Record},
		{"listen", strings.TrimPrefix(c.Listen, unixScheme)},
		{"control", c.Control},
	} {
		if use[1] == "" || volume.IsURI(use[1]) {
			continue
		}
		path, _ := filepath.Abs(use[1])
		if other, taken := uses[path]; taken {
			return c.blame(use[0], fmt.Errorf("%q is the path of %s too", use[1], c.spell(other)))
		}
		uses[path] = use[0]
	}
	return nil
}

// whenUnset says what applies to a setting that has no value.
func (c *Config) whenUnset(name string) string {
	switch {
	case name == "size":
		return "that of the backing store"
	case name == "block-size" && s3.IsURI(c.Backing):
		return "that of the disk, or 256KiB for a new one"
	case name == "request-cost" && s3.IsURI(c.Backing):
		return "only requests count"
	case name == "block-size":
		return "the device's optimal I/O size, or 256KiB"
	case name == "alignment-offset":
		return "as the device reports"
	case name == "request-cost":
		return "by the kind of device, or 128KiB"
	case name == "cache-size" && c.Cache != "":
		return "as the cache was made, or all of a blank device or file"
	case name == "journal-size" && c.Journal != "":
		return size.Format(volume.DefaultJournalSize(c.Buffer))
	}
	return "not set"
}
