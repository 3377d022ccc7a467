// Package wayback puts the steps of a failback or a drill around the configured plan. The runner executes them like any others.
package wayback

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/monitor/estate"
)

const (
	// patience is how long a failback waits for workloads that it has started early, and for the probes after its move.
	patience = 2 * time.Minute
	// aDay bounds a rejoin in an estate that sets no limit.
	aDay = 24 * time.Hour
)

// Plan returns the steps of a run. The reports at either end of the configured plan stay there.
func Plan(e *estate.Estate, run actions.Run) []actions.Stage {
	if run.Errand == nil {
		return e.Plan
	}
	first, last := 0, len(e.Plan)
	for last > 0 && roleOf(e.Plan[last-1]) == actions.Report {
		last--
	}
	for first < last && roleOf(e.Plan[first]) == actions.Report {
		first++
	}
	var before, move, restore []actions.Stage
	home := !run.Errand.Home.IsZero()
	if !home {
		move = e.Plan[first:last]
	}
	if run.Failback() && !home {
		before = slices.Concat(rejoins(e, run, actions.Before), early(e.Plan))
	}
	if run.Failback() {
		restore = restores(e)
	}
	proof := actions.Stage{Name: "prove/" + run.To, Step: prove{e.Sites[run.To].Probes, !run.Failback()}, Timeout: patience}
	return slices.Concat(e.Plan[:first], before, move, []actions.Stage{proof}, rejoins(e, run, actions.After), restore, e.Plan[last:])
}

// Left is Plan, without the steps of a failback or a drill that are over.
func Left(e *estate.Estate, run actions.Run) []actions.Stage {
	return slices.DeleteFunc(slices.Clone(Plan(e, run)), func(stage actions.Stage) bool {
		status := recordOf(actions.Move{Run: run, Step: stage.Name}).Status
		return run.Errand != nil && (status == actions.Done || status == actions.Skipped)
	})
}

// Then words what follows a run that is complete, or returns "".
func Then(run actions.Run) string {
	switch errand := run.Errand; {
	case errand == nil:
		return ""
	case !errand.Back:
		return fmt.Sprintf("stay at %s for %s, fail back to %s, and reset", run.To, errand.Stay, run.From)
	case errand.Reset:
		return "reset the breaker, which arms the monitor"
	}
	return "leave the breaker latched, until failover-monitor reset"
}

func roleOf(stage actions.Stage) actions.Role { return stage.Step.Traits().Role }

func beside(of actions.Stage, place actions.Aside, name string, step actions.Step, timeout time.Duration) actions.Stage {
	return actions.Stage{Name: name, Step: step, Timeout: timeout, Digest: of.Digest, Aside: place, Of: of.Name, Halt: place == actions.Before}
}

// rejoins returns the steps that make a site follow: the one that we go to before the move, and the other after it.
func rejoins(e *estate.Estate, run actions.Run, place actions.Aside) (stages []actions.Stage) {
	site, source := run.To, run.From
	if place == actions.After {
		site, source = source, site
	}
	for _, stage := range e.Plan {
		rejoiner, ok := stage.Step.(actions.Rejoiner)
		if !ok {
			continue
		}
		step := rejoin{Step: rejoiner.Rejoin(), site: site, source: source, ahead: place == actions.After && run.Errand.Home.IsZero(), drill: !run.Failback()}
		if _, leased := stage.Step.(actions.Drainer); leased {
			step.guard, step.peer = e.Sites[site].Guard, e.Sites[source].Guard
		}
		name := "rejoin/" + site
		if len(stages) > 0 {
			name += "/" + stage.Name
		}
		stages = append(stages, beside(stage, place, name, step, cmp.Or(e.RejoinTimeout, aDay)))
	}
	return stages
}

// early returns the steps that start workloads ahead of the move. Those behind a step of the user's own may need it, and wait their turn.
func early(plan []actions.Stage) (stages []actions.Stage) {
	moved := false
	for _, stage := range plan {
		_, workloads := stage.Step.(actions.Restorer)
		_, database := stage.Step.(actions.Rejoiner)
		switch role := roleOf(stage); {
		case role == actions.Promote && !database, role == actions.Prepare && !workloads && moved:
			return stages
		case role == actions.Prepare && moved:
			stages = append(stages, beside(stage, actions.Before, "prepare/"+stage.Name, prepare{stage.Step, min(stage.Timeout, patience)}, stage.Timeout+patience))
		}
		moved = moved || database
	}
	return stages
}

// restores returns the steps that put things back, with those that must wait for clients to leave last.
func restores(e *estate.Estate) (stages []actions.Stage) {
	var routes, waiting []actions.Stage
	var linger time.Duration
	for _, stage := range e.Plan {
		if traits := stage.Step.Traits(); traits.Role == actions.Route {
			routes, linger = append(routes, stage), max(linger, traits.Linger)
		}
	}
	linger = *cmp.Or(e.Linger, &linger)
	for _, stage := range e.Plan {
		restorer, ok := stage.Step.(actions.Restorer)
		if !ok {
			continue
		}
		step := restore{Step: restorer.Restore(), of: stage.Name}
		timeout := cmp.Or(step.Step.Traits().Timeout, stage.Timeout)
		if roleOf(stage) == actions.Prepare {
			step.serves, step.routes, step.linger = true, routes, linger
			waiting = append(waiting, beside(stage, actions.After, "restore/"+stage.Name, step, timeout+linger))
		} else {
			stages = append(stages, beside(stage, actions.After, "restore/"+stage.Name, step, timeout))
		}
	}
	return append(stages, waiting...)
}

// recordOf returns the journal's entry for the step that a move is for.
func recordOf(move actions.Move) actions.StepRecord {
	if i := slices.IndexFunc(move.Run.Steps, func(s actions.StepRecord) bool { return s.Name == move.Step }); i >= 0 {
		return move.Run.Steps[i]
	}
	return actions.StepRecord{}
}
