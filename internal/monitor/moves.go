package monitor

import (
	"context"
	"fmt"
	"slices"

	"failover-monitor/actions"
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
	m.refreshBaselines(ctx, v)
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
	return m.afterLooking(ctx, request, func(request Request, v view) (Result, error) {
		if v.verdict.Reason != decide.AwaitingApproval || !v.verdict.Since.Equal(waiting.Since) || !m.last.verdict.Since.Equal(waiting.Since) {
			return Result{}, refusef("the approval has lapsed: %s", v.verdict.Sentence)
		}
		run := outageRun(m.estate, v)
		run.By, run.Reason = request.By, fmt.Sprintf("%s Approved: %s", run.Reason, request.Reason)
		return m.beginFor(request, run, v, nil)
	})
}
