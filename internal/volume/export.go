package volume

import (
	"context"
	"errors"
	"io"
	"net"
	"syscall"

	"coalesced/backend"
	"coalesced/backend/s3"
	"coalesced/coalesce"
	"coalesced/internal/address"
	"coalesced/internal/evidence"
	"coalesced/internal/plan"
)

// export is an NBD export. It has no meter.
type export struct {
	*backend.Upstream
	noAttributes
	remote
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
	e, opts := &export{}, spec.Upstream
	opts.ReadOnly, opts.Logger = spec.ReadOnly, spec.logger()
	err = reach(ctx, spec, "upstream server", outOfReach, func() (err error) {
		e.Upstream, err = backend.DialUpstream(ctx, spec.Backing, opts)
		return err
	})
	if err == nil {
		err = e.own(spec, e.Upstream, e.Identity())
	}
	start := evidence.Sampling{Ranges: []address.Span{{To: evidence.WitnessLength}}, Weak: true} // where disks differ by their tables
	return e, traits{name: "an NBD export", costs: backend.Costs{Request: plan.DefaultRequestCost}, sampling: start}, err
}

func (e *export) start(context.Context) error { return nil }
func (e *export) tune(opts *coalesce.Options) { chooseBlockSize(opts, e.Geometry()) }
func (e *export) requests() *s3.Requests      { return nil }
func (e *export) Close() error                { return e.remote.Close() }

// outOfReach tells an absent server from one that has refused. A tunnel or a
// proxy whose far end is absent accepts, and then hangs up.
func outOfReach(err error) bool {
	op, ok := errors.AsType[*net.OpError](err)
	return ok && op.Op == "dial" || errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET)
}
