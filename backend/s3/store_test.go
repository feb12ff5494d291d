package s3

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"coalesced/backend"
	"coalesced/test/nbdtest"
	"coalesced/test/s3test"
)

func TestADiskIsCreatedReopenedAndGrown(t *testing.T) {
	r := newRig(t)
	r.prefix += "/a b+c%2F&é#"
	if _, err := r.try(Options{}); !errors.Is(err, fs.ErrNotExist) {
		t.Fatal(err)
	}
	w := r.start(Options{Size: 2*testBlock + 512, BlockSize: testBlock})
	want := noise(1, 2*testBlock+512)
	_, err := w.WriteAt(want, 0)
	r.must(errors.Join(err, w.SetNote([]byte(`{"a":1}`)), w.Close()))
	identity := w.Identity()

	for text, opts := range map[string]Options{
		"cannot shrink": {Size: testBlock}, "cannot be changed": {BlockSize: 4096},
		"cannot grow": {Size: testSize, ReadOnly: true}, "too many blocks": {Size: 1 << 50},
	} {
		_, err := r.try(opts)
		r.wantError(err, text)
	}
	w = r.start(Options{ReadOnly: true})
	if n, err := w.ReadAt(make([]byte, testSize), 0); n != len(want) || err != io.EOF { //nolint:errorlint // as io.ReaderAt says
		t.Errorf("a read past the end gave %d, %v", n, err)
	}
	if err := w.tryFill(0, 1); !errors.Is(err, syscall.EROFS) {
		t.Error(err)
	}
	if r.must(w.Close()); w.proxy.TakeCounts().Puts != 0 {
		t.Error("a read-only store has written")
	}

	w = r.start(Options{Size: testSize})
	w.wantBytes(append(want, make([]byte, testSize-len(want))...), 0)
	if w.Identity() != identity || string(w.Note()) != `{"a":1}` || w.Geometry().OptimalIOSize != testBlock {
		t.Errorf("reopened as %s, %s, %+v", w.Identity(), w.Note(), w.Geometry())
	}
	if _, err := w.WriteAt([]byte{1}, testSize); !errors.Is(err, fs.ErrInvalid) {
		t.Error(err)
	}
	r.must(w.Close())
	if keys, _ := r.server.Keys(r.prefix[:strings.LastIndex(r.prefix, "/")]); len(keys) != 4 {
		t.Errorf("want three blocks and a descriptor: %q", keys)
	}
}

func TestObjectsWithoutADescriptorAreAdopted(t *testing.T) {
	r := newRig(t)
	r.putObject(r.oldKey(3), filled(3))
	r.putObject(r.oldKey(30), filled(4))
	r.putObject(r.prefix+"/other/0000000000000001", []byte("another disk's"))
	for text, opts := range map[string]Options{
		"give a size": {}, "beyond the end": {Size: 30 * testBlock}, "cannot be changed": {Size: testSize, BlockSize: 4096},
	} {
		_, err := r.try(opts)
		r.wantError(err, text)
	}
	w := r.start(Options{Size: testSize})
	w.want(3, 3)
	w.fill(3, 0)
	w.fill(4, 5)
	r.must(w.Close())
	r.wantStored(slices.Concat(make([]byte, 4*testBlock), filled(5), make([]byte, 25*testBlock), filled(4)))

	// Without its descriptor the disk would be taken for what the plugin left.
	r.server.Do(http.MethodDelete, r.prefix+".coalesced", nil, nil)
	_, err := r.try(Options{Size: testSize})
	r.wantError(err, "is missing")

	r.prefix += "-short"
	r.putObject(r.oldKey(1), filled(1))
	r.putObject(r.oldKey(9), []byte("short"))
	_, err = r.try(Options{Size: testSize})
	r.wantError(err, "has 5 bytes")
}

// Some servers sort a folder otherwise than its keys, or list it as if it were one.
func TestADiskMayLieInTheFolderOfAnother(t *testing.T) {
	outer := newRig(t)
	inner := &rig{t: t, server: outer.server, prefix: outer.prefix + "/x"}
	for i, r := range []*rig{inner, outer} {
		r.putObject(r.oldKey(0), filled(byte(1+i)))
		w := r.create()
		w.fill(1, byte(3+i))
		r.must(w.Close())
	}
	snapshots := outer.snapshots()
	outer.must(snapshots.Delete(t.Context(), beforeUpgrade))
	for i, r := range []*rig{inner, outer} {
		r.start(Options{}).wantBytes(slices.Concat(filled(byte(1+i)), filled(byte(3+i))), 0)
	}
}

