package control

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"coalesced/internal/service/socket"
)

const (
	statusTimeout = 10 * time.Second
	maxReply      = 1 << 20
)

var errNoDaemon = errors.New("no daemon is listening")

// Client talks to the daemon on one control socket.
type Client struct{ Path string }

// Status asks for a snapshot.
func (c Client) Status(ctx context.Context) (Status, error) {
	ctx, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	return c.call(ctx, http.MethodGet, "/status")
}

// Drain succeeds only when the backing store alone holds all that was
// acknowledged before the call.
func (c Client) Drain(ctx context.Context) (Status, error) {
	return c.call(ctx, http.MethodPost, "/drain")
}

func (c Client) call(ctx context.Context, method, path string) (Status, error) {
	request, err := http.NewRequestWithContext(ctx, method, "http://coalesced"+path, nil)
	if err != nil {
		return Status{}, err
	}
	// An http.Transport would lose the greeting of a wrong socket that speaks first.
	conn, err := new(net.Dialer).DialContext(ctx, "unix", c.Path)
	if err != nil {
		return Status{}, c.explain(err)
	}
	defer func() { _ = conn.Close() }()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	request.Close = true
	if err := request.Write(conn); err != nil {
		return Status{}, c.explain(cmp.Or(ctx.Err(), err))
	}
	response, err := http.ReadResponse(bufio.NewReader(conn), request)
	if err != nil {
		return Status{}, c.explain(cmp.Or(ctx.Err(), err))
	}
	defer func() { _ = response.Body.Close() }()
	body, err := io.ReadAll(io.LimitReader(response.Body, maxReply))
	if err != nil {
		return Status{}, c.explain(cmp.Or(ctx.Err(), err))
	}
	if response.StatusCode == http.StatusServiceUnavailable {
		return Status{}, errors.New(strings.TrimSpace(string(body)))
	}
	var status Status
	if response.StatusCode != http.StatusOK || json.Unmarshal(body, &status) != nil || status.State == "" {
		return Status{}, fmt.Errorf("%q is not a control socket of coalesced", c.Path)
	}
	return status, nil
}

func (c Client) explain(err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return fmt.Errorf("%w on %q", errNoDaemon, c.Path)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("only the daemon's owner may use %q: try again as that user, or with sudo", c.Path)
	case errors.Is(err, context.DeadlineExceeded):
		return fmt.Errorf("the daemon on %q did not answer within %v", c.Path, statusTimeout)
	case strings.Contains(err.Error(), "NBDMAGIC"):
		return fmt.Errorf("%q is the disk's NBD socket, not its control socket", c.Path)
	}
	return fmt.Errorf("no answer from the daemon on %q: %w", c.Path, err)
}

// Search describes a daemon to be found by its control socket.
type Search struct {
	Dir, Suffix string // of the socket
	// Disk is the name or the backing store of the daemon's disk. It may be empty
	// if only one is running.
	Disk string
	// Strict also needs Disk beside a socket that a crashed daemon has left,
	// since that may be the one that is meant.
	Strict bool
}

// Find returns the one daemon that matches.
func (s Search) Find(ctx context.Context) (Client, error) {
	dir, disk := s.Dir, s.Disk
	if err := socket.CheckDir(dir); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return Client{}, err
	}
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return Client{}, err
	}
	var (
		matches []Client
		running strings.Builder
		stale   string
	)
	backing, _ := filepath.Abs(disk)
	for _, entry := range entries {
		client := Client{filepath.Join(dir, entry.Name())}
		if !strings.HasSuffix(client.Path, s.Suffix) {
			continue
		}
		// A daemon that does not answer still counts, or a drain meant for it
		// would go to another and succeed.
		status, err := client.Status(ctx)
		if errors.Is(err, errNoDaemon) {
			stale = client.Path
			continue
		}
		title := status.Title()
		if err != nil {
			title = "no answer"
		}
		fmt.Fprintf(&running, "\n  --control %s  (%s)", client.Path, title)
		if disk == "" || disk == status.Name || disk == status.Backing || backing == status.Backing {
			matches = append(matches, client)
		}
	}
	switch {
	case len(matches) == 1 && s.Strict && disk == "" && stale != "":
		return Client{}, fmt.Errorf("the daemon of %q may have crashed: start it again or remove that socket, or give the name or backing store of this other one:%s", stale, &running)
	case len(matches) == 1:
		return matches[0], nil
	case running.Len() == 0:
		return Client{}, fmt.Errorf("%w in %s: if it has stopped, its log says why; otherwise use sudo for the system's daemons, "+
			"or give the --control that the daemon was started with", errNoDaemon, dir)
	case len(matches) == 0:
		return Client{}, fmt.Errorf("no daemon serves %q; these are running:%s", disk, &running)
	}
	return Client{}, fmt.Errorf("several daemons are running; give a disk's name or backing store, or one of:%s", &running)
}
