package cloudflarelb

import (
	"context"
	"fmt"
	"slices"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/cfclient"
	"failover-monitor/actions/internal/setup"
	"failover-monitor/internal/remote"
)

func (s *step) Plan(ctx context.Context, move actions.Move) (actions.Plan, error) {
	return s.client.Budget.Plan(ctx, move, s.plan)
}

func (s *step) plan(ctx context.Context, move actions.Move) (actions.Plan, error) {
	var plan actions.Plan
	way := s.way(move)
	changes, missing, err := s.survey(ctx, way.want)
	if err != nil {
		return plan, err
	}
	for _, name := range missing {
		setup.Fail(&plan, "missing/"+name, absent(name), `Correct load_balancers or zone_id. A plain DNS record is moved by kind = "cloudflare".`)
	}
	for _, c := range changes {
		switch {
		case !slices.ContainsFunc(c.Default, way.owned):
			setup.Fail(&plan, "unknown-pools/"+c.Name, strange(c), "Put those IDs in pools, each under its site.")
			continue
		case c.done():
			plan.Begun, plan.Facts = true, append(plan.Facts, fmt.Sprintf("%s: %s already", c.Name, describe(c.Pools)))
		default:
			plan.Changes = append(plan.Changes, c.String())
		}
		if way.checkSteering(&plan, c); !c.Proxied {
			setup.SlowTTL(&plan, c.Name, c.TTL)
		}
		if move.Survey {
			way.checkSites(&plan, c, len(s.names) > 1)
		}
	}
	if setup.Rehearsed(move) {
		s.inspect(ctx, &plan, way)
	}
	return plan, nil
}

// inspect makes the calls that only a rehearsal needs. One that fails proves nothing either way.
func (s *step) inspect(ctx context.Context, plan *actions.Plan, way way) {
	var (
		zone                        cfclient.Zone
		pools                       []cfclient.Pool
		zoneErr, poolsErr, writeErr error
	)
	_ = remote.Together(
		func() error { writeErr = s.client.PatchNothing(ctx, "/load_balancers"); return writeErr },
		func() error {
			if zone, zoneErr = s.client.Zone(ctx); zoneErr == nil {
				pools, poolsErr = s.client.AccountPools(ctx, zone.Account.ID)
			}
			return zoneErr
		},
	)
	if cfclient.Forbidden(writeErr) {
		setup.Fail(plan, "token", "the token may read the zone's load balancers, but not change them", "Give it Load Balancers Write, as in grants/cloudflare-lb.json.")
	} else {
		setup.Unproven(plan, "that the token may write: Cloudflare has no dry run")
	}
	setup.Unproven(plan, "that the pools of %s lead there, and that Cloudflare finds them healthy once it serves", way.To)
	if zoneErr != nil {
		setup.Unproven(plan, "that the zone is active, and the pools exist and are enabled: the zone could not be read, which takes Zone Read%s", setup.Because(zoneErr))
		return
	}
	if zone.Check(plan); poolsErr != nil {
		setup.Unproven(plan, "that the pools exist and are enabled: they could not be listed, which takes Load Balancing: Monitors and Pools Read%s", setup.Because(poolsErr))
		return
	}
	way.checkPools(plan, pools)
}

// checkPools finds a pool that the account lacks, and those of the new site that would get no traffic.
func (w way) checkPools(plan *actions.Plan, pools []cfclient.Pool) {
	byID, idOf := map[string]cfclient.Pool{}, map[string]string{}
	for _, p := range pools {
		byID[p.ID], idOf[p.Name] = p, p.ID
	}
	for _, id := range slices.Concat(w.to, w.from) {
		pool, exists := byID[id]
		add, cure := setup.Warn, "Correct pools."
		switch {
		case !exists:
			if w.fresh(id) { // Cloudflare would refuse the change.
				add = setup.Fail
			}
			if idOf[id] != "" {
				cure = fmt.Sprintf("That is a pool's name; write its ID, %q.", idOf[id])
			}
			add(plan, "no-pool/"+id, "the account has no pool with the ID "+id, cure)
		case w.fresh(id) && idle(pool) != "":
			// The first becomes the fallback, which serves until the others are found healthy.
			if id == w.to[0] {
				add = setup.Fail
			}
			add(plan, "idle-pool/"+id, fmt.Sprintf("the pool %s (%s) of %s %s, and the step changes no pool", pool.Name, id, w.To, idle(pool)),
				"Enable it, with an endpoint. It gets no traffic while no load balancer lists it.")
		}
	}
}

// idle says why a pool can get no traffic, or returns "".
func idle(pool cfclient.Pool) string {
	if pool.Enabled != nil && !*pool.Enabled {
		return "is disabled"
	}
	for _, o := range pool.Origins {
		if (o.Enabled == nil || *o.Enabled) && (o.Weight == nil || *o.Weight > 0) {
			return ""
		}
	}
	return "has no enabled endpoint with a weight above 0"
}
