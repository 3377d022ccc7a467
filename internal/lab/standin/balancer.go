package standin

import (
	"encoding/json"
	"maps"
	"net/http"
	"slices"
)

// Balancer is a load balancer in the zone.
type Balancer struct {
	ID       string   `json:"id"`
	Name     string   `json:"name"`
	Enabled  bool     `json:"enabled"`
	Default  []string `json:"default_pools"`
	Fallback string   `json:"fallback_pool"`
	// Rest is a JSON object with any other fields.
	Rest string `json:"-"`
}

// Pool is one of the account's pools.
type Pool struct {
	ID      string   `json:"id"`
	Name    string   `json:"name"`
	Enabled bool     `json:"enabled"`
	Origins []Origin `json:"origins"`
}

// Origin is an endpoint in a pool.
type Origin struct {
	Enabled bool    `json:"enabled"`
	Weight  float64 `json:"weight"`
}

// NewPool returns a pool that serves.
func NewPool(id string) Pool {
	return Pool{ID: id, Name: "pool-" + id, Enabled: true, Origins: []Origin{{Enabled: true, Weight: 1}}}
}

type fieldSet map[string]json.RawMessage

func fieldsOf(text string) fieldSet {
	fields := fieldSet{}
	if err := json.Unmarshal([]byte(text), &fields); err != nil && text != "" {
		panic(err)
	}
	return fields
}

// MarshalJSON puts Rest beside the other fields.
func (b Balancer) MarshalJSON() ([]byte, error) {
	type plain Balancer
	own, err := json.Marshal(plain(b))
	if err != nil {
		return nil, err
	}
	fields := fieldsOf(b.Rest)
	maps.Copy(fields, fieldsOf(string(own)))
	return json.Marshal(fields)
}

// Balance replaces the zone's load balancers.
func (c *Cloudflare) Balance(balancers ...Balancer) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.balancers = slices.Clone(balancers)
}

// Balancers returns them as they are now.
func (c *Cloudflare) Balancers() []Balancer {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.balancers)
}

// SetPools replaces the account's pools.
func (c *Cloudflare) SetPools(pools ...Pool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.pools = pools
}

// patchBalancer overwrites the fields that are sent, and no others. The codes of its errors are not documented.
func (c *Cloudflare) patchBalancer(w http.ResponseWriter, r *http.Request) {
	i := slices.IndexFunc(c.balancers, func(b Balancer) bool { return b.ID == r.PathValue("id") })
	if i < 0 {
		refuse(w, http.StatusNotFound, apiError{1001, "Object not found."})
		return
	}
	var sent fieldSet
	err := json.NewDecoder(r.Body).Decode(&sent)
	b := c.balancers[i]
	b.Default = slices.Clone(b.Default)
	for name, value := range sent {
		switch name {
		case "default_pools":
			err = json.Unmarshal(value, &b.Default)
		case "fallback_pool":
			err = json.Unmarshal(value, &b.Fallback)
		default:
			rest := fieldsOf(b.Rest)
			rest[name] = value
			text, _ := json.Marshal(rest)
			b.Rest = string(text)
		}
		if err != nil {
			break
		}
	}
	unknown := func(id string) bool { return !slices.ContainsFunc(c.pools, func(p Pool) bool { return p.ID == id }) }
	repeats := len(slices.Compact(slices.Sorted(slices.Values(b.Default)))) < len(b.Default)
	if err != nil || len(b.Default) == 0 || repeats || slices.ContainsFunc(b.Default, unknown) || unknown(b.Fallback) {
		refuse(w, http.StatusBadRequest, apiError{1002, "the pools are not valid: validation failed"})
		return
	}
	c.balancers[i] = b
	writeJSON(w, http.StatusOK, envelope[Balancer]{Success: true, Result: b})
}
