package orders

import (
	"cmp"
	"fmt"
	"slices"

	"failover-monitor/actions"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/duration"
	"failover-monitor/internal/monitor/readiness"
	"failover-monitor/internal/monitor/record"
	"failover-monitor/internal/monitor/snapshot"
	"failover-monitor/internal/monitor/wayback"
	"failover-monitor/internal/report"
)

// Sequel returns the request that is left of a person's failback or drill.
func Sequel(s snapshot.Snapshot, sequel record.Sequel) Request {
	return Request{Command: sequel.Command, By: s.Run.By, Reason: s.Run.Reason, after: s.Run.ID}
}

// takesUp reports whether a failback or a drill finds one of its own kind, which has stopped or been interrupted.
func takesUp(r Request, s snapshot.Snapshot) bool {
	if s.Run == nil || s.Run.Errand == nil || s.Phase() == record.Complete || s.Phase() == record.Dropped {
		return false
	}
	drill := !s.Run.Errand.Back || s.Run.Errand.Drill != ""
	return (r.Command == "failback" && s.Run.Failback()) || (r.Command == "drill" && drill)
}

// draftErrand returns the run that a failback or a drill would be.
func draftErrand(c Case) (actions.Run, error) {
	s, e := c.Now, c.Now.Estate
	stay, _ := duration.Parse(cmp.Or(c.Stay, "0s")) // Validate has.
	run := actions.Run{Kind: actions.Switchover, From: e.Standby, To: e.Primary, By: c.By, Reason: c.Reason, Errand: &actions.Errand{Back: true, Reset: c.Reset}}
	switch {
	case takesUp(c.Request, s):
		run = s.Run.Clone()
		run.Errand = new(*run.Errand)
		run.Errand.Reset, run.Followed = run.Errand.Back && (run.Errand.Reset || c.Reset), false
		run.Reopen(wayback.Plan(e, run))
		return run, nil
	case s.Unfinished():
		return run, errUnfinished(s)
	case c.Command == "drill" && s.Run != nil && s.Run.Errand != nil && !s.Run.Failback():
		return run, refusef("a drill is at %s already; failover-monitor failback brings it back now", e.Standby)
	case c.Command == "drill" && s.Latch != nil:
		return run, refusef("a drill begins with the breaker clear; to go back to %s, use failover-monitor failback --reset", e.Primary)
	case c.Command == "drill":
		run.From, run.To, run.Errand = e.Primary, e.Standby, &actions.Errand{Stay: stay}
		return run, nil
	case s.Latch == nil:
		return run, refusef("nothing to fail back: the breaker is clear, and %s is active", e.Primary)
	case s.Active() == e.Primary && s.Run != nil && s.Phase() != record.Complete:
		return run, refusef("%s is active, but run %s is incomplete; end it first, with failover-monitor resume", e.Primary, s.Run.ID)
	case s.Active() == e.Primary:
		run.Committed, run.Errand.Home = true, s.At
	}
	if last := s.Run; last != nil && last.Errand != nil && !last.Errand.Back {
		run.Errand.Drill, run.Errand.Reset = last.ID, true
		run.Forced = last.Forced // What the drill was let past on its way out must not keep it from coming back.
	} else if last != nil && run.Committed {
		run.Errand.Home = last.EndedAt
	}
	return run, nil
}

// errandHolds returns those on a failback or a drill, beside a switchover's.
func errandHolds(c Case, run actions.Run) (holds []decide.Finding) {
	last := c.Now.Run
	saved := last != nil && report.Lossless(*last) && !c.Look.Round.Standby.Database.Writable()
	if i := slices.IndexFunc(c.Plan.Steps, func(s readiness.StepPlan) bool { return s.Discards }); i >= 0 && !saved {
		site := c.Look.Round.Standby.Name
		holds = object(decide.WouldDiscard,
			fmt.Sprintf("the database at %s may have writes that %s lacks, and the step %s would destroy them unsaved.", site, c.Now.Active(), c.Plan.Steps[i].Name),
			"Save them as runbooks/failback.md shows, and then add --discard-data.")
	}
	if active := c.Look.Round.Active; !run.Failback() && !run.Moved() && active.Trigger().Health != decide.Up {
		holds = append(holds, object("primary_not_healthy", c.Look.Verdict.Sentence, "Repair it first, or the drill could not end.")...)
	}
	return holds
}
