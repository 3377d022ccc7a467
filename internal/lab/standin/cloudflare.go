package standin

import (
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

// The permission groups, by the IDs that a token is made with.
const (
	DNSRead            = "82e64a83756745bbbb1c9c2701bf816b"
	DNSWrite           = "4755a26eedb94da69e1066d98aa820be"
	ZoneRead           = "c8fed203ed3043cba015a93ad1616f1f"
	LoadBalancersRead  = "e9a975f628014f1d85b723993116f7d5"
	LoadBalancersWrite = "6d7f2f5f5b1d4a0e9081fdc98d432fd1"
	PoolsRead          = "9d24387c6e8544e2bc4024a03991339f"
)

// Zone is what Cloudflare says of a zone.
type Zone struct {
	Name    string `json:"name"`
	Status  string `json:"status"`
	Type    string `json:"type"`
	Paused  bool   `json:"paused"`
	Account struct {
		ID string `json:"id"`
	} `json:"account"`
	Plan struct {
		ID string `json:"legacy_id"`
	} `json:"plan"`
}

// Cloudflare stands in for one zone. Its token has the scope in grants/cloudflare.json, unless it is given another.
type Cloudflare struct {
	Service
	token, zoneID string
	groups        []string
	details       Zone
	balancers     []Balancer
	pools         []Pool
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

// NewCloudflare returns example.com, empty and on the Free plan, under /client/v4.
func NewCloudflare(token, zoneID string) *Cloudflare {
	c := &Cloudflare{token: token, zoneID: zoneID, groups: PermissionGroups("cloudflare.json")}
	c.details.Account.ID = "acc0"
	c.Edit(func(z *Zone) { z.Name, z.Status, z.Type, z.Plan.ID = "example.com", "active", "full", "free" })
	const zone = " /client/v4/zones/{zone}"
	c.mux.HandleFunc("GET"+zone, c.guard(func(w http.ResponseWriter, _ *http.Request) {
		writeJSON(w, http.StatusOK, envelope[Zone]{Success: true, Result: c.details})
	}, ZoneRead))
	c.mux.HandleFunc("GET"+zone+"/load_balancers", c.guard(func(w http.ResponseWriter, r *http.Request) {
		writeJSON(w, http.StatusOK, pageOf(r, c.balancers))
	}, LoadBalancersRead, LoadBalancersWrite))
	c.mux.HandleFunc("PATCH"+zone+"/load_balancers/{id}", c.guard(c.patchBalancer, LoadBalancersWrite))
	c.mux.HandleFunc("GET /client/v4/accounts/{account}/load_balancers/pools", c.guard(func(w http.ResponseWriter, r *http.Request) {
		writeJSON(w, http.StatusOK, pageOf(r, c.pools))
	}, PoolsRead))
	c.mux.HandleFunc("GET"+zone+"/dns_records", c.guard(c.list, DNSRead, DNSWrite))
	c.mux.HandleFunc("POST"+zone+"/dns_records/batch", c.guard(c.batch, DNSWrite))
	c.mux.HandleFunc("PATCH"+zone+"/dns_records/{id}", c.guard(c.patch, DNSWrite))
	return c
}

// PermissionGroups reads a grant as Cloudflare does: by ID, whatever the name says.
func PermissionGroups(file string) (ids []string) {
	var token struct {
		Policies []struct {
			Groups []struct{ ID string } `json:"permission_groups"`
		}
	}
	if err := json.Unmarshal(grant(file), &token); err != nil {
		panic(err)
	}
	for _, policy := range token.Policies {
		for _, group := range policy.Groups {
			ids = append(ids, group.ID)
		}
	}
	return ids
}

// Edit changes the zone's details.
func (c *Cloudflare) Edit(edit func(*Zone)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	edit(&c.details)
	if c.zone.leastTTL = 60; c.details.Plan.ID == "enterprise" {
		c.zone.leastTTL = 30
	}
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

// Grant replaces the token's permission groups.
func (c *Cloudflare) Grant(groups ...string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.groups = groups
}

func refuse(w http.ResponseWriter, status int, e apiError) {
	writeJSON(w, status, envelope[*struct{}]{Errors: []apiError{e}})
}

// guard admits a token that has any of the groups.
func (c *Cloudflare) guard(next http.HandlerFunc, groups ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		granted := slices.ContainsFunc(groups, func(group string) bool { return slices.Contains(c.groups, group) })
		c.calls = slices.DeleteFunc(append(c.calls, time.Now()), func(at time.Time) bool { return time.Since(at) > budgetWindow })
		switch {
		case bearer(r) == "":
			refuse(w, http.StatusBadRequest, apiError{6003, "Invalid request headers"})
		case bearer(r) != c.token || (r.PathValue("zone") != c.zoneID && r.PathValue("account") != c.details.Account.ID) || !granted:
			refuse(w, http.StatusForbidden, apiError{10000, "Authentication error"})
		case len(c.calls) > requestBudget:
			w.Header().Set("Retry-After", "300")
			refuse(w, http.StatusTooManyRequests, apiError{971, "Too many requests"})
		default:
			next(w, r)
		}
	}
}

func pageOf[T any](r *http.Request, all []T) envelope[[]T] {
	number := func(name string, fallback int) int {
		n, _ := strconv.Atoi(r.URL.Query().Get(name))
		return cmp.Or(max(n, 0), fallback)
	}
	page, size := number("page", 1), number("per_page", 100)
	items := append([]T{}, all[min((page-1)*size, len(all)):min(page*size, len(all))]...)
	return envelope[[]T]{Success: true, Result: items, Info: &pageInfo{page, size, len(items), len(all), (len(all) + size - 1) / size}}
}

func (c *Cloudflare) list(w http.ResponseWriter, r *http.Request) {
	page := pageOf(r, c.zone.named(strings.ToLower(r.URL.Query().Get("name"))))
	if r.URL.Query().Get("include_shadow_metadata") == "true" && len(page.Result) <= 1000 {
		for i, record := range page.Result {
			page.Result[i].Meta.ShadowedBy = c.zone.delegations(record, c.details.Name)
		}
	}
	writeJSON(w, http.StatusOK, page)
}

// patch serves only a record that does not exist, since every real change belongs in a batch.
// That the token is judged first is reported, and not documented: a client must not count on it.
func (c *Cloudflare) patch(w http.ResponseWriter, r *http.Request) {
	if slices.ContainsFunc(c.zone.records, func(record Record) bool { return record.ID == r.PathValue("id") }) {
		panic("a record was patched outside a batch")
	}
	refuse(w, http.StatusNotFound, apiError{81044, "Record does not exist."})
}

// batch is all or nothing, in the order deletes, patches, puts, posts.
func (c *Cloudflare) batch(w http.ResponseWriter, r *http.Request) {
	var b struct{ Deletes, Patches, Puts, Posts []json.RawMessage }
	if err := json.NewDecoder(r.Body).Decode(&b); err != nil || len(b.Deletes)+len(b.Patches)+len(b.Puts)+len(b.Posts) > batchLimit {
		refuse(w, http.StatusBadRequest, apiError{1004, "The batch is malformed or too large"})
		return
	}
	draft := c.zone
	draft.records = slices.Clone(draft.records)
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
