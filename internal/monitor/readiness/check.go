package readiness

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"failover-monitor/internal/decide"
	"failover-monitor/internal/monitor/observe"
	"failover-monitor/internal/report"
	"failover-monitor/internal/scrub"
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
	// Cause tells it from the subject's other findings for as long as the fault stands. It may be empty.
	Cause string `json:"-"`
}

// Add appends a finding.
func (r *Readiness) Add(level Level, subject, text, cure string) {
	r.add(Finding{Level: level, Subject: subject, Text: text, Cure: cure})
}

func (r *Readiness) add(f Finding) {
	r.Findings = append(r.Findings, f)
	r.Ready = r.Ready && f.Level != Fail
}

func (r *Readiness) merge(parts ...Readiness) {
	for _, part := range parts {
		for _, f := range part.Findings {
			r.add(f)
		}
		r.Unproven = append(r.Unproven, part.Unproven...)
	}
}

// disabling lists the faults that would stop or spoil a failover, though no hold may show it yet.
var disabling = []decide.Reason{
	decide.TwoWritable, decide.CannotWrite, decide.PrimaryUnreadable, decide.ReplicationBroken, decide.StandbyUnknown,
	decide.GuardDown, decide.NoLease,
}

// Check tests every hold against a simulated outage, and plans every step. It is told whether the record can be written.
func (b Bench) Check(ctx context.Context, live observe.Judged, unwritable error) Readiness {
	var aims, channels Readiness
	var wg sync.WaitGroup
	wg.Go(func() { aims = b.aims(ctx) })
	wg.Go(func() { channels = b.channels(ctx) })
	rehearsal := b.simulate(ctx, live, true)
	wg.Wait()
	r := Readiness{Ready: true, At: live.Round.End, From: rehearsal.From, To: rehearsal.To}

	if live.Verdict.Reason == decide.Healthy {
		r.Add(Pass, "probes", rehearsal.Rounds[0].Sites[0], "")
	} else {
		r.Add(Warn, "probes", rehearsal.Rounds[0].Sites[0], "The active site is not healthy now; see failover-monitor status.")
	}
	r.merge(aims)
	r.addStandby(live.Round.Standby)
	if loss := live.Verdict.Loss; loss != nil && live.Round.Standby.Database.Receiver.Hears() {
		r.Add(Pass, "replication", fmt.Sprintf("%s streams from %s and is at most %s behind", r.To, r.From, loss.Round(time.Millisecond)), "")
	}
	r.addGuards(live.Round)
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
	switch mode := b.Estate.Rule.Mode; {
	case mode != decide.Auto:
		r.Add(Warn, "mode", fmt.Sprintf("the mode is %s, so no failover happens without a person", mode), `Set mode = "auto" once you trust it.`)
	case b.Estate.ModeUnset:
		r.Add(Warn, "mode", "no mode is set, which means auto: it fails over without asking anybody", `Write mode = "auto" to keep that, or "approve" or "observe".`)
	default:
		r.Add(Pass, "mode", "the mode is auto, so it fails over without asking anybody", "")
	}
	r.addDrill(b.Drill)
	r.merge(channels)
	for _, step := range rehearsal.Steps {
		r.addStep(step)
	}
	return r
}

func (r *Readiness) addDrill(last *report.Drill) {
	if last == nil {
		r.Unproven = append(r.Unproven, Gap{"drill", "that the standby can carry production: no drill has been run, and failover-monitor drill runs one"})
		return
	}
	if text := last.Summary(r.At); last.Passed {
		r.Add(Pass, "drill", text, "")
	} else {
		r.Add(Warn, "drill", text, "See failover-monitor history "+last.Back+", fix the cause, and run another.")
	}
}

// addStandby notes the probes that are down, as they are while a standby's workloads are scaled to zero.
func (r *Readiness) addStandby(standby decide.Site) {
	standby.Probes = slices.DeleteFunc(slices.Clone(standby.Probes), func(p decide.Probe) bool { return p.Health != decide.Down })
	if standby.Database = (decide.Database{}); len(standby.Probes) > 0 {
		const longest = 300
		text := fmt.Sprintf("that %s will serve, with a good certificate; now %s", standby.Name, observe.Summary(standby))
		r.Unproven = append(r.Unproven, Gap{"probes", scrub.Cut(text, longest)})
	}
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
		r.add(Finding{level, step.Name, f.Text, f.Cure, f.Cause})
	}
}
