package actions_test

import (
	"context"
	"errors"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"failover-monitor/actions"
	"failover-monitor/actions/hetzner"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
)

func TestHetznerCheckFindsWhatWouldNotWork(t *testing.T) {
	type cloud = *standin.Hetzner
	edit := func(id int64, change func(*standin.Server)) func(cloud) { return func(c cloud) { c.Edit(id, change) } }
	turnOff := func(s *standin.Server) { s.Status = "off" }
	probe := func(status int, body string) func(cloud) { return func(c cloud) { c.Answer("PUT", -1, status, body) } }
	for title, c := range map[string]struct {
		estate  func(cloud)
		site    error
		causes  []string
		unknown bool
	}{
		"sound":              {estate: func(cloud) {}},
		"token only reads":   {estate: cloud.ReadOnly, causes: []string{"token"}},
		"in the older words": {estate: probe(http.StatusUnauthorized, `{"error": {"code": "token_readonly"}}`), causes: []string{"token"}},
		"unknown refusal":    {estate: probe(http.StatusForbidden, "<html>"), unknown: true},
		"unknown success":    {estate: probe(http.StatusOK, "{}"), unknown: true},
		"locked":             {estate: edit(1, func(s *standin.Server) { s.Locked = true }), causes: []string{"locked/1"}},
		"in a backup":        {estate: edit(1, func(s *standin.Server) { s.Locked, s.Doing = true, "create_image" }), causes: []string{"busy/1?"}},
		"lists swapped":      {estate: edit(1, func(s *standin.Server) { s.IPv4 = "198.51.100.1" }), causes: []string{"other-site/1"}},
		"retired servers":    {estate: edit(1, turnOff), causes: []string{"all-off"}},
		"site is off":        {estate: edit(1, turnOff), site: errors.New("down")},
		"standby is off":     {estate: edit(2, turnOff), causes: []string{"standby-off/2?"}},
		"standby is gone": {estate: func(c cloud) {
			c.Answer("/servers/2", -1, http.StatusNotFound, `{"error": {"code": "not_found"}}`)
		}, causes: []string{"standby-missing?"}},
	} {
		t.Run(title, func(t *testing.T) {
			service := standin.NewHetzner("token")
			service.Add(1, func() {})
			service.Add(2, func() {})
			c.estate(service)
			settings := &hetzner.Settings{Token: "token", URL: serve(t, service) + "/v1", Servers: map[string][]int64{"east": {1}, "west": {2}}}
			east := actions.Site{Probes: map[string]func(context.Context) error{"api": func(context.Context) error { return c.site }}}
			plan := benchFor(t, settings, east, actions.Site{Addresses: []string{"198.51.100.1"}}).plan(t, checkWest)
			expect.Equal(t, causes(t, plan), c.causes)
			if c.unknown {
				expect.Has(t, plan.Unproven, "unknown answer")
			} else {
				expect.Lacks(t, plan.Unproven, "unknown answer")
			}
			expect.Equal(t, service.Count("POST")+service.Count("PUT /v1/servers/1")+service.Count("PUT /v1/servers/2"), 0)
		})
	}
}

// fleet has twenty servers at east, the last of a project that fills two pages.
func fleet(t *testing.T, edit func(*standin.Server)) (*standin.Hetzner, *hetzner.Settings) {
	service := standin.NewHetzner("token")
	settings := &hetzner.Settings{Token: "token", URL: serveOnce(t, service) + "/v1", Servers: map[string][]int64{"west": {1}}}
	for id := int64(1); id <= 60; id++ {
		if service.Add(id, func() {}); id > 40 {
			service.Edit(id, edit)
			settings.Servers["east"] = append(settings.Servers["east"], id)
		}
	}
	return service, settings
}

func TestHetznerAsksOnceAndWaitsInFewCalls(t *testing.T) {
	service, settings := fleet(t, func(s *standin.Server) { s.Stuck = true })
	synctest.Test(t, func(t *testing.T) {
		b := benchFor(t, settings, actions.Site{}, actions.Site{})
		b.Plan[0].Timeout = 20 * time.Second
		result := b.run(t).Steps[0].Result
		t.Log(service.Count(""), "calls in 20 s")
		expect.Has(t, result, "waiting for server node-41 (41): running")
		expect.Equal(t, service.Count("POST"), 20)
		expect.Equal(t, service.Count("") < 130, true)
	})
}

func TestHetznerSaysWhyAPowerOffFailedAndAsksAgainWithinItsBudget(t *testing.T) {
	service, settings := fleet(t, func(s *standin.Server) { s.Failures = -1 })
	synctest.Test(t, func(t *testing.T) {
		b := benchFor(t, settings, actions.Site{}, actions.Site{})
		b.Plan[0].Timeout = 2 * time.Minute
		result := b.run(t).Steps[0].Result
		t.Log(service.Count(""), "calls in two minutes")
		expect.Has(t, result, "node-41", "the host does not answer (action_failed)")
		expect.Equal(t, service.Count("") < 700, true)
	})

	service, settings = fleet(t, func(s *standin.Server) { s.Failures = 1 })
	expect.Equal(t, benchFor(t, settings, actions.Site{}, actions.Site{}).run(t).Fenced(), true)
	expect.Equal(t, []string{service.Status(40), service.Status(41), service.Status(60)}, []string{"running", "off", "off"})
	expect.Equal(t, service.Count("POST"), 40)
}

func TestHetznerNeverTakesAbsenceFromAListingForOff(t *testing.T) {
	service, settings := fleet(t, func(s *standin.Server) { s.Status = "off" })
	settings.Servers["east"] = append(settings.Servers["east"], 404)
	synctest.Test(t, func(t *testing.T) {
		expect.Has(t, benchFor(t, settings, actions.Site{}, actions.Site{}).run(t).Steps[0], "Status:failed", "server 404: no such server")
		expect.Equal(t, service.Count("POST"), 0)
	})
}
