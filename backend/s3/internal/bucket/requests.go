package bucket

import (
	"bytes"
	"context"
	"crypto/md5"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/http"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	smithyhttp "github.com/aws/smithy-go/transport/http"
)

// Object describes one version of an object.
type Object struct {
	Key      string
	ETag     string // without quotes, and never empty
	Size     int64
	Modified time.Time // by the server's clock
}

func describe(key string, etag *string, size int64, modified *time.Time) (Object, error) {
	o := Object{key, strings.Trim(aws.ToString(etag), `"`), size, aws.ToTime(modified)}
	if o.ETag == "" {
		return o, malformed("lacks an ETag")
	}
	return o, nil
}

// Read fills p, which must not be empty, from offset on.
func (b *Bucket) Read(ctx context.Context, key string, p []byte, offset int64) (o Object, err error) {
	wanted := fmt.Sprintf("%d-%d", offset, offset+int64(len(p))-1)
	err = b.do(ctx, kindGet, key, func(ctx context.Context) error {
		out, err := b.client.GetObject(ctx, &s3.GetObjectInput{Bucket: &b.name, Key: &key, Range: new("bytes=" + wanted)})
		if err != nil {
			return err
		}
		defer out.Body.Close() //nolint:errcheck // only read
		var size int64
		if _, err := fmt.Sscanf(aws.ToString(out.ContentRange), "bytes "+wanted+"/%d", &size); err != nil {
			return &failure{text: "the server sent other bytes than " + wanted + "; the object may be too short"}
		}
		if _, err := io.ReadFull(out.Body, p); err != nil {
			return err
		}
		o, err = describe(key, out.ETag, size, out.LastModified)
		return err
	})
	return o, err
}

// ReadAll refuses an object of more than limit bytes.
func (b *Bucket) ReadAll(ctx context.Context, key string, limit int64) (data []byte, o Object, err error) {
	err = b.do(ctx, kindGet, key, func(ctx context.Context) error {
		out, err := b.client.GetObject(ctx, &s3.GetObjectInput{Bucket: &b.name, Key: &key})
		if err != nil {
			return err
		}
		defer out.Body.Close() //nolint:errcheck // only read
		var body bytes.Buffer
		body.Grow(int(min(max(aws.ToInt64(out.ContentLength), 0), limit)) + bytes.MinRead)
		if _, err := body.ReadFrom(io.LimitReader(out.Body, limit+1)); err != nil {
			return err
		}
		if data = body.Bytes(); int64(len(data)) > limit {
			return &failure{text: fmt.Sprintf("the object has more than %d bytes", limit)}
		}
		o, err = describe(key, out.ETag, int64(len(data)), out.LastModified)
		return err
	})
	return data, o, err
}

// Replace stores data if the object has the given ETag or, for an empty one, is
// absent. It returns the new ETag. ErrChanged may also mean that an earlier try
// of this call has succeeded. data must never change again. permit, unless it is
// nil, is called before each try, and stops the call with an error.
func (b *Bucket) Replace(ctx context.Context, key string, data []byte, etag string, permit func() error) (string, error) {
	in := s3.PutObjectInput{ContentMD5: checksum(data)}
	switch {
	case !b.dialect.Conditional:
	case etag == "":
		in.IfNoneMatch = new("*")
	default:
		in.IfMatch = b.dialect.spell(etag)
	}
	etag, err := b.put(ctx, key, data, in, false, permit)
	if errors.Is(err, ErrAbsent) {
		err = fmt.Errorf("%w: %w", ErrChanged, err) // how Amazon refuses If-Match for a missing key
	}
	return etag, err
}

func checksum(data []byte) *string {
	sum := md5.Sum(data)
	return new(base64.StdEncoding.EncodeToString(sum[:]))
}

