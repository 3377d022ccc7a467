package actions_test

import (
	"context"
	"encoding/json"
	"os"
	"strings"
	"testing"

	"failover-monitor/actions"
	"failover-monitor/actions/cloudflarelb"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
)

const lbName = "api.example.com"

// balancer reads pools written as "e1 w1/e1": the default ones, and the fallback.
func balancer(name, pools, rest string) standin.Balancer {
	list, fallback, _ := strings.Cut(pools, "/")
	return standin.Balancer{ID: "id-" + name, Name: name, Enabled: true, Default: strings.Fields(list), Fallback: fallback, Rest: rest}
}

// balanced returns a zone whose token has exactly the shipped grant. East has the pools e1 and e2, west w1 and w2, and x is neither's.
func balanced(t *testing.T, names []string, balancers ...standin.Balancer) (*standin.Cloudflare, *bench) {
	service := standin.NewCloudflare("token", "zone")
	service.Grant(standin.PermissionGroups("cloudflare-lb.json")...)
	service.SetPools(pools("e1 e2 w1 w2 x")...)
	service.Balance(balancers...)
	return service, benchFor(t, &cloudflarelb.Settings{
		Token: "token", ZoneID: "zone", LoadBalancers: names, URL: serveOnce(t, service) + "/client/v4",
		Pools: map[string][]string{"east": {"e1", "e2"}, "west": {"w1", "w2"}},
	}, actions.Site{}, actions.Site{})
}

func pools(ids string) (all []standin.Pool) {
	for id := range strings.FieldsSeq(ids) {
		all = append(all, standin.NewPool(id))
	}
	return all
}

// home runs a step from west to east, with what earlier runs have kept.
func home(t *testing.T, step actions.Step, kept map[string]map[string]json.RawMessage) actions.Run {
	t.Helper()
	b := newBench(step)
	b.Plan[0].Name = string(actions.Route)
	run := actions.Run{Kind: actions.Switchover, From: "west", To: "east", Kept: kept}
	run.Begin(b.Plan)
	run, err := b.Execute(t.Context(), run)
	expect.OK(t, err)
	expect.Equal(t, statuses(run), "complete: done")
	return run
}

func (b *bench) poolRestorer() actions.Step { return b.Plan[0].Step.(actions.Restorer).Restore() }

func TestLoadBalancersMoveAndComeBack(t *testing.T) {
	const rest = `{"description":"keep","networks":["a"],"rules":[{"name":"down","fixed_response":{"status_code":503}}],"steering_policy":"off"}`
	for _, c := range []struct{ before, moved, restored string }{
		{"e1 e2/e1", "w1 w2/w1", "e1 e2/e1"},
		{"e2 w2 e1/w2", "w1 w2/w2", "e2 w2 e1/w2"},
		{"e1/e2", "w1 w2/w1", "e1/e2"},
		{"e1 x e2/x", "w1 w2 x/x", "e1 x e2/x"},
		// People had turned these to the standby, and a failback must not.
		{"w2/e1", "w2/w2", "e1 e2/e1"},
		{"w1 e1/e1", "w1 w2/w1", "e1 e2/e1"},
	} {
		t.Run(c.before, func(t *testing.T) {
			other := balancer("other.example.com", "e1/e1", "")
			service, b := balanced(t, []string{lbName}, other, balancer("API.example.com", c.before, rest))
			has := func(pools string) {
				t.Helper()
				expect.Equal(t, service.Balancers(), []standin.Balancer{other, balancer("API.example.com", pools, rest)})
			}
			expect.Has(t, b.plan(t, checkWest).Changes, lbName+": pools ", "-> pools w")
			has(c.before)

			service.Grant(standin.LoadBalancersWrite) // A run needs no more.
			run := b.run(t)
			expect.Equal(t, []string{statuses(run), statuses(b.run(t))}, []string{"complete: done", "complete: done"})
			has(c.moved)
			expect.Equal(t, service.Count("PATCH /client/v4/zones/zone/load_balancers/id-"), 1)
			expect.Equal(t, b.plan(t, toWest).Changes, nil)

			run = home(t, b.Plan[0].Step, run.Kept)
			expect.Lacks(t, service.Balancers()[1].Default, "w")
			home(t, b.poolRestorer(), run.Kept)
			has(c.restored)
		})
	}
}

