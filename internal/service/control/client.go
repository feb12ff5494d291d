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
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"coalesced/internal/service/socket"
)

const (
	statusTimeout = 10 * time.Second
	maxReply      = 1 << 20
)

// ErrNoDaemon and ErrNotOwner are among the reasons why a daemon cannot be asked.
var (
	ErrNoDaemon = errors.New("no daemon is listening")
	ErrNotOwner = errors.New("try again as that user, or with sudo")
)

type unservedError struct{ error }

func (unservedError) Is(target error) bool { return target == ErrNoDaemon }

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

func (c Client) call(ctx context.Context, method, path string) (status Status, err error) {
	if err = c.exchange(ctx, method, path, &status); err == nil && status.State == "" {
		return Status{}, c.foreign()
	}
	return status, err
}

// exchange decodes the answer into reply.
func (c Client) exchange(ctx context.Context, method, path string, reply any) error {
	return c.converse(ctx, method, path, func(_ *net.UnixConn, answers *json.Decoder) error {
		if answers.Decode(reply) != nil {
			return cmp.Or(ctx.Err(), c.foreign())
		}
		return nil
	})
}

// converse calls read once the daemon has accepted a request.
func (c Client) converse(ctx context.Context, method, path string, read func(*net.UnixConn, *json.Decoder) error) error {
	request, err := http.NewRequestWithContext(ctx, method, "http://coalesced"+path, nil)
	if err != nil {
		return err
	}
	// An http.Transport would lose the greeting of a wrong socket that speaks first.
	conn, err := new(net.Dialer).DialContext(ctx, "unix", c.Path)
	if err != nil {
		return c.explain(err)
	}
	defer func() { _ = conn.Close() }()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	request.Close = true
	if err := request.Write(conn); err != nil {
		return c.explain(cmp.Or(ctx.Err(), err))
	}
	response, err := http.ReadResponse(bufio.NewReader(conn), request) //nolint:bodyclose // that would read it to its end; conn is closed
	if err != nil {
		return c.explain(cmp.Or(ctx.Err(), err))
	}
	body := io.LimitReader(response.Body, maxReply)
	switch response.StatusCode {
	case http.StatusOK:
		return read(conn.(*net.UnixConn), json.NewDecoder(body))
	case http.StatusServiceUnavailable:
		text, err := io.ReadAll(body)
		if err != nil {
			return c.explain(cmp.Or(ctx.Err(), err))
		}
		return errors.New(strings.TrimSpace(string(text)))
	}
	return c.foreign()
}

func (c Client) foreign() error {
	return fmt.Errorf("%q is not a control socket of coalesced, or of a release that is too old for this command", c.Path)
}

func (c Client) explain(err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return fmt.Errorf("%w on %q", ErrNoDaemon, c.Path)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("only the daemon's owner may use %q: %w", c.Path, ErrNotOwner)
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

// Answer is what came from one control socket.
type Answer struct {
	Client
	Status Status
	Err    error
}

// Survey asks on every socket in the folder, whatever s.Disk is.
func (s Search) Survey(ctx context.Context) ([]Answer, error) {
	if err := socket.CheckDir(s.Dir); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	entries, err := os.ReadDir(s.Dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	entries = slices.DeleteFunc(entries, func(entry fs.DirEntry) bool { return !strings.HasSuffix(entry.Name(), s.Suffix) })
	answers := make([]Answer, len(entries))
	var asking sync.WaitGroup
	for i, entry := range entries {
		a := &answers[i]
		a.Path = filepath.Join(s.Dir, entry.Name())
		asking.Go(func() { a.Status, a.Err = a.Client.Status(ctx) })
	}
	asking.Wait()
	return answers, nil
}

// Find returns the one daemon that matches.
func (s Search) Find(ctx context.Context) (Client, error) {
	answers, err := s.Survey(ctx)
	if err != nil {
		return Client{}, err
	}
	var (
		matches []Client
		running strings.Builder
		stale   string
	)
	disk := s.Disk
	backing, _ := filepath.Abs(disk)
	for _, a := range answers {
		// A daemon that does not answer still counts, or a drain meant for it
		// would go to another and succeed.
		if errors.Is(a.Err, ErrNoDaemon) {
			stale = a.Path
			continue
		}
		title := a.Status.Title()
		if a.Err != nil {
			title = "no answer"
		}
		fmt.Fprintf(&running, "\n  --control %s  (%s)", a.Path, title)
		if disk == "" || disk == a.Status.Name || a.Status.Snapshot == "" && (disk == a.Status.Backing || backing == a.Status.Backing) {
			matches = append(matches, a.Client)
		}
	}
	switch {
	case len(matches) == 1 && s.Strict && disk == "" && stale != "":
		return Client{}, fmt.Errorf("the daemon of %q may have crashed: start it again or remove that socket, or give the name or backing store of this other one:%s", stale, &running)
	case len(matches) == 1:
		return matches[0], nil
	case running.Len() == 0:
		return Client{}, fmt.Errorf("%w in %s: if it has stopped, its log says why; otherwise use sudo for the system's daemons, "+
			"or give the --control that the daemon was started with", ErrNoDaemon, s.Dir)
	case len(matches) == 0:
		return Client{}, unservedError{fmt.Errorf("no daemon serves %q; these are running:%s", disk, &running)}
	}
	return Client{}, fmt.Errorf("several daemons are running; give a disk's name or backing store, or one of:%s", &running)
}
