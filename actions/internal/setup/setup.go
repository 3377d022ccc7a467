// Package setup has the checks that the settings of several kinds share.
package setup

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"failover-monitor/actions"
	"failover-monitor/internal/dnsname"
	"failover-monitor/internal/remote"
	"failover-monitor/internal/tlsfiles"
)

// Problems collects the faults in a step's table.
type Problems []actions.Problem

// Addf adds a problem with one of the step's keys.
func (p *Problems) Addf(key, format string, args ...any) {
	*p = append(*p, actions.Problem{Key: key, Text: fmt.Sprintf(format, args...)})
}

// BySite checks a table that must have an entry for each site, and no other.
func BySite[V any](p *Problems, key string, table map[string]V, sites []actions.Site) {
	var names []string
	for _, site := range sites {
		names = append(names, site.Name)
	}
	if !slices.Equal(slices.Sorted(maps.Keys(table)), slices.Sorted(slices.Values(names))) {
		p.Addf(key, "needs one entry for each site, as in { %s = ... }", strings.Join(names, " = ..., "))
	}
}

// Distinct is BySite for values that name something at the site, and so cannot be shared.
func Distinct(p *Problems, key string, table map[string]string, sites []actions.Site) {
	BySite(p, key, table, sites)
	if values := slices.Sorted(maps.Values(table)); len(slices.Compact(values)) < len(table) {
		p.Addf(key, "names the same thing for both sites; give each its own")
	}
}

// Names gives each DNS name in a list its one spelling.
func (p *Problems) Names(key string, names []string) {
	for i, given := range names {
		name, err := dnsname.Canonical(given)
		if err != nil || !strings.Contains(name, ".") {
			p.Addf(key, `%q is not a full DNS name; write it like "api.example.com"`, given)
		} else if slices.Contains(names[:i], name) {
			p.Addf(key, "%q is listed twice; remove one", name)
		}
		names[i] = name
	}
}

// Addresses returns each site's addresses, which must be set.
func (p *Problems) Addresses(sites []actions.Site) map[string][]string {
	addresses := map[string][]string{}
	for _, site := range sites {
		if len(site.Addresses) == 0 {
			*p = append(*p, actions.Problem{Site: site.Name, Key: "addresses", Text: "missing; the plan needs to know where names point while this site is active"})
		}
		addresses[site.Name] = site.Addresses
	}
	return addresses
}

// TLS is the keys of a step that calls the user's own HTTPS endpoint.
type TLS struct {
	CAFile   string `toml:"ca_file" is:"path"`
	CertFile string `toml:"cert_file" is:"path"`
	KeyFile  string `toml:"key_file" is:"path"`
}

// Client returns a client for remote.Call with the given certificates.
func (p *Problems) Client(files TLS) *http.Client {
	client, err := tlsfiles.NewClient(files.CAFile, files.CertFile, files.KeyFile)
	if err != nil {
		p.Addf("ca_file", "%s", err)
		return remote.Client(nil)
	}
	return remote.Client(client.Transport(remote.Transport()))
}
