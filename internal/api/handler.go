// Package api serves the monitor's operations over HTTP, with its metrics, its dashboard and the runbooks.
package api

import (
	"cmp"
	"embed"
	"encoding/json"
	"errors"
	"io/fs"
	"net"
	"net/http"
	"time"

	"failover-monitor/internal/listening"
	"failover-monitor/internal/monitor"
)

//go:embed page
var page embed.FS

const maxRequest = 64 << 10

// Identify returns who is asking for a change, given the name that they claim, or why they may not.
type Identify func(r *http.Request, claimed string) (string, *Denial)

// Denial is a refusal to take any change from a caller.
type Denial struct {
	status int
	text   string
}

// Local trusts the caller. It is for the control socket, which only the service's user and root can open.
func Local(_ *http.Request, claimed string) (string, *Denial) {
	return claimed + " on the command line", nil
}

// Bearer requires the current token. Without one, the listener is read-only.
func Bearer(token func() string) Identify {
	return func(r *http.Request, claimed string) (string, *Denial) {
		want := token()
		if want == "" {
			return "", &Denial{http.StatusForbidden, "this listener is read-only; set api.token to allow changes"}
		}
		if !listening.Bears(r, want) {
			return "", &Denial{http.StatusUnauthorized, "the token is missing or wrong; send Authorization: Bearer <api.token>"}
		}
		origin, _, _ := net.SplitHostPort(r.RemoteAddr)
		if r.TLS != nil && len(r.TLS.VerifiedChains) > 0 {
			origin += ", certificate " + r.TLS.VerifiedChains[0][0].Subject.CommonName
		}
		return cmp.Or(claimed, "someone") + " with the API token from " + origin, nil
	}
}

// failure is the body of every error.
type failure struct {
	Error string         `json:"error"`
	Holds []monitor.Hold `json:"holds,omitempty"`
}

// Handler serves every route.
func Handler(m *monitor.Monitor, version string, identify Identify) http.Handler {
	assets, _ := fs.Sub(page, "page")
	mux := http.NewServeMux()
	mux.Handle("GET /{$}", http.FileServerFS(assets))
	files, _ := fs.Glob(assets, "*")
	for _, name := range files {
		mux.Handle("GET /"+name, http.FileServerFS(assets))
	}
	mux.HandleFunc("GET /runbooks/{$}", manual)
	for folder := range shelves {
		mux.HandleFunc("GET /"+folder+"/{name}", manual)
	}
	mux.Handle("GET /metrics", metrics(m, version))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { health(w, m.Status()) })
	mux.HandleFunc("GET /v1/status", func(w http.ResponseWriter, _ *http.Request) { reply(w, http.StatusOK, m.Status()) })
	mux.HandleFunc("GET /v1/history", func(w http.ResponseWriter, _ *http.Request) { reply(w, http.StatusOK, m.History()) })
	mux.HandleFunc("GET /v1/sites/{site}/active", func(w http.ResponseWriter, r *http.Request) { active(w, r, m) })
	mux.HandleFunc("POST /v1/{command}", func(w http.ResponseWriter, r *http.Request) { command(w, r, m, identify) })
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Content-Security-Policy", "default-src 'self'; img-src data:; frame-ancestors 'none'; form-action 'none'")
		mux.ServeHTTP(w, r)
	})
}

func reply[T any](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // The caller has gone.
}

// health is about the monitor, not the sites: it fails when rounds have stopped.
func health(w http.ResponseWriter, s monitor.Status) {
	patience := 3*time.Duration(s.IntervalSeconds*float64(time.Second)) + time.Second
	if !s.Daemon || (!s.LastRound.IsZero() && s.At.Sub(s.LastRound) > patience) {
		http.Error(w, "rounds have stopped", http.StatusServiceUnavailable)
		return
	}
	http.Error(w, "ok", http.StatusOK)
}

func active(w http.ResponseWriter, r *http.Request, m *monitor.Monitor) {
	current, other, err := m.Sites(r.Context())
	site := r.PathValue("site")
	if err != nil && (site == current || site == other) {
		http.Error(w, "unknown", http.StatusGatewayTimeout)
		return
	}
	switch site {
	case current:
		http.Error(w, "active", http.StatusOK)
	case other:
		http.Error(w, "standby", http.StatusServiceUnavailable)
	default:
		http.Error(w, "no such site", http.StatusNotFound)
	}
}

func command(w http.ResponseWriter, r *http.Request, m *monitor.Monitor, identify Identify) {
	request := monitor.Request{Command: r.PathValue("command")}
	decoder := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxRequest))
	decoder.DisallowUnknownFields()
	malformed := decoder.Decode(&request)

	var denial *Denial
	if request.By, denial = identify(r, request.By); denial != nil {
		w.Header().Set("WWW-Authenticate", "Bearer")
		reply(w, denial.status, failure{Error: denial.text})
		return
	}
	if malformed != nil {
		reply(w, http.StatusBadRequest, failure{Error: `the body must be JSON such as {"reason": "..."}: ` + malformed.Error()})
		return
	}
	result, err := m.Do(r.Context(), request)
	refused, isRefused := errors.AsType[*monitor.RefusedError](err)
	_, isBad := errors.AsType[*monitor.BadRequestError](err)
	switch {
	case isRefused:
		reply(w, http.StatusConflict, failure{refused.Text, refused.Holds})
	case isBad:
		reply(w, http.StatusBadRequest, failure{Error: err.Error()})
	case err != nil:
		reply(w, http.StatusInternalServerError, failure{Error: err.Error()})
	case result.Run != "":
		reply(w, http.StatusAccepted, result)
	default:
		reply(w, http.StatusOK, result)
	}
}
