package cloudflarelb

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/cfclient"
	"failover-monitor/actions/internal/setup"
)

// detour is a part of a balancer that chooses pools in place of the default ones, and that the step does not change.
type detour struct {
	// key tells it from the balancer's others, and what names it for people.
	key, what string
	pools     []string
	// dormant is true if the steering policy makes no use of it.
	dormant bool
}

func flatten(lists ...map[string][]string) (pools []string) {
	for _, list := range lists {
		pools = append(pools, slices.Concat(slices.Collect(maps.Values(list))...)...)
	}
	return pools
}

func detours(b cfclient.Balancer) (all []detour) {
	dormant := b.Policy == "off"
	for _, r := range b.Rules {
		if o := r.Overrides; !r.Disabled {
			dormant = dormant && (o.Policy == "" || o.Policy == "off")
			pools := slices.Concat(o.Default, []string{o.Fallback}, flatten(o.Regions, o.Countries, o.PoPs))
			all = append(all, detour{key: "rule/" + r.Name, what: fmt.Sprintf("the rule %q", r.Name), pools: pools})
		}
	}
	for _, set := range b.PoolSets {
		if o := set.Overrides; !set.Disabled {
			all = append(all, detour{key: "pool-set/" + set.Name, what: fmt.Sprintf("the pool set %q", set.Name), pools: slices.Concat(o.Pools, []string{o.Fallback})})
		}
	}
	return append(all,
		detour{"region_pools", "region_pools", flatten(b.Regions), dormant},
		detour{"country_pools", "country_pools", flatten(b.Countries), dormant},
		detour{"pop_pools", "pop_pools", flatten(b.PoPs), dormant})
}

// spreads reports whether the policy shares traffic among the default pools, where the others try them in order.
func spreads(b cfclient.Balancer) bool { return !slices.Contains([]string{"", "off", "geo"}, b.Policy) }

func sticky(b cfclient.Balancer) bool {
	pins := func(affinity string) bool { return affinity != "" && affinity != "none" }
	for _, r := range b.Rules {
		if !r.Disabled && pins(r.Overrides.Affinity) {
			return true
		}
	}
	return pins(b.Affinity)
}

// strangers names those of the pools that belong to neither site.
func (w way) strangers(pools ...string) string {
	pools = slices.DeleteFunc(slices.Sorted(slices.Values(pools)), func(id string) bool { return id == "" || w.owned(id) })
	return strings.Join(slices.Compact(pools), ", ")
}

// checkSteering finds what would keep traffic from the new site once the balancer has the wanted pools.
func (w way) checkSteering(plan *actions.Plan, c change) {
	first := slices.IndexFunc(c.wanted.Default, w.owned)
	if first < 0 {
		return
	}
	if !c.Answers() {
		setup.Fail(plan, "disabled/"+c.Name, fmt.Sprintf("the load balancer %s is disabled, so its pools move no traffic", c.Name),
			`Enable it, or move the name's DNS record with kind = "cloudflare".`)
	}
	spare := slices.Concat(c.wanted.Default, []string{c.wanted.Fallback})
	for _, d := range detours(c.Balancer) {
		cause, cure := "steering/"+c.Name+"/"+d.key, "Remove it, or give that traffic a load balancer and a step of its own."
		switch old := slices.ContainsFunc(d.pools, w.old); {
		case old && d.dormant:
			setup.Warn(plan, cause, fmt.Sprintf("%s of %s names a pool of %s, and would send traffic there if steering were turned on", d.what, c.Name, w.From), cure)
		case old:
			setup.Fail(plan, cause, fmt.Sprintf("%s of %s names a pool of %s, and the step does not move it, so that traffic would stay or return there", d.what, c.Name, w.From), cure)
		}
		if !d.dormant {
			spare = append(spare, d.pools...)
		}
	}
	serving := c.wanted.Default[:first]
	if spreads(c.Balancer) {
		serving = c.wanted.Default
	}
	if ids := w.strangers(serving...); ids != "" {
		setup.Fail(plan, "third-pool/"+c.Name, fmt.Sprintf("%s would still send traffic to %s, of neither site, while %s is healthy", c.Name, ids, w.To),
			"Add each to its site in pools. If it is a last resort, list it behind the sites' pools, with steering off.")
	} else if ids := w.strangers(spare...); ids != "" {
		setup.Warn(plan, "third-pool/"+c.Name, fmt.Sprintf("%s keeps %s, of neither site, which may get traffic after the move", c.Name, ids),
			"Add each to its site in pools, unless it leads to neither, as a maintenance page does.")
	}
	if c.Policy == "random" || strings.HasPrefix(c.Policy, "least_") {
		if !slices.ContainsFunc(w.to, func(id string) bool { return weighted(c.Steering, id) }) {
			setup.Warn(plan, "weight/"+c.Name, fmt.Sprintf("%s gives the pools of %s a weight of 0, which the step does not change, so only the fallback pool may serve", c.Name, w.To),
				"Give them a weight, and take them out of the default pools instead.")
		}
	}
	if sticky(c.Balancer) {
		setup.Warn(plan, "affinity/"+c.Name, fmt.Sprintf("%s has session affinity, which may hold a client to an endpoint of %s for as long as that is healthy", c.Name, w.From),
			"Turn it off, or have the pools' monitor fail at a site whose database takes no writes.")
	}
}

func weighted(s cfclient.Steering, pool string) bool {
	if weight, set := s.Random.Weights[pool]; set {
		return weight > 0
	}
	return s.Random.Default == nil || *s.Random.Default > 0
}

// checkSites finds a balancer that does not send its traffic to the active site's pools, and to those alone.
func (w way) checkSites(plan *actions.Plan, c change, several bool) {
	listed := slices.Concat(c.Default, []string{c.Fallback})
	for _, d := range detours(c.Balancer) {
		if !d.dormant {
			listed = append(listed, d.pools...)
		}
	}
	switch {
	case !w.leads(c.Pools) || (spreads(c.Balancer) && slices.ContainsFunc(c.Default, func(id string) bool { return w.fresh(id) && weighted(c.Steering, id) })):
		setup.Warn(plan, "standby-serves/"+c.Name, fmt.Sprintf("%s sends traffic to %s, the standby, whenever a pool of it is healthy: it has %s", c.Name, w.To, describe(c.Pools)),
			fmt.Sprintf("List only the pools of %s, or correct pools if the sites are swapped.", w.From))
	case slices.ContainsFunc(listed, w.fresh):
		setup.Warn(plan, "standby-listed/"+c.Name, fmt.Sprintf("%s lists a pool of %s, the standby, so Cloudflare may send traffic there before its database is promoted", c.Name, w.To),
			fmt.Sprintf("List only the pools of %s, as the fallback too. The step adds the standby's when it is time.", w.From))
	}
	if unused := slices.IndexFunc(w.from, func(id string) bool { return !slices.Contains(listed, id) }); unused >= 0 && slices.ContainsFunc(c.Default, w.old) {
		add := setup.Warn
		if several && len(w.to) > 1 { // One service's traffic would go to another's pool.
			add = setup.Fail
		}
		add(plan, "some-pools/"+c.Name, fmt.Sprintf("%s does not use the pool %s of %s, and a move gives it every pool of a site", c.Name, w.from[unused], w.From),
			"Use a step for each load balancer that has pools of its own, or correct pools.")
	}
}
