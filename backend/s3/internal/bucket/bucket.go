// Package bucket makes the few S3 requests that a disk needs, and rides out
// outages.
//
// A request that fails may still take effect, at any later time, and one that
// succeeds may have been sent several times. Callers make that harmless with
// conditions, or with keys that are used once. No error or log line holds the endpoint, the region or a credential.
package bucket

import (
	"context"
	"iter"
	"log/slog"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go/logging"
)

// maxRequests is the most that run at once.
const maxRequests = 256

// Objects is a Bucket, or a simulation of one.
type Objects interface {
	Read(ctx context.Context, key string, p []byte, offset int64) (Object, error)
	ReadAll(ctx context.Context, key string, limit int64) ([]byte, Object, error)
	Put(ctx context.Context, key string, data []byte) error
	Replace(ctx context.Context, key string, data []byte, etag string) (string, error)
	Delete(ctx context.Context, key string) error
	List(ctx context.Context, prefix string) iter.Seq2[[]Object, error]
	HasAny(ctx context.Context, prefix string) (bool, error)

	Probe(ctx context.Context, key string, largest int64) error
	Dialect() Dialect
	Counts() Counts
	Outage() error
	Close()
}

// Bucket is safe for concurrent use, once Probe has returned or if it is not called.
type Bucket struct {
	name        string
	client      *s3.Client
	web         *http.Client
	credentials aws.CredentialsProvider
	noKeys      *failure // if credentials has none
	timeout     time.Duration
	logger      *slog.Logger
	slots       chan struct{}
	outage      outage
	dialect     Dialect

	sent   [kinds]atomic.Int64
	failed atomic.Int64
}

type kind int

const (
	kindGet kind = iota
	kindPut
	kindDelete
	kindList
	kinds
)

func (k kind) String() string { return [kinds]string{"GET", "PUT", "DELETE", "LIST"}[k] }

// Counts are the requests that were tried, repeats included.
type Counts struct{ Get, Put, Delete, List, Failed int64 }

func (b *Bucket) Counts() Counts {
	return Counts{b.sent[kindGet].Load(), b.sent[kindPut].Load(), b.sent[kindDelete].Load(), b.sent[kindList].Load(), b.failed.Load()}
}

// Open takes the endpoint, the region and the credentials from the environment
// and the profile. It sends nothing. timeout bounds both a request and an outage.
// hostStyle puts the name into the host of any endpoint, as it always is for Amazon.
func Open(ctx context.Context, name string, hostStyle bool, timeout time.Duration, logger *slog.Logger) (*Bucket, error) {
	settings, err := config.LoadDefaultConfig(ctx, config.WithLogger(logging.Nop{}), config.WithHTTPClient(awshttp.NewBuildableClient()))
	if err != nil {
		return nil, explainLoad(err)
	}
	transport := settings.HTTPClient.(*awshttp.BuildableClient).GetTransport() // with AWS_CA_BUNDLE in it
	transport.MaxIdleConns, transport.MaxIdleConnsPerHost, transport.DisableCompression = maxRequests, maxRequests, true
	b := &Bucket{name: name, credentials: settings.Credentials, noKeys: missingKeys(), timeout: timeout, logger: logger, slots: make(chan struct{}, maxRequests)}
	b.web = &http.Client{Transport: transport, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	b.client = s3.NewFromConfig(settings, func(o *s3.Options) {
		if err = tidy(o); err == nil && hostStyle {
			err = checkHostStyle(o, name)
		}
		o.UsePathStyle = o.BaseEndpoint != nil && !hostStyle // few servers have a host name for each bucket
		o.HTTPClient, o.Retryer, o.RetryMaxAttempts = sender{b.web}, aws.NopRetryer{}, 0
		o.APIOptions = append(o.APIOptions, leaveEncodingUnsigned)
		o.ContinueHeaderThresholdBytes = -1
		// Ceph 16 ignores the library's own checksums over HTTP, and refuses them over TLS.
		o.RequestChecksumCalculation = aws.RequestChecksumCalculationWhenRequired
		o.ResponseChecksumValidation = aws.ResponseChecksumValidationWhenRequired
	})
	if err != nil {
		return nil, err
	}
	return b, nil
}

// Close drops the idle connections.
func (b *Bucket) Close() { b.web.CloseIdleConnections() }
