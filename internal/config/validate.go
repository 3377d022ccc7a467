package config

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"failover-monitor/internal/alert"
	"failover-monitor/internal/dnsname"
	"failover-monitor/internal/tomlfile"
	"failover-monitor/probes"
)

// validate checks what no single key shows, fills in the defaults that depend on
// other keys, and builds the probes and the steps.
func (d *decoder) validate(c *Config) {
	if c.Mode == "" && d.Sound("mode") {
		c.Mode, c.ModeUnset = "auto", true
	}
	d.timing(&c.Detect)
	d.roles(c)
	for _, name := range slices.Sorted(maps.Keys(c.Sites)) {
		d.addresses(tomlfile.Child("sites", name), c.Sites[name])
		d.probes(name, c.Sites[name])
	}
	d.sitesDiffer(c)
	for i, address := range c.Detect.Canaries {
		c.Detect.CanaryProbes = append(c.Detect.CanaryProbes, d.probe(tomlfile.Item("detect.canaries", i), probes.Spec{URL: address}))
	}
	if site := c.Sites[c.Primary]; site != nil && len(site.Probes) > 0 && c.Detect.Corroborate >= len(site.Probes) {
		d.Addf("detect.corroborate", "the rule can never be met: it needs %d second probes, besides the trigger, to be down, and %s has %d; add probes, or lower it",
			c.Detect.Corroborate, c.Primary, len(site.Probes)-1)
	}
	d.channels(c)
	d.origin(c)
	d.plan(c)
	d.movedNames(c)
	d.listener(&c.API)
	d.cluster(c.Cluster)
	d.guards(c)
}

// origin checks api.public_url, and has each message name this monitor.
func (d *decoder) origin(c *Config) {
	switch address := &c.API.PublicURL; {
	case *address == "":
	case strings.ContainsAny(*address, "@?#"):
		d.Addf("api.public_url", `goes into every page, so it may have no login, query or fragment; write it like "https://monitor.example.com"`)
		*address = ""
	case c.API.Listen == "":
		d.Addf("api.public_url", "would lead nowhere, because api.listen is empty; set that, or remove this")
	default:
		*address = strings.TrimRight(*address, "/") + "/"
	}
	host, _ := os.Hostname() // A page without it is still a page.
	alert.Origin{Host: host, Dashboard: c.API.PublicURL}.Sign(c.Channels)
}

func (d *decoder) timing(t *Detect) {
	const shortest, defaultTimeout = 10 * time.Millisecond, 5 * time.Second
	t.Timeout, t.Recheck = cmp.Or(t.Timeout, min(defaultTimeout, t.Interval)), cmp.Or(t.Recheck, t.Interval)
	if t.Interval < shortest {
		d.Addf("detect.interval", "must be at least %s", shortest)
		return
	}
	if t.Timeout > t.Interval {
		d.Addf("detect.timeout", "is longer than the interval of %s, so rounds would be late; shorten it", t.Interval)
	}
	if t.Recheck > t.Interval || t.Recheck < shortest {
		d.Addf("detect.recheck", "must be between %s and the interval of %s", shortest, t.Interval)
	}
}

func (d *decoder) roles(c *Config) {
	names := slices.Sorted(maps.Keys(c.Sites))
	for key, name := range map[string]string{"primary": c.Primary, "standby": c.Standby} {
		if c.Sites[name] == nil && len(names) > 0 {
			d.Addf(key, "there is no [sites.%s]; %s", name, tomlfile.Suggest(name, names))
		}
	}
	if c.Primary == c.Standby {
		d.Addf("standby", "is the same site as primary; name the other one")
	}
	for _, name := range names {
		if !tomlfile.PlainName.MatchString(name) {
			d.Report(tomlfile.Child("sites", name), `a site's name may hold only letters, digits, "-" and "_"; rename it`)
		} else if name != c.Primary && name != c.Standby && d.Sound("primary") && d.Sound("standby") {
			d.Report(tomlfile.Child("sites", name), "is neither the primary nor the standby; remove it")
		}
	}
}

// addresses gives each address one spelling.
func (d *decoder) addresses(key string, site *Site) {
	for i, address := range site.Addresses {
		key := tomlfile.Item(tomlfile.Child(key, "addresses"), i)
		if ip, err := netip.ParseAddr(address); err == nil && ip.Zone() == "" {
			address = ip.Unmap().String()
		} else if address, err = dnsname.Canonical(address); err != nil || !dnsname.IsHost(address) {
			d.Addf(key, `%q is neither an IP address nor a host name; write it like "192.0.2.10", with no port or prefix length`, address)
		} else if len(site.Addresses) > 1 {
			d.Addf(key, "a host name becomes a CNAME, which cannot share its name; list either IP addresses or one host name")
		}
		if slices.Contains(site.Addresses[:i], address) {
			d.Addf(key, "is listed twice; remove one")
		}
		site.Addresses[i] = address
	}
}

func (d *decoder) sitesDiffer(c *Config) {
	primary, standby := c.Sites[c.Primary], c.Sites[c.Standby]
	if primary == nil || standby == nil || primary == standby {
		return
	}
	for i, address := range standby.Addresses {
		if slices.Contains(primary.Addresses, address) {
			d.Addf(tomlfile.Item("sites."+c.Standby+".addresses", i), "is also an address of %s, so traffic would stay there; list this site's own", c.Primary)
		}
	}
}

func (d *decoder) probes(name string, site *Site) {
	list := "sites." + name + ".probes"
	triggers := 0
	names, targets := map[string]bool{}, map[string]string{}
	for i := range site.Probes {
		p, key := &site.Probes[i], tomlfile.Item(list, i)
		spec := probes.Spec{
			URL: p.URL, Connect: p.Connect, Statuses: p.Statuses, DownStatuses: p.DownStatuses, BodyMatch: p.BodyMatch, Headers: p.Headers,
			CAFile: p.CAFile, CertFile: p.CertFile, KeyFile: p.KeyFile,
		}
		p.Probe, p.ID = d.probe(key, spec), probeID(name, spec)
		if names[p.Name] {
			d.Addf(tomlfile.Child(key, "name"), "another probe of %s has this name; rename one", name)
		} else if twin := targets[p.ID]; twin != "" {
			d.Addf(key, "is the same as the probe %s, so one could not confirm the other; probe something else", twin)
		}
		names[p.Name], targets[p.ID] = true, p.Name
		if p.Trigger {
			triggers++
		}
	}
	if triggers != 1 && len(site.Probes) > 0 && !slices.ContainsFunc(d.Unsound, func(key string) bool { return tomlfile.Within(key, list) && strings.HasSuffix(key, ".trigger") }) {
		d.Report(list, fmt.Sprintf("has %d probes with trigger = true; set it on exactly one", triggers))
	}
}

// probeID is stored, to remember that the probe has been up. So a key that is not set must leave it as it was without that key.
func probeID(site string, spec probes.Spec) string {
	return digest(strings.Replace(fmt.Sprintf("%q %#v", site, spec), " DownStatuses:[]int(nil),", "", 1))
}

func (d *decoder) probe(key string, spec probes.Spec) *probes.Probe {
	probe, err := probes.New(spec)
	if err != nil {
		d.Addf(key, "%s", err)
	}
	return probe
}

// digest is short, because what it covers may include a password.
func digest(text string) string { return fmt.Sprintf("%.6x", sha256.Sum256([]byte(text))) }
