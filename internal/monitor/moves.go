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
	v, unchanged, err := m.look(ctx, request)
	if err != nil {
		return Result{}, err
	}
	m.refreshBaselines(ctx, v)
	run := actions.Run{Kind: kind, From: v.round.Active.Name, To: v.round.Standby.Name, By: request.By, Reason: request.Reason}
	if request.To == run.From {
		return Result{}, refusef("%s is the active site already", run.From)
	}
	m.mu.Lock()
	unfinished := m.unfinished()
	if kind == actions.Manual {
		if run.OutageAt = v.verdict.Since; unfinished {
			run = takenOver(*m.run, request)
		}
	} else if unfinished {
		err = refusef("run %s is unfinished; end it first, with failover-monitor resume or failover-monitor abort", m.run.ID)
	}
	if m.mu.Unlock(); err != nil {
		return Result{}, err
	}
	holds := slices.Concat(holdsFor(estate, run, v), observeHold(estate))
	standing := standingAgainst(request, holds)
	run.Forced = withForced(run, holds)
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
			run.Forced = withForced(run, holds)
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
	if unfinished {
		return m.takeOver(request, v, holds)
	}
	return m.beginFor(request, run, v, holds)
}

// standingAgainst returns the holds that a request does not override. A switchover promises to lose nothing.
func standingAgainst(request Request, holds []decide.Finding) []decide.Finding {
	return slices.DeleteFunc(slices.Clone(holds), func(f decide.Finding) bool {
		if f.Reason == decide.WouldDiscard {
			return request.DiscardData
		}
		return request.Force && (request.Command != "switchover" || (f.Reason != notLossless && f.Reason != decide.StandbyNotReady))
	})
}

// withForced returns what a run has overridden, with more holds.
func withForced(run actions.Run, holds []decide.Finding) []string {
	forced := slices.Clone(run.Forced)
	for _, reason := range reasons(holds) {
		if !slices.Contains(forced, reason) {
			forced = append(forced, reason)
		}
	}
	return forced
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
	return m.started(request, fmt.Sprintf("%s has begun, as run %s.", report.Title(run), m.run.ID), overrode), nil
}

// started is done for a request that has set the run going.
func (m *Monitor) started(request Request, message string, overrode []decide.Finding) Result {
	// Whatever page asked for a person has been answered.
	m.pageVerdict(decide.Verdict{Clear: append(slices.Clone(decide.Stops), decide.Uncorroborated)})
	result := m.done(request, message, overrode...)
	result.Run = m.run.ID
	return result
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
