package orders

import (
	"fmt"
	"slices"
	"strings"

	"failover-monitor/actions"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/monitor/observe"
	"failover-monitor/internal/monitor/record"
	"failover-monitor/internal/monitor/snapshot"
	"failover-monitor/internal/monitor/wayback"
)

// joins reports whether a request is a resume, and the monitor has got there first. The person then has what they wanted.
func joins(r Request, s snapshot.Snapshot) bool {
	return r.Command == "resume" && s.Run != nil && s.Run.Followed && (s.Executing || s.Phase() == record.Complete)
}

// resume runs what is left of the latched run.
func resume(c Case) (Order, error) {
	switch phase := c.Now.Phase(); {
	case c.Now.Unexplained != "":
		return Order{}, refusef("nothing to resume: %s", c.Now.Unexplained)
	case phase == "" || phase == record.Complete || phase == record.Dropped:
		return Order{}, refusef("nothing to resume: no run is incomplete")
	}
	e, run := c.Now.Estate, c.Now.Run.Clone()
	run.Reopen(wayback.Plan(e, run))
	message := fmt.Sprintf("Run %s goes on.", run.ID)
	if len(c.Skip) > 0 {
		message += " Skipped: " + strings.Join(c.Skip, ", ") + "."
	}
	if err := skip(&run, c); err != nil {
		return Order{}, err
	}
	holds := unforced(run, slices.Concat(observeHold(e), resumeHolds(c, run)))
	run.Forced, run.Followed = forced(run.Forced, holds), false
	// The old primary may have come or gone since the run last looked.
	if !c.Now.Moved() {
		run.Evidence = c.Look.Evidence(e, run)
	} else if slices.Contains(run.Forced, string(decide.WouldDiscard)) {
		run.Evidence.Lossy = true
	}
	return c.unless(holds, "not resuming; --force overrides any of these holds but would_discard", Order{Deed: Reopen, Run: run, Message: message})
}

// resumeHolds returns none if the run's gate is going to drop it. Past the point of no return, only discarding writes is held.
func resumeHolds(c Case, run actions.Run) []decide.Finding {
	routes := slices.ContainsFunc(run.Steps, func(s actions.StepRecord) bool { return s.Role == actions.Route && s.Status == actions.Pending })
	switch {
	case c.Now.Moved() && routes && c.Look.Round.Standby.Database.Writable() && !run.Evidence.Unfenced:
		return []decide.Finding{{
			Reason:   decide.WouldDiscard,
			Evidence: fmt.Sprintf("the old primary at %s takes writes, which %s lacks, and may still have the traffic.", run.From, run.To),
			Cure:     "To stay there, see runbooks/incomplete-run.md. To give those writes up, stop them with failover-monitor fence, or add --discard-data.",
		}}
	case c.Now.Moved():
		return nil
	case record.PhaseOf(run) != record.Preparing || run.Moved():
		return discardHold(run, c.Look)
	case run.Kind == actions.Switchover || (run.Kind == actions.Automatic && c.Look.Healthy()):
		return nil
	}
	return holdsFor(c.Now.Estate, run, c.Look)
}

func skip(run *actions.Run, c Case) error {
	target := c.Look.Round.Standby.Database
	for _, name := range c.Skip {
		i := slices.IndexFunc(run.Steps, func(s actions.StepRecord) bool { return s.Name == name && s.Status == actions.Pending })
		if i < 0 {
			var left []string
			for _, step := range run.Steps {
				if step.Status == actions.Pending {
					left = append(left, step.Name)
				}
			}
			return &BadRequestError{fmt.Sprintf("no step called %q is left to skip; these are: %s", name, strings.Join(left, ", "))}
		}
		step := &run.Steps[i]
		if step.Role == actions.Promote && !run.Moved() && observe.Role(target) != "" && !target.Writable() {
			return refusef("not skipping %s: the database at %s is %s, and traffic must not go to one that cannot commit; promote it by hand first",
				name, run.To, observe.Role(target))
		}
		step.Status, step.Result, step.EndedAt = actions.Skipped, "by "+c.By, c.Now.At
		run.Committed = run.Committed || step.Role == actions.Promote
	}
	return nil
}
