package s3

// What stands between a client and its server must be tolerated, or named.

import (
	"testing"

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
