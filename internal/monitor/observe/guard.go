package observe

import (
	"context"
	"fmt"
	"strings"
	"time"

	"failover-monitor/internal/decide"
	"failover-monitor/internal/guard/wire"
)

// sampleGuard asks for a report, and changes nothing.
func sampleGuard(ctx context.Context, site string, guard *wire.Client, clean func(string) string) decide.Guard {
	reply, err := guard.Call(ctx, wire.Request{To: site})
	if err != nil {
		return decide.Guard{Configured: true, Refused: wire.Refused(err), Error: clean(err.Error())}
	}
	r := reply.Report
	g := decide.Guard{
		Configured: true, Reached: true, Error: clean(r.Error), Version: clean(r.Version), Cluster: clean(r.Cluster),
		Primary: r.Role == wire.Primary, Running: r.Server != wire.Stopped, Stopped: clean(r.Stopped),
		Enforcing: r.Enforcing, Overridden: r.Overridden, Waived: clean(r.Waived),
		Holder: clean(r.Holder), Length: wire.Duration(r.LengthSeconds), Lease: wire.Duration(r.LeaseSeconds),
		Granted: time.Now().Add(wire.Duration(r.GrantSeconds)), PeerError: clean(r.PeerError), PeerRefused: r.PeerRefused, Grantors: []string{},
	}
	for _, grantor := range r.Grantors {
		g.Grantors = append(g.Grantors, clean(grantor))
	}
	return g
}

// GuardSummary words a guard's sample on a line, or returns "" if none was taken.
func GuardSummary(site decide.Site) string {
	g := site.Guard
	if !g.Reached {
		return site.GuardTrouble()
	}
	var parts []string
	switch {
	case g.Stopped != "":
		parts = append(parts, "keeps the database stopped, because "+g.Stopped)
	case g.Lease > 0 && len(g.Grantors) > 0:
		parts = append(parts, fmt.Sprintf("has the lease of %s, granted by %s", g.Length, strings.Join(g.Grantors, " and ")))
	case g.Holder == "":
		parts = append(parts, "has not been told who has the lease")
	default:
		parts = append(parts, "the lease belongs to "+g.Holder)
	}
	if g.Primary && !g.Enforcing {
		parts = append(parts, "enforces nothing, because "+g.Waived)
	}
	if trouble := site.GuardTrouble(); trouble != "" {
		parts = append(parts, trouble)
	}
	return strings.Join(append(parts, "version "+g.Version), "; ")
}
