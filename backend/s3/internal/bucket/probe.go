package bucket

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/aws/aws-sdk-go-v2/service/s3"
)

// Dialect is what a server was seen to enforce.
type Dialect struct {
	Conditional bool // If-Match and If-None-Match, on a PUT
	Checksums   bool // Content-MD5
	bareETags   bool // Ceph 16 matches an ETag only without its quotes
}

const noSuchETag = "0123456789abcdef0123456789abcdef"

func (d Dialect) spell(etag string) *string {
	if d.bareETags {
		return &etag
	}
	return new(`"` + etag + `"`)
}

func (b *Bucket) Dialect() Dialect { return b.dialect }

// Probe finds the dialect by experiment, since servers ignore what they lack. It
// needs a key that nobody else uses, and removes that again. Unless largest is 0, it
// also requires that an object of so many bytes can be stored.
func (b *Bucket) Probe(ctx context.Context, key string, largest int64) error {
	p := probe{Bucket: b, ctx: ctx, key: key, data: []byte("coalesced is trying out this server; this object can be deleted\n")}
	if p.create(); p.err != nil {
		return p.err
	}
	d := &b.dialect
	d.Checksums = p.refused(p.send(s3.PutObjectInput{ContentMD5: checksum(nil)}, true))
	d.bareETags = !p.matches()
	d.Conditional = (!d.bareETags || p.matches()) &&
		p.refused(p.send(s3.PutObjectInput{IfMatch: d.spell(noSuchETag)}, false)) &&
		p.refused(p.send(s3.PutObjectInput{IfNoneMatch: new("*")}, false))
	if largest > 0 {
		p.fill(largest)
	}
	return errors.Join(p.err, b.Delete(ctx, key))
}

type probe struct {
	*Bucket
	ctx  context.Context
	key  string
	data []byte
	etag string
	err  error // the first that is no answer to an experiment
}

func (p *probe) create() {
	if p.err == nil {
		p.err = p.send(s3.PutObjectInput{}, false)
	}
}

func (p *probe) fill(size int64) {
	if p.err != nil {
		return
	}
	p.data = append(p.data, make([]byte, size)...)[:size]
	if p.create(); p.err != nil {
		p.err = fmt.Errorf("a small object could be stored, but not a block of %d bytes; "+
			"raise the limit on the size of a request in the server or its proxy, or choose a smaller block size: %w", size, p.err)
	}
}

func (p *probe) send(in s3.PutObjectInput, damaged bool) error {
	if p.err != nil {
		return p.err
	}
	if !damaged {
		in.ContentMD5 = checksum(p.data)
	}
	etag, err := p.put(p.ctx, p.key, p.data, in, damaged)
	if err == nil {
		p.etag = etag
	}
	return err
}

// matches reports whether a PUT is taken that names the object's ETag.
func (p *probe) matches() bool {
	const tries = 8
	for range tries {
		if err := p.send(s3.PutObjectInput{IfMatch: p.dialect.spell(p.etag)}, false); !p.refused(err) {
			return err == nil
		}
		// Unless ETags are checksums, a PUT whose answer was lost has changed this one.
		_, o, err := p.ReadAll(p.ctx, p.key, int64(len(p.data)))
		if p.err = err; err != nil || o.ETag == p.etag {
			break
		}
		p.etag = o.ETag
	}
	return false
}

// refused reports whether the server has enforced what a request asked it to.
func (p *probe) refused(err error) bool {
	f, _ := errors.AsType[*failure](err)
	lacking := f != nil && (f.status == http.StatusNotImplemented || f.status == http.StatusBadRequest && !f.transient)
	if !lacking && !errors.Is(err, ErrChanged) && p.err == nil {
		p.err = err
	}
	return errors.Is(err, ErrChanged)
}