func TestZeroesCostNothing(t *testing.T) {
	r := newRig(t)
	w := r.start(Options{Size: 1 << 40, BlockSize: testBlock})
	w.proxy.TakeCounts()
	w.want(77, 0)
	w.fill(77, 0)
	r.must(errors.Join(w.Trim(0, 1<<40), w.Zero(5, 1<<39, backend.ZeroFast), w.Sync()))
	if counts := w.proxy.TakeCounts(); counts != (s3test.Counts{}) {
		t.Errorf("an empty disk took %+v", counts)
	}

	for _, block := range []int64{1, 63, 64, 1 << 26} {
		w.fill(block, 1)
	}
	extents, err := w.Extents(5, 100*testBlock)
	hole := func(length int64) backend.Extent { return backend.Extent{Length: length, Hole: true, Zero: true} }
	want := []backend.Extent{hole(testBlock - 5), {Length: testBlock}, hole(61 * testBlock), {Length: 2 * testBlock}, hole(35*testBlock + 5)}
	if err != nil || !slices.Equal(extents, want) {
		t.Errorf("extents %+v, %v", extents, err)
	}
	if err := w.Zero(testBlock+1, testSize, backend.ZeroFast); !errors.Is(err, errors.ErrUnsupported) {
		t.Errorf("a fast zero of part of an object: %v", err)
	}
	w.proxy.TakeCounts()
	r.must(errors.Join(w.Trim(testBlock+1, 1<<40-testBlock-1), w.Sync()))
	if c := w.proxy.TakeCounts(); c.Puts != 1 || c.Gets != 0 || c.Lists != 0 {
		t.Errorf("a trim of three objects took %+v", c)
	}
	w.want(1, 1)
	r.must(errors.Join(w.Zero(testBlock, 100, 0), w.Zero(testBlock+100, testBlock, 0), w.Close()))
	if keys := r.objects(); len(keys) != 0 {
		t.Errorf("a disk of zeroes has %q", keys)
	}
}

func TestFailuresNeverReadAsZeroes(t *testing.T) {
	r := newRig(t)
	w := r.start(Options{Size: testSize, BlockSize: testBlock, Timeout: 2 * time.Second})
	w.fill(0, 1)
	for text, answer := range map[string]s3test.Answer{
		"bucket does not exist": s3test.Refusal(404, "NoSuchBucket"),
		"denied":                s3test.Refusal(403, "AccessDenied"),
		"404":                   {Status: 404},
		"has been changed":      {Status: 200, Body: filled(0)},
	} {
		w.proxy.Follow(func(*s3test.Request) s3test.Answer { return answer })
		_, err := w.ReadAt(make([]byte, 512), 0)
		r.wantError(err, text)
	}
	w.proxy.Follow(nil)
	w.want(0, 1)

	// Only a disk of format 1 depends on a listing.
	r.prefix += "-old"
	r.putSample("disk-v1")
	for _, answer := range []s3test.Answer{
		s3test.Refusal(403, "AccessDenied"), {Status: 200, Body: []byte("<html></html>")},
		{Status: 200, Body: []byte("<ListBucketResult><IsTruncated>true</IsTruncated></ListBucketResult>")},
	} {
		proxy := r.newProxy()
		s, err := r.openWith(proxy.URL, r.uri(), Options{ReadOnly: true, Machine: "a", Timeout: 2 * time.Second})
		r.must(err)
		proxy.Follow(func(*s3test.Request) s3test.Answer { return answer })
		r.wantError(s.Start(t.Context()), "LIST")
		if _, err := s.ReadAt(make([]byte, 512), 0); err == nil {
			t.Error("a disk that could not be listed can be read")
		}
	}
}

