package control

import (
	"context"
	"encoding/json"
	"net/http"

	"coalesced/backend/s3"
)

// Daemon is what stands behind the control socket.
type Daemon interface {
	Snapshots
	Status(context.Context) Status
	// Drain returns once the backing store alone holds what was acknowledged before the call.
	Drain(context.Context) error
	// Hold makes a consistent state, calls held, and keeps the backing store as it is until
	// ctx ends. An error says that it has not.
	Hold(ctx context.Context, held func()) error
}

// Handler answers the control socket.
func Handler(d Daemon) http.Handler {
	mux := http.NewServeMux()
	handle(mux, "GET /status", func(ctx context.Context, _ string) (Status, error) { return d.Status(ctx), nil })
	handle(mux, "POST /drain", func(ctx context.Context, _ string) (Status, error) {
		if err := d.Drain(ctx); err != nil {
			return Status{}, err
		}
		return d.Status(ctx), nil
	})
	handle(mux, "GET /snapshots", func(ctx context.Context, _ string) ([]s3.Snapshot, error) { return d.List(ctx) })
	handle(mux, "POST /snapshots", d.Create)
	handle(mux, "DELETE /snapshots", func(ctx context.Context, name string) (struct{}, error) { return struct{}{}, d.Delete(ctx, name) })
	mux.HandleFunc("POST /hold", func(w http.ResponseWriter, r *http.Request) { serveHold(r.Context(), d, w) })
	return mux
}

// handle gives answer the request's parameter "name".
func handle[Reply any](mux *http.ServeMux, pattern string, answer func(ctx context.Context, name string) (Reply, error)) {
	mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		reply, err := answer(r.Context(), r.URL.Query().Get("name"))
		if err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(reply) // the client has gone
	})
}
