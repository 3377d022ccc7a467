package readiness

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"failover-monitor/internal/monitor/estate"
	"failover-monitor/internal/remote"
)

// aims finds probes that do not look at their own site. Names are compared by what they resolve to, too.
func (b Bench) aims(ctx context.Context) (r Readiness) {
	e := b.Estate
	known := resolve(ctx, e)
	for _, name := range []string{e.Primary, e.Standby} {
		otherName := e.Other(name)
		own, other := e.Sites[name], e.Sites[otherName]
		for _, p := range own.Probes {
			twin := slices.IndexFunc(other.Probes, func(q estate.Probe) bool { return q.Asks == p.Asks && known.same(p.Dials, q.Dials) })
			var text string
			switch {
			case known.among(p.Dials, other.Places) && !known.among(p.Dials, own.Places):
				text = fmt.Sprintf("the probe %s of %s aims at %s, which belongs to %s", p.Name, name, p.Dials.Host, otherName)
			// Of two twins, the standby's is usually the copy.
			case twin >= 0 && name == e.Standby && (!known.among(p.Dials, own.Places) || known.among(p.Dials, other.Places)):
				text = fmt.Sprintf("the probes %s of %s and %s of %s ask the same of %s, so they cannot tell the sites apart",
					p.Name, name, other.Probes[twin].Name, otherName, net.JoinHostPort(p.Dials.Host, p.Dials.Port))
			default:
				continue
			}
			r.add(Finding{
				Level: Fail, Subject: "probes", Cause: "aim/" + name + "/" + p.Name, Text: b.Clean(text),
				Cure: "Give each probe a url, or a connect, that belongs to its own site alone.",
			})
		}
	}
	return r
}

// directory maps each host to itself and its IP addresses.
type directory map[string][]string

// resolve leaves a name that has no address as it is. Its probe is unknown, and says so.
func resolve(ctx context.Context, e *estate.Estate) directory {
	var hosts []string
	for _, site := range e.Sites {
		for _, place := range site.Places {
			hosts = append(hosts, place.Host)
		}
		for _, p := range site.Probes {
			hosts = append(hosts, p.Dials.Host)
		}
	}
	slices.Sort(hosts)
	hosts = slices.DeleteFunc(slices.Compact(hosts), func(host string) bool { return host == "" })
	ctx, cancel := context.WithTimeout(ctx, e.Rule.Timeout)
	defer cancel()
	found := make([][]netip.Addr, len(hosts))
	_ = remote.Each(hosts, func(i int, host string) (err error) {
		found[i], err = e.Resolver.LookupNetIP(ctx, "ip", host)
		return err
	})
	known := directory{}
	for i, host := range hosts {
		known[host] = []string{host}
		for _, ip := range found[i] {
			known[host] = append(known[host], ip.Unmap().String())
		}
	}
	return known
}

func (d directory) same(a, b estate.Place) bool {
	return (b.Port == "" || a.Port == b.Port) && slices.ContainsFunc(d[a.Host], func(host string) bool { return slices.Contains(d[b.Host], host) })
}

func (d directory) among(place estate.Place, places []estate.Place) bool {
	return slices.ContainsFunc(places, func(other estate.Place) bool { return d.same(place, other) })
}