func TestLoadBalancerAuditSeesTheOldSiteReturn(t *testing.T) {
	for _, pools := range []string{"w1 w2 e1/w1", "w1 w2/e2"} {
		_, b := balanced(t, []string{lbName}, balancer(lbName, pools, `{"ttl":120}`))
		expect.Equal(t, len(b.plan(t, toWest).Changes), 1)
		expect.Has(t, b.Plan[0].Step.Traits(), "Audited:true", "Linger:2m0s", lbName)
	}
}

func TestLoadBalancerRestoreKeepsToWhatWasKept(t *testing.T) {
	stored, err := os.ReadFile("../testdata/kept/v1/cloudflare-lb.json")
	expect.OK(t, err)
	kept := map[string]map[string]json.RawMessage{"route": {"east": stored}}
	service, b := balanced(t, []string{lbName}, balancer(lbName, "e1 e2/e1", ""))
	home(t, b.poolRestorer(), nil)
	expect.Equal(t, service.Count(""), 0)
	home(t, b.poolRestorer(), kept)
	expect.Equal(t, service.Balancers()[0], balancer(lbName, "e2 e1 w1/w1", ""))

	service.Balance(balancer(lbName, "e1 e2 x/e1", ""))
	expect.Has(t, home(t, b.poolRestorer(), kept).Steps[0].Notes, "changed by others", "it had pools e2, e1, w1")
	expect.Equal(t, service.Count("PATCH"), 1)

	_, err = b.poolRestorer().Plan(t.Context(), actions.Move{From: "west", To: "east", Kept: map[string]json.RawMessage{"east": []byte(`{"version":2}`)}})
	expect.Has(t, err, "cannot read what was kept")
}

