package cloudflare

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/cfclient"
	"failover-monitor/actions/internal/setup"
	"failover-monitor/internal/dnsname"
	"failover-monitor/internal/remote"
)

func (s *step) Plan(ctx context.Context, move actions.Move) (actions.Plan, error) {
	return s.zone.Budget.Plan(ctx, move, s.plan)
}

func (s *step) plan(ctx context.Context, move actions.Move) (actions.Plan, error) {
	var plan actions.Plan
	rehearsed := setup.Rehearsed(move)
	z := s.zone
	z.shadows = rehearsed
	changes, err := s.survey(ctx, z, move.To)
	if err != nil {
		return plan, err
	}
	for _, c := range changes {
		switch {
		case len(c.existing) == 0:
			setup.Fail(&plan, "missing/"+c.name, c.name+" has no A, AAAA or CNAME record in the zone", "Create it, or correct records or zone_id.")
			continue
		case c.size() == 0:
			plan.Begun = true
			plan.Facts = append(plan.Facts, fmt.Sprintf("%s: %s already", c.name, describe(c.existing)))
		default:
			plan.Changes = append(plan.Changes, c.String())
			c.checkOwner(&plan)
			c.checkTarget(&plan)
		}
		if slices.ContainsFunc(c.existing, func(r record) bool { return len(r.Meta.ShadowedBy) > 0 }) {
			setup.Fail(&plan, "delegated/"+c.name, c.name+" is under an NS delegation, so this zone's record of it is never served",
				"Move it in the zone that it is delegated to, or delete the NS records.")
		}
		setup.SlowTTL(&plan, c.name, c.longestTTL())
		if move.Survey && diff(c.name, c.existing, s.addresses[move.From], s.ttl).size() > 0 {
			setup.Warn(&plan, "drift/"+c.name, fmt.Sprintf("%s is %s, which is not the addresses of %s", c.name, describe(c.existing), move.From),
				"Correct the record or the site's addresses; a failback would set it to those addresses.")
		}
	}
	if rehearsed {
		s.inspect(ctx, &plan, changes, move.To)
	}
	return plan, nil
}

// checkOwner finds a record that only another of Cloudflare's products may change.
func (c change) checkOwner(plan *actions.Plan) {
	switch {
	case slices.ContainsFunc(c.existing, func(r record) bool { return r.Meta.Worker != "" }):
		setup.Fail(plan, "read-only/"+c.name, c.name+" is the custom domain of a Worker, so its record cannot be changed",
			"Take it out of records, and list the name that the Worker fetches from.")
	case slices.ContainsFunc(c.existing, func(r record) bool { return r.Meta.ReadOnly }):
		setup.Fail(plan, "read-only/"+c.name, c.name+" has a read-only record, which another Cloudflare product manages",
			"Take it out of records, or detach it from that product.")
	}
}

func isTunnel(address string) bool { return strings.HasSuffix(address, ".cfargotunnel.com") }

// checkTarget finds an address that cannot serve, with the name proxied or not as it is now.
func (c change) checkTarget(plan *actions.Plan) {
	now, next := contents(c.existing), contents(c.wanted)
	private := slices.IndexFunc(next, setup.Private)
	switch {
	case !c.proxied() && isTunnel(next[0]):
		setup.Fail(plan, "tunnel/"+c.name, fmt.Sprintf("%s is not proxied, and the tunnel %s serves only names that are", c.name, next[0]), "Turn its proxy on.")
	case !c.proxied():
		setup.Reach(plan, c.name, now, next)
	case private >= 0 && !slices.ContainsFunc(c.existing, func(r record) bool { return r.PrivateRouting }):
		setup.Fail(plan, "private/"+c.name, fmt.Sprintf("%s is proxied, and Cloudflare cannot proxy to the private %s", c.name, next[private]),
			"Give the site a public address, or the name of a tunnel.")
	}
}

// inspect makes the calls that only a rehearsal needs. One that fails proves nothing either way.
func (s *step) inspect(ctx context.Context, plan *actions.Plan, changes []change, to string) {
	var (
		about     cfclient.Zone
		balancers []cfclient.Balancer
	)
	var aboutErr, balancersErr, writeErr error
	_ = remote.Together(
		func() error { about, aboutErr = s.zone.Zone(ctx); return aboutErr },
		func() error { balancers, balancersErr = s.zone.Balancers(ctx); return balancersErr },
		func() error { writeErr = s.zone.PatchNothing(ctx, "/dns_records"); return writeErr },
	)

	switch {
	case cfclient.Forbidden(writeErr):
		setup.Fail(plan, "token", "the token may read the zone's records, but not change them", "Give it DNS Write, as in grants/cloudflare.json.")
	case cfclient.Refusal(writeErr).InternalErrorCodeIs(codeNoSuchRecord):
		setup.Unproven(plan, "that the token may write, though a trial on a record that does not exist was not forbidden")
	default:
		setup.Unproven(plan, "that the token may write: a trial on a record that does not exist got an unknown answer%s", setup.Because(writeErr))
	}

	if balancersErr != nil {
		setup.Unproven(plan, "that no load balancer overrides a name: they could not be listed, which takes Load Balancers Read%s", setup.Because(balancersErr))
	}
	for _, b := range balancers {
		if name := dnsname.Address(b.Name); slices.Contains(s.names, name) && b.Answers() {
			setup.Fail(plan, "balancer/"+name, "a load balancer answers for "+name+", so changing its record moves no traffic",
				`Take it out of records, and move it with a step of kind = "cloudflare-lb". Or disable the load balancer.`)
		}
	}

	if aboutErr != nil {
		setup.Unproven(plan, "that the zone is active and its plan allows the TTL: it could not be read, which takes Zone Read%s", setup.Because(aboutErr))
	} else {
		s.checkZone(plan, about, changes, s.addresses[to][0])
	}
	if target := s.addresses[to][0]; isTunnel(target) {
		setup.Unproven(plan, "that the tunnel %s is connected, and in the zone's account", target)
	} else if dnsname.TypeOf(target) == "CNAME" {
		setup.Unproven(plan, "that %s resolves", target)
	}
}

func (s *step) checkZone(plan *actions.Plan, about cfclient.Zone, changes []change, target string) {
	about.Check(plan)
	if about.Paused && isTunnel(target) {
		setup.Fail(plan, "paused", fmt.Sprintf("Cloudflare is paused on %s, so nothing is proxied and the tunnel %s cannot serve", about.Name, target), "Resume Cloudflare on the zone.")
	}
	if slices.ContainsFunc(changes, func(c change) bool { return c.hasLowTTL() }) {
		switch about.Plan.ID {
		case "enterprise":
		case "free", "pro", "business":
			setup.Fail(plan, "ttl", fmt.Sprintf("ttl is %d, and the zone's %s plan takes no less than %d", s.ttl, about.Plan.ID, leastTTL), "Set ttl = 60.")
		default:
			setup.Unproven(plan, "that the zone's plan, %q, allows a TTL of %d", about.Plan.ID, s.ttl)
		}
	}
	for _, c := range changes {
		// Cloudflare takes such a CNAME, and hides it only at the apex or behind its proxy.
		becomesCNAME := slices.ContainsFunc(c.Posts, func(r record) bool { return r.Type == "CNAME" })
		if becomesCNAME && len(c.others) > 0 && !c.proxied() && c.name != about.Name {
			setup.Warn(plan, "cname/"+c.name, fmt.Sprintf("%s would become a CNAME, and resolvers would then miss its %s record", c.name, c.others[0].Type),
				"Give the site IP addresses, or move that record to another name.")
		}
	}
}
