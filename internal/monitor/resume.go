package monitor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"failover-monitor/actions"
	"failover-monitor/breaker"
	"failover-monitor/internal/decide"
)

// resumeOrJoin is resume, unless the monitor has got there first: the person then has what they wanted.
func (m *Monitor) resumeOrJoin(ctx context.Context, request Request) (Result, error) {
	result, err := m.afterLooking(ctx, request, m.resume)
	m.mu.Lock()
	defer m.mu.Unlock()
	if _, refused := errors.AsType[*RefusedError](err); refused && m.run != nil && m.run.Followed && (m.executing || m.run.Outcome == actions.Complete) {
		return Result{Message: fmt.Sprintf("Run %s has gone on by itself.", m.run.ID), Run: m.run.ID}, nil
	}
	return result, err
}

// resume runs what is left of the latched run.
func (m *Monitor) resume(request Request, v view) (Result, error) {
	switch {
	case m.unexplained != "":
		return Result{}, refusef("nothing to resume: %s", m.unexplained)
	case m.run == nil || m.run.Outcome == actions.Complete || m.run.Outcome == actions.Dropped:
		return Result{}, refusef("nothing to resume: no run is incomplete")
	}
	if _, _, err := resumed(m.estate, *m.run, request, v); err != nil {
		return Result{}, err
	}
	release, err := m.interrupt()
	defer release()
	if err != nil {
		return Result{}, err
	}
	run, holds, err := resumed(m.estate, *m.run, request, v)
	if err == nil {
		err = m.reopen(run, m.personGate(v))
	}
	if err != nil {
		return Result{}, err
	}
	message := fmt.Sprintf("Run %s goes on.", run.ID)
	if len(request.Skip) > 0 {
		message += " Skipped: " + strings.Join(request.Skip, ", ") + "."
	}
	result := m.done(request, message, holds...)
	result.Run = run.ID
	return result, nil
}

// resumed returns the run as a request would have it go on, and the holds that this overrides.
func resumed(estate *Estate, before actions.Run, request Request, v view) (actions.Run, []decide.Finding, error) {
	run := before.Clone()
	run.Reopen(estate.Plan)
	if err := skip(&run, request, v); err != nil {
		return run, nil, err
	}
	holds := slices.DeleteFunc(slices.Concat(observeHold(estate), resumeHolds(estate, before, run, v)), func(f decide.Finding) bool {
		return f.Reason == decide.Latched || slices.Contains(run.Forced, string(f.Reason))
	})
	if standing := standingAgainst(request, holds); len(standing) > 0 {
		return run, nil, &RefusedError{"not resuming; --force overrides any of these but would_discard", holdsOf(standing)}
	}
	run.Forced, run.Followed = withForced(run, holds), false
	// The old primary may have come or gone since the run last looked.
	if !before.Moved() {
		run.Evidence = evidence(estate, v, run)
	} else if slices.Contains(run.Forced, string(decide.WouldDiscard)) {
		run.Evidence.Lossy = true
	}
	return run, holds, nil
}

// resumeHolds returns the holds on a run, given as it was before the request and as it is after.
// There are none if its gate is going to drop it. Past the point of no return, only discarding writes is held.
func resumeHolds(estate *Estate, before, run actions.Run, v view) []decide.Finding {
	routes := slices.ContainsFunc(run.Steps, func(s actions.StepRecord) bool { return s.Role == actions.Route && s.Status == actions.Pending })
	switch {
	case before.Moved() && routes && v.round.Standby.Database.Writable() && !run.Evidence.Unfenced:
		return []decide.Finding{{
			Reason:   decide.WouldDiscard,
			Evidence: fmt.Sprintf("the old primary at %s takes writes, which %s lacks, and may still have the traffic.", run.From, run.To),
			Cure:     "To stay there, see runbooks/incomplete-run.md. To give those writes up, stop them with failover-monitor fence, or add --discard-data.",
		}}
	case before.Moved():
		return nil
	case run.Committed || run.Moved() || run.Asked():
		return discardHold(run, v)
	case run.Kind == actions.Switchover || (run.Kind == actions.Automatic && v.verdict.Reason == decide.Healthy):
		return nil
	}
	return holdsFor(estate, run, v)
}

// reopen makes the latched run an open one again, as given, and executes it.
func (m *Monitor) reopen(run actions.Run, gate actions.Gate) error {
	latch := *m.latch
	// The new time tells a cluster that this latch, and its journal, are newer than its own copy.
	latch.Outcome, latch.Active, latch.At = "", "", time.Now()
	err := m.store.Update(latch)
	if err == nil {
		err = breaker.Save(m.store, journalPrefix+run.ID, run)
	}
	if err != nil {
		return fmt.Errorf("nothing was changed: %w", err)
	}
	m.latch, m.run, m.unsaved = &latch, &run, false
	m.launch(gate)
	return nil
}

// awaitsPromotion reports whether the latched run has halted for want of a promotion that may yet come.
func (m *Monitor) awaitsPromotion() bool {
	return m.unfinished() && m.run.Outcome == actions.Incomplete && m.run.Asked() && !m.run.Followed && !m.unsaved && m.estate.Rule.Mode != decide.Observe
}

// follow goes on with such a run, now that the promotion has come. It does so once: a second failure is a person's to look at.
func (m *Monitor) follow() {
	run := m.run.Clone()
	run.Reopen(m.estate.Plan)
	run.Followed = true
	m.log.Warn("the promotion has come late, and the run goes on", "run", run.ID)
	m.storage.refused = m.reopen(run, m.resumedGate(run))
}

// lookForPromotion is how a plan without PostgreSQL learns of that.
func (m *Monitor) lookForPromotion(ctx context.Context, estate *Estate, run actions.Run) {
	for _, step := range run.Steps {
		if stage, ok := estate.stage(step); step.Role == actions.Promote && step.Crossed {
			if !ok {
				return
			}
			move := actions.Move{Service: estate.Name, Step: step.Name, From: run.From, To: run.To, Run: run, Crossed: true, Memo: step.Memo}
			if _, err := stage.Step.Verify(ctx, move); err != nil {
				return
			}
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.awaitsPromotion() && m.run.ID == run.ID && !m.executing && !m.steering && m.leads() {
		m.follow()
	}
}

func skip(run *actions.Run, request Request, v view) error {
	for _, name := range request.Skip {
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
		if step.Role == actions.Promote && !run.Moved() && databaseRole(v.round.Standby.Database) != "" && !v.round.Standby.Database.Writable() {
			return refusef("not skipping %s: the database at %s is %s, and traffic must not go to one that cannot commit; promote it by hand first",
				name, run.To, databaseRole(v.round.Standby.Database))
		}
		step.Status, step.Result, step.EndedAt = actions.Skipped, "by "+request.By, time.Now()
		run.Committed = run.Committed || step.Role == actions.Promote
	}
	return nil
}
