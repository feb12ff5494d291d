package e2e

import (
	"bytes"
	"context"
	"maps"
	"net"
	"sync"
	"syscall"
	"testing"

	"coalesced/backend"
	"coalesced/internal/address"
	"coalesced/nbdserver"
	"coalesced/test/testenv"
)

const forgetfulSize = 1 << 30

// forgetfulStore is a sparse export with a volatile cache. It can trim, but not zero.
// Requests must be of whole pages.
type forgetfulStore struct {
	uri string

	mu            sync.Mutex
	pages, synced map[int64][]byte // by offset; those of zeroes are left out
	written       int64            // bytes
	down          bool
}

func newForgetfulStore(t *testing.T) *forgetfulStore {
	t.Helper()
	socket := testenv.SocketPath(t)
	store := &forgetfulStore{uri: "nbd+unix:///?socket=" + socket, pages: map[int64][]byte{}}
	listener, err := net.Listen("unix", socket)
	must(t, err)
	upstream, err := nbdserver.New(store, nbdserver.Options{})
	must(t, err)
	go func() { _ = upstream.Serve(listener) }()
	t.Cleanup(func() { _ = upstream.Shutdown(context.WithoutCancel(t.Context())) })
	return store
}

func (s *forgetfulStore) Size() (int64, error) { return forgetfulSize, nil }

func (s *forgetfulStore) ReadAt(p []byte, offset int64) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	clear(p)
	for piece := range (address.Span{From: offset, To: offset + int64(len(p))}).Pieces(address.PageSize) {
		within := piece.From % address.PageSize
		if page := s.pages[piece.From-within]; page != nil {
			copy(piece.Of(p, offset), page[within:])
		}
	}
	return len(p), nil
}

func (s *forgetfulStore) WriteAt(p []byte, offset int64) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.written += int64(len(p))
	for piece := range (address.Span{From: offset, To: offset + int64(len(p))}).Pieces(address.PageSize) {
		delete(s.pages, piece.From)
		if page := piece.Of(p, offset); bytes.Count(page, []byte{0}) < len(page) {
			s.pages[piece.From] = bytes.Clone(page)
		}
	}
	return len(p), nil
}

func (s *forgetfulStore) Trim(offset, length int64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.pages, func(at int64, _ []byte) bool { return offset <= at && at < offset+length })
	return nil
}

func (s *forgetfulStore) Extents(offset, length int64) ([]backend.Extent, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for at := range s.pages {
		if at <= offset && offset < at+address.PageSize {
			return []backend.Extent{{Length: min(length, at+address.PageSize-offset)}}, nil
		} else if at > offset {
			length = min(length, at-offset)
		}
	}
	return []backend.Extent{{Length: length, Hole: true, Zero: true}}, nil
}

func (s *forgetfulStore) Sync() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.down {
		return syscall.EIO
	}
	s.synced = maps.Clone(s.pages)
	return nil
}

// crashWith kills the daemon, goes back to the last sync before that, and counts the
// written bytes anew. Were the store up, its server would sync it as the daemon leaves.
func (s *forgetfulStore) crashWith(daemon *server) {
	s.mu.Lock()
	s.down = true
	s.mu.Unlock()
	daemon.crash()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pages, s.written, s.down = maps.Clone(s.synced), 0, false
}

// tally returns the bytes that are durable and not zero, and those that were written.
func (s *forgetfulStore) tally() (durable, written int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return int64(len(s.synced)) * address.PageSize, s.written
}

func TestTrimOutlivesAKillAndAForgetfulExport(t *testing.T) {
	t.Parallel()
	const old, oldLength = 1 << 20, 64 << 10
	for name, c := range map[string]struct{ from, length, buffered int64 }{
		"nothing is buffered":        {old, 1 << 20, 0},
		"a gibibyte with some pages": {0, forgetfulSize, 16},
	} {
		t.Run(name, func(t *testing.T) {
			store := newForgetfulStore(t)
			_, err := store.WriteAt(noise(1, oldLength), old)
			must(t, err)
			must(t, store.Sync())
			flags := []string{"--backing", store.uri, "--buffer", "1M", "--max-age", "1h"}
			s := startServer(t, flags...)
			client := s.connect()
			for i := range c.buffered {
				must(t, client.Write(i*c.length/c.buffered, noise(2, 4096), 0))
			}
			must(t, client.Trim(c.from, c.length, 0))
			wantOnDisk(t, client, old, make([]byte, oldLength))
			store.crashWith(s)

			s = startServer(t, flags...)
			s.wantTakenUp()
			client = s.connect()
			must(t, client.Flush())
			wantOnDisk(t, client, old, make([]byte, oldLength))
			if durable, written := store.tally(); durable != 0 || written != 0 {
				t.Errorf("the export holds %d bytes and was sent %d, want only a trim", durable, written)
			}
			s.stop()
		})
	}
}
