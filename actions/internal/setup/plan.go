package setup

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"failover-monitor/actions"
	"failover-monitor/internal/remote"
)

// Rehearsed reports whether a plan is for people, in a check, a dry run or ahead of a switchover.
// A run and an audit want only the changes, and wait for no other call.
func Rehearsed(move actions.Move) bool {
	return move.Survey || (move.Run.Kind != "" && len(move.Run.Steps) == 0)
}

// Fail adds a finding that would fail the step, or leave it serving nobody.
func Fail(plan *actions.Plan, cause, text, cure string) {
	plan.Findings = append(plan.Findings, actions.Finding{Cause: cause, Text: text, Cure: cure})
}

// Warn adds a finding that deserves a look.
func Warn(plan *actions.Plan, cause, text, cure string) {
	plan.Findings = append(plan.Findings, actions.Finding{Warning: true, Cause: cause, Text: text, Cure: cure})
}

// Unproven adds something that the plan could not show.
func Unproven(plan *actions.Plan, format string, args ...any) {
	plan.Unproven = append(plan.Unproven, fmt.Sprintf(format, args...))
}

// Because words an error, if there is one, for the end of such a line.
func Because(err error) string {
	if err == nil {
		return ""
	}
	return " (" + err.Error() + ")"
}

// Answers reports whether any of a site's probes is up.
func Answers(ctx context.Context, site actions.Site) bool {
	probes := slices.Collect(maps.Values(site.Probes))
	up := make([]bool, len(probes))
	ctx, cancel := remote.Limit(ctx)
	defer cancel()
	_ = remote.Each(probes, func(i int, probe func(context.Context) error) error {
		up[i] = probe(ctx) == nil
		return nil
	})
	return slices.Contains(up, true)
}

// SlowTTL warns of a TTL at which caches, not the monitor, decide the downtime.
func SlowTTL(plan *actions.Plan, name string, ttl int) {
	const slow = 300
	if ttl > slow {
		Warn(plan, "slow-ttl/"+name, fmt.Sprintf("%s has a TTL of %d s, so clients would keep the old address that long", name, ttl), "Lower its TTL to 60.")
	}
}

var carrierNAT = netip.MustParsePrefix("100.64.0.0/10")

// Private reports whether address is an IP address that the internet cannot reach.
func Private(address string) bool {
	ip, err := netip.ParseAddr(address)
	return err == nil && (ip.IsPrivate() || !ip.IsGlobalUnicast() || carrierNAT.Contains(ip))
}

// Reach finds the clients that a name would lose if resolvers gave the addresses in next for those in now.
func Reach(plan *actions.Plan, name string, now, next []string) {
	public := func(address string) bool { _, err := netip.ParseAddr(address); return err == nil && !Private(address) }
	if i := slices.IndexFunc(next, Private); i >= 0 && slices.ContainsFunc(now, public) && !slices.ContainsFunc(now, Private) {
		Fail(plan, "private/"+name, fmt.Sprintf("%s has a public address, and would get the private %s", name, next[i]), "Give the site its public addresses.")
	}
	v6 := func(address string) bool { ip, _ := netip.ParseAddr(address); return ip.Is6() }
	onlyV6 := func(all []string) bool { return !slices.ContainsFunc(all, func(a string) bool { return !v6(a) }) }
	if onlyV6(next) && !onlyV6(now) {
		Warn(plan, "ipv6-only/"+name, name+" would have only IPv6 addresses, which many clients cannot reach", "Add an IPv4 address to the site's addresses.")
	}
}
