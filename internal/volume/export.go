package volume

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"time"

	"coalesced/backend"
	"coalesced/backend/s3"
	"coalesced/coalesce"
	"coalesced/internal/evidence"
	"coalesced/internal/plan"
)

const redialPause = 500 * time.Millisecond

// export is an NBD export. It has no meter.
type export struct {
	*backend.Upstream
	noAttributes
	lock *os.File // may be nil
}

func (s Spec) validateExport() error {
	switch {
	case !backend.IsUpstreamURI(s.Backing):
		return nil
	case s.Size != 0:
		return errors.New("an upstream export has its own size: leave the size out")
	}
	return s.Upstream.Validate(s.Backing)
}

func openExport(ctx context.Context, spec Spec) (_ kind, t traits, err error) {
	e := &export{}
	if e.Upstream, err = dialUpstream(ctx, spec); err != nil {
		return nil, t, err
	}
	if e.lock, err = lockRemote(spec, e.Identity()); err != nil {
		return nil, t, errors.Join(err, e.Close())
	}
	return e, traits{name: "an NBD export", costs: backend.Costs{Request: plan.DefaultRequestCost}, sampling: evidence.WeakSample}, nil
}

func (e *export) start(context.Context) error  { return nil }
func (e *export) tune(opts *coalesce.Options)  { chooseBlockSize(opts, e.Geometry()) }
func (e *export) watch() (*watchedFile, error) { return nil, nil } //nolint:nilnil // see kind
func (e *export) requests() *s3.Requests       { return nil }

// Close lets others have the export only when it is closed.
func (e *export) Close() error {
	defer e.lock.Close() //nolint:errcheck // nothing was written
	return e.Upstream.Close()
}

// dialUpstream tries a server that is out of reach again, for spec.UpstreamWait.
func dialUpstream(ctx context.Context, spec Spec) (*backend.Upstream, error) {
	opts := spec.Upstream
	opts.ReadOnly, opts.Logger = spec.ReadOnly, spec.logger()
	deadline := time.Now().Add(spec.UpstreamWait)
	for warned := false; ; warned = true {
		upstream, err := backend.DialUpstream(ctx, spec.Backing, opts)
		if !outOfReach(err) || !time.Now().Before(deadline) {
			return upstream, err
		}
		if !warned {
			opts.Logger.Warn("waiting for the upstream server", "limit", spec.UpstreamWait, "error", err)
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(redialPause):
		}
	}
}

// outOfReach tells an absent server from one that has refused. A tunnel or a
// proxy whose far end is absent accepts, and then hangs up.
func outOfReach(err error) bool {
	op, ok := errors.AsType[*net.OpError](err)
	return ok && op.Op == "dial" || errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET)
}
