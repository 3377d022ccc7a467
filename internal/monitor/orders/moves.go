package orders

import (
	"fmt"
	"slices"
	"strings"

	"failover-monitor/actions"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/monitor/readiness"
	"failover-monitor/internal/monitor/snapshot"
	"failover-monitor/internal/monitor/status"
)

// Draft returns the run that a move would be, the holds on it, and those of them that stand.
func Draft(c Case) (run actions.Run, holds, standing []decide.Finding, err error) {
	e, round := c.Now.Estate, c.Look.Round
	run = actions.Run{Kind: actions.Manual, From: round.Active.Name, To: round.Standby.Name, By: c.By, Reason: c.Reason, OutageAt: c.Look.Verdict.Since}
	switch planned := c.Command == "switchover"; {
	case c.Command == "failback" || c.Command == "drill":
		if run, err = draftErrand(c); err != nil {
			return run, nil, nil, err
		}
		holds = errandHolds(c, run)
	case c.To == run.From:
		return run, nil, nil, refusef("%s is the active site already", run.From)
	case planned && c.Now.Unfinished():
		return run, nil, nil, errUnfinished(c.Now)
	case planned:
		run = actions.Run{Kind: actions.Switchover, From: run.From, To: run.To, By: c.By, Reason: c.Reason}
	case c.Now.Unfinished() && c.Now.Run.Errand != nil:
		return run, nil, nil, errUnfinished(c.Now)
	case c.Now.Unfinished(): // Going on with the same journal keeps what it has fenced and asked for.
		run = c.Now.Run.Clone()
		run.Reopen(e.Plan)
		run.Kind, run.By, run.Followed = actions.Manual, c.By, false
		run.Reason = fmt.Sprintf("%s. Taken over: %s", strings.TrimSuffix(run.Reason, "."), c.Reason)
	}
	if holds = slices.Concat(holds, observeHold(e), failingSteps(c.Plan)); run.Errand != nil {
		holds = unforced(run, holds)
	}
	arrived := run.Errand != nil && run.Moved()
	switch {
	case run.Errand != nil && run.ID != "":
		holds = slices.Concat(unforced(run, resumeHolds(c, run)), holds)
	case !arrived:
		holds = slices.Concat(holdsFor(e, run, c.Look), holds)
	}
	if run.Forced = forced(run.Forced, holds); !arrived {
		run.Evidence = c.Look.Evidence(e, run)
	}
	return run, holds, c.standing(holds), nil
}

func errUnfinished(s snapshot.Snapshot) error {
	return refusef("run %s is unfinished; end it first, with failover-monitor resume or failover-monitor abort", s.Run.ID)
}

// failingSteps keeps a planned move from beginning with a step that is known to fail. A failover cannot be so choosy.
func failingSteps(plan readiness.Rehearsal) (failing []decide.Finding) {
	for _, step := range plan.Steps {
		if i := slices.IndexFunc(step.Findings, func(f actions.Finding) bool { return !f.Warning }); i >= 0 {
			failing = append(failing, decide.Finding{Reason: decide.Reason("step:" + step.Name), Evidence: step.Findings[i].Text, Cure: step.Findings[i].Cure})
		}
	}
	return failing
}

func move(c Case) (Order, error) {
	run, holds, _, err := Draft(c)
	if err != nil {
		return Order{}, err
	}
	order := Order{Deed: Begin, Run: run}
	if run.ID != "" {
		order.Deed, order.Message = Reopen, fmt.Sprintf("Run %s goes on as your %s.", run.ID, c.Command)
	}
	return c.unless(holds, "refused; nothing was changed", order)
}

func noApproval(s snapshot.Snapshot) error {
	_, _, sentence := status.Account(s)
	return refusef("no failover is waiting for approval: %s", sentence)
}

// approve starts the failover that is waiting. No approval is stored, so none can outlive its outage.
func approve(c Case) (Order, error) {
	verdict, outage := c.Look.Verdict, c.Asked.Last.Verdict.Since
	if verdict.Reason != decide.AwaitingApproval || !verdict.Since.Equal(outage) || !c.Now.Last.Verdict.Since.Equal(outage) {
		return Order{}, refusef("the approval has lapsed: %s", verdict.Sentence)
	}
	run := c.Look.OutageRun(c.Now.Estate)
	run.By, run.Reason = c.By, fmt.Sprintf("%s Approved: %s", run.Reason, c.Reason)
	return Order{Deed: Begin, Run: run}, nil
}
