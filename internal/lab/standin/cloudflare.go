package standin

import (
	"bytes"
	"cmp"
	"encoding/json"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

// The limits of a Free plan.
const (
	batchLimit    = 200
	requestBudget = 1200
	budgetWindow  = 5 * time.Minute
)

// Cloudflare stands in for the DNS records of one zone. Its token has the scope in grants/cloudflare.json.
type Cloudflare struct {
	Service
	token, zoneID string
	readOnly      bool
	zone          zone
	calls         []time.Time
}

type apiError struct {
	Code    int    `json:"code"`
	Message string `json:"message"`
}

type pageInfo struct {
	Page       int `json:"page"`
	PerPage    int `json:"per_page"`
	Count      int `json:"count"`
	TotalCount int `json:"total_count"`
	TotalPages int `json:"total_pages"`
}

type envelope[T any] struct {
	Success bool       `json:"success"`
	Errors  []apiError `json:"errors"`
	Result  T          `json:"result"`
	Info    *pageInfo  `json:"result_info,omitempty"`
}

// NewCloudflare returns an empty zone, under /client/v4.
func NewCloudflare(token, zoneID string) *Cloudflare {
	c := &Cloudflare{token: token, zoneID: zoneID, readOnly: !bytes.Contains(grant("cloudflare.json"), []byte(`"DNS Write"`))}
	c.mux.HandleFunc("GET /client/v4/zones/{zone}/dns_records", c.guard(c.list))
	c.mux.HandleFunc("POST /client/v4/zones/{zone}/dns_records/batch", c.guard(c.batch))
	return c
}

// Set replaces every record of the given records' names, as a person in the dashboard would.
func (c *Cloudflare) Set(records ...Record) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.zone.records = slices.DeleteFunc(c.zone.records, func(old Record) bool {
		return slices.ContainsFunc(records, func(r Record) bool { return r.Name == old.Name })
	})
	for _, r := range records {
		if refusal := c.zone.add(r); refusal != nil {
			panic(r.Name + ": " + refusal.Message)
		}
	}
}

// Records returns the records of a name, or all for "".
func (c *Cloudflare) Records(name string) []Record {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.zone.named(name)
}

// ReadOnly narrows the token to DNS Read.
func (c *Cloudflare) ReadOnly() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.readOnly = true
}

func refuse(w http.ResponseWriter, status int, e apiError) {
	writeJSON(w, status, envelope[*struct{}]{Errors: []apiError{e}})
}

func (c *Cloudflare) guard(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		c.calls = slices.DeleteFunc(append(c.calls, time.Now()), func(at time.Time) bool { return time.Since(at) > budgetWindow })
		switch {
		case bearer(r) == "":
			refuse(w, http.StatusBadRequest, apiError{6003, "Invalid request headers"})
		case bearer(r) != c.token || r.PathValue("zone") != c.zoneID || (c.readOnly && r.Method != http.MethodGet):
			refuse(w, http.StatusForbidden, apiError{10000, "Authentication error"})
		case len(c.calls) > requestBudget:
			w.Header().Set("Retry-After", "300")
			refuse(w, http.StatusTooManyRequests, apiError{971, "Too many requests"})
		default:
			next(w, r)
		}
	}
}

func (c *Cloudflare) list(w http.ResponseWriter, r *http.Request) {
	number := func(name string, fallback int) int {
		n, _ := strconv.Atoi(r.URL.Query().Get(name))
		return cmp.Or(max(n, 0), fallback)
	}
	all := c.zone.named(strings.ToLower(r.URL.Query().Get("name")))
	page, size := number("page", 1), number("per_page", 100)
	records := append([]Record{}, all[min((page-1)*size, len(all)):min(page*size, len(all))]...)
	writeJSON(w, http.StatusOK, envelope[[]Record]{
		Success: true, Result: records, Info: &pageInfo{page, size, len(records), len(all), (len(all) + size - 1) / size},
	})
}

// batch is all or nothing, in the order deletes, patches, puts, posts.
func (c *Cloudflare) batch(w http.ResponseWriter, r *http.Request) {
	var b struct{ Deletes, Patches, Puts, Posts []json.RawMessage }
	if err := json.NewDecoder(r.Body).Decode(&b); err != nil || len(b.Deletes)+len(b.Patches)+len(b.Puts)+len(b.Posts) > batchLimit {
		refuse(w, http.StatusBadRequest, apiError{1004, "The batch is malformed or too large"})
		return
	}
	draft := zone{records: slices.Clone(c.zone.records), serial: c.zone.serial}
	for _, list := range []struct {
		items []json.RawMessage
		apply func(json.RawMessage) *apiError
	}{{b.Deletes, draft.delete}, {b.Patches, draft.patch}, {b.Puts, draft.put}, {b.Posts, draft.post}} {
		for _, item := range list.items {
			if refusal := list.apply(item); refusal != nil {
				refuse(w, http.StatusBadRequest, *refusal)
				return
			}
		}
	}
	c.zone = draft
	writeJSON(w, http.StatusOK, envelope[struct{}]{Success: true})
}
