package actions_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"failover-monitor/actions"
	"failover-monitor/actions/cloudflare"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
)

const (
	apiName = "api.eu.example.com"
	tunnel  = "c1744f8b-faa1-48a4-9e5c-02ac921467fa.cfargotunnel.com"
)

func atEast(name string) standin.Record {
	return standin.Record{Name: name, Type: "A", Content: "192.0.2.1", TTL: 60}
}

func proxiedAtEast(name string) standin.Record {
	return standin.Record{Name: name, Type: "A", Content: "192.0.2.1", Proxied: true}
}

func worker(name string) standin.Record {
	return standin.Record{Name: name, Type: "AAAA", Content: "100::", Proxied: true, Meta: standin.Meta{ReadOnly: true, Worker: "w"}}
}

func zoneAt(t *testing.T, url string, ttl int, names []string, west string) *bench {
	settings := &cloudflare.Settings{Token: "token", ZoneID: "zone", Records: names, TTL: ttl, BatchLimit: 200, URL: url + "/client/v4"}
	return benchFor(t, settings, actions.Site{Addresses: []string{"192.0.2.1"}}, actions.Site{Addresses: []string{west}})
}

// manyNames returns a zone whose names are all at east.
func manyNames(count int) (service *standin.Cloudflare, names []string) {
	service = standin.NewCloudflare("token", "zone")
	var have []standin.Record
	for i := range count {
		names = append(names, fmt.Sprintf("n%d.example.com", i))
		have = append(have, atEast(names[i]))
	}
	service.Set(have...)
	return service, names
}

