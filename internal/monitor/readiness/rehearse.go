// Package readiness says what a run would do now, and whether it would work. It changes nothing.
package readiness

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/monitor/estate"
	"failover-monitor/internal/monitor/observe"
	"failover-monitor/internal/monitor/record"
	"failover-monitor/internal/monitor/wayback"
	"failover-monitor/internal/report"
)

// planTimeout bounds the planning of all steps, which run side by side.
const planTimeout = 15 * time.Second

// Rehearsal is what a run would do, with live values.
type Rehearsal struct {
	From string `json:"from"`
	To   string `json:"to"`
	// Rounds is the real round and then the simulated ones, if an outage was simulated.
	Rounds []Round `json:"rounds,omitempty"`
	// Holds is what would stop the run.
	Holds []Hold     `json:"holds,omitempty"`
	Steps []StepPlan `json:"steps"`
	// Then says what would follow a failback, or a drill's way out.
	Then string `json:"then,omitempty"`
}

// Round is the rule's account of one round of a rehearsal.
type Round struct {
	// Seconds is the time since the first simulated round.
	Seconds   float64       `json:"seconds"`
	Simulated bool          `json:"simulated"`
	Reason    decide.Reason `json:"reason"`
	Sentence  string        `json:"sentence"`
	// Sites words what each site showed, the active one first.
	Sites []string `json:"sites"`
}

// Hold is a hold with its evidence.
type Hold struct {
	Reason   decide.Reason `json:"reason"`
	Evidence string        `json:"evidence"`
	Cure     string        `json:"cure"`
}

// StepPlan is one step's plan.
type StepPlan struct {
	Name string `json:"name"`
	actions.Plan
}

// Fails reports whether the step would fail.
func (s StepPlan) Fails() bool {
	return slices.ContainsFunc(s.Findings, func(f actions.Finding) bool { return !f.Warning })
}

// OK reports whether nothing holds the run and no step would fail.
func (r Rehearsal) OK() bool {
	return len(r.Holds) == 0 && !slices.ContainsFunc(r.Steps, StepPlan.Fails)
}

// HoldsOf returns findings as people are shown them.
func HoldsOf(findings []decide.Finding) []Hold {
	holds := make([]Hold, len(findings))
	for i, f := range findings {
		holds[i] = Hold{f.Reason, f.Evidence, f.Cure}
	}
	return holds
}

// Bench is what planning needs.
type Bench struct {
	Estate    *estate.Estate
	Baselines record.Baselines
	Drill     *report.Drill
	Messenger actions.Messenger
	Clean     func(string) string
}

// Simulate feeds the loss of the active site to the real rule, from a live round and without waiting, and plans the run.
func (b Bench) Simulate(ctx context.Context, live observe.Judged) Rehearsal {
	return b.simulate(ctx, live, false)
}

// Due plans the failover that a real round has made due.
func (b Bench) Due(ctx context.Context, due observe.Judged) Rehearsal {
	rehearsal := b.Rehearse(ctx, due.OutageRun(b.Estate), nil)
	rehearsal.Rounds = []Round{accountOf(due, false, 0)}
	return rehearsal
}

func (b Bench) simulate(ctx context.Context, live observe.Judged, survey bool) Rehearsal {
	e := b.Estate
	rounds := []Round{accountOf(live, false, 0)}
	v := live
	v.Round.Active.Probes = slices.Clone(live.Round.Active.Probes)
	for i := range v.Round.Active.Probes {
		p := &v.Round.Active.Probes[i]
		if p.Health != decide.Unknown { // Our own fault would outlast the outage.
			p.Health, p.Cause, p.Answered = decide.Down, "simulated", false
		}
	}
	if e.Rule.Database {
		v.Round.Active.Database, v.Round.Standby.Database.Receiver = decide.Database{Error: "simulated"}, decide.Receiver{}
	}
	v.Rule = decide.State{Memory: live.Rule.Memory}
	for i := range e.Rule.Failures {
		after := time.Duration(i) * e.Recheck
		v.Round.Start = live.Round.Start.Add(e.Rule.Interval + after)
		v.Round.End = v.Round.Start
		v = observe.Judge(e, v.Rule, v.Round)
		rounds = append(rounds, accountOf(v, true, after))
	}
	holds := v.Verdict.Holds
	if reason := v.Verdict.Reason; reason == decide.ProbeUnknown || reason == decide.Uncorroborated {
		holds = append(holds, decide.Finding{Reason: reason, Evidence: v.Verdict.Sentence, Cure: "Repair the probes that are unknown."})
	}
	rehearsal := b.rehearse(ctx, v.OutageRun(e), holds, survey)
	rehearsal.Rounds = rounds
	return rehearsal
}

func accountOf(v observe.Judged, simulated bool, after time.Duration) Round {
	round := Round{Seconds: after.Seconds(), Simulated: simulated, Reason: v.Verdict.Reason, Sentence: v.Verdict.Sentence}
	for _, site := range []decide.Site{v.Round.Active, v.Round.Standby} {
		round.Sites = append(round.Sites, site.Name+": "+observe.Summary(site))
	}
	return round
}

// Rehearse plans every step of a run, which the given holds would stop.
func (b Bench) Rehearse(ctx context.Context, run actions.Run, holds []decide.Finding) Rehearsal {
	return b.rehearse(ctx, run, holds, false)
}

func (b Bench) rehearse(ctx context.Context, run actions.Run, holds []decide.Finding, survey bool) Rehearsal {
	ctx, cancel := context.WithTimeout(ctx, planTimeout)
	defer cancel()
	e, baselines := b.Estate, b.Baselines[run.From]
	stages := wayback.Left(e, run)
	rehearsal := Rehearsal{From: run.From, To: run.To, Holds: HoldsOf(holds), Steps: make([]StepPlan, len(stages)), Then: wayback.Then(run)}
	var wg sync.WaitGroup
	for i, stage := range stages {
		wg.Go(func() {
			owner := cmp.Or(stage.Of, stage.Name)
			plan, err := stage.Step.Plan(ctx, actions.Move{
				Service: e.Name, Step: stage.Name, From: run.From, To: run.To, Evidence: run.Evidence, Survey: survey,
				Baseline: baselines[owner], Kept: run.Kept[owner], Run: actions.Run{Kind: run.Kind}, Messenger: b.Messenger,
			})
			if err != nil {
				plan.Findings = append(plan.Findings, actions.Finding{Cause: Unplanned, Text: err.Error(), Cure: "Check the address, the credentials and their grants."})
			}
			for _, lines := range [][]string{plan.Changes, plan.Facts, plan.Unproven} {
				for j := range lines {
					lines[j] = b.Clean(lines[j])
				}
			}
			for j := range plan.Findings {
				f := &plan.Findings[j]
				f.Text, f.Cure, f.Cause = b.Clean(f.Text), b.Clean(f.Cure), b.Clean(f.Cause)
			}
			rehearsal.Steps[i] = StepPlan{stage.Name, plan}
		})
	}
	wg.Wait()
	// A promotion cannot be planned for a database that is yet to be rebuilt.
	for i, stage := range stages {
		j := slices.IndexFunc(stages, func(of actions.Stage) bool { return of.Name == stage.Of && of.Step.Traits().Role == actions.Promote })
		if stage.Aside == actions.Before && j >= 0 && (len(rehearsal.Steps[i].Changes) > 0 || rehearsal.Steps[i].Fails()) {
			rehearsal.Steps[j].Plan = actions.Plan{Changes: []string{fmt.Sprintf("once %s follows: stop the writes at %s, let it catch up, and promote it", run.To, run.From)}}
		}
	}
	return rehearsal
}