func TestErrorsNameTheCauseAndNoSetting(t *testing.T) {
	r := newRig(t)
	plain, gone := r.newProxy(), r.server.NewProxy()
	gone.Close()
	certificates := nbdtest.NewCertificates(t)
	secure := r.server.NewProxy(certificates.Server.Certificates...)
	defer secure.Close()
	for _, c := range []struct {
		want, endpoint, uri string
		env                 []string
	}{
		{"bucket does not exist", plain.URL, "s3://missing/disk", nil},
		{"secret key is wrong", plain.URL, r.uri(), []string{"AWS_SECRET_ACCESS_KEY=hush"}},
		{"does not know the access key", plain.URL, r.uri(), []string{"AWS_ACCESS_KEY_ID=hush"}},
		{"no credentials", plain.URL, r.uri(), []string{"AWS_ACCESS_KEY_ID=", "AWS_SECRET_ACCESS_KEY="}},
		{"profile", plain.URL, r.uri(), []string{"AWS_PROFILE=hush"}},
		{"AWS_CA_BUNDLE", plain.URL, r.uri(), []string{"AWS_CA_BUNDLE=/hush"}},
		{"connection refused", gone.URL, r.uri(), nil},
		{"not trusted", secure.URL, r.uri(), nil},
		{"plain HTTP", strings.Replace(plain.URL, "http", "https", 1), r.uri(), nil},
		{"takes no host", plain.URL, "s3://key:hush@test/disk", nil},
	} {
		var log bytes.Buffer
		_, err := r.openWith(c.endpoint, c.uri, Options{Size: testSize, Logger: slog.New(slog.NewTextHandler(&log, nil))}, c.env...)
		r.wantError(err, c.want)
		for _, secret := range []string{"hush", "127.0.0.1", "us-east", r.server.AccessKey, r.server.SecretKey} {
			if text := err.Error() + log.String(); strings.Contains(text, secret) {
				t.Errorf("%q shows %q", text, secret)
			}
		}
	}
}

func TestSettingsComeFromAProfile(t *testing.T) {
	r := newRig(t)
	proxy, file := r.newProxy(), filepath.Join(t.TempDir(), "config")
	r.must(os.WriteFile(file, []byte("[profile disk]\nendpoint_url = "+proxy.URL+"\naws_access_key_id = "+r.server.AccessKey+
		"\naws_secret_access_key = "+r.server.SecretKey+"\n"), 0o600))
	s, err := r.openWith(proxy.URL, r.uri(), Options{Size: testSize}, "AWS_CONFIG_FILE="+file, "AWS_PROFILE=disk",
		"AWS_ACCESS_KEY_ID=", "AWS_SECRET_ACCESS_KEY=", "AWS_REGION=", "AWS_DEFAULT_REGION=")
	r.must(err)
	r.must(errors.Join(s.Start(t.Context()), s.Close()))
}

func TestURIs(t *testing.T) {
	for uri, want := range map[string]string{
		"s3://bucket/a/b/": "", "S3://bucket/a": "",
		"s3://bucket": "needs a prefix", "s3://bucket/": "needs a prefix", "s3:///a": "name is not valid",
		"s3://bucket/a//b": "empty", "s3://bucket/../a": "empty", "s3://bucket/a\n": "printable", "s3://bucket/\xff": "printable",
		"s3://host:9000/a": "no host", "s3://bucket/a?region=b": "no host", "s3://a--b--x-s3/a": "directory bucket",
		"s3://bucket/" + strings.Repeat("a", 961): "limit", "disk.img": "no URI",
	} {
		if err := (Options{}).Validate(uri); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v, want %q", uri, err, want)
		}
	}
}

func TestAServerThatIgnoresConditionsOrChecksumsIsRefused(t *testing.T) {
	t.Parallel()
	refusing := func(_ *rig, request *s3test.Request) s3test.Answer {
		if request.Header.Get("If-Match")+request.Header.Get("If-None-Match") != "" {
			return s3test.Refusal(http.StatusNotImplemented, "NotImplemented")
		}
		return request.Send()
	}
	for name, c := range map[string]struct {
		kind serverKind
		want string
	}{
		"If-Match":      {ignoring("If-Match"), "lacks conditional writes"},
		"If-None-Match": {ignoring("If-None-Match"), "lacks conditional writes"},
		"501":           {refusing, "lacks conditional writes"},
		"Content-MD5":   {ignoring("Content-MD5"), "does not check Content-MD5"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.kind = c.kind
			_, err := r.try(Options{Size: testSize})
			r.wantError(err, c.want)
			if keys, _ := r.server.Keys(r.prefix); len(keys) > 0 {
				t.Errorf("the refusal left %q", keys)
			}
			w := r.start(Options{Size: testSize, BlockSize: testBlock, AllowUnsafe: true})
			w.fill(0, 1)
			w.fill(0, 2)
			w.fill(1, 1)
			w.fill(1, 0)
			next := r.start(Options{AllowUnsafe: true, TakeOver: w.own})
			r.wantError(w.Close(), "taken over")
			r.must(next.Close())
			r.wantStored(slices.Concat(filled(2), filled(0)))
		})
	}
}

