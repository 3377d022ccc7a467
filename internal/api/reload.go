package api

import (
	"context"
	"encoding/json"
	"net/http"
	"time"
)

// Reloaded is what became of a reload.
type Reloaded struct {
	// Path is the daemon's configuration file.
	Path string `json:"path"`
	// Refusal says why the daemon did not take it, and Invalid that the file itself is at fault.
	Refusal string `json:"refusal,omitempty"`
	Invalid bool   `json:"invalid,omitempty"`
	// Notes say where the file that it took is not yet in force.
	Notes []string `json:"notes,omitempty"`
}

type reloadRequest struct {
	Path string `json:"path"`
}

// WithReload adds the reload to the control socket's routes. Its path is the file that the caller means, or "" for the daemon's own.
func WithReload(routes http.Handler, reload func(path string) Reloaded) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("/", routes)
	mux.HandleFunc("POST /v1/reload", func(w http.ResponseWriter, r *http.Request) {
		var request reloadRequest
		if err := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxRequest)).Decode(&request); err != nil {
			reply(w, http.StatusBadRequest, failure{Error: `the body must be JSON such as {"path": "..."}: ` + err.Error()})
			return
		}
		reply(w, http.StatusOK, reload(request.Path))
	})
	return mux
}

// Reload has the daemon read its configuration again, if that is the file at path.
func (c Client) Reload(ctx context.Context, path string) (Reloaded, error) {
	body, _ := json.Marshal(reloadRequest{path})
	return call[Reloaded](ctx, c, time.Minute, http.MethodPost, "reload", body)
}
