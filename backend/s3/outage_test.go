package s3

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"coalesced/test/s3test"
)

func TestOutagesAreRiddenOut(t *testing.T) {
	r := newRig(t)
	w := r.start(Options{Size: testSize, BlockSize: testBlock, Timeout: 3 * time.Second})
	answers := []s3test.Answer{
		s3test.Refusal(503, "SlowDown"), s3test.Refusal(500, "InternalError"), {Status: 429}, {}, s3test.Refusal(409, "ConditionalRequestConflict"),
	}
	for i, answer := range answers {
		var failed atomic.Int32
		w.proxy.Follow(func(request *s3test.Request) s3test.Answer {
			if failed.Add(1) <= 2 {
				return answer
			}
			return request.Send()
		})
		w.fill(0, byte(i+1))
	}
	w.proxy.Follow(func(*s3test.Request) s3test.Answer { return answers[0] })
	r.wantError(w.tryFill(0, 8), `503 "SlowDown"`)
	w.proxy.TakeCounts()
	if r.wantError(w.tryFill(0, 8), "503"); w.proxy.TakeCounts().Puts != 1 {
		t.Error("an old outage did not fail a request at once")
	}
	w.proxy.Follow(nil)
	w.fill(0, 9)
	w.want(0, 9)
	if failed := w.Requests().Failed; failed < 12 {
		t.Errorf("only %d failures were counted", failed)
	}
}

// A service or a program hands out credentials that expire.
func TestExpiredCredentialsAreFetchedAgain(t *testing.T) {
	r := newRig(t)
	dir := t.TempDir()
	keys, profile := filepath.Join(dir, "keys"), filepath.Join(dir, "config")
	issue := func(access string) {
		r.must(os.WriteFile(keys, fmt.Appendf(nil, `{"Version":1,"AccessKeyId":%q,"SecretAccessKey":%q}`, access, r.server.SecretKey), 0o600))
	}
	issue("EXPIRED")
	r.must(os.WriteFile(profile, []byte("[default]\ncredential_process = cat "+keys+"\n"), 0o600))
	r.create().fill(0, 1)

	proxy := r.newProxy()
	var expired atomic.Bool
	proxy.Follow(func(request *s3test.Request) s3test.Answer {
		switch {
		case !strings.Contains(request.Header.Get("Authorization"), "EXPIRED"):
			return request.Send()
		case expired.Load():
			return s3test.Refusal(http.StatusBadRequest, "ExpiredToken")
		}
		return request.SendWithout()
	})
	s, err := r.openWith(proxy.URL, r.uri(), Options{Machine: "a"}, "AWS_ACCESS_KEY_ID=", "AWS_SECRET_ACCESS_KEY=", "AWS_CONFIG_FILE="+profile)
	r.must(err)
	issue(r.server.AccessKey)
	expired.Store(true)
	writer{s, r, proxy}.want(0, 1)
}

// Amazon can report a failure under the status 200, and throttling under 400.
func TestFailuresUnderOtherStatusesAreRepeated(t *testing.T) {
	r := newRig(t)
	r.create().fill(0, 1)
	for i, spoil := range []func(*s3test.Request) s3test.Answer{
		func(*s3test.Request) s3test.Answer {
			return s3test.Refusal(http.StatusBadRequest, "ThrottlingException")
		},
		func(*s3test.Request) s3test.Answer { return s3test.Refusal(http.StatusOK, "InternalError") },
		func(request *s3test.Request) s3test.Answer {
			if request.IsChange() {
				return s3test.Answer{}
			}
			listing, _, _ := strings.Cut(string(request.Send().Body), "<Contents>")
			return s3test.Answer{Status: http.StatusOK, Body: []byte(listing)}
		},
	} {
		var lists, puts, deletes atomic.Int32
		r.kind = func(_ *rig, request *s3test.Request) s3test.Answer {
			if request.Key == "" && lists.Add(1) == 1 ||
				request.IsForBlock() && (request.Method == http.MethodPut && puts.Add(1) == 1 || request.Method == http.MethodDelete && deletes.Add(1) == 1) {
				return spoil(request)
			}
			return request.Send()
		}
		w := r.start(Options{Machine: "a"})
		w.want(0, 1)
		w.fill(int64(i+1), 2)
		w.fill(int64(i+1), 0)
		if found, err := w.bucket.HasAny(t.Context(), r.prefix); !found {
			t.Errorf("answer %d: a listing that failed was taken for empty: %v", i, err)
		}
		if r.must(w.Close()); len(r.objects()) != 1 {
			t.Errorf("answer %d: a DELETE that failed was taken for done", i)
		}
	}
}
