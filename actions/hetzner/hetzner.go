// Package hetzner is the step that fences the old site by powering off its Hetzner Cloud servers.
package hetzner

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hetznercloud/hcloud-go/v2/hcloud"

	"failover-monitor/actions"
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
	client := hcloud.NewClient(hcloud.WithToken(s.Token), hcloud.WithEndpoint(s.URL), hcloud.WithHTTPClient(remote.Client(nil)),
		hcloud.WithRetryOpts(hcloud.RetryOpts{MaxRetries: 0}), hcloud.WithApplication("failover-monitor", ""))
	return step{client: client, servers: s.Servers}, problems
}

type step struct {
	client  *hcloud.Client
	servers map[string][]int64
}

// planned is why a switchover powers nothing off.
const planned = "the servers stay on, because a switchover's old site is healthy and is needed as the next standby"

func (step) Traits() actions.Traits {
	return actions.Traits{Role: actions.Fence, Timeout: 2 * time.Minute}
}

// look returns a site's servers. One that cannot be found is an error, never "off": the ID or the project may be wrong.
func (s step) look(ctx context.Context, site string) ([]*hcloud.Server, error) {
	servers := make([]*hcloud.Server, len(s.servers[site]))
	return servers, remote.Each(s.servers[site], func(i int, id int64) (err error) {
		servers[i], err = remote.Call(ctx, func(ctx context.Context) (*hcloud.Server, error) {
			server, _, err := s.client.Server.GetByID(ctx, id)
			if err == nil && (server == nil || server.ID != id) {
				err = fmt.Errorf("no such server; check servers.%s, and that the token is for its project", site)
			}
			return server, err
		})
		if err != nil {
			return fmt.Errorf("server %d: %w", id, err)
		}
		return nil
	})
}

func off(server *hcloud.Server) bool { return server.Status == hcloud.ServerStatusOff }

func describe(server *hcloud.Server) string {
	return fmt.Sprintf("server %s (%d): %s", server.Name, server.ID, server.Status)
}

func (s step) Plan(ctx context.Context, move actions.Move) (actions.Plan, error) {
	if move.Run.Kind == actions.Switchover {
		return actions.Plan{Facts: []string{planned}}, nil
	}
	servers, err := s.look(ctx, move.From)
	if err != nil {
		return actions.Plan{}, err
	}
	var plan actions.Plan
	for _, server := range servers {
		plan.Begun = plan.Begun || server.Status != hcloud.ServerStatusRunning
		if off(server) {
			plan.Facts = append(plan.Facts, describe(server))
		} else {
			plan.Changes = append(plan.Changes, describe(server)+" -> off")
		}
	}
	return plan, nil
}

func (s step) Apply(ctx context.Context, move actions.Move) error {
	if move.Run.Kind == actions.Switchover {
		return nil
	}
	servers, err := s.look(ctx, move.From)
	if err != nil {
		return err
	}
	if servers = slices.DeleteFunc(servers, off); len(servers) == 0 {
		return nil
	}
	if err := move.Cross(); err != nil {
		return err
	}
	return remote.Each(servers, func(_ int, server *hcloud.Server) error {
		if server.Status == hcloud.ServerStatusStopping {
			return nil
		}
		// Not Shutdown, which only asks the operating system.
		_, err := remote.Call(ctx, func(ctx context.Context) (*hcloud.Action, error) {
			action, _, err := s.client.Server.Poweroff(ctx, server)
			return action, err
		})
		if hcloud.IsError(err, hcloud.ErrorCodeLocked) { // Another action is running, perhaps our own.
			err = remote.Retry(err)
		}
		if err != nil {
			return fmt.Errorf("powering off %s: %w", server.Name, err)
		}
		return nil
	})
}

func (s step) Verify(ctx context.Context, move actions.Move) (string, error) {
	if move.Run.Kind == actions.Switchover {
		return planned, nil
	}
	servers, err := s.look(ctx, move.From)
	if err != nil {
		return "", err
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
