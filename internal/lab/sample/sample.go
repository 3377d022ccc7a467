// Package sample makes the values that the tests of the monitor's parts share.
package sample

import (
	"context"
	"log/slog"
	"sync/atomic"
	"testing"
	"time"

	"failover-monitor/actions"
	"failover-monitor/breaker"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/monitor/estate"
	"failover-monitor/internal/monitor/observe"
	"failover-monitor/internal/monitor/record"
	"failover-monitor/internal/monitor/seat"
	"failover-monitor/internal/monitor/snapshot"
	"failover-monitor/probes"
)

// Quiet is a log that keeps nothing.
var Quiet = slog.New(slog.DiscardHandler)

// AsItIs cleans nothing.
func AsItIs(text string) string { return text }

// Store is a breaker in a new folder.
func Store(t testing.TB) *breaker.Breaker {
	dir := t.TempDir()
	return breaker.New(breaker.OS{}, dir+"/latch", dir)
}

// Sites is east and west, each with one probe. West is always up.
type Sites struct {
	EastDown atomic.Bool
	// Promoted is set by the plan's one step.
	Promoted atomic.Bool
}

// Estate has no database, and a plan that promotes.
func (s *Sites) Estate() *estate.Estate {
	probe := func(site string, down *atomic.Bool) estate.Site {
		return estate.Site{Probes: []estate.Probe{{Name: "api", ID: site, Trigger: true, Check: func(context.Context) probes.Result {
			if down.Load() {
				return probes.Result{State: probes.Down, Cause: "refused"}
			}
			return probes.Result{State: probes.Up, Answered: true}
		}}}}
	}
	return &estate.Estate{
		Name: "shop", Primary: "east", Standby: "west", Recheck: 20 * time.Second,
		Rule:  decide.Settings{Mode: decide.Auto, Interval: 20 * time.Second, Timeout: 5 * time.Second, Failures: 3},
		Sites: map[string]estate.Site{"east": probe("east", &s.EastDown), "west": probe("west", new(atomic.Bool))},
		Plan:  []actions.Stage{{Name: "promote", Step: promote{s}, Timeout: time.Minute, Halt: true}},
	}
}

type promote struct{ *Sites }

func (promote) Traits() actions.Traits { return actions.Traits{Role: actions.Promote} }

func (p promote) Plan(context.Context, actions.Move) (actions.Plan, error) {
	return actions.Plan{Begun: p.Promoted.Load(), Changes: []string{"promote west"}}, nil
}

func (p promote) Apply(_ context.Context, move actions.Move) error {
	err := move.Cross()
	p.Promoted.Store(err == nil)
	return err
}

func (promote) Verify(context.Context, actions.Move) (string, error) { return "promoted", nil }

// Look is a round that has just ended with a verdict.
func Look(reason decide.Reason, holds ...decide.Reason) observe.Judged {
	now, health := time.Now(), decide.Down
	if reason == decide.Healthy {
		health = decide.Up
	}
	j := observe.Judged{Round: decide.Round{
		Start: now, End: now, Standby: decide.Site{Name: "west"},
		Active: decide.Site{Name: "east", Probes: []decide.Probe{{Name: "api", ID: "east", Trigger: true, Health: health}}},
	}}
	j.Verdict = decide.Verdict{Reason: reason, Sentence: "east is " + string(reason) + "."}
	for _, hold := range holds {
		finding := decide.Finding{Reason: hold, Evidence: "east has " + string(hold) + ".", Urgent: true}
		j.Verdict.Holds, j.Verdict.Raise = append(j.Verdict.Holds, finding), append(j.Verdict.Raise, finding)
	}
	j.Own = j.Verdict
	return j
}

// Watching is a single monitor that has just found east healthy.
func Watching() snapshot.Snapshot {
	return snapshot.Snapshot{
		At: time.Now(), Seat: seat.View{Leads: true, Term: 1}, Storage: snapshot.Storage{Tested: true},
		Loop: snapshot.Loop{Estate: new(Sites).Estate(), Looping: true, Last: Look(decide.Healthy), Tally: snapshot.Tally{Rounds: 1}},
	}
}

// Run is an automatic run of that plan, in a phase.
func Run(phase record.Phase) actions.Run {
	step := actions.StepRecord{Name: "promote", Role: actions.Promote, Halt: true, Status: actions.Running}
	run := actions.Run{ID: "1", Kind: actions.Automatic, From: "east", To: "west", Reason: "east failed."}
	step.Crossed = phase != record.Preparing && phase != record.Stopped && phase != record.Dropped
	run.Committed = phase == record.Committed || phase == record.Incomplete || phase == record.Complete
	switch phase {
	case record.Stopped, record.Awaiting, record.Incomplete:
		run.Outcome, step.Status, step.Result = actions.Incomplete, actions.Failed, "no answer"
	case record.Complete:
		run.Outcome, step.Status = actions.Complete, actions.Done
	case record.Dropped:
		run.Outcome, step.Status = actions.Dropped, actions.Pending
	}
	run.Steps = []actions.StepRecord{step}
	return run
}

// Latched is Watching with such a run, which executes if it is open.
func Latched(phase record.Phase) snapshot.Snapshot {
	s := Watching()
	s.Latch, s.Run, s.Executing = &breaker.Latch{Run: "1", From: "east", To: "west"}, new(Run(phase)), phase.Open()
	return s
}