// Over TLS the signature does not cover the body, so only the checksum does.
func TestDataThatIsDamagedOnItsWayIsSentAgain(t *testing.T) {
	r := newRig(t)
	certificates := nbdtest.NewCertificates(t)
	proxy := r.server.NewProxy(certificates.Server.Certificates...)
	defer proxy.Close()
	s, err := r.openWith(proxy.URL, r.uri(), Options{Size: testSize, BlockSize: testBlock}, "AWS_CA_BUNDLE="+filepath.Join(certificates.Dir, "ca-cert.pem"))
	r.must(err)
	r.must(s.Start(t.Context()))
	var puts atomic.Int32
	proxy.Follow(func(request *s3test.Request) s3test.Answer {
		if request.Method == http.MethodPut && puts.Add(1)%2 == 1 {
			request.Body[len(request.Body)/2] ^= 1
		}
		return request.Send()
	})
	writer{s, r, proxy}.fill(0, 1)
	r.must(s.Close())
	r.wantStored(filled(1))
	if failed := s.Requests().Failed; failed < 3 {
		t.Errorf("only %d requests failed", failed)
	}
}

// A status alone does not tell a missing key from a missing bucket, nor a checksum
// that was checked from a header that is unknown.
func TestAnErrorThatIsCutShortIsAskedForAgain(t *testing.T) {
	t.Parallel()
	half := func(body []byte) int { return len(body) / 2 }
	for name, cut := range map[string]struct {
		at         func(body []byte) int
		keepLength bool
	}{
		"short of its length": {half, true},
		"in the middle":       {half, false},
		"after the headers":   {func([]byte) int { return 0 }, false},
		"after the prologue":  {func(body []byte) int { return bytes.IndexByte(body, '>') + 1 }, false},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			var errorsSeen atomic.Int32
			r.kind = func(_ *rig, request *s3test.Request) s3test.Answer {
				answer := request.Send()
				if answer.Status >= http.StatusBadRequest && errorsSeen.Add(1)%2 == 1 {
					if answer.Body = answer.Body[:cut.at(answer.Body)]; !cut.keepLength {
						answer.Header.Del("Content-Length")
						answer.Header.Set("Transfer-Encoding", "identity") // the body ends with the connection
					}
				}
				return answer
			}
			w := r.create()
			if d := w.bucket.Dialect(); !d.Checksums || !d.Conditional || errorsSeen.Load() < 4 {
				t.Errorf("after %d errors the server is taken for %+v", errorsSeen.Load(), d)
			}
		})
	}
}

func TestRequestsRunInParallel(t *testing.T) {
	r := newRig(t)
	w := r.create()
	data := noise(1, testSize)
	for _, call := range []func() error{
		func() error { _, err := w.WriteAt(data, 0); return errors.Join(err, w.Sync()) },
		func() error { _, err := w.ReadAt(data, 0); return err },
		func() error { return errors.Join(w.Trim(0, testSize), w.Close()) },
	} {
		var arrived atomic.Int32
		all := make(chan struct{})
		w.proxy.Follow(func(request *s3test.Request) s3test.Answer {
			if request.IsForBlock() {
				if arrived.Add(1) == testSize/testBlock {
					close(all)
				}
				select {
				case <-all:
				case <-time.After(30 * time.Second):
					return s3test.Refusal(http.StatusForbidden, "NotInParallel")
				}
			}
			return request.Send()
		})
		if r.must(call()); arrived.Load() < testSize/testBlock {
			t.Errorf("%d requests were made", arrived.Load())
		}
	}
}

func TestAListingOfSeveralPages(t *testing.T) {
	r := newRig(t)
	const objects = 1100
	var puts sync.WaitGroup
	for worker := range 8 {
		puts.Go(func() {
			for block := worker; block < objects; block += 8 {
				r.putObject(r.oldKey(int64(2*block)), filled(1))
			}
		})
	}
	puts.Wait()
	// SeaweedFS before 4.39 announces the end of a versioned bucket too early.
	r.kind = func(_ *rig, request *s3test.Request) s3test.Answer {
		answer := request.Send()
		if request.Key == "" {
			answer.Body = bytes.Replace(answer.Body, []byte("<IsTruncated>true"), []byte("<IsTruncated>false"), 1)
			answer.Header.Del("Content-Length")
		}
		return answer
	}
	for _, listed := range []bool{true, false} { // adopted, and opened
		w := r.start(Options{Size: 2 * objects * testBlock})
		extents, err := w.Extents(0, 2*objects*testBlock)
		if lists := w.proxy.TakeCounts().Lists; err != nil || len(extents) != 2*objects || lists > 0 != listed {
			t.Errorf("%d extents after %d listings, %v", len(extents), lists, err)
		}
		r.must(w.Close())
	}
}

