package s3

// What stands between a client and its server must be tolerated, or named.

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"coalesced/test/s3test"
)

func TestAProxyMayRewriteAcceptEncoding(t *testing.T) {
	r := newRig(t)
	r.kind = func(_ *rig, request *s3test.Request) s3test.Answer {
		if got := request.Header.Get("Accept-Encoding"); got != "identity" {
			t.Errorf("a %s accepts the encoding %q", request.Method, got)
		}
		request.Header.Set("Accept-Encoding", "gzip, br")
		return request.Send()
	}
	w := r.create()
	w.fill(0, 1)
	w.want(0, 1)
	r.must(w.Close())
	r.wantStored(filled(1))
}

// webPage is an error as nginx gives it, which is not well-formed XML.
func webPage(status int) s3test.Answer {
	return s3test.Answer{Status: status, Body: fmt.Appendf(nil,
		"<html>\r\n<head><title>%d</title></head>\r\n<body>\r\n<hr><center>hush</center>\r\n</body>\r\n</html>\r\n", status)}
}

func TestAProxysPageIsNamed(t *testing.T) {
	r := newRig(t)
	w := r.create()
	w.fill(0, 1)
	for want, answer := range map[string]s3test.Answer{
		"403 with a web page": webPage(http.StatusForbidden),
		"404 with a web page": webPage(http.StatusNotFound),
		"needs https":         {Status: http.StatusBadRequest, Body: []byte("Client sent an HTTP request to an HTTPS server.\n")},
		"401 with a web page": {Status: http.StatusUnauthorized, Body: []byte("\n<!DOCTYPE html><p>hush<br>")},
	} {
		w.proxy.Follow(func(*s3test.Request) s3test.Answer { return answer })
		w.proxy.TakeCounts()
		_, err := w.ReadAt(make([]byte, 512), 0)
		r.wantError(err, want)
		if gets := w.proxy.TakeCounts().Gets; gets != 1 || strings.Contains(err.Error(), "hush") {
			t.Errorf("after %d tries: %v", gets, err)
		}
	}

	var tries atomic.Int32
	w.proxy.Follow(func(request *s3test.Request) s3test.Answer {
		if tries.Add(1) == 1 {
			return webPage(http.StatusBadGateway) // an outage all the same
		}
		return request.Send()
	})
	w.want(0, 1)

	w.proxy.Follow(func(*s3test.Request) s3test.Answer { return webPage(http.StatusOK) })
	_, err := r.openWith(w.proxy.URL, r.uri(), Options{})
	r.wantError(err, "200 with a web page")
}

func TestABlockMayLookLikeAPage(t *testing.T) {
	r := newRig(t)
	r.kind = func(_ *rig, request *s3test.Request) s3test.Answer {
		answer := request.Send()
		if request.IsForBlock() && answer.Status/100 == 2 {
			answer.Header.Set("Content-Type", "text/html") // some servers guess it
		}
		return answer
	}
	w, want := r.create(), noise(1, testBlock) // so that it is stored as it is
	copy(want, webPage(http.StatusOK).Body)
	_, err := w.WriteAt(want, 0)
	r.must(errors.Join(err, w.Sync()))
	crash(w.Store)
	r.start(Options{Machine: "a"}).wantBytes(want, 0)
}

func TestNoDiskIsMadeWhoseBlocksAProxyRefuses(t *testing.T) {
	t.Parallel()
	for want, refusal := range map[string]s3test.Answer{
		"413":            webPage(http.StatusRequestEntityTooLarge),
		"EntityTooLarge": s3test.Refusal(http.StatusBadRequest, "EntityTooLarge"),
		"ended before":   {},
	} {
		t.Run(want, func(t *testing.T) {
			r := newRig(t)
			r.kind = func(_ *rig, request *s3test.Request) s3test.Answer {
				if len(request.Body) > 2*testBlock {
					return refusal
				}
				return request.Send()
			}
			_, err := r.try(Options{Size: testSize, BlockSize: 4 * testBlock, Timeout: 2 * time.Second})
			r.wantError(err, want)
			r.wantError(err, "smaller block size")
			if keys, _ := r.server.Keys(r.prefix); len(keys) > 0 {
				t.Errorf("the refusal left %q", keys)
			}
			r.create().fill(0, 1)
		})
	}
}

func TestALimitThatComesLaterIsNamedAndLeavesTheDiskReadable(t *testing.T) {
	r := newRig(t)
	w := r.create()
	w.fill(0, 1)
	r.must(w.Close())
	r.kind = func(_ *rig, request *s3test.Request) s3test.Answer {
		if len(request.Body) >= testBlock {
			return webPage(http.StatusRequestEntityTooLarge)
		}
		return request.Send()
	}
	w = r.start(Options{})
	w.want(0, 1)
	_, err := w.WriteAt(noise(1, testBlock), 0)
	r.wantError(err, "limits the size of a request")
}
