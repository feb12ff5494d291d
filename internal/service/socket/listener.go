package socket

import (
	"context"
	"io/fs"
	"net"
	"os"
	"sync"
)

// Listener is a socket that can get its path back after that was removed.
type Listener struct {
	path string

	mu      sync.Mutex
	current *net.UnixListener
	file    fs.FileInfo // of current, which keeps the inode from being reused
	closed  bool
}

// Listen listens at path, replacing a socket that no process has. It refuses a
// socket in use and any other kind of file.
func Listen(ctx context.Context, path string) (*Listener, error) {
	l := &Listener{path: path}
	if err := l.bind(ctx); err != nil {
		return nil, err
	}
	return l, nil
}

// Mend listens anew if the path no longer leads to the socket, and reports whether
// it did. It refuses what Listen does. Connections are not affected.
func (l *Listener) Mend(ctx context.Context) (bool, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed || l.inPlace() {
		return false, nil
	}
	former := l.current
	if err := l.bind(ctx); err != nil {
		return false, err
	}
	_ = former.Close() // sends Accept on to the new one
	return true, nil
}

func (l *Listener) bind(ctx context.Context) error {
	listener, file, err := bind(ctx, l.path)
	if err == nil {
		l.current, l.file = listener, file
	}
	return err
}

func (l *Listener) inPlace() bool {
	file, err := os.Stat(l.path)
	return err == nil && os.SameFile(file, l.file)
}

func (l *Listener) socket() *net.UnixListener {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.current
}

// Accept implements net.Listener.
func (l *Listener) Accept() (net.Conn, error) {
	for {
		socket := l.socket()
		if conn, err := socket.Accept(); err == nil || socket == l.socket() {
			return conn, err
		}
	}
}

// Addr implements net.Listener.
func (l *Listener) Addr() net.Addr { return &net.UnixAddr{Net: "unix", Name: l.path} }

// Close removes the socket, but not another that has taken its path.
func (l *Listener) Close() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.closed && l.inPlace() {
		_ = os.Remove(l.path)
	}
	l.closed = true
	return l.current.Close()
}
