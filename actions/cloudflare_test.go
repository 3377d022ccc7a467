package actions_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"failover-monitor/actions"
	"failover-monitor/actions/cloudflare"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
)

func zone(t *testing.T, names []string, west ...string) (*standin.Cloudflare, *bench) {
	service := standin.NewCloudflare("token", "zone")
	settings := &cloudflare.Settings{Token: "token", ZoneID: "zone", Records: names, TTL: 60, BatchLimit: 200, URL: serve(t, service) + "/client/v4"}
	return service, benchFor(t, settings, actions.Site{Addresses: []string{"192.0.2.1"}}, actions.Site{Addresses: west})
}

func records(service *standin.Cloudflare) []string {
	var lines []string
	for _, r := range service.Records("") {
		lines = append(lines, fmt.Sprint(r.Type, " ", r.Content, " ", r.TTL, " ", r.Proxied, " ", r.Comment, r.Tags))
	}
	slices.Sort(lines)
	return lines
}

func TestCloudflareMovesEveryAddressRecordInOneBatch(t *testing.T) {
	const name = "api.example.com"
	plain := func(kind, content string) standin.Record {
		return standin.Record{Name: name, Type: kind, Content: content, TTL: 3600}
	}
	proxied := func(kind, content string) standin.Record {
		return standin.Record{Name: name, Type: kind, Content: content, Proxied: true, Comment: "keep", Tags: []string{"a:b"}}
	}
	for title, c := range map[string]struct {
		have       []standin.Record
		west, want []string
	}{
		"patch":   {[]standin.Record{proxied("A", "192.0.2.1")}, []string{"198.51.100.1"}, []string{"A 198.51.100.1 1 true keep[a:b]"}},
		"to name": {[]standin.Record{proxied("A", "192.0.2.1"), proxied("AAAA", "2001:db8::1")}, []string{"lb.west.test"}, []string{"CNAME lb.west.test 1 true keep[a:b]"}},
		"from name": {
			[]standin.Record{proxied("CNAME", "lb.east.test")}, []string{"198.51.100.1", "2001:db8::2"},
			[]string{"A 198.51.100.1 1 true keep[a:b]", "AAAA 2001:db8::2 1 true keep[a:b]"},
		},
		"siblings": {
			[]standin.Record{plain("A", "192.0.2.1"), plain("A", "192.0.2.2"), plain("AAAA", "2001:db8::1"), plain("TXT", "text")},
			[]string{"198.51.100.1"}, []string{"A 198.51.100.1 60 false []", "TXT text 3600 false []"},
		},
		"half done": {[]standin.Record{plain("A", "192.0.2.1"), plain("A", "198.51.100.1")}, []string{"198.51.100.1"}, []string{"A 198.51.100.1 3600 false []"}},
	} {
		t.Run(title, func(t *testing.T) {
			service, b := zone(t, []string{name}, c.west...)
			service.Set(c.have...)
			expect.Has(t, b.plan(t, toWest).Changes, c.have[0].Content, "-> ", c.west[0])
			expect.Equal(t, service.Count("POST"), 0)
			for range 2 {
				expect.Equal(t, statuses(b.run(t)), "complete: done")
				expect.Equal(t, records(service), c.want)
				expect.Equal(t, service.Count("POST"), 1)
			}
		})
	}
}

func TestCloudflareSplitsOnlyWhatExceedsTheBatchLimit(t *testing.T) {
	var names []string
	var have []standin.Record
	for i := range 101 {
		names = append(names, fmt.Sprintf("n%d.example.com", i))
		have = append(have, standin.Record{Name: names[i], Type: "A", Content: "192.0.2.1"})
	}
	service, b := zone(t, names, "lb.west.test")
	service.Set(have...)
	b.Plan[0].Timeout = time.Minute
	expect.Equal(t, statuses(b.run(t)), "complete: done")
	expect.Equal(t, service.Count("POST"), 2)
}

func TestCloudflareListsInTheFewestCalls(t *testing.T) {
	for _, c := range []struct{ names, zone, calls int }{{3, 250, 7}, {100, 250, 3}, {1000, 1003, 9}} {
		var names []string
		var have []standin.Record
		for i := range c.zone {
			have = append(have, standin.Record{Name: fmt.Sprintf("n%d.example.com", i), Type: "A", Content: "192.0.2.1"})
			if i >= c.zone-c.names {
				names = append(names, have[i].Name)
			}
		}
		service, b := zone(t, names, "198.51.100.1")
		service.Set(have...)
		b.Plan[0].Timeout = time.Minute
		expect.Equal(t, statuses(b.run(t)), "complete: done")
		expect.Equal(t, service.Count(""), c.calls)
		expect.Equal(t, strings.Count(fmt.Sprint(records(service)), "198.51.100.1"), c.names)
	}
}

func TestCloudflareRefusals(t *testing.T) {
	service, b := zone(t, []string{"api.example.com", "typo.example.com"}, "198.51.100.1")
	original := standin.Record{Name: "api.example.com", Type: "A", Content: "192.0.2.1", TTL: 3600}
	service.Set(original)
	expect.Has(t, b.plan(t, toWest).Findings, "Warning:false Text:typo.example.com has no A", "Warning:true Text:api.example.com has a TTL of 3600")
	expect.Has(t, b.run(t).Steps[0], "Status:failed", "no A, AAAA or CNAME record to move for typo.example.com")
	expect.Equal(t, records(service), []string{"A 198.51.100.1 60 false []"})

	service.Set(original)
	service.Grant(standin.DNSRead)
	expect.Has(t, b.run(t).Steps[0], "Status:failed", "Authentication error")
	expect.Equal(t, service.Count("POST"), 2)
}

func TestCloudflareFaults(t *testing.T) {
	t.Parallel()
	underFaults(t, []string{"GET", "POST"}, func(t *testing.T) (*standin.Service, *bench, func()) {
		service, b := zone(t, []string{"api.example.com"}, "lb.west.test")
		service.Set(standin.Record{Name: "api.example.com", Type: "A", Content: "192.0.2.1"})
		return &service.Service, b, func() {
			expect.Equal(t, records(service), []string{"CNAME lb.west.test 60 false []"})
			if strings.Contains(t.Name(), string(standin.LoseReply)) || strings.Contains(t.Name(), string(standin.HangAfter)) {
				expect.Equal(t, service.Count("POST"), 1)
			}
		}
	})
	t.Run("always lies", func(t *testing.T) {
		service, b := zone(t, []string{"api.example.com"}, "198.51.100.1")
		service.Set(standin.Record{Name: "api.example.com", Type: "A", Content: "192.0.2.1"})
		service.Inject(standin.Lie, "POST", -1)
		b.Plan[0].Timeout = 2 * time.Second
		expect.Has(t, b.run(t).Steps[0], "Status:failed", "api.example.com is still A 192.0.2.1")
	})
}
