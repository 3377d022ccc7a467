package cfclient

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"
)

// Pools is the two fields of a load balancer that are ever written. They hold IDs.
type Pools struct {
	Default  []string `json:"default_pools"`
	Fallback string   `json:"fallback_pool"`
}

// Steering is the fields that a load balancer has, and that a rule may override.
type Steering struct {
	Pools
	Policy    string              `json:"steering_policy"`
	Regions   map[string][]string `json:"region_pools"`
	Countries map[string][]string `json:"country_pools"`
	PoPs      map[string][]string `json:"pop_pools"`
	Affinity  string              `json:"session_affinity"`
	Random    struct {
		Default *float64           `json:"default_weight"`
		Weights map[string]float64 `json:"pool_weights"`
	} `json:"random_steering"`
}

// Balancer is a load balancer.
type Balancer struct {
	ID, Name string
	Enabled  *bool
	Proxied  bool
	TTL      int
	Steering
	Rules []struct {
		Name      string
		Disabled  bool
		Overrides Steering
	}
	PoolSets []struct {
		Name      string
		Disabled  bool
		Overrides struct {
			Pools    []string
			Fallback string `json:"fallback_pool"`
		}
	} `json:"pool_sets"`
}

// Answers reports whether the balancer answers for its name, in place of a DNS record.
func (b Balancer) Answers() bool { return b.Enabled == nil || *b.Enabled }

// Balancers lists the zone's load balancers, which takes Load Balancers Read or Write.
func (c Client) Balancers(ctx context.Context) ([]Balancer, error) {
	return list[Balancer](ctx, c, c.zone+"/load_balancers")
}

// SetPools changes a balancer's pools. A patch leaves every other field as it is, known to us or not.
func (c Client) SetPools(ctx context.Context, id string, pools Pools) error {
	body, err := json.Marshal(pools)
	if err == nil {
		_, err = c.Call(ctx, http.MethodPatch, "/load_balancers/"+url.PathEscape(id), body)
	}
	return err
}

// Pool is a pool of endpoints. It belongs to the account, not to a zone.
type Pool struct {
	ID, Name string
	Enabled  *bool
	Origins  []struct {
		Enabled *bool
		Weight  *float64
	}
}

// AccountPools lists an account's pools, which takes Load Balancing: Monitors and Pools Read.
func (c Client) AccountPools(ctx context.Context, account string) ([]Pool, error) {
	return list[Pool](ctx, c, "/accounts/"+url.PathEscape(account)+"/load_balancers/pools")
}
