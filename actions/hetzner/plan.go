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
		if server.Locked && setup.Rehearsed(move) {
			s.checkLock(ctx, &plan, server)
		}
		if slices.ContainsFunc(s.sites[move.To].Addresses, func(address string) bool { return has(server, net.ParseIP(address)) }) {
			setup.Fail(&plan, fmt.Sprint("other-site/", server.ID),
				fmt.Sprintf("server %s (%d) has an address of %s, so the fence would power off the new site", server.Name, server.ID, move.To), "Correct servers.")
		}
	}
	if setup.Rehearsed(move) {
		s.checkToken(ctx, &plan)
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

// checkLock tells a lock that ends with its action, as in a nightly backup, from one that Hetzner has set. The step waits for either.
func (s step) checkLock(ctx context.Context, plan *actions.Plan, server *hcloud.Server) {
	running, err := remote.Call(ctx, func(ctx context.Context) ([]*hcloud.Action, error) {
		list, _, err := s.client.Server.Action.ListFor(ctx, server, hcloud.ActionListOpts{Status: []hcloud.ActionStatus{hcloud.ActionStatusRunning}})
		return list, err
	})
	switch name := fmt.Sprintf("server %s (%d)", server.Name, server.ID); {
	case err != nil:
		setup.Unproven(plan, "that the lock on %s ends by itself: %s", name, err)
	case len(running) > 0:
		setup.Warn(plan, fmt.Sprint("busy/", server.ID), fmt.Sprintf("%s cannot be powered off until its action %s ends", name, running[0].Command),
			"Give the step a timeout that outlasts such an action.")
	default:
		setup.Fail(plan, fmt.Sprint("locked/", server.ID), name+" is locked, so it cannot be powered off", "Ask Hetzner why.")
	}
}

// noServer is an ID far beyond any that Hetzner has given out.
const noServer = 1<<52 - 1

// checkToken updates no field of a server that does not exist. A token may either make only GET requests, or do everything in its project.
func (s step) checkToken(ctx context.Context, plan *actions.Plan) {
	_, err := remote.Call(ctx, func(ctx context.Context) (*hcloud.Server, error) {
		updated, _, err := s.client.Server.Update(ctx, &hcloud.Server{ID: noServer}, hcloud.ServerUpdateOpts{})
		return updated, err
	})
	// Hetzner does not document which of the two errors comes first.
	switch {
	case hcloud.IsError(err, hcloud.ErrorCodeForbidden, "token_readonly"): // The second is its older name.
		setup.Fail(plan, "token", "the token may read the servers, but not power them off", "Make one with Read & Write permission.")
	case hcloud.IsError(err, hcloud.ErrorCodeNotFound):
		setup.Unproven(plan, "that the token may write, though a trial on a server that does not exist was not forbidden")
	default:
		setup.Unproven(plan, "that the token may write: a trial on a server that does not exist got an unknown answer%s", setup.Because(err))
	}
}

// checkSites compares the lists of servers with what the sites show.
func (s step) checkSites(ctx context.Context, plan *actions.Plan, move actions.Move) {
	if len(plan.Changes) == 0 && setup.Answers(ctx, s.sites[move.From]) {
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
