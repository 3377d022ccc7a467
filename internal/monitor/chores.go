package monitor

import (
	"context"
	"fmt"
	"strings"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/alert"
	"failover-monitor/internal/decide"
)

const (
	checkChore   = "check"
	choreTimeout = time.Minute
	// auditRounds is how many intervals pass between reading a finished run's changes back.
	auditRounds = 6
	// loginLead is time enough for a login across a continent.
	loginLead = 500 * time.Millisecond
)

// chore is work that a round starts and does not wait for.
type chore struct {
	busy bool
	due  time.Time
}

func (m *Monitor) choreNamed(name string) *chore {
	if m.chores[name] == nil {
		m.chores[name] = &chore{}
	}
	return m.chores[name]
}

// every starts do, without the lock, if it is due and not still running.
func (m *Monitor) every(period time.Duration, name string, do func(context.Context)) {
	c := m.choreNamed(name)
	if c.busy || time.Now().Before(c.due) || m.life.Err() != nil {
		return
	}
	c.busy, c.due = true, m.last.round.Start.Add(period)
	m.work.Go(func() {
		ctx, cancel := context.WithTimeout(m.life, choreTimeout)
		defer cancel()
		do(ctx)
		m.mu.Lock()
		defer m.mu.Unlock()
		c.busy = false
	})
}

func (m *Monitor) doChores() {
	if m.opts.DryRun != nil {
		return
	}
	estate, round := m.estate, m.last.round
	if estate.Heartbeat != nil && m.canPage() {
		m.every(estate.HeartbeatEvery, "heartbeat", func(ctx context.Context) {
			if err := estate.Heartbeat(ctx); err != nil && m.life.Err() == nil {
				m.log.Warn("the heartbeat failed", "error", err)
			}
		})
	}
	if m.latch == nil && estate.CheckEvery > 0 && m.last.verdict.Reason == decide.Healthy {
		m.every(estate.CheckEvery, checkChore, m.checkAndPage)
	}
	if m.last.verdict.Reason == decide.Healthy && !m.executing {
		m.every(baselineRounds*estate.Rule.Interval, "baseline", func(ctx context.Context) { m.takeBaselines(ctx, estate, round.Active.Name) })
	}
	if failures := m.last.verdict.Failures; m.latch == nil && failures > 0 && failures+1 == estate.Rule.Failures {
		m.logInAhead(estate, round)
	}
	if !m.leads() || m.steering || round.Start.Before(m.settled) {
		return
	}
	if estate.FenceOnReturn && (round.Left || (!m.executing && estate.Rule.Mode != decide.Observe)) && strayWriter(round, m.rule.Memory.Ledger) {
		m.every(0, "fence", func(ctx context.Context) { m.fenceOnReturn(ctx, estate, round.Standby.Name) })
	}
	switch run := m.run; {
	case run != nil && run.Moved() && run.Outcome != "":
		m.every(auditRounds*estate.Rule.Interval, "audit", func(ctx context.Context) { m.audit(ctx, estate, *run) })
	case !estate.Rule.Database && m.awaitsPromotion():
		m.every(0, "promotion", func(ctx context.Context) { m.lookForPromotion(ctx, estate, *run) })
	}
}

// logInAhead spares the next round, which may decide, its login to the standby.
func (m *Monitor) logInAhead(estate *Estate, last decide.Round) {
	standby, wait := estate.Sites[last.Standby.Name].Database, time.Until(last.Start.Add(estate.Recheck-loginLead))
	if standby == nil || wait <= 0 || m.life.Err() != nil {
		return
	}
	m.work.Go(func() {
		ctx, cancel := context.WithTimeout(m.life, wait+estate.Rule.Timeout)
		defer cancel()
		select {
		case <-time.After(wait):
			standby.Warm(ctx)
		case <-ctx.Done():
		}
	})
}

// canPage is false when every channel is failing. The heartbeat then stops, so that the outside service pages.
func (m *Monitor) canPage() bool {
	failing := m.outbox.Failing()
	for _, failure := range failing {
		if failure == "" {
			return true
		}
	}
	return len(failing) == 0
}

// audit pages if something has undone a change of the run. It repairs nothing.
func (m *Monitor) audit(ctx context.Context, estate *Estate, run actions.Run) {
	for _, step := range run.Steps {
		stage, ok := estate.stage(step)
		if !ok || step.Status != actions.Done || !stage.Step.Traits().Audited {
			continue
		}
		plan, err := stage.Step.Plan(ctx, actions.Move{
			Service: estate.Name, Step: step.Name, From: run.From, To: run.To, Baseline: step.Baseline, Messenger: messenger{m},
		})
		if err != nil {
			m.log.Warn("cannot read a finished step back", "name", step.Name, "error", err)
			continue
		}
		m.mu.Lock()
		if m.run != nil && m.run.ID == run.ID && !m.executing {
			m.pageWhen(len(plan.Changes) > 0, alert.Message{
				Key: runPrefix + run.ID + "/undone/" + step.Name, Urgent: true,
				Summary: m.clean(fmt.Sprintf("Something has undone the step %s, although %s is active. Needed again: %s", step.Name, run.To, strings.Join(plan.Changes, "; "))),
				Cure:    "Find what changed it, such as Terraform or a GitOps controller, stop that, and restore the values.",
			}, "faults.md#undone")
		}
		m.mu.Unlock()
	}
}

// checkAndPage pages when two checks in a row fail, and resolves when one passes.
func (m *Monitor) checkAndPage(ctx context.Context) {
	readiness := m.Check(ctx)
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.life.Err() != nil || m.latch != nil {
		return
	}
	before := m.readiness
	m.readiness = &readiness
	// A pause is a person's own doing, and ends by itself.
	failures := readiness.failures(string(decide.Paused))
	switch {
	case len(failures) == 0:
		m.resolve(notReadyKey)
	case before == nil || len(before.failures(string(decide.Paused))) == 0:
		m.choreNamed(checkChore).due = time.Time{}
	default:
		m.raise(alert.Message{
			Key: notReadyKey, Summary: m.clean("A failover would not work now: " + strings.Join(failures, "; ")), Cure: "Run failover-monitor check.",
		}, "faults.md#"+notReadyKey)
	}
}
