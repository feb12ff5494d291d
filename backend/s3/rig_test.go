package s3

import (
	"bytes"
	"cmp"
	"context"
	"flag"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"coalesced/backend/s3/internal/object"
	"coalesced/test/s3test"
)

const (
	testBlock = 8 << 10
	testSize  = 32 * testBlock
)

// The tests mostly wait, so more of them run at once than there are processors.
func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "12") // the command line still wins
	// The compressor has channels, which must not belong to one test's fake clock.
	folder := object.Folder{Bucket: &link{memory: newMemory(nil, 0)}, BlockSize: testBlock}
	folder.Begin(1)
	ref, _ := folder.Put(context.Background(), placeOf(0), filled(1))
	if _, err := folder.GetBlock(context.Background(), 0, ref); err != nil {
		panic(err)
	}
	m.Run()
}

// rig is a disk on a real Ceph, which the test's stores reach each through a proxy.
type rig struct {
	t      *testing.T
	server *s3test.Server
	prefix string
	kind   serverKind
}

// serverKind makes Ceph act as another server would. nil leaves it as it is.
type serverKind func(*rig, *s3test.Request) s3test.Answer

// likeAmazon wants ETags in quotes, and answers 404 to an If-Match for a missing key. It
// takes one change at a time.
func likeAmazon() serverKind {
	var mu sync.Mutex
	return func(r *rig, request *s3test.Request) s3test.Answer {
		if !request.IsChange() {
			return request.Send()
		}
		mu.Lock()
		defer mu.Unlock()
		if wanted := request.Header.Get("If-Match"); wanted != "" {
			found := r.server.Do(http.MethodHead, request.Key, nil, nil)
			if found.Status == http.StatusNotFound {
				return s3test.Refusal(http.StatusNotFound, "NoSuchKey")
			} else if found.Header.Get("ETag") != wanted {
				return s3test.Refusal(http.StatusPreconditionFailed, "PreconditionFailed")
			}
		}
		return request.SendWithout("If-Match")
	}
}

func ignoring(headers ...string) serverKind {
	return func(_ *rig, request *s3test.Request) s3test.Answer { return request.SendWithout(headers...) }
}

func newRig(t *testing.T) *rig {
	t.Helper()
	t.Parallel()
	return &rig{t: t, server: s3test.Shared(t), prefix: s3test.NewPrefix()}
}

// onEachServer runs a test for each way in which a server takes a condition.
func onEachServer(t *testing.T, test func(*rig)) {
	t.Parallel()
	for name, kind := range map[string]serverKind{"Ceph": nil, "like Amazon": likeAmazon()} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.kind = kind
			test(r)
		})
	}
}

func (r *rig) must(err error) {
	r.t.Helper()
	must(r.t, err)
}

func (r *rig) wantError(err error, text string) {
	r.t.Helper()
	wantError(r.t, err, text)
}

func (r *rig) uri() string { return "s3://" + s3test.Bucket + "/" + r.prefix }

// oldKey is that of a block in format 1.
func (r *rig) oldKey(block int64) string { return fmt.Sprintf("%s/%016x", r.prefix, block) }

func (r *rig) send(request *s3test.Request) s3test.Answer {
	if r.kind == nil {
		return request.Send()
	}
	return r.kind(r, request)
}

func (r *rig) newProxy() *s3test.Proxy {
	proxy := r.server.NewProxy()
	proxy.Follow(r.send)
	r.t.Cleanup(proxy.Close)
	return proxy
}

// environment is held while the process's is that of one store.
var environment sync.Mutex

// inEnvironment is the only way to a client. Later entries of extra win.
func (r *rig) inEnvironment(endpoint string, extra []string, open func()) {
	environment.Lock()
	defer environment.Unlock()
	env := append(r.server.Environ(endpoint), extra...)
	for _, entry := range os.Environ() {
		if name, _, _ := strings.Cut(entry, "="); !slices.Contains(env, entry) {
			_ = os.Unsetenv(name)
		}
	}
	for _, entry := range env {
		name, value, _ := strings.Cut(entry, "=")
		_ = os.Setenv(name, value)
	}
	open()
}

func (r *rig) snapshots() (snapshots *Snapshots) {
	r.t.Helper()
	var err error
	r.inEnvironment(r.newProxy().URL, nil, func() { snapshots, err = OpenSnapshots(r.t.Context(), r.uri(), Options{}) })
	r.must(err)
	r.t.Cleanup(func() { r.must(snapshots.Close()) })
	return snapshots
}

func (r *rig) openWith(endpoint, uri string, opts Options, extra ...string) (s *Store, err error) {
	opts.Logger = cmp.Or(opts.Logger, slog.New(slog.NewTextHandler(r.t.Output(), nil)))
	r.inEnvironment(endpoint, extra, func() { s, err = Open(r.t.Context(), uri, opts) })
	if err == nil {
		r.t.Cleanup(func() { crash(s) })
	}
	return s, err
}

// crash ends a store without another request.
func crash(s *Store) {
	s.closed.Store(true)
	s.end(os.ErrProcessDone)
	s.background.Wait()
	s.bucket.Close()
}