// Amazon with its own keys, and others, give each PUT a new ETag.
func TestALostAnswerDuringTheProbeIsRiddenOut(t *testing.T) {
	t.Parallel()
	for lose := range int32(7) {
		t.Run(fmt.Sprint(lose), func(t *testing.T) {
			r := newRig(t)
			var mu sync.Mutex
			var puts int32
			etags := map[string]string{}
			r.kind = func(_ *rig, request *s3test.Request) s3test.Answer {
				mu.Lock()
				defer mu.Unlock()
				answer := s3test.Refusal(http.StatusPreconditionFailed, "PreconditionFailed")
				if wanted := request.Header.Get("If-Match"); wanted == "" || wanted == etags[request.Key] {
					answer = request.SendWithout("If-Match")
				}
				if request.Method == http.MethodPut {
					if puts++; answer.Status == http.StatusOK {
						etags[request.Key] = fmt.Sprintf(`"version-%d"`, puts)
					}
					if puts == lose+1 {
						return s3test.Answer{}
					}
				}
				if etag := etags[request.Key]; etag != "" && answer.Status == http.StatusOK {
					answer.Header.Set("ETag", etag)
				}
				return answer
			}
			w := r.create()
			w.fill(0, 1)
			r.must(w.Close())
			r.wantStored(filled(1))
		})
	}
}

// The server's clock is an hour ahead of ours, and refuses what was signed at our time.
func TestASlowClockIsCorrected(t *testing.T) {
	r := newRig(t)
	var refused atomic.Int32
	r.kind = func(_ *rig, request *s3test.Request) s3test.Answer {
		now, answer := time.Now().Add(time.Hour), s3test.Refusal(http.StatusForbidden, "RequestTimeTooSkewed")
		if signed, _ := time.Parse("20060102T150405Z", request.Header.Get("X-Amz-Date")); now.Sub(signed).Abs() < 15*time.Minute {
			answer = request.SendWithout()
		} else {
			refused.Add(1)
			answer.Header = http.Header{}
		}
		answer.Header.Set("Date", now.UTC().Format(http.TimeFormat))
		return answer
	}
	w := r.create()
	w.fill(0, 1)
	if r.must(w.Close()); refused.Load() == 0 {
		t.Error("no request was too old")
	}
	r.wantStored(filled(1))
}

func TestAFullBucketSaysSoAndCanBeRead(t *testing.T) {
	r := newRig(t)
	var full atomic.Bool
	r.kind = func(_ *rig, request *s3test.Request) s3test.Answer {
		if request.Method == http.MethodPut && full.Load() {
			return s3test.Refusal(http.StatusForbidden, "QuotaExceeded")
		}
		return request.Send()
	}
	w := r.create()
	w.fill(0, 1)
	full.Store(true)
	for _, err := range []error{w.tryFill(1, 2), errors.Join(w.Trim(0, testSize), w.Sync()), w.Close()} {
		if !errors.Is(err, syscall.ENOSPC) {
			t.Errorf("got %v, want ENOSPC", err)
		}
	}
	_, err := r.try(Options{Machine: "a"})
	r.wantError(err, "raise the quota")
	r.start(Options{Machine: "a", ReadOnly: true}).want(0, 1)
	full.Store(false)
	r.start(Options{Machine: "a"}).fill(1, 2)
}

func TestAnEmptyPageDoesNotHideADiskThatHasLostItsDescriptor(t *testing.T) {
	r := newRig(t)
	var lists atomic.Int32
	r.kind = func(_ *rig, request *s3test.Request) s3test.Answer {
		if request.Key != "" {
			return request.Send()
		}
		page := "<IsTruncated>true</IsTruncated><NextContinuationToken>a</NextContinuationToken>"
		if lists.Add(1) > 1 {
			page = "<IsTruncated>false</IsTruncated><Contents><Key>" + r.prefix + ".coalesced-1/b</Key><ETag>a</ETag></Contents>"
		}
		return s3test.Answer{Status: http.StatusOK, Body: []byte("<ListBucketResult>" + page + "</ListBucketResult>")}
	}
	_, err := r.try(Options{Size: testSize})
	r.wantError(err, "is missing")
}