func TestCloudflareCheckFindsWhatWouldNotWork(t *testing.T) {
	type cf = *standin.Cloudflare
	set := func(records ...standin.Record) func(cf) { return func(c cf) { c.Set(records...) } }
	edit := func(change func(*standin.Zone)) func(cf) { return func(c cf) { c.Edit(change) } }
	probe := func(status int, body string) func(cf) { return func(c cf) { c.Answer("PATCH", -1, status, body) } }
	ns := func(name string) standin.Record {
		return standin.Record{Name: name, Type: "NS", Content: "ns.other.test"}
	}
	mx := standin.Record{Name: apiName, Type: "MX", Content: "mail.test"}
	readOnly, routed := atEast(apiName), proxiedAtEast(apiName)
	readOnly.Meta.ReadOnly, routed.PrivateRouting = true, true
	const public = "198.51.100.1"
	for title, c := range map[string]struct {
		estate   func(cf)
		ttl      int
		west     string
		causes   []string
		unproven string
	}{
		"sound":               {set(), 60, public, nil, "was not forbidden"},
		"token only reads":    {func(c cf) { c.Grant(standin.DNSRead) }, 60, public, []string{"token"}, "Zone Read"},
		"first grant":         {func(c cf) { c.Grant(standin.DNSWrite) }, 30, public, nil, "Load Balancers Read"},
		"unknown refusal":     {probe(http.StatusForbidden, "<html>"), 60, public, nil, "unknown answer"},
		"unknown success":     {probe(http.StatusOK, `{"success": true}`), 60, public, nil, "unknown answer"},
		"ttl on free":         {set(), 30, public, []string{"ttl"}, ""},
		"ttl unused":          {set(proxiedAtEast(apiName)), 30, public, nil, ""},
		"ttl on enterprise":   {edit(func(z *standin.Zone) { z.Plan.ID = "enterprise" }), 30, public, nil, ""},
		"ttl on unknown plan": {edit(func(z *standin.Zone) { z.Plan.ID = "partners_pro" }), 30, public, nil, "allows a TTL of 30"},
		"read-only":           {set(readOnly), 60, public, []string{"read-only/" + apiName}, ""},
		"worker":              {set(worker(apiName)), 60, public, []string{"read-only/" + apiName, "drift/" + apiName + "?"}, ""},
		"balancer":            {func(c cf) { c.Balance(standin.Balancer{Name: apiName, Enabled: true}) }, 60, public, []string{"balancer/" + apiName}, ""},
		"balancer on page two": {func(c cf) {
			c.Balance(append(make([]standin.Balancer, 100), standin.Balancer{Name: apiName, Enabled: true})...)
		}, 60, public, []string{"balancer/" + apiName}, ""},
		"balancers that yield": {func(c cf) {
			c.Balance(standin.Balancer{Name: apiName}, standin.Balancer{Name: "*.eu.example.com", Enabled: true})
		}, 60, public, nil, ""},
		"delegated":          {set(ns("eu.example.com")), 60, public, []string{"delegated/" + apiName}, ""},
		"apex name servers":  {set(ns("example.com")), 60, public, nil, ""},
		"pending zone":       {edit(func(z *standin.Zone) { z.Status = "pending" }), 60, public, []string{"inactive"}, ""},
		"partial zone":       {edit(func(z *standin.Zone) { z.Type = "partial" }), 60, public, nil, "other name servers"},
		"private, proxied":   {set(proxiedAtEast(apiName)), 60, "10.0.0.5", []string{"private/" + apiName}, ""},
		"private, routed":    {set(routed), 60, "10.0.0.5", nil, ""},
		"private, unproxied": {set(), 60, "100.64.0.5", []string{"private/" + apiName}, ""},
		"only IPv6":          {set(), 60, "2001:db8::1", []string{"ipv6-only/" + apiName + "?"}, ""},
		"tunnel, unproxied":  {set(), 60, tunnel, []string{"tunnel/" + apiName}, ""},
		"tunnel, proxied":    {set(proxiedAtEast(apiName)), 60, tunnel, nil, "is connected"},
		"tunnel, paused": {func(c cf) {
			c.Set(proxiedAtEast(apiName))
			c.Edit(func(z *standin.Zone) { z.Paused = true })
		}, 60, tunnel, []string{"paused"}, ""},
		"CNAME beside MX":         {set(atEast(apiName), mx), 60, "lb.west.test", []string{"cname/" + apiName + "?"}, "resolves"},
		"proxied CNAME beside MX": {set(proxiedAtEast(apiName), mx), 60, "lb.west.test", nil, ""},
	} {
		t.Run(title, func(t *testing.T) {
			service := standin.NewCloudflare("token", "zone")
			service.Set(atEast(apiName))
			c.estate(service)
			before := service.Records("")
			plan := zoneAt(t, serve(t, service), c.ttl, []string{apiName}, c.west).plan(t, checkWest)
			expect.Equal(t, causes(t, plan), c.causes)
			expect.Has(t, plan.Unproven, c.unproven)
			expect.Equal(t, service.Records(""), before)
		})
	}
}

func TestCloudflareGrantsWorkAsPasted(t *testing.T) {
	service, names := manyNames(1)
	b := zoneAt(t, serve(t, service), 60, names, "198.51.100.1")
	expect.Lacks(t, b.plan(t, checkWest), "Read", "Write")

	// The first release's grant, and no call that only a check needs.
	service.Grant(standin.DNSWrite)
	before := service.Count("")
	expect.Equal(t, statuses(b.run(t)), "complete: done")
	b.plan(t, toWest)
	expect.Equal(t, service.Count("")-before, 4)
}

func TestCloudflareMovesEveryNameThatItCan(t *testing.T) {
	service, names := manyNames(64)
	service.Set(worker(names[0]), proxiedAtEast(names[40]))
	run := zoneAt(t, serve(t, service), 60, append(names, "typo.example.com"), "10.0.0.5").run(t)
	expect.Has(t, run.Steps[0], "Status:failed")
	expect.Has(t, run.Steps[0].Result, "n0.example.com: Unable to edit", "n40.example.com: Target 10.0.0.5", "typo.example.com")
	expect.Equal(t, strings.Count(fmt.Sprint(records(service)), "10.0.0.5"), 62)
	expect.Equal(t, service.Count("POST"), 23)
	expect.Equal(t, run.Moved(), true)
}

