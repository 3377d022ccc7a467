package monitor

import (
	"context"
	"fmt"
	"strings"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/decide"
)

// abortPause keeps the rule from beginning an aborted run again while its outage stands.
const abortPause = time.Hour

// interrupt takes the run away from its execution, if it has one, and gives the lock up until that has ended.
// It fails if the run ended or moved first. release lets the execution go on, unless another has begun.
func (m *Monitor) interrupt() (release func(), err error) {
	was, before, ended := m.executing, *m.run, m.ended
	m.steering = true
	release = func() {
		if m.steering = false; was && !m.executing && m.leads() && m.run != nil && m.run.Outcome == "" {
			m.launch(m.gate)
		}
	}
	if was {
		m.abort()
		m.mu.Unlock()
		<-ended
		m.mu.Lock()
	}
	if m.run == nil || m.run.ID != before.ID || m.run.Outcome != before.Outcome || m.run.Moved() != before.Moved() {
		err = refusef("run %s has moved on meanwhile; look at failover-monitor status and ask again", before.ID)
	}
	return release, err
}

// takenOver returns a run as a person's failover. Going on with the same journal keeps what it has fenced and asked for.
func takenOver(run actions.Run, request Request) actions.Run {
	run = run.Clone()
	run.Kind, run.By, run.Followed = actions.Manual, request.By, false
	run.Reason = fmt.Sprintf("%s. Taken over: %s", strings.TrimSuffix(run.Reason, "."), request.Reason)
	return run
}

// takeOver is failover while a run is unfinished.
func (m *Monitor) takeOver(request Request, v view, overrode []decide.Finding) (Result, error) {
	release, err := m.interrupt()
	defer release()
	if err != nil {
		return Result{}, err
	}
	run := takenOver(*m.run, request)
	run.Reopen(m.estate.Plan)
	run.Forced = withForced(run, overrode)
	run.Evidence = evidence(m.estate, v, run)
	if err := m.reopen(run, m.personGate(v)); err != nil {
		return Result{}, err
	}
	return m.started(request, fmt.Sprintf("Run %s goes on as your failover.", run.ID), overrode), nil
}

// abortRun drops the latched run, if nothing irreversible has happened or may yet.
func (m *Monitor) abortRun(ctx context.Context, request Request, v view) (Result, error) {
	if !m.unfinished() {
		return m.liftFence(ctx, request, v)
	}
	release, err := m.interrupt()
	defer release()
	if err != nil {
		return Result{}, err
	}
	run, runner := *m.run, m.runner(ctx)
	m.mu.Unlock()
	run, err = runner.Abort(ctx, run, fmt.Sprintf("aborted by %s: %s", request.By, request.Reason))
	m.mu.Lock()
	if run.Outcome != actions.Dropped {
		return Result{}, refusef("run %s cannot be aborted: %s; see runbooks/incomplete-run.md", run.ID, m.clean(err.Error()))
	}
	message := fmt.Sprintf("Run %s is dropped, and %s is still active.", run.ID, run.From)
	if v.verdict.Reason != decide.Healthy && !m.pause.active() && m.latch.Previous == nil {
		until, err := m.savePause(request, abortPause)
		if err != nil {
			until = "the next rounds only: " + m.clean(err.Error())
		}
		message += " It is not healthy, so the monitor is paused until " + until + "."
	}
	result := m.done(request, message)
	m.steering = false
	m.finish(run, err)
	return result, nil
}