// writer is a started store.
type writer struct {
	*Store
	*rig
	proxy *s3test.Proxy
}

func (r *rig) try(opts Options) (writer, error) {
	w := writer{rig: r, proxy: r.newProxy()}
	var err error
	if w.Store, err = r.openWith(w.proxy.URL, r.uri(), opts); err == nil {
		err = w.Start(r.t.Context())
	}
	return w, err
}

func (r *rig) start(opts Options) writer {
	r.t.Helper()
	w, err := r.try(opts)
	r.must(err)
	return w
}

// create makes the disk, as the writer "a".
func (r *rig) create() writer {
	r.t.Helper()
	return r.start(Options{Size: testSize, BlockSize: testBlock, Machine: "a"})
}

// takeOver starts the writer "b" in the way that a user would.
func (r *rig) takeOver() writer {
	r.t.Helper()
	_, err := r.try(Options{Machine: "b"})
	r.wantError(err, "--take-over ")
	_, name, _ := strings.Cut(err.Error(), "--take-over ")
	return r.start(Options{Machine: "b", TakeOver: name[:16]})
}

func filled(b byte) []byte { return bytes.Repeat([]byte{b}, testBlock) }

func noise(seed byte, length int) []byte {
	data := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func (w writer) tryFill(block int64, b byte) error {
	if _, err := w.WriteAt(filled(b), block*testBlock); err != nil {
		return err
	}
	return w.Sync()
}

// fill writes and syncs a block of one byte.
func (w writer) fill(block int64, b byte) {
	w.t.Helper()
	w.must(w.tryFill(block, b))
}

func (w writer) want(block int64, b byte) {
	w.t.Helper()
	w.wantBytes(filled(b), block*testBlock)
}

func (w writer) wantBytes(want []byte, offset int64) {
	w.t.Helper()
	got := bytes.Repeat([]byte{0xee}, len(want))
	_, err := w.ReadAt(got, offset)
	w.must(err)
	w.wantEqual("the disk", got, want, offset)
}

func (r *rig) wantEqual(what string, got, want []byte, offset int64) {
	r.t.Helper()
	for i := range want {
		if got[i] != want[i] {
			r.t.Fatalf("%s has %#02x at %d, want %#02x", what, got[i], offset+int64(i), want[i])
		}
	}
}

// wantStored compares the bucket itself, as another program would read it.
func (r *rig) wantStored(want []byte) {
	r.t.Helper()
	got := make([]byte, len(want))
	r.must(r.server.EachBlock(r.prefix, testBlock, func(data []byte, offset int64) error {
		copy(got[offset:], data)
		return nil
	}))
	r.wantEqual("the bucket", got, want, 0)
}

// objects returns the keys of format 2, but for the descriptor's.
func (r *rig) objects() []string {
	r.t.Helper()
	keys, err := r.server.Keys(object.Family(r.prefix))
	r.must(err)
	return keys
}

func (r *rig) putObject(key string, data []byte) {
	r.t.Helper()
	answer := r.server.Do(http.MethodPut, key, nil, data)
	if answer.Status == 0 { // MinIO may close an idle connection just as it is used
		answer = r.server.Do(http.MethodPut, key, nil, data)
	}
	if answer.Status != http.StatusOK {
		r.t.Errorf("PUT %s: %d %s", key, answer.Status, answer.Body)
	}
}

// stall runs change until it sends a PUT that matches, which stays in the proxy.
// deliver sends that to the server, lets the writer go on, and returns change's error.
func (w writer) stall(matches func(*s3test.Request) bool, change func() error) (deliver func() error) {
	w.t.Helper()
	var first sync.Once
	caught, resume, result := make(chan struct{}), make(chan struct{}), make(chan error, 1)
	delivered := make(chan struct{})
	w.proxy.Follow(func(request *s3test.Request) s3test.Answer {
		held := false
		if request.Method == http.MethodPut && matches(request) {
			first.Do(func() { held = true })
		}
		if held {
			defer close(delivered)
			close(caught)
			select {
			case <-resume:
			case <-w.t.Context().Done():
			}
		}
		return w.send(request)
	})
	go func() { result <- change() }()
	select {
	case <-caught:
	case err := <-result:
		w.t.Fatalf("the change ended (%v) without a request", err)
	case <-time.After(time.Minute):
		w.t.Fatal("the change sent nothing")
	}
	return func() error {
		close(resume)
		<-delivered
		return <-result
	}
}

// record keeps the changes that w sends from now on. repeat sends them all again, the
// newest first: in their own order they would end where they ended before.
func (w writer) record() (repeat func()) {
	var mu sync.Mutex
	var kept []*s3test.Request
	w.proxy.Follow(func(request *s3test.Request) s3test.Answer {
		if request.IsChange() {
			mu.Lock()
			kept = append(kept, request)
			mu.Unlock()
		}
		return w.send(request)
	})
	return func() {
		mu.Lock()
		defer mu.Unlock()
		for _, request := range slices.Backward(kept) {
			w.send(request)
		}
	}
}
