// Package cloudflarelb is the step that gives Cloudflare Load Balancers the new site's pools, and takes the old site's away.
package cloudflarelb

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/batch"
	"failover-monitor/actions/internal/cfclient"
	"failover-monitor/actions/internal/note"
	"failover-monitor/actions/internal/setup"
	"failover-monitor/internal/dnsname"
	"failover-monitor/internal/remote"
)

// Settings is the step's table in the configuration.
type Settings struct {
	Token         string   `toml:"token" is:"required,secret,word"`
	ZoneID        string   `toml:"zone_id" is:"required,word"`
	LoadBalancers []string `toml:"load_balancers" is:"required"`
	// Pools has the IDs of each site's pools, in the order in which they are to be tried.
	Pools map[string][]string `toml:"pools" is:"required,word"`
	URL   string              `toml:"url" is:"required,url" default:"https://api.cloudflare.com/client/v4"`
}

// Build implements actions.Settings.
func (s *Settings) Build(sites []actions.Site) (actions.Step, []actions.Problem) {
	var problems setup.Problems
	problems.Names("load_balancers", s.LoadBalancers)
	setup.BySite(&problems, "pools", s.Pools, sites)
	var seen []string
	for _, site := range slices.Sorted(maps.Keys(s.Pools)) {
		if len(s.Pools[site]) == 0 {
			problems.Addf("pools."+site, "empty; list the IDs of this site's pools")
		}
		for _, id := range s.Pools[site] {
			if slices.Contains(seen, id) {
				problems.Addf("pools."+site, "%q is listed twice; a pool belongs to one site, once", id)
			}
			seen = append(seen, id)
		}
	}
	client := cfclient.New(&problems, s.URL, s.Token, s.ZoneID)
	return &step{client: client, names: s.LoadBalancers, pools: s.Pools}, problems
}

type step struct {
	client cfclient.Client
	names  []string
	pools  map[string][]string
	// ttl is the longest, in seconds, of the balancers that were not proxied when they were last read.
	ttl atomic.Int64
}

func (s *step) Traits() actions.Traits {
	const defaultTTL = 30 // It also covers the time that a change takes to reach the proxies.
	linger := time.Duration(max(s.ttl.Load(), defaultTTL)) * time.Second
	return actions.Traits{Role: actions.Route, Timeout: cfclient.Timeout, Names: s.names, Audited: true, Linger: linger}
}

// survey reads the balancers, and works out what each still needs.
func (s *step) survey(ctx context.Context, want func(cfclient.Balancer) cfclient.Pools) (changes []change, missing []string, err error) {
	all, err := s.client.Balancers(ctx)
	if err != nil {
		return nil, nil, s.client.Doubt(fmt.Errorf("listing load balancers: %w", err))
	}
	var ttl int
	for _, name := range s.names {
		i := slices.IndexFunc(all, func(b cfclient.Balancer) bool { return dnsname.Address(b.Name) == name })
		if i < 0 {
			missing = append(missing, name)
			continue
		}
		b := all[i]
		if b.Name = name; !b.Proxied {
			ttl = max(ttl, b.TTL)
		}
		changes = append(changes, change{b, want(b)})
	}
	s.ttl.Store(int64(ttl))
	return changes, missing, nil
}

func (s *step) Apply(ctx context.Context, move actions.Move) error {
	if err := s.client.Budget.Wait(ctx); err != nil {
		return err
	}
	way := s.way(move)
	changes, _, err := s.survey(ctx, way.want)
	if err != nil {
		return err
	}
	// What is in the way is paged. The rest moves all the same: the old site serves nobody either.
	var plan actions.Plan
	for _, c := range changes {
		way.checkSteering(&plan, c)
	}
	note.Findings(move, slices.DeleteFunc(plan.Findings, func(f actions.Finding) bool { return f.Warning }))
	if changes = pending(changes); len(changes) == 0 {
		return nil
	}
	if err := way.keep(changes); err != nil {
		return err
	}
	note.Each(move, changes, change.String)
	if err := move.Cross(); err != nil {
		return err
	}
	return s.send(ctx, changes)
}

// send changes each balancer by itself, so that one which is refused holds no other up.
func (s *step) send(ctx context.Context, changes []change) error {
	return s.client.Doubt(remote.Each(changes, func(_ int, c change) error {
		if err := s.client.SetPools(ctx, c.ID, c.wanted); err != nil {
			return fmt.Errorf("changing the pools of %s: %w", c.Name, err)
		}
		return nil
	}))
}

func (s *step) Verify(ctx context.Context, move actions.Move) (string, error) {
	way := s.way(move)
	changes, missing, err := s.survey(ctx, way.want)
	if err == nil {
		err = unfinished(changes)
	}
	if err != nil {
		return "", err
	}
	var reasons []string
	for _, name := range missing {
		reasons = append(reasons, absent(name))
	}
	for _, c := range changes {
		if !slices.ContainsFunc(c.Default, way.owned) {
			reasons = append(reasons, strange(c))
		}
	}
	if err := batch.Failure(reasons); err != nil {
		return "", s.client.Budget.Doubt(err) // A listing can come back empty by a fault of the service.
	}
	return fmt.Sprintf("every load balancer (%d) has the pools of %s (%s) in place of those of %s", len(changes), move.To, strings.Join(way.to, ", "), move.From), nil
}

func absent(name string) string { return "the zone has no load balancer called " + name }

func strange(c change) string {
	return fmt.Sprintf("%s has no pool of either site among its default pools (%s), so it is not moved", c.Name, strings.Join(c.Default, ", "))
}
