package readiness

import (
	"context"
	"net"
	"strings"
	"testing"
	"time"

	"failover-monitor/internal/decide"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
	"failover-monitor/internal/monitor/estate"
)

func TestProbesMustAimAtTheirOwnSite(t *testing.T) {
	zone := map[string]string{
		"lb.east.test": "192.0.2.1", "lb.west.test": "198.51.100.1", "db.east.test": "192.0.2.5", "db.test": "192.0.2.5",
		"east.cdn.test": "203.0.113.1", "west.cdn.test": "203.0.113.1",
	}
	server, err := standin.Resolver(func(name string) []string { return strings.Fields(zone[name]) })
	expect.OK(t, err)
	defer server.Close()
	resolver := &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "udp", server.LocalAddr().String())
	}}
	// A probe is written as its host, its port and what it asks.
	site := func(probe string, places ...estate.Place) estate.Site {
		parts := append(strings.Fields(probe), "")
		return estate.Site{Places: places, Probes: []estate.Probe{{Name: "p", Dials: estate.Place{Host: parts[0], Port: parts[1]}, Asks: parts[2]}}}
	}
	for name, c := range map[string]struct{ east, west, want string }{
		"each its own":                  {"192.0.2.1 443 api", "lb.west.test 443 api", ""},
		"two names behind one proxy":    {"east.cdn.test 443 east", "west.cdn.test 443 west", ""},
		"two tunnels":                   {"127.0.0.1 8001 api", "127.0.0.1 8002 api", ""},
		"another port of a database":    {"192.0.2.1 443 api", "db.east.test 8443 api", ""},
		"a copied address":              {"192.0.2.1 443 api", "192.0.2.1 443 api", "west"},
		"a name for the other address":  {"192.0.2.1 443 api", "lb.east.test 80 auth", "west"},
		"an address of the other name":  {"198.51.100.1 443 api", "198.51.100.1 443 api", "east"},
		"swapped":                       {"lb.west.test 443 api", "192.0.2.1 443 api", "east west"},
		"the other site's database":     {"192.0.2.1 443 api", "db.test 5432", "west"},
		"one place that neither claims": {"east.cdn.test 443 api", "203.0.113.1 443 api", "west"},
	} {
		t.Run(name, func(t *testing.T) {
			b := Bench{Clean: strings.TrimSpace, Estate: &estate.Estate{
				Primary: "east", Standby: "west", Resolver: resolver, Rule: decide.Settings{Timeout: time.Minute}, Sites: map[string]estate.Site{
					"east": site(c.east, estate.Place{Host: "192.0.2.1"}, estate.Place{Host: "db.east.test", Port: "5432"}),
					"west": site(c.west, estate.Place{Host: "lb.west.test"}),
				},
			}}
			var blamed []string
			for _, cause := range b.aims(t.Context()).Causes() {
				blamed = append(blamed, strings.Split(cause.Key, "/")[2])
			}
			expect.Equal(t, strings.Join(blamed, " "), c.want)
		})
	}
}
