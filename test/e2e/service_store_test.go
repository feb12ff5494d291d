package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"coalesced/internal/service/control"
	"coalesced/nbdserver"
	"coalesced/test/nbdtest"
	"coalesced/test/testenv"
)

const (
	pacedSize  = 16 << 20
	pacedBlock = 64 << 10
)

// pacedStore is a backing store in memory, served over NBD, whose writes a test
// can slow down, hold up or fail.
type pacedStore struct {
	uri     string
	delay   atomic.Int64 // of each write, as a time.Duration
	held    atomic.Bool
	broken  atomic.Bool
	waiting atomic.Int64 // writes that have arrived and not ended

	mu         sync.Mutex
	data       []byte
	unreadable []int64 // offsets, each until it is written
}

func newPacedStore(t *testing.T) *pacedStore {
	t.Helper()
	socket := testenv.SocketPath(t)
	store := &pacedStore{uri: "nbd+unix:///?socket=" + socket, data: make([]byte, pacedSize)}
	listener, err := net.Listen("unix", socket)
	must(t, err)
	upstream, err := nbdserver.New(store, nbdserver.Options{})
	must(t, err)
	go func() { _ = upstream.Serve(listener) }()
	t.Cleanup(func() {
		store.held.Store(false)
		_ = upstream.Shutdown(context.WithoutCancel(t.Context()))
	})
	return store
}

// flags put a daemon in front of the store that writes one whole block at a time.
func (s *pacedStore) flags(more ...string) []string {
	return append([]string{"--backing", s.uri, "--block-size", "64KiB", "--write-mode", "whole", "--parallelism", "1", "--max-age", "1h"}, more...)
}

func (s *pacedStore) WriteAt(p []byte, off int64) (int, error) {
	s.waiting.Add(1)
	defer s.waiting.Add(-1)
	time.Sleep(time.Duration(s.delay.Load()))
	for s.held.Load() {
		time.Sleep(time.Millisecond)
	}
	if s.broken.Load() {
		return 0, syscall.EIO
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unreadable = slices.DeleteFunc(s.unreadable, within(p, off))
	return copy(s.data[off:], p), nil
}

// spoil fails the reads of an offset until it is written, like a bad sector.
func (s *pacedStore) spoil(offset int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unreadable = append(s.unreadable, offset)
}

func within(p []byte, off int64) func(int64) bool {
	return func(offset int64) bool { return off <= offset && offset < off+int64(len(p)) }
}

func (s *pacedStore) ReadAt(p []byte, off int64) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if slices.ContainsFunc(s.unreadable, within(p, off)) {
		return 0, syscall.EIO
	}
	return copy(p, s.data[off:]), nil
}

func (s *pacedStore) Size() (int64, error) { return pacedSize, nil }
func (s *pacedStore) Sync() error          { return nil }

func (s *pacedStore) contents(length int) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	return bytes.Clone(s.data[:length])
}

// writeBlocks writes noise over the first blocks of the disk, and stays attached.
func writeBlocks(t *testing.T, s *server, blocks int) (*nbdtest.Client, []byte) {
	t.Helper()
	client := nbdtest.Connect(t, "unix", s.socket, nbdtest.Options{})
	data := noise(byte(blocks), blocks*pacedBlock)
	for offset := 0; offset < len(data); offset += pacedBlock {
		must(t, client.Write(int64(offset), data[offset:][:pacedBlock], 0))
	}
	return client, data
}

// succeed runs the program, which must exit with 0, and returns what it prints.
func succeed(t *testing.T, args ...string) string {
	t.Helper()
	got := runCoalesced(t, args...)
	if got.status != 0 {
		t.Fatalf("coalesced %q: status %d:\n%s", args, got.status, got.stderr)
	}
	return got.stdout
}

func statusOf(t *testing.T, args ...string) control.Status {
	t.Helper()
	var status control.Status
	must(t, json.Unmarshal([]byte(succeed(t, append([]string{"status", "--json"}, args...)...)), &status))
	return status
}

func wantMentions(t *testing.T, text string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !bytes.Contains([]byte(text), []byte(phrase)) {
			t.Errorf("%q is missing from:\n%s", phrase, text)
		}
	}
}
