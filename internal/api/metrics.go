package api

import (
	"net/http"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"failover-monitor/actions"
	"failover-monitor/internal/cluster"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/monitor"
)

func metrics(m *monitor.Monitor, version string) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), collector{m, version})
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{DisableCompression: true})
}

// collector derives every metric from one Status, so that a scrape never contradicts itself.
type collector struct {
	m       *monitor.Monitor
	version string
}

func (collector) Describe(chan<- *prometheus.Desc) {}

type sink chan<- prometheus.Metric

// emit takes labels as name, value, name, value.
func (out sink) emit(kind prometheus.ValueType, name, help string, value float64, labels ...string) {
	set := prometheus.Labels{}
	for pair := range slices.Chunk(labels, 2) {
		set[pair[0]] = pair[1]
	}
	out <- prometheus.MustNewConstMetric(prometheus.NewDesc("failover_"+name, help, nil, set), kind, value)
}

func (out sink) gauge(name, help string, value float64, labels ...string) {
	out.emit(prometheus.GaugeValue, name, help, value, labels...)
}

func (out sink) flag(name, help string, set bool, labels ...string) {
	value := 0.0
	if set {
		value = 1
	}
	out.gauge(name, help, value, labels...)
}

func (out sink) time(name, help string, at time.Time, labels ...string) {
	if !at.IsZero() {
		out.gauge(name+"_timestamp_seconds", help, float64(at.UnixMilli())/1000, labels...)
	}
}

func (out sink) counter(name, help string, value int, labels ...string) {
	out.emit(prometheus.CounterValue, name+"_total", help, float64(value), labels...)
}

func (c collector) Collect(metrics chan<- prometheus.Metric) {
	out, s, counts := sink(metrics), c.m.Status(), c.m.Counts()
	out.gauge("info", "The service's name, the mode and the version.", 1, "name", s.Name, "mode", string(s.Mode), "version", c.version)
	for _, state := range monitor.States {
		out.flag("state", "1 for the current state.", s.State == state, "state", string(state))
		out.counter("transitions", "Entries into each state.", counts.Transitions[string(state)], "state", string(state))
	}
	for _, severity := range []monitor.Severity{monitor.OK, monitor.Warning, monitor.Critical} {
		out.flag("severity", "1 for the current severity.", s.Severity == severity, "severity", string(severity))
	}
	out.counter("rounds", "Rounds of probes completed.", counts.Rounds)
	out.time("last_round", "When the last round ended.", s.LastRound)
	out.gauge("interval_seconds", "The configured time between rounds.", s.IntervalSeconds)
	out.gauge("consecutive_failures", "Counted rounds in a row with the trigger probe down.", float64(s.Failures))
	for _, reason := range decide.Holds {
		standing := slices.ContainsFunc(s.Holds, func(h monitor.Hold) bool { return h.Reason == reason })
		out.flag("hold", "1 if the hold would stop a failover now, whether or not one is due.", standing, "reason", string(reason))
	}
	out.flag("breaker_latched", "1 while the breaker file exists.", s.Breaker.Latched)
	out.gauge("open_pages", "Pages raised and not yet resolved.", float64(len(s.Pages)))
	out.flag("reload_rejected", "1 if the last reload was rejected.", s.ReloadError != "")
	if s.LagSeconds != nil {
		out.gauge("replication_lag_seconds", "The span of writes that the standby may lack. Absent when it cannot be told.", *s.LagSeconds)
	}
	if s.Readiness != nil {
		out.flag("ready", "1 if the last readiness check passed. Absent while latched.", s.Readiness.Ready)
		out.time("last_check", "When the last readiness check ran.", s.Readiness.At)
	}
	if s.LastDrill != nil {
		out.time("last_drill", "When the last drill came back.", s.LastDrill.At)
	}
	for _, outcome := range []actions.Outcome{actions.Complete, actions.Incomplete, actions.Dropped} {
		out.counter("runs", "Runs ended, by outcome.", counts.Runs[outcome], "outcome", string(outcome))
	}
	for _, site := range s.Sites {
		out.site(site)
	}
	if s.Cluster != nil {
		out.cluster(*s.Cluster)
	}
	if s.Run != nil {
		out.run(*s.Run)
	}
}

func (out sink) site(site monitor.SiteStatus) {
	out.flag("site_active", "1 for the active site.", site.Active, "site", site.Name)
	if g := site.Guard; g != nil {
		out.flag("guard_up", "1 if the site's guard answered in the last round, and nothing is wrong with it.", g.Up, "site", site.Name)
		if g.Version != "" {
			out.gauge("guard_info", "The guard's version.", 1, "site", site.Name, "version", g.Version)
			out.flag("guard_enforcing", "1 if the guard would stop a primary that has no lease.", g.Enforcing, "site", site.Name)
			out.gauge("guard_lease_seconds", "What the guard had left of the lease in the last round.", g.LeaseSeconds, "site", site.Name)
			out.gauge("guard_grantors", "How many of its two grantors renew the guard's lease.", float64(len(g.Grantors)), "site", site.Name)
		}
	}
	for _, p := range site.Probes {
		for _, health := range []decide.Health{decide.Up, decide.Down, decide.Unknown} {
			out.flag("probe_state", "1 for the probe's last result.", p.State == health, "site", site.Name, "probe", p.Name, "state", string(health))
		}
		out.gauge("probe_duration_seconds", "How long the last probe took.", p.LatencySeconds, "site", site.Name, "probe", p.Name)
		out.time("probe_certificate_expiry", "The earliest expiry among the probe's certificates.", p.CertExpiry, "site", site.Name, "probe", p.Name)
	}
}

func (out sink) run(run actions.Run) {
	for _, step := range run.Steps {
		for _, status := range []actions.Status{actions.Pending, actions.Running, actions.Done, actions.Failed, actions.Skipped} {
			out.flag("step_status", "1 for each step's status in the latched run.", step.Status == status, "step", step.Name, "status", string(status))
		}
		if !step.EndedAt.IsZero() && !step.StartedAt.IsZero() {
			out.gauge("step_duration_seconds", "How long each step of the latched run took.", step.EndedAt.Sub(step.StartedAt).Seconds(), "step", step.Name)
		}
	}
	if took, ok := run.Recovery(); ok {
		out.gauge("recovery_seconds", "The latched run's time to recover.", took.Seconds())
	}
}

func (out sink) cluster(view cluster.View) {
	out.flag("cluster_has_leader", "1 while this member reaches etcd and knows of a leader.", view.Leader != "")
	out.gauge("cluster_votes_needed", "A majority of the configured voters.", float64(view.Needed))
	for _, m := range view.Members {
		out.flag("cluster_member_leader", "1 for the leader.", m.Leader, "member", m.Name)
		out.flag("cluster_member_counts", "1 for a voter whose vote is fresh, and whose plan is this member's.", m.Counts(), "member", m.Name)
		out.flag("cluster_member_votes_down", "1 for a member whose fresh vote is that the active site is down.", m.Fresh && m.Vote.Down, "member", m.Name)
	}
}
