// Package config holds the settings of `coalesced serve`. One table gives each
// setting its flag, its key in the TOML file, its default and its check.
package config

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"coalesced/backend"
	"coalesced/backend/s3"
	"coalesced/coalesce"
	"coalesced/internal/volume"
	"coalesced/nbdserver"
)

// Config is the daemon's settings. The table in settings.go describes each.
type Config struct {
	Backing  string
	Size     int64
	Name     string
	ReadOnly bool
	DirectIO bool
	ForceRaw bool
	Trim     bool

	Attach               string
	Listen               string
	Control              string
	Metrics              string
	MaxConnections       int
	AllowUnauthenticated bool

	Buffer          int64
	BlockSize       int64
	AlignmentOffset int64
	WriteMode       string
	RequestCost     int64
	Scheduler       string
	Seed            uint64
	MaxAge          time.Duration
	MaxLag          time.Duration
	Parallelism     int
	ReadCache       bool

	Cache       string
	CacheSize   int64
	Journal     string
	JournalSize int64
	IdleDrain   time.Duration
	StateDir    string

	TLSCert     string
	TLSKey      string
	TLSClientCA string

	UpstreamAllowNoFlush bool
	UpstreamTimeout      time.Duration
	UpstreamCA           string
	UpstreamCert         string
	UpstreamKey          string

	TakeOver      string
	S3AllowUnsafe bool
	S3HostStyle   bool
	Snapshot      string

	LockMemory bool
	Record     string
	LogFormat  string
	LogLevel   string

	file  string         // the configuration file, if any
	flags *pflag.FlagSet // bound to the fields above
	lines map[string]int // by flag name: the line of the file that set it
}

// New returns the default settings, and adds a flag for each to flags.
func New(flags *pflag.FlagSet) *Config {
	c := &Config{flags: flags, lines: map[string]int{}}
	c.define()
	return c
}

// Load reads the file, if one is named, under the flags already parsed. It
// then checks the settings and fills in those whose defaults depend on others.
// It neither opens the disk nor creates anything.
func (c *Config) Load(file string) error {
	if c.file = file; file != "" {
		if err := c.readFile(); err != nil {
			return err
		}
	}
	c.ReadOnly = c.ReadOnly || c.Snapshot != ""
	if err := c.validate(); err != nil {
		return err
	}
	c.fillIn()
	return errors.Join(c.checkSockets(), c.checkDistinctPaths())
}

func (c *Config) fillIn() {
	if !c.isSet("seed") {
		c.Seed = rand.Uint64() >> 11 // exact in TOML and JSON
	}
	if path, _ := filepath.Abs(c.file); !c.isSet("name") && filepath.Dir(path) == instanceDir {
		c.Name = strings.TrimSuffix(filepath.Base(path), ".toml")
	}
	if s3.IsURI(c.Backing) {
		if c.WriteMode = writeWhole; !c.isSet("parallelism") {
			c.Parallelism = volume.ObjectParallelism
		}
		if !c.isSet("max-lag") {
			c.MaxLag = volume.DefaultMaxLag
		}
	}
	c.StateDir = cmp.Or(c.StateDir, volume.DefaultStateDir())
	prefix := filepath.Join(RuntimeDir(), c.socketStem())
	c.Listen = cmp.Or(c.Listen, unixScheme+prefix+".sock")
	c.Control = cmp.Or(c.Control, prefix+ControlSuffix)
}

func (c *Config) isSet(name string) bool { return c.flags.Changed(name) || c.lines[name] != 0 }

// RecordIsStanding reports whether Record comes from the file, and so applies
// to every start rather than to this one.
func (c *Config) RecordIsStanding() bool { return !c.flags.Changed("record") }

// blame names the setting, as the user gave it, in front of err.
func (c *Config) blame(name string, err error) error {
	switch {
	case err == nil:
		return nil
	case c.lines[name] != 0 && !c.flags.Changed(name):
		return fmt.Errorf("%s: line %d: %s: %w", c.file, c.lines[name], keyOf(name), err)
	}
	return fmt.Errorf("%s: %w", c.spell(name), err)
}

// spell names a setting in the way that the user is most likely to give it.
func (c *Config) spell(name string) string {
	if c.file != "" && !c.flags.Changed(name) {
		return keyOf(name)
	}
	return "--" + name
}

func keyOf(flagName string) string { return strings.ReplaceAll(flagName, "-", "_") }