func TestLoadBalancerCheckFindsWhatItWouldNotMove(t *testing.T) {
	type cf = *standin.Cloudflare
	const sound = "e1 e2/e1"
	set := func(pools, rest string) func(cf) { return func(c cf) { c.Balance(balancer(lbName, pools, rest)) } }
	grant := func(groups ...string) func(cf) { return func(c cf) { c.Grant(groups...) } }
	pool := func(i int, edit func(*standin.Pool)) func(cf) {
		all := pools("e1 e2 w1 w2")
		edit(&all[i])
		return func(c cf) { c.SetPools(all...) }
	}
	for title, c := range map[string]struct {
		estate       func(cf)
		causes, says string
	}{
		"sound":                 {set(sound, `{"session_affinity":"none","region_pools":{},"rules":[{"name":"r","overrides":{"ttl":5}}]}`), "", "no dry run"},
		"missing":               {func(c cf) { c.Balance() }, "missing/@", ""},
		"disabled":              {func(c cf) { b := c.Balancers()[0]; b.Enabled = false; c.Balance(b) }, "disabled/@", ""},
		"unknown pools":         {set("x/x", ""), "unknown-pools/@", ""},
		"regions":               {set(sound, `{"region_pools":{"WEU":["e1"]}}`), "steering/@/region_pools", ""},
		"countries":             {set(sound, `{"steering_policy":"geo","country_pools":{"FI":["e2","w1"]}}`), "steering/@/country_pools standby-listed/@?", ""},
		"pops, unused":          {set(sound, `{"steering_policy":"off","pop_pools":{"HEL":["e1","w1","x"]}}`), "steering/@/pop_pools?", ""},
		"pops, used by a rule":  {set(sound, `{"steering_policy":"off","pop_pools":{"HEL":["e1"]},"rules":[{"overrides":{"steering_policy":"geo"}}]}`), "steering/@/pop_pools", ""},
		"rule":                  {set(sound, `{"rules":[{"name":"r","overrides":{"fallback_pool":"e1"}}]}`), "steering/@/rule/r", ""},
		"rule for a third pool": {set(sound, `{"rules":[{"name":"r","overrides":{"default_pools":["x"]}}]}`), "third-pool/@?", ""},
		"pool set":              {set(sound, `{"pool_sets":[{"name":"s","overrides":{"pools":["e1"]}}]}`), "steering/@/pool-set/s", ""},
		"both disabled": {set(sound, `{"rules":[{"disabled":true,"overrides":{"default_pools":["e1"],"session_affinity":"cookie"}}],
			"pool_sets":[{"disabled":true,"overrides":{"pools":["e1"]}}]}`), "", ""},
		"affinity":             {set(sound, `{"session_affinity":"cookie"}`), "affinity/@?", ""},
		"affinity by a rule":   {set(sound, `{"rules":[{"overrides":{"session_affinity":"header"}}]}`), "affinity/@?", ""},
		"third pool first":     {set("x e1 e2/e1", ""), "third-pool/@", ""},
		"third pool shares":    {set("e1 e2 x/e1", `{"steering_policy":"random"}`), "third-pool/@", ""},
		"third pool last":      {set("e1 e2/x", ""), "third-pool/@?", ""},
		"standby behind":       {set("e1 e2 w1/e1", ""), "standby-listed/@?", ""},
		"standby as fallback":  {set("e1 e2/w1", ""), "standby-listed/@?", ""},
		"standby first":        {set("w1 e1 e2/e1", ""), "standby-serves/@?", ""},
		"standby shares":       {set("e1 e2 w1/e1", `{"steering_policy":"proximity"}`), "standby-serves/@?", ""},
		"standby weighs zero":  {set("e1 e2 w1/e1", `{"steering_policy":"random","random_steering":{"default_weight":0,"pool_weights":{"e1":1}}}`), "weight/@? standby-listed/@?", ""},
		"some pools":           {set("e1/e1", ""), "some-pools/@?", ""},
		"slow TTL":             {set(sound, `{"ttl":600}`), "slow-ttl/@?", ""},
		"TTL unused":           {set(sound, `{"ttl":600,"proxied":true}`), "", ""},
		"name for an ID":       {pool(3, func(p *standin.Pool) { p.ID, p.Name = "f00", "w2" }), "no-pool/w2", `write its ID, "f00"`},
		"old pool gone":        {pool(1, func(p *standin.Pool) { p.ID = "f00" }), "no-pool/e2?", ""},
		"first pool disabled":  {pool(2, func(p *standin.Pool) { p.Enabled = false }), "idle-pool/w1", "is disabled"},
		"second pool is empty": {pool(3, func(p *standin.Pool) { p.Origins = []standin.Origin{{Enabled: true}, {Weight: 1}} }), "idle-pool/w2?", "no enabled endpoint"},
		"pending zone":         {func(c cf) { c.Edit(func(z *standin.Zone) { z.Status = "pending" }) }, "inactive", ""},
		"token only reads":     {grant(standin.LoadBalancersRead), "token", "takes Zone Read"},
		"token sees no pools":  {grant(standin.LoadBalancersWrite, standin.ZoneRead), "", "Monitors and Pools Read"},
	} {
		t.Run(title, func(t *testing.T) {
			service, b := balanced(t, []string{lbName}, balancer(lbName, sound, ""))
			c.estate(service)
			before := service.Balancers()
			plan := b.plan(t, checkWest)
			expect.Equal(t, strings.ReplaceAll(strings.Join(causes(t, plan), " "), lbName, "@"), c.causes)
			expect.Has(t, plan, c.says)
			expect.Equal(t, service.Balancers(), before)
		})
	}
	t.Run("a pool for each balancer", func(t *testing.T) {
		_, b := balanced(t, []string{"a.example.com", "b.example.com"}, balancer("a.example.com", "e1/e1", ""), balancer("b.example.com", "e2/e2", ""))
		expect.Equal(t, causes(t, b.plan(t, checkWest)), []string{"some-pools/a.example.com", "some-pools/b.example.com"})
	})
}

