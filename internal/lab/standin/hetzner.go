package standin

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/hetznercloud/hcloud-go/v2/hcloud/schema"
)

// powerOffTime is how long a server is stopping.
const powerOffTime = 150 * time.Millisecond

// Hetzner stands in for the servers of one Hetzner Cloud project, under /v1.
type Hetzner struct {
	Service
	token    string
	readOnly bool
	servers  map[int64]*Server
	actions  []schema.Action
}

// Server is a server at Hetzner.
type Server struct {
	Status, IPv4 string
	Locked       bool
	// Doing is the command of an action that is running, as "create_image" is during a backup.
	Doing string
	// Failures is how many power-offs are accepted and then fail. Negative means all.
	Failures int
	// Stuck makes a power-off run for ever, while the server reports that it runs.
	Stuck bool

	cut  func()
	busy bool
}

// NewHetzner returns an empty project.
func NewHetzner(token string) *Hetzner {
	h := &Hetzner{token: token, servers: map[int64]*Server{}}
	h.mux.HandleFunc("GET /v1/servers", h.guard(h.list))
	h.mux.HandleFunc("GET /v1/servers/{id}", h.server(h.get))
	h.mux.HandleFunc("PUT /v1/servers/{id}", h.server(h.update))
	h.mux.HandleFunc("POST /v1/servers/{id}/actions/poweroff", h.server(h.powerOff))
	h.mux.HandleFunc("GET /v1/servers/{id}/actions", h.server(h.doing))
	h.mux.HandleFunc("GET /v1/actions", h.guard(h.listActions))
	return h
}

// Add creates a running server. When its power goes, cut is called, and only then does it report off.
func (h *Hetzner) Add(id int64, cut func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.servers[id] = &Server{Status: "running", cut: cut}
}

// Edit changes a server.
func (h *Hetzner) Edit(id int64, edit func(*Server)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	edit(h.servers[id])
}

// ReadOnly narrows the token to GET requests.
func (h *Hetzner) ReadOnly() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.readOnly = true
}

// Status returns a server's status.
func (h *Hetzner) Status(id int64) string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.servers[id].Status
}

func hetznerError(w http.ResponseWriter, status int, code string) {
	writeJSON(w, status, schema.ErrorResponse{Error: schema.Error{Code: code, Message: code}})
}

func (h *Hetzner) guard(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		switch {
		case bearer(r) != h.token:
			hetznerError(w, http.StatusUnauthorized, "unauthorized")
		case h.readOnly && r.Method != http.MethodGet:
			hetznerError(w, http.StatusForbidden, "forbidden")
		default:
			next(w, r)
		}
	}
}

func (h *Hetzner) server(next func(http.ResponseWriter, *http.Request, int64)) http.HandlerFunc {
	return h.guard(func(w http.ResponseWriter, r *http.Request) {
		if id, _ := strconv.ParseInt(r.PathValue("id"), 10, 64); h.servers[id] == nil {
			hetznerError(w, http.StatusNotFound, "not_found")
		} else {
			next(w, r, id)
		}
	})
}

func (h *Hetzner) describe(id int64) schema.Server {
	s := h.servers[id]
	described := schema.Server{ID: id, Name: fmt.Sprintf("node-%d", id), Status: s.Status, Locked: s.Locked}
	described.PublicNet.IPv4.IP = s.IPv4
	return described
}

func (h *Hetzner) get(w http.ResponseWriter, _ *http.Request, id int64) {
	writeJSON(w, http.StatusOK, schema.ServerGetResponse{Server: h.describe(id)})
}

// update is never to be reached, since no step renames or labels a server.
func (h *Hetzner) update(http.ResponseWriter, *http.Request, int64) { panic("a server was updated") }

func (h *Hetzner) doing(w http.ResponseWriter, r *http.Request, id int64) {
	var reply schema.ActionListResponse
	if r.FormValue("status") != "running" {
		reply.Actions = append(reply.Actions, schema.Action{Command: "create_server", Status: "success"})
	}
	if command := h.servers[id].Doing; command != "" {
		reply.Actions = append(reply.Actions, schema.Action{Command: command, Status: "running"})
	}
	writeJSON(w, http.StatusOK, reply)
}

// hetznerPage returns the page of all that a request asks for: 25 items by default, and 50 at most.
func hetznerPage[T any](r *http.Request, all []T) ([]T, schema.Meta) {
	page, _ := strconv.Atoi(r.FormValue("page"))
	size, _ := strconv.Atoi(r.FormValue("per_page"))
	page, size = max(page, 1), min(cmp.Or(size, 25), 50)
	return all[min((page-1)*size, len(all)):min(page*size, len(all))],
		schema.Meta{Pagination: &schema.MetaPagination{Page: page, PerPage: size, LastPage: (len(all) + size - 1) / size, TotalEntries: len(all)}}
}

func (h *Hetzner) list(w http.ResponseWriter, r *http.Request) {
	var reply struct {
		schema.ServerListResponse
		schema.MetaResponse
	}
	var ids []int64
	ids, reply.Meta = hetznerPage(r, slices.Sorted(maps.Keys(h.servers)))
	for _, id := range ids {
		reply.Servers = append(reply.Servers, h.describe(id))
	}
	writeJSON(w, http.StatusOK, reply)
}

func (h *Hetzner) listActions(w http.ResponseWriter, r *http.Request) {
	asked := r.URL.Query()["id"]
	actions, _ := hetznerPage(r, slices.DeleteFunc(slices.Clone(h.actions), func(a schema.Action) bool {
		return !slices.Contains(asked, strconv.FormatInt(a.ID, 10))
	}))
	writeJSON(w, http.StatusOK, schema.ActionListResponse{Actions: actions})
}

func (h *Hetzner) powerOff(w http.ResponseWriter, _ *http.Request, id int64) {
	s := h.servers[id]
	// What Hetzner answers for a server that is off is not documented, so a client must not rely on asking.
	if s.Status != "running" || s.Locked || s.busy {
		hetznerError(w, http.StatusLocked, "locked")
		return
	}
	i := len(h.actions)
	h.actions = append(h.actions, schema.Action{ID: int64(i + 1), Command: "stop_server", Status: "running"})
	writeJSON(w, http.StatusCreated, schema.ServerActionPoweroffResponse{Action: h.actions[i]})
	switch {
	case s.Failures != 0:
		s.Failures--
		h.actions[i].Status, h.actions[i].Error = "error", &schema.ActionError{Code: "action_failed", Message: "the host does not answer"}
	case s.Stuck:
		s.busy = true
	default:
		s.Status = "stopping"
		time.AfterFunc(powerOffTime, func() {
			s.cut()
			h.mu.Lock()
			defer h.mu.Unlock()
			s.Status, h.actions[i].Status = "off", "success"
		})
	}
}