// put takes the checksum and the conditions from in. damaged says that the checksum
// is wrong on purpose.
func (b *Bucket) put(ctx context.Context, key string, data []byte, in s3.PutObjectInput, damaged bool, permit func() error) (etag string, err error) {
	in.Bucket, in.Key, in.ContentLength = &b.name, &key, new(int64(len(data)))
	err = b.doIf(ctx, permit, kindPut, key, func(ctx context.Context) error {
		in.Body = bytes.NewReader(data)
		out, err := b.client.PutObject(ctx, &in)
		if err != nil {
			if f := classify(err); damaged && f.status == http.StatusBadRequest && strings.HasSuffix(f.code, "Digest") {
				return &failure{text: f.text, cause: ErrChanged}
			}
			return err
		}
		o, err := describe(key, out.ETag, 0, nil)
		etag = o.ETag
		return err
	})
	return etag, err
}

// Delete removes the object, or finds it absent. As the Dialect's Guard says, it
// returns ErrChanged if that has another ETag, or was modified in a later second.
func (b *Bucket) Delete(ctx context.Context, key, etag string, unmodifiedSince time.Time) error {
	in := s3.DeleteObjectInput{Bucket: &b.name, Key: &key}
	var options []func(*s3.Options)
	switch b.dialect.Guard {
	case ByETag:
		in.IfMatch = b.dialect.spell(etag)
	case ByTime:
		options = append(options, s3.WithAPIOptions(
			smithyhttp.SetHeaderValue("X-Amz-Delete-If-Unmodified-Since", unmodifiedSince.UTC().Format(time.RFC3339))))
	}
	err := b.do(ctx, kindDelete, key, func(ctx context.Context) error {
		_, err := b.client.DeleteObject(ctx, &in, options...)
		return err
	})
	if errors.Is(err, ErrAbsent) {
		return nil
	}
	return err
}

// List yields, a page at a time and in order, the objects whose keys start with
// prefix and come after the given one, which may be empty. It ends after an error.
func (b *Bucket) List(ctx context.Context, prefix, after string) iter.Seq2[[]Object, error] {
	return func(yield func([]Object, error) bool) {
		in := s3.ListObjectsV2Input{Bucket: &b.name, Prefix: &prefix}
		if after != "" {
			in.StartAfter = new(after)
		}
		for more := true; more; {
			var page []Object
			var next *string
			err := b.do(ctx, kindList, prefix, func(ctx context.Context) (err error) {
				page, next, err = b.listPage(ctx, &in, after)
				return err
			})
			if len(page) > 0 {
				after = page[len(page)-1].Key
			}
			in.ContinuationToken, more = next, yield(page, err) && err == nil && next != nil
		}
	}
}

// listPage is strict, since an object that a listing leaves out would read as zeroes.
func (b *Bucket) listPage(ctx context.Context, in *s3.ListObjectsV2Input, after string) (page []Object, next *string, err error) {
	out, err := b.client.ListObjectsV2(ctx, in)
	if err != nil {
		if errors.Is(classify(err), ErrAbsent) {
			err = &failure{text: "the server takes the bucket for an object: AWS_ENDPOINT_URL must not end in the bucket's name"}
		}
		return nil, nil, err
	}
	if out.IsTruncated == nil {
		return nil, nil, malformed("is no listing")
	}
	if *out.IsTruncated {
		if next = out.NextContinuationToken; aws.ToString(next) == "" || *next == aws.ToString(in.ContinuationToken) {
			return nil, nil, malformed("does not say where the listing goes on")
		}
	}
	for _, listed := range out.Contents {
		o, err := describe(aws.ToString(listed.Key), listed.ETag, aws.ToInt64(listed.Size), listed.LastModified)
		if err != nil {
			return nil, nil, err
		}
		if o.Key <= after || !strings.HasPrefix(o.Key, *in.Prefix) {
			return nil, nil, malformed("lists keys out of order, or others than were asked for")
		}
		page, after = append(page, o), o.Key
	}
	return page, next, nil
}