func TestLoadBalancerRunMovesWhatItCan(t *testing.T) {
	geo, strange := balancer(lbName, "e1/e1", `{"region_pools":{"WEU":["e1"]}}`), balancer("x.example.com", "x/e1", "")
	service, b := balanced(t, []string{"typo.example.com", strange.Name, lbName}, geo, strange)
	record := b.run(t).Steps[0]
	expect.Has(t, record, "Status:failed", "no load balancer called typo.example.com", "x.example.com has no pool of either site")
	expect.Has(t, record.Notes[0], "region_pools of api.example.com names a pool of east", "Warning:true")
	expect.Equal(t, service.Balancers(), []standin.Balancer{balancer(lbName, "w1 w2/w1", geo.Rest), strange})

	service, b = balanced(t, []string{lbName}, geo)
	service.SetPools(pools("e1 e2 w1")...)
	expect.Has(t, b.run(t).Steps[0], "Status:failed", "changing the pools of api.example.com", "validation failed")
	service.Grant(standin.LoadBalancersRead)
	expect.Has(t, b.run(t).Steps[0], "Status:failed", "Authentication error")
	expect.Equal(t, service.Count("PATCH"), 2)

	// The evidence changes between the runner's question and the step's own.
	asked, gate := 0, b.Gate
	b.Gate = func(ctx context.Context, run actions.Run) actions.Clearance {
		if asked++; asked > 1 {
			b.drop = "the site is back"
		}
		return gate(ctx, run)
	}
	expect.Equal(t, b.run(t).Outcome, actions.Dropped)
	expect.Equal(t, service.Count("PATCH"), 2)
}

func TestLoadBalancerSettings(t *testing.T) {
	settings := &cloudflarelb.Settings{Token: "token", LoadBalancers: []string{"api"}, Pools: map[string][]string{"east": {"a", "a"}, "north": {}}}
	_, problems := settings.Build([]actions.Site{{Name: "east"}, {Name: "west"}})
	expect.Has(t, problems, "not a full DNS name", "one entry for each site", `"a" is listed twice`, "pools.north Text:empty")
}

func TestLoadBalancerFaults(t *testing.T) {
	t.Parallel()
	underFaults(t, []string{"GET", "PATCH"}, func(t *testing.T) (*standin.Service, *bench, func()) {
		service, b := balanced(t, []string{lbName}, balancer(lbName, "e2 e1/e2", ""))
		return &service.Service, b, func() {
			expect.Equal(t, service.Balancers()[0], balancer(lbName, "w1 w2/w1", ""))
			expect.Has(t, string(b.saved.Kept["route"]["east"]), `["e2","e1"]`)
		}
	})
}

func TestCloudflareDoubtsAnEmptyListing(t *testing.T) {
	// Apply reads the first, and Verify the second.
	const empty = `{"success": true, "result": [], "result_info": {"page": 1, "total_pages": 0}}`
	service, b := balanced(t, []string{lbName}, balancer(lbName, "e1/e1", ""))
	service.Answer("GET", 2, 200, empty)
	expect.Equal(t, statuses(b.run(t)), "complete: done")

	service, b = zone(t, []string{lbName}, "198.51.100.1")
	service.Set(atEast(lbName))
	service.Answer("GET", 2, 200, empty)
	expect.Equal(t, statuses(b.run(t)), "complete: done")
	expect.Equal(t, records(service), []string{"A 198.51.100.1 60 false []"})
}
