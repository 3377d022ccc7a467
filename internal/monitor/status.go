package monitor

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/alert"
	"failover-monitor/internal/cluster"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/report"
)

// State is the monitor's state in one word.
type State string

// The states.
const (
	Watching         State = "watching"
	Suspect          State = "suspect"
	Held             State = "held"
	AwaitingApproval State = "awaiting_approval"
	FailingOver      State = "failing_over"
	FailedOver       State = "failed_over"
	Incomplete       State = "incomplete"
	Paused           State = "paused"
)

// States lists every state.
var States = []State{Watching, Suspect, Held, AwaitingApproval, FailingOver, FailedOver, Incomplete, Paused}

// Reasons that are the monitor's own, beside those of the rule.
const (
	reasonStarting   decide.Reason = "starting"
	reasonDaemonDown decide.Reason = "daemon_down"
	reasonRunning    decide.Reason = "running"
	reasonStepFailed decide.Reason = "step_failed"
	reasonOpenRun    decide.Reason = "interrupted"
)

// Status is everything that the command line, the page and the metrics show.
type Status struct {
	Name     string        `json:"name"`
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
	Pause      *Pause        `json:"pause,omitempty"`

	Failures    int       `json:"failures"`
	OutageSince time.Time `json:"outage_since,omitzero"`
	// LagSeconds is the span of writes that the other site may lack, or nil if we cannot tell.
	LagSeconds *float64 `json:"lag_seconds"`
	// Holds is what would hold a failover now, whether or not one is due.
	Holds          []Hold          `json:"holds"`
	Pages          []alert.Message `json:"pages"`
	RecentFailures []ProbeFailure  `json:"recent_failures"`
	Readiness      *Readiness      `json:"readiness,omitempty"`
	// Run is the run that the latch names, and Executing whether it is being carried out now.
	Run       *actions.Run `json:"run,omitempty"`
	Executing bool         `json:"executing"`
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

func databaseRole(db decide.Database) string {
	switch {
	case !db.Reached && db.Error == "":
		return ""
	case !db.Reached:
		return "unreachable"
	case db.Replica && db.Receiver.Hears():
		return "streaming"
	case db.Replica:
		return "replica"
	case db.Fenced:
		return "fenced"
	}
	return "primary"
}

// Sites returns the site that should be serving, and the other. In a cluster it asks etcd,
// and fails if it cannot know, so that no member ever contradicts another.
func (m *Monitor) Sites(ctx context.Context) (active, other string, err error) {
	if m.opts.Cluster != nil {
		err = m.opts.Cluster.Sync(ctx)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if active = m.active(); m.opts.Cluster != nil && err == nil {
		active, err = m.sharedActive()
	}
	return active, m.estate.other(active), err
}

// Status returns the state as of the last round.
func (m *Monitor) Status() Status {
	m.mu.Lock()
	defer m.mu.Unlock()
	estate, verdict := m.estate, m.last.verdict
	s := Status{
		Name: estate.Name, Mode: estate.Rule.Mode, Daemon: m.looping, At: time.Now(), LastRound: m.last.round.End,
		IntervalSeconds: estate.Rule.Interval.Seconds(), ActiveSite: m.active(), Primary: estate.Primary, Standby: estate.Standby,
		Breaker:  BreakerStatus{Latched: m.latch != nil, Path: m.store.Path()},
		Failures: verdict.Failures, OutageSince: verdict.Since, Holds: holdsOf(verdict.Holds),
		Pages: append([]alert.Message{}, m.outbox.Pages()...), RecentFailures: append([]ProbeFailure{}, m.tally.failures...),
		Run: m.run, Executing: m.underWay(), ReloadError: m.reloadErr,
	}
	s.State, s.Reason, s.Sentence = m.account()
	if m.opts.Cluster != nil {
		s.Cluster, s.Pages = new(m.clusterView()), append(m.leadersPages(), s.Pages...)
	}
	if m.latch != nil {
		s.Breaker.Since = m.latch.At
	} else {
		s.Readiness = m.readiness
	}
	if err := m.storage.err(); err != nil {
		s.StorageError = m.clean(err.Error())
	}
	if m.pause.active() {
		s.Pause = new(m.pause)
	}
	if verdict.Loss != nil {
		s.LagSeconds = new(verdict.Loss.Seconds())
	}
	for _, name := range []string{estate.Primary, estate.Standby} {
		s.Sites = append(s.Sites, m.siteStatus(name))
	}
	return s
}

func (m *Monitor) siteStatus(name string) SiteStatus {
	seen := m.last.round.Standby
	if m.last.round.Active.Name == name {
		seen = m.last.round.Active
	}
	results := make(map[string]decide.Probe, len(seen.Probes))
	for _, p := range seen.Probes {
		results[p.ID] = p
	}
	site := SiteStatus{Name: name, Active: name == m.active(), Database: databaseRole(seen.Database)}
	for _, p := range m.estate.Sites[name].Probes {
		r := results[p.ID]
		site.Probes = append(site.Probes, ProbeStatus{
			Name: p.Name, Trigger: p.Trigger, State: cmp.Or(r.Health, "unprobed"), Cause: r.Cause,
			LatencySeconds: r.Latency.Seconds(), CertExpiry: r.CertExpiry, History: m.tally.strips[p.ID],
		})
	}
	return site
}

// account says, in a state, a code and a sentence, why the monitor is or is not acting.
func (m *Monitor) account() (State, decide.Reason, string) {
	verdict := m.last.verdict
	current := m.last.round.Start.After(m.settled)
	stopped := current && verdict.Raised(verdict.Reason) && slices.Contains(decide.Stops, verdict.Reason)
	switch {
	case m.storage.refused != nil && !m.executing && (m.run == nil || m.run.Outcome == ""):
		return Held, storageKey, "A failover is due, and the monitor " + m.clean(m.storage.refused.Error())
	case m.latch != nil:
		return m.accountLatched(current, stopped)
	case m.pause.active():
		return Paused, decide.Paused, fmt.Sprintf("Paused by %s until %s (%s), so nothing moves automatically.",
			m.pause.By, m.pause.Until.UTC().Format(time.RFC3339), m.pause.Reason)
	case !m.looping && m.opts.Cluster != nil && m.unled() == "":
		return Held, reasonDaemonDown, "This member's daemon is not running. The cluster is led by " + m.clusterView().Leader + "."
	case !m.looping:
		return Held, reasonDaemonDown, "The daemon is not running, so nothing is watched. Start it with: systemctl start failover-monitor"
	case !current:
		return Watching, reasonStarting, "Waiting for the first round."
	case m.unled() != "":
		return Held, decide.NoQuorum, "Nothing can move: " + m.unled() + ". " + m.last.own.Sentence
	case verdict.Reason == decide.Healthy:
		return Watching, verdict.Reason, verdict.Sentence
	case verdict.Reason == decide.AwaitingApproval:
		return AwaitingApproval, verdict.Reason, verdict.Sentence
	case stopped:
		return Held, verdict.Reason, verdict.Sentence
	}
	return Suspect, verdict.Reason, verdict.Sentence
}

func (m *Monitor) accountLatched(current, stopped bool) (State, decide.Reason, string) {
	verdict, run, active := m.last.verdict, m.run, m.active()
	trouble := ""
	if current && verdict.Reason != decide.Healthy {
		trouble = " " + verdict.Sentence
	}
	if why := m.unled(); why != "" && m.looping {
		trouble += " Nothing can move: " + why + "."
	}
	if run == nil {
		state := Held
		if active != m.estate.Primary {
			state = FailedOver
		}
		return state, decide.Latched, fmt.Sprintf("The breaker is latched and %s, so nothing moves automatically.%s", m.unexplained, trouble)
	}
	step := func(status actions.Status) (actions.StepRecord, bool) {
		i := slices.IndexFunc(run.Steps, func(s actions.StepRecord) bool { return s.Status == status })
		if i < 0 {
			return actions.StepRecord{}, false
		}
		return run.Steps[i], true
	}
	switch title := report.Title(*run); {
	case m.executing && stopped && m.waiting:
		return Held, verdict.Reason, title + " is waiting. " + verdict.Sentence
	case m.underWay():
		if running, ok := step(actions.Running); ok {
			return FailingOver, reasonRunning, fmt.Sprintf("%s is at the step %s.", title, running.Name)
		}
		return FailingOver, reasonRunning, title + " is under way."
	case run.Outcome == "":
		return Incomplete, reasonOpenRun, title + " was interrupted. Starting the daemon, or failover-monitor resume, finishes it." + trouble
	case run.Outcome == actions.Incomplete:
		failed, _ := step(actions.Failed)
		return Incomplete, reasonStepFailed, fmt.Sprintf("%s is incomplete, and %s is active: the step %s failed: %s.", title, active, failed.Name, failed.Result)
	}
	return FailedOver, decide.Latched, fmt.Sprintf("%s is active, and the breaker is latched, so nothing moves automatically until a person resets it.%s", active, trouble)
}
