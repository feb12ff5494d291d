package control

import (
	"context"
	"encoding/json"
	"net/http"
)

// Handler answers the control socket. drain returns once the backing store
// alone holds what was acknowledged before the call.
func Handler(status func(context.Context) Status, drain func(context.Context) error) http.Handler {
	mux := http.NewServeMux()
	reply := func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(status(r.Context())) // the client has gone
	}
	mux.HandleFunc("GET /status", reply)
	mux.HandleFunc("POST /drain", func(w http.ResponseWriter, r *http.Request) {
		if err := drain(r.Context()); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		reply(w, r)
	})
	return mux
}
