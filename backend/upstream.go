package backend

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"time"
)

const (
	upstreamDefaultTimeout = time.Minute
	upstreamLeastTimeout   = 100 * time.Millisecond
)

// UpstreamOptions configure an Upstream. The zero value of each field is its
// default.
type UpstreamOptions struct {
	// ReadOnly refuses every change, and accepts an export that does.
	ReadOnly bool

	// AllowNoFlush accepts a server that cannot flush. Sync then takes its word
	// that a write is durable when it is answered.
	AllowNoFlush bool

	// TLS holds the authorities and the client's certificate for an nbds URI.
	// By default the system's authorities are trusted.
	TLS *tls.Config

	// Timeout is how long the server may be silent while it owes a reply, and
	// how long into an outage requests wait for a new connection: a minute by
	// default. It has to exceed the server's slowest flush.
	Timeout time.Duration

	// Logger is told of outages. By default they are discarded.
	Logger *slog.Logger
}

// Validate reports what DialUpstream would refuse about uri and the options,
// without connecting.
func (o UpstreamOptions) Validate(uri string) error {
	_, err := o.parse(uri)
	return err
}

func (o UpstreamOptions) parse(uri string) (upstreamTarget, error) {
	target, err := parseUpstreamURI(uri)
	switch {
	case err != nil:
		return target, refuseUpstreamURI(uri, err)
	case o.TLS != nil && !target.secure:
		return target, fmt.Errorf("TLS is set up, but %q would connect without it: use the scheme nbds or nbds+unix", uri)
	case o.Timeout != 0 && o.Timeout < upstreamLeastTimeout:
		return target, fmt.Errorf("an upstream timeout of %v is too short: give at least %v", o.Timeout, upstreamLeastTimeout)
	}
	return target, nil
}

// Upstream is an export of another NBD server. It is a Backend, Trimmer, Zeroer,
// Mapper and Prefetcher.
//
// Calls from several goroutines are pipelined over one connection. When that
// ends, they wait for a new one and are sent again, and fail with EIO if none
// comes in time. The server may have forgotten unflushed changes by then: reads
// can show older data until Sync has returned ErrWritesLost and the caller has
// made those changes again.
type Upstream struct {
	uri      string
	identity string
	size     int64
	link     link
	ledger   upstreamLedger
	changing rangeLock // whole minimum blocks, from a change's first read to its last reply
}

// DialUpstream connects to the export at an nbd, nbds, nbd+unix or nbds+unix
// URI. ctx applies only to this first connection.
func DialUpstream(ctx context.Context, uri string, opts UpstreamOptions) (*Upstream, error) {
	target, err := opts.parse(uri)
	if err != nil {
		return nil, err
	}
	opts.Timeout = cmp.Or(opts.Timeout, upstreamDefaultTimeout)
	opts.Logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	u := &Upstream{uri: uri, link: link{opts: opts, target: target}}
	u.link.onLoss = u.ledger.connectionLost
	if err := u.link.open(ctx); err != nil {
		return nil, u.wrap("connect to", err)
	}

	u.identity = target.identity()
	terms := u.link.terms
	if u.size = roundDown(terms.size, terms.minBlock); u.size == 0 {
		u.link.close()
		return nil, u.wrap("connect to", errors.New("the export is empty"))
	}
	if u.size != terms.size {
		opts.Logger.Warn("the export's last bytes are out of reach of its server's minimum block size, and are left out",
			"export_bytes", terms.size, "usable_bytes", u.size)
	}
	return u, nil
}

// Size returns the export's length, in whole minimum blocks of its server.
func (u *Upstream) Size() (int64, error) { return u.size, nil }

// Geometry returns the server's minimum and preferred block sizes.
func (u *Upstream) Geometry() Geometry {
	return Geometry{SectorSize: max(512, u.link.terms.minBlock), OptimalIOSize: plausibleOptimum(u.link.terms.preferredBlock)}
}

// Identity names the export by its address and name, with symbolic links followed
// and the names of loopback folded. The protocol has nothing that would identify
// the disk itself.
func (u *Upstream) Identity() string { return u.identity }

// Close disconnects, and makes running calls fail. It does not Sync, and logs a
// warning if the server may still carry out a change.
func (u *Upstream) Close() error {
	u.link.close()
	return nil
}

func (u *Upstream) wrap(op string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: u.uri, Err: err}
}