// Volume describes the disk to open.
func (c *Config) Volume(logger *slog.Logger) (volume.Spec, error) {
	upstreamTLS, err := c.upstreamTLS()
	return volume.Spec{
		Backing:  c.Backing,
		Name:     DisplayName(c.Backing),
		Size:     c.Size,
		ReadOnly: c.ReadOnly,
		Snapshot: c.Snapshot,
		NoDirect: !c.DirectIO,
		ForceRaw: c.ForceRaw,
		Upstream: backend.UpstreamOptions{
			ReadOnly:     c.ReadOnly,
			AllowNoFlush: c.UpstreamAllowNoFlush,
			TLS:          upstreamTLS,
			Timeout:      c.UpstreamTimeout,
			Logger:       logger,
		},
		UpstreamWait: upstreamWait(),
		TakeOver:     c.TakeOver,
		AllowUnsafe:  c.S3AllowUnsafe,
		HostStyle:    c.S3HostStyle,
		Cache:        c.Cache,
		CacheSize:    c.CacheSize,
		Journal:      c.Journal,
		JournalSize:  c.JournalSize,
		Client:       c.Attach,
		StateDir:     c.StateDir,
		BufferDirs:   BufferDirs(),
		Buffer:       c.bufferOptions(logger),
	}, err
}

// upstreamWait lets a service, which may boot before its upstream server, wait for
// it within the unit's start timeout. A person at a terminal is told at once.
func upstreamWait() time.Duration {
	if os.Getenv("NOTIFY_SOCKET") == "" {
		return 0
	}
	return 2 * time.Minute
}

func (c *Config) bufferOptions(logger *slog.Logger) coalesce.Options {
	return coalesce.Options{
		BufferSize:      c.Buffer,
		BlockSize:       c.BlockSize,
		AlignmentOffset: c.AlignmentOffset,
		Cheapest:        c.WriteMode == writeAuto,
		ChangedOnly:     c.WriteMode == writeChanged,
		Costs:           backend.Costs{Request: c.RequestCost},
		Scheduler:       c.Scheduler,
		Seed:            c.Seed,
		MaxAge:          c.MaxAge,
		MaxLag:          c.MaxLag,
		IdleDrain:       c.IdleDrain,
		Parallelism:     c.Parallelism,
		NoReadCache:     !c.ReadCache,
		Logger:          logger,
	}
}

// Memory returns an upper estimate of the daemon's resident memory.
func (c *Config) Memory() int64 {
	program := int64(16 << 20)
	if s3.IsURI(c.Backing) { // the library, and the store
		program += 16<<20 + s3.Options{BlockSize: c.BlockSize}.Memory()
	}
	return c.DiskMemory() + nbdserver.Options{MaxConnections: c.MaxConnections}.Memory() + program
}

// SideFile returns the path of the cache or the journal, if there is one, and which it is.
func (c *Config) SideFile() (noun, path string) {
	if c.Cache != "" {
		return "cache", c.Cache
	}
	return "journal", c.Journal
}

// DiskMemory returns the part of Memory that does not depend on the load.
func (c *Config) DiskMemory() int64 {
	return volume.Spec{Cache: c.Cache, CacheSize: c.CacheSize, Buffer: c.bufferOptions(nil)}.Memory()
}

// Server describes the NBD export.
func (c *Config) Server(logger *slog.Logger) (nbdserver.Options, error) {
	serverTLS, err := c.serverTLS()
	return nbdserver.Options{
		Name:           c.Name,
		ReadOnly:       c.ReadOnly,
		NoTrim:         !c.Trim,
		TLS:            serverTLS,
		MaxConnections: c.MaxConnections,
		Logger:         logger,
	}, err
}

// Logger returns a logger to standard error, in the configured form.
func (c *Config) Logger() *slog.Logger {
	var level slog.Level
	_ = level.UnmarshalText([]byte(c.LogLevel)) // the flag admits only slog's names
	options := &slog.HandlerOptions{Level: level}
	if c.LogFormat == "json" {
		return slog.New(slog.NewJSONHandler(os.Stderr, options))
	}
	return slog.New(slog.NewTextHandler(os.Stderr, options))
}

// DisplayName returns a path or URI in a form that means the same in another folder.
func DisplayName(name string) string {
	if path, err := filepath.Abs(name); err == nil && name != "" && !volume.IsURI(name) {
		return path
	}
	return name
}
