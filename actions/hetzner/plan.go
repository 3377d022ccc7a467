package hetzner

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/hetznercloud/hcloud-go/v2/hcloud"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/setup"
	"failover-monitor/internal/remote"
)

func (s step) Plan(ctx context.Context, move actions.Move) (actions.Plan, error) {
	if move.Run.Kind == actions.Switchover {
		return actions.Plan{Facts: []string{planned}}, nil
	}
	return s.budget.Plan(ctx, move, s.plan)
}

func (s step) plan(ctx context.Context, move actions.Move) (actions.Plan, error) {
	var plan actions.Plan
	servers, err := s.look(ctx, move.From)
	if err != nil {
		return plan, err
	}
	for _, server := range servers {
		plan.Begun = plan.Begun || server.Status != hcloud.ServerStatusRunning
		if off(server) {
			plan.Facts = append(plan.Facts, describe(server))
			continue
		}
		plan.Changes = append(plan.Changes, describe(server)+" -> off")
		if server.Locked {
			setup.Fail(&plan, fmt.Sprint("locked/", server.ID), fmt.Sprintf("server %s (%d) is locked, so it cannot be powered off", server.Name, server.ID),
				"Wait for its action to end, or ask Hetzner why.")
		}
		if slices.ContainsFunc(s.sites[move.To].Addresses, func(address string) bool { return has(server, net.ParseIP(address)) }) {
			setup.Fail(&plan, fmt.Sprint("other-site/", server.ID),
				fmt.Sprintf("server %s (%d) has an address of %s, so the fence would power off the new site", server.Name, server.ID, move.To), "Correct servers.")
		}
	}
	if setup.Rehearsed(move) {
		s.checkToken(ctx, &plan, servers[0])
		setup.Unproven(&plan, "that these are all of the servers that can take writes at %s, and that Hetzner can power them off while their location is down", move.From)
	}
	if move.Survey {
		s.checkSites(ctx, &plan, move)
	}
	return plan, nil
}

func has(server *hcloud.Server, ip net.IP) bool {
	v6 := server.PublicNet.IPv6.Network
	return ip != nil && (ip.Equal(server.PublicNet.IPv4.IP) || (v6 != nil && v6.Contains(ip)))
}

// checkToken updates no field of a server. A token may either only read, or do everything in its project.
func (s step) checkToken(ctx context.Context, plan *actions.Plan, server *hcloud.Server) {
	updated, err := remote.Call(ctx, func(ctx context.Context) (*hcloud.Server, error) {
		updated, _, err := s.client.Server.Update(ctx, server, hcloud.ServerUpdateOpts{})
		return updated, err
	})
	switch {
	case hcloud.IsError(err, hcloud.ErrorCodeForbidden, "token_readonly"): // The second is its older name.
		setup.Fail(plan, "token", "the token may read the servers, but not power them off", "Make one with Read & Write permission.")
	case err != nil:
		setup.Unproven(plan, "that the token may write: %s", err)
	case updated == nil || updated.ID != server.ID:
		setup.Unproven(plan, "that the token may write: the reply does not describe the server")
	}
}

// checkSites compares the lists of servers with what the sites show.
func (s step) checkSites(ctx context.Context, plan *actions.Plan, move actions.Move) {
	if len(plan.Changes) == 0 && answers(ctx, s.sites[move.From]) {
		setup.Fail(plan, "all-off", fmt.Sprintf("every server of %s is off, yet the site answers, so the fence would be confirmed without stopping it", move.From),
			"List the servers that it runs on now.")
	}
	standby, err := s.look(ctx, move.To)
	if errors.Is(err, errNoSuchServer) {
		setup.Warn(plan, "standby-missing", err.Error(), "Correct it before "+move.To+" has to be fenced.")
	} else if err != nil {
		setup.Unproven(plan, "that the servers of %s are on: %s", move.To, err)
	}
	for _, server := range standby {
		if err == nil && off(server) {
			setup.Warn(plan, fmt.Sprint("standby-off/", server.ID), fmt.Sprintf("server %s (%d) at %s is off, and nothing powers it on", server.Name, server.ID, move.To),
				"Power it on, if the site needs it.")
		}
	}
}

// answers reports whether any of a site's probes is up.
func answers(ctx context.Context, site actions.Site) bool {
	for _, probe := range site.Probes {
		ctx, cancel := remote.Limit(ctx)
		err := probe(ctx)
		if cancel(); err == nil {
			return true
		}
	}
	return false
}
