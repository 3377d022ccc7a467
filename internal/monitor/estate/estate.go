// Package estate is what one configuration gives the monitor.
package estate

import (
	"context"
	"net"
	"slices"
	"strings"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/alert"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/guard/wire"
	"failover-monitor/internal/report"
	"failover-monitor/probes"
)

// Estate is everything that one configuration gives the monitor. It never changes; a reload brings another.
type Estate struct {
	Name             string
	Primary, Standby string
	// Digest covers all that the members of a cluster must agree on.
	Digest string
	Rule   decide.Settings
	// ModeUnset is true if the mode is auto only because none was given.
	ModeUnset bool
	// Recheck is the time between rounds while the trigger probe is down.
	Recheck       time.Duration
	FenceOnReturn bool
	// Runbooks is the folder or URL that pages point to, if one is configured. Dashboard is a URL that ends in a slash, or empty.
	Runbooks  *string
	Dashboard string

	Sites    map[string]Site
	Canaries []Probe
	Plan     []actions.Stage
	Hooks    []Hook
	Channels []alert.Channel

	// Heartbeat, if set, tells an outside service that rounds are being completed.
	Heartbeat      func(context.Context) error
	HeartbeatEvery time.Duration
	// CheckEvery is the time between readiness checks, or zero for none.
	CheckEvery time.Duration
	// RepeatEvery is the time after which an open page is sent again, or zero for never.
	RepeatEvery time.Duration
	// RejoinTimeout bounds rebuilding one site. Linger, if set, replaces the routing steps' word on how long the old site keeps clients.
	RejoinTimeout time.Duration
	Linger        *time.Duration
	Targets       report.Targets
	// Resolver is the system's unless set.
	Resolver *net.Resolver
}

// Site is how to look at one site.
type Site struct {
	Probes []Probe
	// Database is nil unless the plan promotes PostgreSQL.
	Database Database
	// Guard is nil for an estate without guards.
	Guard *wire.Client
	// Places is where the configuration says that the site is.
	Places []Place
}

// Place is a host, and a port unless all of them are meant.
type Place struct{ Host, Port string }

// Probe is one probe. Check must return soon after ctx ends.
type Probe struct {
	Name, ID string
	Trigger  bool
	Check    func(context.Context) probes.Result
	// Dials is where it connects. Asks is equal for probes that send the same request there.
	Dials Place
	Asks  string
}

// Database is a site's PostgreSQL server.
type Database interface {
	Sample(context.Context) decide.Database
	// Warm makes a Sample that follows at once quicker. It gives no evidence.
	Warm(context.Context)
	Fence(context.Context) error
	// Unfence reports whether there was anything to lift.
	Unfence(context.Context) (bool, error)
}

// Hook is told of changes of state. Nothing waits for it.
type Hook struct {
	Name string
	// On lists the states that fire it. Empty means all.
	On      []string
	Timeout time.Duration
	actions.Hook
}

// Runbook returns where the runbook with the given file name is, or "".
func (e *Estate) Runbook(name string) string {
	switch {
	case e.Runbooks == nil && e.Dashboard != "":
		return e.Dashboard + "runbooks/" + strings.Replace(name, ".md", "", 1)
	case e.Runbooks == nil:
		return "/usr/share/doc/failover-monitor/runbooks/" + name
	case *e.Runbooks == "":
		return ""
	}
	return strings.TrimSuffix(*e.Runbooks, "/") + "/" + name
}

// Stage returns the step that a journal's record is about, if it is still configured as it was.
func (e *Estate) Stage(record actions.StepRecord) (actions.Stage, bool) {
	i := slices.IndexFunc(e.Plan, func(s actions.Stage) bool { return s.Name == record.Name && s.Digest == record.Digest })
	if i < 0 {
		return actions.Stage{}, false
	}
	return e.Plan[i], true
}

// Other returns the site that is not the given one.
func (e *Estate) Other(site string) string {
	if site == e.Primary {
		return e.Standby
	}
	return e.Primary
}

// Guarded reports whether the sites have guards. Both have, or neither.
func (e *Estate) Guarded() bool { return e.Sites[e.Primary].Guard != nil }

// Observes reports whether the mode is observe.
func (e *Estate) Observes() bool { return e.Rule.Mode == decide.Observe }

// Has reports whether a site is one of the two.
func (e *Estate) Has(site string) bool { return site == e.Primary || site == e.Standby }
