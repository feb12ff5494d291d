package nbdclient

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"sync"
	"time"

	"coalesced/backend/internal/rangelock"
	"coalesced/internal/aligned"
	"coalesced/internal/nbdwire"
)

const (
	defaultTimeout = time.Minute
	leastTimeout   = 100 * time.Millisecond
)

// ErrWritesLost is what Sync returns if the server may have forgotten a change.
var ErrWritesLost = errors.New("unsynced writes may have been lost")

// Options are backend.UpstreamOptions, which describes them.
type Options struct {
	ReadOnly     bool
	AllowNoFlush bool
	TLS          *tls.Config
	Timeout      time.Duration
	Logger       *slog.Logger
}

func (o Options) Validate(uri string) error {
	_, err := o.parse(uri)
	return err
}

func (o Options) parse(uri string) (endpoint, error) {
	target, err := parseURI(uri)
	switch {
	case err != nil:
		return target, refuseURI(uri, err)
	case o.TLS != nil && !target.secure:
		return target, fmt.Errorf("TLS is set up, but %q would connect without it: use the scheme nbds or nbds+unix", uri)
	case o.Timeout != 0 && o.Timeout < leastTimeout:
		return target, fmt.Errorf("an upstream timeout of %v is too short: give at least %v", o.Timeout, leastTimeout)
	}
	return target, nil
}

// Client is one export, across the connections to it.
type Client struct {
	uri      string
	identity string
	size     int64
	link     link
	ledger   ledger
	changing rangelock.Lock // whole minimum blocks, from a change's first read to its last reply
	// A server may carry out FUA as a flush, and tells only one of two such of a lost
	// write. So FUA holds this alone, and Sync shares it.
	syncing sync.RWMutex
}

// Dial makes the first connection, to which alone ctx applies.
func Dial(ctx context.Context, uri string, opts Options) (*Client, error) {
	target, err := opts.parse(uri)
	if err != nil {
		return nil, err
	}
	opts.Timeout = cmp.Or(opts.Timeout, defaultTimeout)
	opts.Logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	c := &Client{uri: uri, link: link{opts: opts, target: target}}
	c.link.onLoss = c.ledger.recordMishap
	if err := c.link.open(ctx); err != nil {
		return nil, c.wrap("connect to", err)
	}

	c.identity = target.identity()
	terms := c.link.terms
	if c.size = aligned.Down(terms.size, terms.minBlock); c.size == 0 {
		c.link.close()
		return nil, c.wrap("connect to", errors.New("the export is empty"))
	}
	if c.size != terms.size {
		opts.Logger.Warn("the export's last bytes are out of reach of its server's minimum block size, and are left out",
			"export_bytes", terms.size, "usable_bytes", c.size)
	}
	return c, nil
}

func (c *Client) Size() int64      { return c.size }
func (c *Client) Identity() string { return c.identity }
func (c *Client) Close()           { c.link.close() }

// Outage is nil while there is a session, and after Close.
func (c *Client) Outage() error {
	c.link.mu.Lock()
	defer c.link.mu.Unlock()
	if c.link.current != nil || c.link.closed {
		return nil
	}
	// As in unavailable, the cause is only quoted.
	return fmt.Errorf("the upstream server %q has been unavailable since %s: %s",
		c.uri, c.link.downSince.Format(time.RFC3339), c.link.downCause.Error())
}

// BlockSizes returns what the first server stated. preferred is 0 if it did not.
func (c *Client) BlockSizes() (minimum, preferred int64) {
	return c.link.terms.minBlock, c.link.terms.preferredBlock
}

func (c *Client) Sync() error {
	if c.link.opts.ReadOnly {
		return nil
	}
	c.syncing.RLock()
	defer c.syncing.RUnlock()
	return c.wrap("flush", c.ledger.sync(func() error {
		_, err := c.link.do(nbdwire.Request{Command: nbdwire.CmdFlush}, nil)
		if err == errors.ErrUnsupported { //nolint:errorlint // a server's ENOTSUP is a failed flush
			return nil // AllowNoFlush admitted this server
		}
		return err
	}))
}

func (c *Client) wrap(op string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: c.uri, Err: err}
}