func TestCloudflareMovesWithTheLeastTTLThatThePlanAllows(t *testing.T) {
	for plan, want := range map[string]string{"free": "A 198.51.100.1 60 false []", "enterprise": "A 198.51.100.1 30 false []"} {
		service, names := manyNames(1)
		service.Edit(func(z *standin.Zone) { z.Plan.ID = plan })
		expect.Equal(t, statuses(zoneAt(t, serve(t, service), 30, names, "198.51.100.1").run(t)), "complete: done")
		expect.Equal(t, records(service), []string{want})
	}
}

func TestCloudflarePagesOfANameThatMovedAndCannotServe(t *testing.T) {
	service, names := manyNames(1)
	expect.Has(t, zoneAt(t, serve(t, service), 60, names, tunnel).run(t).Steps[0].Notes, "serves only names that are Warning:true")
}

func TestCloudflareRetriesStayWithinItsRateLimit(t *testing.T) {
	service, names := manyNames(8)
	service.Inject(standin.Fail, "POST", -1)
	url := serveOnce(t, service)
	synctest.Test(t, func(t *testing.T) {
		// Two zones of one user, one after the other.
		for range 2 {
			b := zoneAt(t, url, 60, names, "198.51.100.1")
			b.Plan[0].Timeout = 150 * time.Second
			expect.Has(t, b.run(t).Steps[0].Result, "not done within 2m30s", "HTTP 500")
		}
		t.Log(service.Count(""), "calls in five minutes")
		expect.Equal(t, service.Count("") < 650, true)

		service.Heal()
		b := zoneAt(t, url, 60, names, "198.51.100.1")
		b.Plan[0].Timeout = time.Minute
		expect.Equal(t, statuses(b.run(t)), "complete: done")
	})
}

func TestChecksAndAuditsCannotSpendAFailoversCalls(t *testing.T) {
	service, names := manyNames(8)
	service.Set(worker(names[0]))
	url := serveOnce(t, service)
	synctest.Test(t, func(t *testing.T) {
		b := zoneAt(t, url, 60, names, "198.51.100.1")
		var check actions.Plan
		for range 150 {
			time.Sleep(2 * time.Second)
			check = b.plan(t, checkWest)
			expect.Has(t, check.Findings, "Worker")
			expect.Equal(t, len(b.plan(t, toWest).Changes), 8)
		}
		t.Log(service.Count(""), "calls in five minutes")
		expect.Equal(t, service.Count("") < 220, true)
		expect.Has(t, check.Unproven, "that nothing has changed in the last")

		service.Set(atEast(names[0]))
		time.Sleep(time.Minute)
		expect.Equal(t, causes(t, b.plan(t, checkWest)), nil)
		run := b.run(t)
		expect.Equal(t, statuses(run), "complete: done")
		expect.Equal(t, run.Steps[0].EndedAt, run.Steps[0].StartedAt)
	})
}

func TestOneRejectedTokenEndsNoFailover(t *testing.T) {
	for _, c := range []struct {
		call  string
		times int
		want  string
	}{{"GET", 1, "complete: done"}, {"POST", 1, "complete: done"}, {"POST", -1, "incomplete: failed"}} {
		t.Run(fmt.Sprint("cloudflare ", c.call, c.times), func(t *testing.T) {
			t.Parallel()
			service, names := manyNames(2)
			service.Answer(c.call, c.times, http.StatusUnauthorized, `{"errors": [{"code": 10000}]}`)
			expect.Equal(t, statuses(zoneAt(t, serve(t, service), 60, names, "198.51.100.1").run(t)), c.want)
			expect.Equal(t, service.Count("POST") <= 4, true)
		})
		t.Run(fmt.Sprint("hetzner ", c.call, c.times), func(t *testing.T) {
			t.Parallel()
			service, b, _ := project(t, 1)
			service.Answer(c.call, c.times, http.StatusUnauthorized, `{"error": {"code": "unauthorized"}}`)
			expect.Equal(t, statuses(b.run(t)), c.want)
			expect.Equal(t, service.Count("POST") <= 4, true)
		})
	}
}
