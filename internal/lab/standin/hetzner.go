package standin

import (
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/hetznercloud/hcloud-go/v2/hcloud/schema"
)

// powerOffTime is how long a server is stopping.
const powerOffTime = 150 * time.Millisecond

// Hetzner stands in for the servers of one Hetzner Cloud project, under /v1.
type Hetzner struct {
	Service
	token   string
	servers map[int64]*server
}

type server struct {
	status string
	cut    func()
}

// NewHetzner returns an empty project.
func NewHetzner(token string) *Hetzner {
	h := &Hetzner{token: token, servers: map[int64]*server{}}
	h.mux.HandleFunc("GET /v1/servers/{id}", h.server(func(w http.ResponseWriter, id int64, s *server) {
		writeJSON(w, http.StatusOK, schema.ServerGetResponse{Server: schema.Server{ID: id, Name: fmt.Sprintf("node-%d", id), Status: s.status}})
	}))
	h.mux.HandleFunc("POST /v1/servers/{id}/actions/poweroff", h.server(h.powerOff))
	return h
}

// Add creates a running server. When its power goes, cut is called, and only then does it report off.
func (h *Hetzner) Add(id int64, cut func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.servers[id] = &server{"running", cut}
}

// Status returns a server's status.
func (h *Hetzner) Status(id int64) string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.servers[id].status
}

func hetznerError(w http.ResponseWriter, status int, code string) {
	writeJSON(w, status, schema.ErrorResponse{Error: schema.Error{Code: code, Message: code}})
}

func (h *Hetzner) server(next func(http.ResponseWriter, int64, *server)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		switch id, _ := strconv.ParseInt(r.PathValue("id"), 10, 64); {
		case bearer(r) != h.token:
			hetznerError(w, http.StatusUnauthorized, "unauthorized")
		case h.servers[id] == nil:
			hetznerError(w, http.StatusNotFound, "not_found")
		default:
			next(w, id, h.servers[id])
		}
	}
}

func (h *Hetzner) powerOff(w http.ResponseWriter, id int64, s *server) {
	// What Hetzner answers for a server that is off is not documented, so a client must not rely on asking.
	if s.status != "running" {
		hetznerError(w, http.StatusLocked, "locked")
		return
	}
	s.status = "stopping"
	time.AfterFunc(powerOffTime, func() {
		s.cut()
		h.mu.Lock()
		defer h.mu.Unlock()
		s.status = "off"
	})
	writeJSON(w, http.StatusCreated, schema.ServerActionPoweroffResponse{Action: schema.Action{ID: id, Command: "stop_server", Status: "running"}})
}
