// Package hetzner is the step that fences the old site by powering off its Hetzner Cloud servers.
package hetzner

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hetznercloud/hcloud-go/v2/hcloud"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/budget"
	"failover-monitor/actions/internal/setup"
	"failover-monitor/internal/remote"
)

// Settings is the step's table in the configuration.
type Settings struct {
	Token string `toml:"token" is:"required,secret,word"`
	// Servers lists server IDs by site.
	Servers map[string][]int64 `toml:"servers" is:"required,positive"`
	URL     string             `toml:"url" is:"required,url" default:"https://api.hetzner.cloud/v1"`
}

// Build implements actions.Settings.
func (s *Settings) Build(sites []actions.Site) (actions.Step, []actions.Problem) {
	var problems setup.Problems
	setup.BySite(&problems, "servers", s.Servers, sites)
	var all []int64
	for site, ids := range s.Servers {
		if all = append(all, ids...); len(ids) == 0 {
			problems.Addf("servers."+site, "is empty, so it would confirm a fence without stopping anything; list the site's servers")
		}
	}
	if count := len(all); len(slices.Compact(slices.Sorted(slices.Values(all)))) < count {
		problems.Addf("servers", "lists a server twice; each belongs to one site")
	}
	// Hetzner allows a project 3,600 calls and gives one back each second. The project's cluster and its people use them too.
	calls := budget.New("hetzner "+s.URL, budget.Share{Calls: 600, Every: 2 * time.Second}, budget.Share{Calls: 100, Every: 10 * time.Second})
	client := hcloud.NewClient(hcloud.WithToken(s.Token), hcloud.WithEndpoint(s.URL), hcloud.WithHTTPClient(calls.Client()),
		hcloud.WithRetryOpts(hcloud.RetryOpts{MaxRetries: 0}), hcloud.WithApplication("failover-monitor", ""))
	st := step{client: client, budget: calls, servers: s.Servers, sites: map[string]actions.Site{}}
	for _, site := range sites {
		st.sites[site.Name] = site
	}
	return st, problems
}

type step struct {
	client  *hcloud.Client
	budget  *budget.Budget
	servers map[string][]int64
	sites   map[string]actions.Site
}

// planned is why a switchover powers nothing off.
const planned = "the servers stay on, because a switchover's old site is healthy and is needed as the next standby"

func (step) Traits() actions.Traits {
	return actions.Traits{Role: actions.Fence, Timeout: 2 * time.Minute}
}

// order is the IDs of a server's last power-off, and of its last that failed. The step's memo has one for each server.
type order struct {
	Last   int64 `json:"last"`
	Failed int64 `json:"failed,omitempty"`
}

func (s step) Apply(ctx context.Context, move actions.Move) error {
	if move.Run.Kind == actions.Switchover {
		return nil
	}
	if err := s.budget.Wait(ctx); err != nil {
		return err
	}
	servers, err := s.look(ctx, move.From)
	if err != nil {
		return s.doubt(err)
	}
	if servers = slices.DeleteFunc(servers, off); len(servers) == 0 {
		return nil
	}
	orders := map[int64]order{}
	_ = json.Unmarshal([]byte(move.Memo), &orders) // Without it, each is asked again.
	due, failure := s.review(ctx, servers, orders)
	if err := move.Cross(); err != nil {
		return err
	}
	asked := make([]*hcloud.Action, len(due))
	err = remote.Each(due, func(i int, server *hcloud.Server) (err error) {
		asked[i], err = s.powerOff(ctx, server)
		return err
	})
	for i, action := range asked {
		if id := due[i].ID; action != nil {
			orders[id] = order{action.ID, orders[id].Failed}
		}
	}
	if memo, _ := json.Marshal(orders); string(memo) != move.Memo {
		if err := move.Remember(string(memo)); err != nil {
			return err
		}
	}
	if remote.Refused(err) {
		return s.doubt(err)
	}
	return cmp.Or(failure, err)
}

func (s step) doubt(err error) error {
	if hcloud.IsError(err, hcloud.ErrorCodeUnauthorized) {
		return s.budget.Doubt(err)
	}
	return err
}

// review returns the servers that have no power-off under way, and an error if one has failed.
// Only the action tells: a server reports that it runs both while one is under way and after it has failed.
func (s step) review(ctx context.Context, servers []*hcloud.Server, orders map[int64]order) (due []*hcloud.Server, failure error) {
	var ids []int64
	for _, server := range servers {
		ids = append(ids, orders[server.ID].Last, orders[server.ID].Failed)
	}
	slices.Sort(ids)
	outcomes := s.outcomes(ctx, slices.DeleteFunc(slices.Compact(ids), func(id int64) bool { return id == 0 }))
	for _, server := range servers {
		o := orders[server.ID]
		last := outcomes[o.Last]
		if last != nil && last.Status == hcloud.ActionStatusError {
			o.Failed = o.Last
			orders[server.ID] = o
		}
		if failed := outcomes[o.Failed]; failed != nil && failure == nil {
			failure = fmt.Errorf("%s after a power-off that failed: %s (%s)", describe(server), failed.ErrorMessage, failed.ErrorCode)
		}
		if server.Status != hcloud.ServerStatusStopping && (last == nil || last.Status != hcloud.ActionStatusRunning) {
			due = append(due, server)
		}
	}
	return due, failure
}

// powerOff cuts the power. Shutdown would only ask the operating system.
func (s step) powerOff(ctx context.Context, server *hcloud.Server) (*hcloud.Action, error) {
	action, err := remote.Call(ctx, func(ctx context.Context) (*hcloud.Action, error) {
		action, _, err := s.client.Server.Poweroff(ctx, server)
		return action, err
	})
	// Locked means that another action is running, perhaps our own.
	if hcloud.IsError(err, hcloud.ErrorCodeLocked, hcloud.ErrorCodeResourceUnavailable, hcloud.ErrorCodeMaintenance) {
		err = remote.Retry(err)
	}
	if err != nil {
		return nil, fmt.Errorf("powering off %s: %w", server.Name, err)
	}
	return action, nil
}

func (s step) Verify(ctx context.Context, move actions.Move) (string, error) {
	if move.Run.Kind == actions.Switchover {
		return planned, nil
	}
	servers, err := s.look(ctx, move.From)
	if err != nil {
		return "", s.doubt(err)
	}
	var names []string
	for _, server := range servers {
		if !off(server) {
			return "", fmt.Errorf("waiting for %s", describe(server))
		}
		names = append(names, server.Name)
	}
	return "off: " + strings.Join(names, ", "), nil
}
