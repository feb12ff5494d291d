package s3

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"coalesced/backend/s3/internal/claim"
	"coalesced/test/s3test"
)

// forgetHoles makes so many holes, far out, that those of the first blocks are forgotten.
func (w writer) forgetHoles() {
	w.t.Helper()
	before := w.claim.Descriptor().Sequence
	for i := range int64(4200) {
		w.claim.Abandon(only(10000 + 2*i))
	}
	isEarly := func(hole claim.Hole) bool { return hole.Since <= before }
	for end := time.Now().Add(time.Minute); len(w.claim.Descriptor().Holes) > 4096; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(end) {
			w.t.Fatal("no hole is forgotten")
		}
	}
	if slices.ContainsFunc(w.claim.Descriptor().Holes, isEarly) {
		w.t.Fatal("an early hole is remembered")
	}
	w.must(w.claim.Save(w.t.Context()))
}

func TestALateObjectDoesNotOutlastItsHole(t *testing.T) {
	onEachServer(t, func(r *rig) {
		old := r.start(Options{Size: 1 << 30, BlockSize: testBlock, Machine: "a"})
		old.fill(0, 1)
		deliver := old.stall(func() error { return old.tryFill(1, 2) })
		next := r.takeOver()
		next.fill(2, 3)
		r.wantError(deliver(), "taken over")
		next.forgetHoles()
		crash(next.Store)

		last, want := r.start(Options{Machine: "b"}), slices.Concat(filled(1), filled(0), filled(3))
		last.wantBytes(want, 0)
		r.must(last.Close())
		r.wantStored(want)
	})
}

// The old writer signs a new request when it comes back, so no server finds that too old.
func TestAWriterThatWasAwayCreatesNothing(t *testing.T) {
	r := newRig(t)
	old := r.start(Options{Size: 1 << 30, BlockSize: testBlock, Machine: "a"})
	old.fill(0, 1)
	next := r.takeOver()
	next.forgetHoles()
	old.opts.Timeout = time.Nanosecond // it has been away for longer
	r.wantError(old.tryFill(1, 2), "taken over")
	r.must(next.Close())
	r.start(Options{Machine: "b"}).want(1, 0)
}

// A try is held for as long as the writer waits, as by a pause.
func TestACreationIsNotRepeatedOnAnOldClaim(t *testing.T) {
	r := newRig(t)
	old := r.start(Options{Size: testSize, BlockSize: testBlock, Machine: "a", Timeout: 5 * time.Second})
	old.proxy.Follow(func(request *s3test.Request) s3test.Answer {
		if !request.IsForBlock() {
			return request.Send()
		}
		<-t.Context().Done()
		return s3test.Answer{}
	})
	r.takeOver()
	r.wantError(old.tryFill(1, 2), "taken over")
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
		if r.objects() != 1 {
			t.Errorf("answer %d: a DELETE that failed was taken for done", i)
		}
		r.must(w.Close())
	}
}
