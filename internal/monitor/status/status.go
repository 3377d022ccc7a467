// Package status words a snapshot for people.
package status

import (
	"cmp"
	"strings"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/alert"
	"failover-monitor/internal/cluster"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/monitor/observe"
	"failover-monitor/internal/monitor/readiness"
	"failover-monitor/internal/monitor/record"
	"failover-monitor/internal/monitor/snapshot"
	"failover-monitor/internal/report"
)

// Status is everything that the command line, the dashboard and the metrics show.
type Status struct {
	Name string `json:"name"`
	// Severity, Headline, Next and Runbook are about the worst trouble, which the State may not show.
	Severity Severity `json:"severity"`
	Headline string   `json:"headline"`
	// Next is the one command or action that comes next. It is never empty.
	Next string `json:"next"`
	// Runbook is the name of one, such as holds#data_loss.
	Runbook string `json:"runbook,omitempty"`

	State    State         `json:"state"`
	Reason   decide.Reason `json:"reason"`
	Sentence string        `json:"sentence"`
	Mode     decide.Mode   `json:"mode"`
	// Daemon is false when this was read from disk with no loop running.
	Daemon          bool      `json:"daemon"`
	At              time.Time `json:"at"`
	LastRound       time.Time `json:"last_round,omitzero"`
	IntervalSeconds float64   `json:"interval_seconds"`

	ActiveSite string        `json:"active_site"`
	Primary    string        `json:"primary"`
	Standby    string        `json:"standby"`
	Sites      []SiteStatus  `json:"sites"`
	Breaker    BreakerStatus `json:"breaker"`
	Pause      *record.Pause `json:"pause,omitempty"`

	Failures    int       `json:"failures"`
	OutageSince time.Time `json:"outage_since,omitzero"`
	// LagSeconds is the span of writes that the other site may lack, or nil if we cannot tell.
	LagSeconds *float64 `json:"lag_seconds"`
	// Replication is nil before the first round, and unless the plan promotes PostgreSQL.
	Replication *Replication `json:"replication,omitempty"`
	// Approval is nil unless a failover is waiting for one.
	Approval *Approval `json:"approval,omitempty"`
	// Holds is what would hold a failover now, whether or not one is due.
	Holds          []readiness.Hold        `json:"holds"`
	Pages          []alert.Message         `json:"pages"`
	RecentFailures []snapshot.ProbeFailure `json:"recent_failures"`
	Readiness      *readiness.Readiness    `json:"readiness,omitempty"`
	// ReadinessStale is true if Readiness is older than the present trouble, and so says nothing of now.
	ReadinessStale bool `json:"readiness_stale"`
	// Run is the run that the latch names, and Executing whether it is being carried out now.
	Run       *actions.Run `json:"run,omitempty"`
	Executing bool         `json:"executing"`
	// Sequel is what is still to follow it by itself, of a person's failback or drill.
	Sequel *record.Sequel `json:"sequel,omitempty"`
	// LastDrill is nil until one has come back.
	LastDrill *report.Drill `json:"last_drill,omitempty"`
	// Cluster is nil for a single monitor.
	Cluster *cluster.View `json:"cluster,omitempty"`
	// StorageError is why the monitor could not record a failover, if it could not.
	StorageError string `json:"storage_error,omitempty"`
	ReloadError  string `json:"reload_error,omitempty"`
}

// BreakerStatus is the latch.
type BreakerStatus struct {
	Latched bool      `json:"latched"`
	Path    string    `json:"path"`
	Since   time.Time `json:"since,omitzero"`
}

// SiteStatus is one site in the last round.
type SiteStatus struct {
	Name   string        `json:"name"`
	Active bool          `json:"active"`
	Probes []ProbeStatus `json:"probes"`
	// Database is primary, fenced, streaming, replica or unreachable, or empty if it is not sampled.
	Database string `json:"database,omitempty"`
	// Timeline is the database's, or zero if it did not answer.
	Timeline int `json:"timeline,omitempty"`
	// Stray is true if both databases take writes, and this one should not.
	Stray bool `json:"stray,omitempty"`
	// Traffic is how much of it the site has, going by the steps that have run: all, some or none.
	Traffic string `json:"traffic"`
	// Guard is nil for an estate without guards, and before the first round.
	Guard *GuardStatus `json:"guard,omitempty"`
}

