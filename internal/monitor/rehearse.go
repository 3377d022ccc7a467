package monitor

import (
	"context"
	"slices"
	"sync"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/decide"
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

func holdsOf(findings []decide.Finding) []Hold {
	holds := make([]Hold, len(findings))
	for i, f := range findings {
		holds[i] = Hold{f.Reason, f.Evidence, f.Cure}
	}
	return holds
}

// Simulate looks at both sites once, feeds the loss of the active site to the real
// rule without waiting, and plans the run. It changes nothing.
func (m *Monitor) Simulate(ctx context.Context) Rehearsal {
	return m.simulate(ctx, m.peek(ctx), false)
}

func (m *Monitor) simulate(ctx context.Context, live view, survey bool) Rehearsal {
	m.refreshBaselines(ctx, live)
	estate := m.currentEstate()
	rounds := []Round{accountOf(live, false, 0)}
	v := live
	v.round.Active.Probes = slices.Clone(live.round.Active.Probes)
	for i := range v.round.Active.Probes {
		p := &v.round.Active.Probes[i]
		if p.Health != decide.Unknown { // Our own fault would outlast the outage.
			p.Health, p.Cause, p.Answered = decide.Down, "simulated", false
		}
	}
	if estate.Rule.Database {
		v.round.Active.Database, v.round.Standby.Database.Receiver = decide.Database{Error: "simulated"}, decide.Receiver{}
	}
	v.rule = decide.State{Memory: live.rule.Memory}
	for i := range estate.Rule.Failures {
		after := time.Duration(i) * estate.Recheck
		v.round.Start = live.round.Start.Add(estate.Rule.Interval + after)
		v.round.End = v.round.Start
		v.rule, v.verdict = decide.Next(estate.Rule, v.rule, v.round)
		rounds = append(rounds, accountOf(v, true, after))
	}
	holds := v.verdict.Holds
	if reason := v.verdict.Reason; reason == decide.ProbeUnknown || reason == decide.Uncorroborated {
		holds = append(holds, decide.Finding{Reason: reason, Evidence: v.verdict.Sentence, Cure: "Repair the probes that are unknown."})
	}
	rehearsal := m.rehearse(ctx, estate, outageRun(estate, v), holds, survey)
	rehearsal.Rounds = rounds
	return rehearsal
}

func accountOf(v view, simulated bool, after time.Duration) Round {
	round := Round{Seconds: after.Seconds(), Simulated: simulated, Reason: v.verdict.Reason, Sentence: v.verdict.Sentence}
	for _, site := range []decide.Site{v.round.Active, v.round.Standby} {
		round.Sites = append(round.Sites, site.Name+": "+summary(site))
	}
	return round
}

// rehearse plans every step of run.
func (m *Monitor) rehearse(ctx context.Context, estate *Estate, run actions.Run, holds []decide.Finding, survey bool) Rehearsal {
	ctx, cancel := context.WithTimeout(ctx, planTimeout)
	defer cancel()
	m.mu.Lock()
	baselines := m.baselines[run.From]
	m.mu.Unlock()
	rehearsal := Rehearsal{From: run.From, To: run.To, Holds: holdsOf(holds), Steps: make([]StepPlan, len(estate.Plan))}
	var wg sync.WaitGroup
	for i, stage := range estate.Plan {
		wg.Go(func() {
			plan, err := stage.Step.Plan(ctx, actions.Move{
				Service: estate.Name, Step: stage.Name, From: run.From, To: run.To, Evidence: run.Evidence, Survey: survey,
				Baseline: baselines[stage.Name], Run: actions.Run{Kind: run.Kind}, Messenger: messenger{m},
			})
			if err != nil {
				plan.Findings = append(plan.Findings, actions.Finding{Text: err.Error(), Cure: "Check the address, the credentials and their grants."})
			}
			for _, lines := range [][]string{plan.Changes, plan.Facts} {
				for j := range lines {
					lines[j] = m.clean(lines[j])
				}
			}
			for j := range plan.Findings {
				plan.Findings[j].Text = m.clean(plan.Findings[j].Text)
			}
			rehearsal.Steps[i] = StepPlan{stage.Name, plan}
		})
	}
	wg.Wait()
	return rehearsal
}

// rehearseOnce is what a dry run does in place of a failover.
func (m *Monitor) rehearseOnce(v view) {
	if m.rehearsed.Equal(v.verdict.Since) {
		return
	}
	m.rehearsed = v.verdict.Since
	estate := m.estate
	m.work.Go(func() {
		rehearsal := m.rehearse(m.life, estate, outageRun(estate, v), nil, false)
		rehearsal.Rounds = []Round{accountOf(v, false, 0)}
		m.opts.DryRun(rehearsal)
	})
}

func (m *Monitor) currentEstate() *Estate {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.estate
}
