package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"

	"coalesced/backend/s3"
)

// Snapshots are a disk's: through its daemon, or straight in its bucket.
type Snapshots interface {
	List(context.Context) ([]s3.Snapshot, error)
	Create(ctx context.Context, name string) (s3.Snapshot, error)
	Delete(ctx context.Context, name string) error
}

// List implements Snapshots.
func (c Client) List(ctx context.Context) (list []s3.Snapshot, err error) {
	err = c.exchange(ctx, http.MethodGet, "/snapshots", &list)
	return list, err
}

// Create implements Snapshots. The daemon makes a consistent state first.
func (c Client) Create(ctx context.Context, name string) (made s3.Snapshot, err error) {
	err = c.exchange(ctx, http.MethodPost, "/snapshots?name="+url.QueryEscape(name), &made)
	return made, err
}

// Delete implements Snapshots.
func (c Client) Delete(ctx context.Context, name string) error {
	return c.exchange(ctx, http.MethodDelete, "/snapshots?name="+url.QueryEscape(name), new(struct{}))
}

// holdEnd is the body of the answer to a hold, whose header says that the hold has begun.
// The client asks for its end by closing its side of the connection, as its death does too.
type holdEnd struct {
	Kept   bool   `json:"kept"`
	Broken string `json:"broken,omitempty"`
}

func serveHold(ctx context.Context, d Daemon, w http.ResponseWriter) {
	begun := false
	err := d.Hold(ctx, func() {
		begun = true
		_ = http.NewResponseController(w).Flush() // a client that has gone ends ctx
	})
	switch {
	case err == nil:
		_ = json.NewEncoder(w).Encode(holdEnd{Kept: true})
	case begun:
		_ = json.NewEncoder(w).Encode(holdEnd{Broken: err.Error()})
	default:
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
	}
}

// ErrBroken says that the backing store may have changed during a hold.
var ErrBroken = errors.New("the hold was broken")

// Hold calls run while the backing store is a consistent state, and is kept from changing.
// The context of run ends early, with the cause, if the hold does.
func (c Client) Hold(ctx context.Context, run func(context.Context) error) error {
	return c.converse(ctx, http.MethodPost, "/hold", func(conn *net.UnixConn, answers *json.Decoder) error {
		held, end := context.WithCancelCause(ctx)
		var last holdEnd
		read := make(chan error, 1)
		go func() {
			var broken error
			if last.Broken = "the daemon has ended"; answers.Decode(&last) != nil || !last.Kept {
				broken = fmt.Errorf("%w: %s", ErrBroken, last.Broken)
			}
			end(broken)
			read <- broken
		}()
		err := run(held)
		_ = conn.CloseWrite() // if the daemon has gone, the answer is missing
		return errors.Join(err, <-read)
	})
}