// GuardStatus is a site's guard in the last round.
type GuardStatus struct {
	Summary string `json:"summary"`
	// Up is true if it answered, and nothing is wrong with it.
	Up        bool   `json:"up"`
	Version   string `json:"version,omitempty"`
	Enforcing bool   `json:"enforcing"`
	// Holder is the site that may have the lease, and LeaseSeconds what this guard had left of it.
	Holder       string   `json:"holder,omitempty"`
	LeaseSeconds float64  `json:"lease_seconds"`
	Grantors     []string `json:"grantors"`
	// Stopped says why it lets the database take no writes, if so.
	Stopped string `json:"stopped,omitempty"`
}

// ProbeStatus is one probe in the last round. Its State is "unprobed" before the first.
type ProbeStatus struct {
	Name           string        `json:"name"`
	Trigger        bool          `json:"trigger"`
	State          decide.Health `json:"state"`
	Cause          string        `json:"cause,omitempty"`
	LatencySeconds float64       `json:"latency_seconds"`
	CertExpiry     time.Time     `json:"cert_expiry,omitzero"`
	// History has a letter for each recent round, oldest first: u for up, d for down,
	// s for down on the standby, where that is expected, and ? for unknown.
	History string `json:"history"`
}

// Of returns the status at a snapshot's time.
func Of(s snapshot.Snapshot) Status {
	e, verdict := s.Estate, s.Last.Verdict
	status := Status{
		Name: e.Name, Mode: e.Rule.Mode, Daemon: s.Looping, At: s.At, LastRound: s.Last.Round.End,
		IntervalSeconds: e.Rule.Interval.Seconds(), ActiveSite: s.Active(), Primary: e.Primary, Standby: e.Standby,
		Sites:    []SiteStatus{site(s, e.Primary), site(s, e.Standby)},
		Breaker:  BreakerStatus{Latched: s.Latch != nil, Path: s.BreakerPath},
		Failures: verdict.Failures, OutageSince: verdict.Since, Holds: readiness.HoldsOf(verdict.Holds),
		Pages: append([]alert.Message{}, openPages(s)...), RecentFailures: append([]snapshot.ProbeFailure{}, s.Tally.Failures...),
		Run: s.Run, Executing: s.UnderWay(), Sequel: s.Sequel(s.At), LastDrill: s.Drill, Cluster: s.Seat.Cluster, StorageError: s.Storage.Error, ReloadError: s.ReloadError,
		LagSeconds: lag(s), Replication: replication(s), Approval: ApprovalOf(s),
	}
	c := worst(s)
	status.Severity, status.Headline, status.Next, status.Runbook = c.severity, c.News, c.Next, strings.Replace(c.Runbook, ".md", "", 1)
	status.State, status.Reason, status.Sentence = Account(s)
	if s.Latch != nil {
		status.Breaker.Since = s.Latch.At
	} else {
		status.Readiness, status.ReadinessStale = s.Readiness, s.Readiness != nil && outdated(s, s.Readiness)
	}
	if s.Pause.Stands(s.At) {
		status.Pause = &s.Pause
	}
	return status
}

func site(s snapshot.Snapshot, name string) SiteStatus {
	seen := s.Last.Round.Standby
	if s.Last.Round.Active.Name == name {
		seen = s.Last.Round.Active
	}
	results := make(map[string]decide.Probe, len(seen.Probes))
	for _, p := range seen.Probes {
		results[p.ID] = p
	}
	site := SiteStatus{
		Name: name, Active: name == s.Active(), Database: observe.Role(seen.Database), Timeline: seen.Database.Timeline,
		Stray: twoWritable(s) && name == stray(s), Traffic: traffic(s, name),
	}
	if g := seen.Guard; g.Configured {
		site.Guard = &GuardStatus{
			Summary: observe.GuardSummary(seen), Up: seen.GuardTrouble() == "", Version: g.Version, Enforcing: g.Enforcing,
			Holder: g.Holder, LeaseSeconds: g.Lease.Seconds(), Grantors: append([]string{}, g.Grantors...), Stopped: g.Stopped,
		}
	}
	for _, p := range s.Estate.Sites[name].Probes {
		r := results[p.ID]
		site.Probes = append(site.Probes, ProbeStatus{
			Name: p.Name, Trigger: p.Trigger, State: cmp.Or(r.Health, "unprobed"), Cause: r.Cause,
			LatencySeconds: r.Latency.Seconds(), CertExpiry: r.CertExpiry, History: s.Tally.Strips[p.ID],
		})
	}
	return site
}
