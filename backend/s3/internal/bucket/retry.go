package bucket

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
)

const (
	firstPause, longestPause = 50 * time.Millisecond, time.Second
	// firstPatience is for a server that has never answered: a wrong setting is
	// more likely than an outage.
	firstPatience = time.Second
	// quietOutage is how long requests may fail before the log says so.
	quietOutage = time.Second
)

// outage tracks the failures since the last answer.
type outage struct {
	mu       sync.Mutex
	answered bool // ever
	since    time.Time
	lasting  error // the latest failure, once they have gone on for quietOutage
}

// do repeats a request for as long as its failure may pass. Once an outage is older
// than the timeout, each request gets one try.
func (b *Bucket) do(ctx context.Context, k kind, key string, request func(context.Context) error) error {
	var firstFailure time.Time
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		f := b.try(ctx, k, request)
		switch {
		case f == nil:
			b.recordAnswer()
			return nil
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case errors.Is(f, ErrAbsent) || errors.Is(f, ErrChanged):
			b.recordAnswer()
		default:
			b.failed.Add(1)
		}
		if firstFailure.IsZero() {
			firstFailure = time.Now()
		}
		if !f.transient || !b.recordFailure(f) || time.Since(firstFailure) > b.timeout {
			return fmt.Errorf("%s %q: %w", k, key, f)
		}
		if err := Sleep(ctx, pause/2+rand.N(pause/2)); err != nil {
			return err
		}
	}
}

func (b *Bucket) try(ctx context.Context, k kind, request func(context.Context) error) *failure {
	select {
	case b.slots <- struct{}{}:
		defer func() { <-b.slots }()
	case <-ctx.Done():
		return classify(ctx.Err())
	}
	ctx, cancel := context.WithTimeout(ctx, b.timeout)
	defer cancel()
	if _, err := b.credentials.Retrieve(ctx); err != nil {
		return b.noKeys
	}
	b.sent[k].Add(1)
	err := request(ctx)
	if err == nil {
		return nil
	}
	f := classify(err)
	if cache, ok := b.credentials.(*aws.CredentialsCache); ok && f.isExpiry() {
		cache.Invalidate()
	}
	return f
}

func (b *Bucket) recordAnswer() {
	o := &b.outage
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.lasting != nil {
		b.logger.Info("the object store answers again", "after", time.Since(o.since).Round(time.Millisecond))
	}
	o.answered, o.since, o.lasting = true, time.Time{}, nil
}

// recordFailure reports whether the outage is young enough to wait for its end.
func (b *Bucket) recordFailure(f *failure) bool {
	o := &b.outage
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.since.IsZero() {
		o.since = time.Now()
	}
	age := time.Since(o.since)
	if !o.answered {
		return age < min(firstPatience, b.timeout)
	}
	if age >= quietOutage {
		if o.lasting == nil {
			b.logger.Warn("requests to the object store fail, and are repeated", "error", f)
		}
		o.lasting = f
	}
	return age < b.timeout
}

// Outage returns why requests keep failing, or nil.
func (b *Bucket) Outage() error {
	b.outage.mu.Lock()
	defer b.outage.mu.Unlock()
	if b.outage.lasting == nil {
		return nil
	}
	return fmt.Errorf("%w: %w", ErrUnavailable, b.outage.lasting)
}

// Sleep returns early, with the cause, if ctx ends.
func Sleep(ctx context.Context, d time.Duration) error {
	if d <= 0 {
		return nil
	}
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
