package readiness

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"failover-monitor/internal/alert"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/monitor/observe"
)

// Level is how much a finding matters. Only Fail makes the estate not ready.
type Level string

// The levels.
const (
	Pass Level = "ok"
	Warn Level = "warning"
	Fail Level = "fail"
)

// Readiness answers "could we fail over right now?".
type Readiness struct {
	Ready    bool      `json:"ready"`
	At       time.Time `json:"at"`
	From     string    `json:"from"`
	To       string    `json:"to"`
	Findings []Finding `json:"findings"`
	// Unproven is what a failover needs and no check could show. It has neither passed nor failed.
	Unproven []Gap `json:"not_proven,omitempty"`
}

// Gap is something that only a real run can prove.
type Gap struct {
	Subject string `json:"subject"`
	Text    string `json:"text"`
}

// Finding is one line of a readiness check.
type Finding struct {
	Level Level `json:"level"`
	// Subject is a reason code, a step's name, or a part of the monitor.
	Subject string `json:"subject"`
	Text    string `json:"text"`
	Cure    string `json:"cure,omitempty"`
}

// Add appends a finding.
func (r *Readiness) Add(level Level, subject, text, cure string) {
	r.Findings = append(r.Findings, Finding{level, subject, text, cure})
	r.Ready = r.Ready && level != Fail
}

// Failures words what would stop a failover. It leaves out a pause, which is a person's own doing and ends by itself.
func (r Readiness) Failures() []string {
	var texts []string
	for _, f := range r.Findings {
		if f.Level == Fail && f.Subject != string(decide.Paused) {
			texts = append(texts, f.Subject+": "+strings.TrimSuffix(f.Text, "."))
		}
	}
	return texts
}

// disabling lists the faults that would stop or spoil a failover, though no hold may show it yet.
var disabling = []decide.Reason{decide.TwoWritable, decide.CannotWrite, decide.PrimaryUnreadable, decide.ReplicationBroken}

// Check tests every hold against a simulated outage, and plans every step. It is told whether the record can be written.
func (b Bench) Check(ctx context.Context, live observe.Judged, unwritable error) Readiness {
	rehearsal := b.simulate(ctx, live, true)
	r := Readiness{Ready: true, At: live.Round.End, From: rehearsal.From, To: rehearsal.To}

	if live.Verdict.Reason == decide.Healthy {
		r.Add(Pass, "probes", rehearsal.Rounds[0].Sites[0], "")
	} else {
		r.Add(Warn, "probes", rehearsal.Rounds[0].Sites[0], "The active site is not healthy now; see failover-monitor status.")
	}
	if loss := live.Verdict.Loss; loss != nil && live.Round.Standby.Database.Receiver.Hears() {
		r.Add(Pass, "replication", fmt.Sprintf("%s streams from %s and is at most %s behind", r.To, r.From, loss.Round(time.Millisecond)), "")
	}
	for _, hold := range rehearsal.Holds {
		cure, _, _ := strings.Cut(hold.Cure, " To fail over regardless")
		r.Add(Fail, string(hold.Reason), hold.Evidence, cure)
	}
	for _, fault := range live.Verdict.Faults {
		switch {
		case fault.Reason == decide.StandbyUnusable: // The hold has said the same.
		case slices.Contains(disabling, fault.Reason):
			r.Add(Fail, string(fault.Reason), fault.Evidence, fault.Cure)
		default:
			r.Add(Warn, string(fault.Reason), fault.Evidence, fault.Cure)
		}
	}
	if unwritable != nil {
		r.Add(Fail, "breaker", b.Clean(unwritable.Error()), "Free space or repair the permissions; systemd-tmpfiles --create restores them.")
	} else {
		r.Add(Pass, "breaker", "the breaker file and the state folder can be written", "")
	}
	if mode := b.Estate.Rule.Mode; mode != decide.Auto {
		r.Add(Warn, "mode", fmt.Sprintf("the mode is %s, so no failover happens without a person", mode), `Set mode = "auto" once you trust it.`)
	}
	for _, step := range rehearsal.Steps {
		r.addStep(step)
	}
	return r
}

func (r *Readiness) addStep(step StepPlan) {
	const most = 3
	if lines := slices.Concat(step.Changes, step.Facts); !step.Fails() && len(lines) > 0 {
		if len(lines) > most {
			lines = append(lines[:most-1], fmt.Sprintf("and %d more", len(lines)-most+1))
		}
		r.Add(Pass, step.Name, strings.Join(lines, "; "), "")
	}
	for _, text := range step.Unproven {
		r.Unproven = append(r.Unproven, Gap{step.Name, text})
	}
	for _, f := range step.Findings {
		level := Fail
		if f.Warning {
			level = Warn
		}
		r.Add(level, step.Name, f.Text, f.Cure)
	}
}

// TestPage sends a page on each channel, without the outbox. A person resolves it:
// resolving it at once could cancel the very notification that is being tested.
func (r *Readiness) TestPage(ctx context.Context, channels []alert.Channel, by string, clean func(string) string) {
	if len(channels) == 0 {
		r.Add(Fail, "test page", "no channel is configured", "Set pagerduty.routing_key or slack.webhook.")
	}
	page := alert.Message{
		Action: alert.Trigger, Key: fmt.Sprintf("test/%d", time.Now().Unix()), At: time.Now(), Urgent: true,
		Summary: fmt.Sprintf("Test page from %s. Nothing is wrong; resolve it once it has reached you.", by),
	}
	for _, channel := range channels {
		if err := channel.Send(ctx, page); err != nil {
			r.Add(Fail, "test page", clean(channel.Name()+": "+err.Error()), "Check its key or URL.")
		} else {
			r.Add(Pass, "test page", channel.Name()+" accepted it; confirm that it reached a person", "")
		}
	}
}
