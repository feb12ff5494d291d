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

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
)

// Object describes one version of an object.
type Object struct {
	Key  string
	ETag string // without quotes, and never empty
	Size int64
}

func describe(key string, etag *string, size int64) (Object, error) {
	o := Object{key, strings.Trim(aws.ToString(etag), `"`), size}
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
		o, err = describe(key, out.ETag, size)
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
			return &failure{text: fmt.Sprintf("the object has more than %d bytes", limit), cause: ErrTooLong}
		}
		o, err = describe(key, out.ETag, int64(len(data)))
		return err
	})
	return data, o, err
}

// Put stores data, which must never change again, on no condition.
func (b *Bucket) Put(ctx context.Context, key string, data []byte) error {
	_, err := b.put(ctx, key, data, s3.PutObjectInput{ContentMD5: checksum(data)}, false)
	return err
}

// Replace stores data if the object has the given ETag or, for an empty one, is
// absent. It returns the new ETag. ErrChanged may also mean that an earlier try
// of this call has succeeded. data must never change again.
func (b *Bucket) Replace(ctx context.Context, key string, data []byte, etag string) (string, error) {
	in := s3.PutObjectInput{ContentMD5: checksum(data)}
	switch {
	case !b.dialect.Conditional:
	case etag == "":
		in.IfNoneMatch = new("*")
	default:
		in.IfMatch = b.dialect.spell(etag)
	}
	etag, err := b.put(ctx, key, data, in, false)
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
func (b *Bucket) put(ctx context.Context, key string, data []byte, in s3.PutObjectInput, damaged bool) (etag string, err error) {
	in.Bucket, in.Key, in.ContentLength = &b.name, &key, new(int64(len(data)))
	err = b.do(ctx, kindPut, key, func(ctx context.Context) error {
		in.Body = bytes.NewReader(data)
		out, err := b.client.PutObject(ctx, &in)
		if err != nil {
			if f := classify(err); damaged && f.status == http.StatusBadRequest && strings.HasSuffix(f.code, "Digest") {
				return &failure{text: f.text, cause: ErrChanged}
			}
			return err
		}
		o, err := describe(key, out.ETag, 0)
		etag = o.ETag
		return err
	})
	return etag, err
}

// Delete removes the object, or finds it absent.
func (b *Bucket) Delete(ctx context.Context, key string) error {
	err := b.do(ctx, kindDelete, key, func(ctx context.Context) error {
		_, err := b.client.DeleteObject(ctx, &s3.DeleteObjectInput{Bucket: &b.name, Key: &key})
		return err
	})
	if errors.Is(err, ErrAbsent) {
		return nil
	}
	return err
}

// List yields, a page at a time and in order, the objects whose keys start with prefix
// and have no slash after it. It ends after an error.
func (b *Bucket) List(ctx context.Context, prefix string) iter.Seq2[[]Object, error] {
	return func(yield func([]Object, error) bool) {
		// Folders are left out, since some servers sort them otherwise than keys.
		in := s3.ListObjectsV2Input{Bucket: &b.name, Prefix: &prefix, Delimiter: new("/")}
		for after := ""; ; {
			var page listing
			err := b.do(ctx, kindList, prefix, func(ctx context.Context) (err error) {
				page, err = b.listPage(ctx, &in, after)
				return err
			})
			if !yield(page.objects, err) || err != nil {
				return
			}
			if len(page.objects) > 0 {
				after = page.objects[len(page.objects)-1].Key
			}
			// Some servers announce the end too early, so only an empty listing counts as that.
			if in.ContinuationToken = page.next; page.next == nil {
				if after == aws.ToString(in.StartAfter) {
					return
				}
				in.StartAfter = new(after)
			}
		}
	}
}

// HasAny reports whether any key starts with prefix.
func (b *Bucket) HasAny(ctx context.Context, prefix string) (bool, error) {
	for in := (s3.ListObjectsV2Input{Bucket: &b.name, Prefix: &prefix, MaxKeys: new(int32(1))}); ; {
		var page listing
		err := b.do(ctx, kindList, prefix, func(ctx context.Context) (err error) {
			page, err = b.listPage(ctx, &in, "")
			return err
		})
		if in.ContinuationToken = page.next; len(page.objects) > 0 || page.next == nil { // a page may be empty
			return len(page.objects) > 0, err
		}
	}
}

type listing struct {
	objects []Object
	next    *string
}

// listPage is strict, since an object that a listing leaves out would read as zeroes.
func (b *Bucket) listPage(ctx context.Context, in *s3.ListObjectsV2Input, after string) (page listing, err error) {
	out, err := b.client.ListObjectsV2(ctx, in)
	if err != nil {
		if errors.Is(classify(err), ErrAbsent) {
			err = &failure{text: "the server takes the bucket for an object: AWS_ENDPOINT_URL must not end in the bucket's name"}
		}
		return listing{}, err
	}
	if out.IsTruncated == nil {
		return listing{}, malformed("is no listing")
	}
	if *out.IsTruncated {
		if page.next = out.NextContinuationToken; aws.ToString(page.next) == "" || *page.next == aws.ToString(in.ContinuationToken) {
			return listing{}, malformed("does not say where the listing goes on")
		}
	}
	for _, listed := range out.Contents {
		o, err := describe(aws.ToString(listed.Key), listed.ETag, aws.ToInt64(listed.Size))
		if err != nil {
			return listing{}, err
		}
		if o.Key <= after || !strings.HasPrefix(o.Key, *in.Prefix) {
			return listing{}, malformed("lists keys out of order, or others than were asked for")
		}
		page.objects, after = append(page.objects, o), o.Key
	}
	return page, nil
}
