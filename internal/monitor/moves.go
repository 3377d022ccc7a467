package monitor

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"failover-monitor/actions"
	"failover-monitor/breaker"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/report"
)

// observeHold makes "never change anything" hold for people too, until they insist.
func observeHold(estate *Estate) []decide.Finding {
	if estate.Rule.Mode != decide.Observe {
		return nil
	}
	return []decide.Finding{{Reason: decide.ObserveOnly, Evidence: "the mode is observe.", Cure: "Change the mode, or add --force."}}
}

// move is failover and switchover.
func (m *Monitor) move(ctx context.Context, kind actions.Kind, request Request) (Result, error) {
	estate := m.currentEstate()
	if request.To != "" && !estate.has(request.To) {
		return Result{}, &BadRequestError{fmt.Sprintf("name the site to go to: --to %s or --to %s", estate.Primary, estate.Standby)}
	}
	v, unchanged, err := m.look(ctx)
	if err != nil {
		return Result{}, err
	}
	run := actions.Run{Kind: kind, From: v.round.Active.Name, To: v.round.Standby.Name, By: request.By, Reason: request.Reason}
	if request.To == run.From {
		return Result{}, refusef("%s is the active site already", run.From)
	}
	if kind == actions.Manual {
		run.OutageAt = v.verdict.Since
	}
	holds := slices.Concat(holdsFor(estate, kind, v), observeHold(estate))
	standing := holds
	if request.Force {
		standing = slices.DeleteFunc(slices.Clone(holds), func(f decide.Finding) bool { return !unforceable(kind, f.Reason) })
		run.Forced = reasons(holds)
	}
	run.Evidence = evidence(estate, v, run)

	// A planned move is not begun with a step that is known to fail. A failover cannot be so choosy.
	if request.DryRun || (kind == actions.Switchover && len(standing) == 0) {
		plan := m.rehearse(ctx, estate, run, standing, false)
		if request.DryRun {
			result := Result{Message: "Nothing was changed.", Plan: &plan}
			if len(standing) == 0 {
				result.Overrode = holdsOf(holds)
			}
			return result, nil
		}
		if failing := failingSteps(plan); request.Force {
			holds = append(holds, failing...)
			run.Forced = reasons(holds)
		} else {
			standing = failing
		}
	}
	if len(standing) > 0 {
		return Result{}, &RefusedError{"refused; nothing was changed", holdsOf(standing)}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if err := unchanged(); err != nil {
		return Result{}, err
	}
	return m.beginFor(request, run, v, holds)
}

// unforceable reports whether a hold stands even against --force. A switchover promises to lose nothing.
func unforceable(kind actions.Kind, reason decide.Reason) bool {
	return kind == actions.Switchover && (reason == notLossless || reason == decide.StandbyNotReady)
}

func failingSteps(plan Rehearsal) []decide.Finding {
	var failing []decide.Finding
	for _, step := range plan.Steps {
		if i := slices.IndexFunc(step.Findings, func(f actions.Finding) bool { return !f.Warning }); i >= 0 {
			failing = append(failing, decide.Finding{Reason: decide.Reason("step:" + step.Name), Evidence: step.Findings[i].Text, Cure: step.Findings[i].Cure})
		}
	}
	return failing
}

func (m *Monitor) beginFor(request Request, run actions.Run, v view, overrode []decide.Finding) (Result, error) {
	if err := m.begin(run, m.personGate(v)); err != nil {
		return Result{}, fmt.Errorf("nothing was changed: %w", err)
	}
	// Whatever page asked for a person has been answered.
	m.pageVerdict(decide.Verdict{Clear: append(slices.Clone(decide.Stops), decide.Uncorroborated)})
	result := m.done(request, fmt.Sprintf("%s has begun, as run %s.", report.Title(run), m.run.ID), overrode...)
	result.Run = m.run.ID
	return result, nil
}

// approve starts the failover that is waiting. No approval is stored, so none can outlive its outage.
func (m *Monitor) approve(ctx context.Context, request Request) (Result, error) {
	m.mu.Lock()
	waiting := m.last.verdict
	_, _, sentence := m.account()
	m.mu.Unlock()
	if waiting.Reason != decide.AwaitingApproval {
		return Result{}, refusef("no failover is waiting for approval: %s", sentence)
	}
	v, unchanged, err := m.look(ctx)
	if err != nil {
		return Result{}, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if err := unchanged(); err != nil {
		return Result{}, err
	}
	if v.verdict.Reason != decide.AwaitingApproval || !v.verdict.Since.Equal(waiting.Since) || !m.last.verdict.Since.Equal(waiting.Since) {
		return Result{}, refusef("the approval has lapsed: %s", v.verdict.Sentence)
	}
	run := outageRun(m.estate, v)
	run.By, run.Reason = request.By, fmt.Sprintf("%s Approved: %s", run.Reason, request.Reason)
	return m.beginFor(request, run, v, nil)
}

// resume runs what is left of the latched run.
func (m *Monitor) resume(ctx context.Context, request Request) (Result, error) {
	v, unchanged, err := m.look(ctx)
	if err != nil {
		return Result{}, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	switch err := unchanged(); {
	case err != nil:
		return Result{}, err
	case m.unexplained != "":
		return Result{}, refusef("nothing to resume: %s", m.unexplained)
	case m.run == nil || m.run.Outcome == actions.Complete || m.run.Outcome == actions.Dropped:
		return Result{}, refusef("nothing to resume: no run is incomplete")
	}
	run := m.run.Clone()
	run.Reopen(m.estate.Plan)
	if err := skip(&run, request, v); err != nil {
		return Result{}, err
	}
	holds := slices.Concat(observeHold(m.estate), resumeHolds(m.estate, run, v))
	if len(holds) > 0 && !request.Force {
		return Result{}, &RefusedError{"not resuming; --force overrides this", holdsOf(holds)}
	}
	run.Forced = slices.Compact(slices.Sorted(slices.Values(slices.Concat(run.Forced, reasons(holds)))))
	// The old primary may have come or gone since the run last looked.
	if !run.Moved() {
		run.Evidence = evidence(m.estate, v, run)
	}
	latch := *m.latch
	// The new time tells a cluster that this latch, and its journal, are newer than its own copy.
	latch.Outcome, latch.Active, latch.At = "", "", time.Now()
	if err := m.store.Update(latch); err != nil {
		return Result{}, fmt.Errorf("nothing was changed: %w", err)
	}
	if err := breaker.Save(m.store, journalPrefix+run.ID, run); err != nil {
		return Result{}, fmt.Errorf("nothing was changed: %w", err)
	}
	m.latch, m.run, m.unsaved = &latch, &run, false
	m.launch(m.personGate(v))
	message := fmt.Sprintf("Run %s goes on.", run.ID)
	if len(request.Skip) > 0 {
		message += " Skipped: " + strings.Join(request.Skip, ", ") + "."
	}
	result := m.done(request, message, holds...)
	result.Run = run.ID
	return result, nil
}

// resumeHolds returns the holds on a run that has yet to commit. There are none if its
// gate is going to drop it, or if its promotion turns out to have happened.
func resumeHolds(estate *Estate, run actions.Run, v view) []decide.Finding {
	crossed := slices.ContainsFunc(run.Steps, func(s actions.StepRecord) bool { return s.Crossed })
	recovered := run.Kind == actions.Automatic && v.verdict.Reason == decide.Healthy
	if run.Committed || run.Moved() || recovered || run.Kind == actions.Switchover || (crossed && v.round.Standby.Database.Primary()) {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(holdsFor(estate, run.Kind, v)), func(f decide.Finding) bool {
		return f.Reason == decide.Latched || slices.Contains(run.Forced, string(f.Reason))
	})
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
