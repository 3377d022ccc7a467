package monitor

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"failover-monitor/actions"
	"failover-monitor/breaker"
	"failover-monitor/internal/cluster"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/report"
)

// outageRun returns the run for an outage that meets the rule.
func outageRun(estate *Estate, v view) actions.Run {
	run := actions.Run{
		Kind: actions.Automatic, From: v.round.Active.Name, To: v.round.Standby.Name, Reason: v.verdict.Evidence, OutageAt: v.verdict.Since,
	}
	run.Evidence = evidence(estate, v, run)
	return run
}

// begin makes the journal and then the latch durable, and only then starts the run.
// A journal that no latch names is history, so a crash between the two changes nothing.
func (m *Monitor) begin(run actions.Run, gate actions.Gate) error {
	run.StartedAt = time.Now()
	run.ID = strings.Replace(run.StartedAt.UTC().Format("20060102-150405.000"), ".", "-", 1)
	run.Begin(m.estate.Plan)
	for i, step := range run.Steps {
		run.Steps[i].Baseline = m.baselines[run.From][step.Name]
	}
	if err := breaker.Save(m.store, journalPrefix+run.ID, run); err != nil {
		return err
	}
	latch := breaker.Latch{Run: run.ID, From: run.From, To: run.To, At: run.StartedAt, Reason: run.Reason}
	write := m.store.Trip
	if m.latch != nil {
		previous := *m.latch
		previous.Previous, previous.Active = nil, run.From
		latch.Previous, write = &previous, m.store.Update
	}
	if err := write(latch); err != nil {
		if now, _ := m.store.Latch(); now == nil || now.Run != run.ID {
			_ = m.store.Delete(journalPrefix + run.ID) // Or each round would leave another.
		}
		return err
	}
	m.standing = standing{latch: &latch, run: &run}
	m.log.Warn("run begins", "run", run.ID, "kind", run.Kind, "from", run.From, "to", run.To, "cause", report.Cause(run))
	m.launch(gate)
	return nil
}

// carryOn takes up whatever a crash or a failing disk left undone.
func (m *Monitor) carryOn() {
	switch {
	case m.executing || m.steering || m.run == nil || m.opts.DryRun != nil || !m.leads():
	case m.awaitsPromotion() && m.last.round.Start.After(m.settled) && m.last.round.Standby.Database.Primary():
		m.follow()
	case m.run.Outcome != "":
		m.storage.refused = m.settle()
	case m.resumable():
		// The latch that we read may never have reached stable storage.
		if err := m.store.Update(*m.latch); err != nil && !m.run.Committed {
			m.storage.refused = err
			return
		}
		m.log.Warn("run resumes", "run", m.run.ID, "committed", m.run.Committed)
		m.launch(m.resumedGate(*m.run))
	}
}

// launch executes m.run beside the loop, which goes on probing.
func (m *Monitor) launch(gate actions.Gate) {
	if m.life.Err() != nil {
		return
	}
	ctx, abort := context.WithCancel(m.life)
	run, runner, ended := *m.run, m.runner(ctx), make(chan struct{})
	runner.Gate = m.unlessPaused(gate)
	m.executing, m.abort, m.ended, m.gate = true, abort, ended, gate
	m.noteState()
	m.work.Go(func() {
		defer close(ended)
		defer abort()
		run, err := runner.Execute(ctx, run)
		m.mu.Lock()
		defer m.mu.Unlock()
		m.executing, m.waiting = false, false
		m.finish(run, err)
	})
}

// runner returns a runner, without a gate, for work that ends with ctx.
func (m *Monitor) runner(ctx context.Context) actions.Runner {
	term := m.term
	runner := actions.Runner{Service: m.estate.Name, Plan: m.estate.Plan, Journal: journal{m, term, ctx.Err}, Messenger: messenger{m}, Clean: m.clean}
	if node := m.opts.Cluster; node != nil {
		runner.Lead = func(ctx context.Context) error { return node.Prove(ctx, term) }
	}
	return runner
}

func (m *Monitor) finish(run actions.Run, err error) {
	again := m.again
	switch m.again = false; {
	case err != nil && run.Outcome == "" && m.steering:
		return
	case err != nil && run.Outcome == "" && again && m.leads() && m.life.Err() == nil:
		m.launch(m.gate)
		return
	case err != nil && m.opts.Cluster != nil:
		m.log.Warn("run interrupted; whoever leads next resumes it", "run", run.ID, "error", err)
		m.refresh()
		return
	case errors.Is(err, context.Canceled):
		m.log.Warn("run interrupted; the next start resumes it", "run", run.ID)
		return
	case run.Outcome == "":
		m.storage.refused = err
	default:
		m.log.Warn("run ends", "run", run.ID, "outcome", run.Outcome, "why", run.Why, "recovery", report.Recovery(run), "loss", report.Loss(run))
		if run.Outcome == actions.Dropped {
			m.outbox.Post(report.Text(run))
		}
		m.startAfresh()
		m.tally.Runs[run.Outcome]++
		m.storage.refused = m.settle()
		m.pruneHistory()
	}
	m.pageRun()
	m.pageStorage()
	m.noteState()
}

// journal is the runner's way to the disk, and the monitor's way to follow the run.
type journal struct {
	m *Monitor
	// term is the time of leading that the execution belongs to.
	term int64
	// ended returns an error once the execution has been told to end.
	ended func() error
}

func (j journal) Save(run actions.Run) error {
	m := j.m
	m.mu.Lock()
	defer m.mu.Unlock()
	if node := m.opts.Cluster; node != nil && node.Term() != j.term {
		m.abort()
		return cluster.ErrNotLeader
	}
	// Under the lock, so that a pause or an abort comes wholly before an irreversible change, or wholly after.
	for i, step := range run.Steps {
		if err := j.ended(); err != nil && step.Crossed && !m.run.Steps[i].Crossed && !run.Committed {
			return err
		}
	}
	for i, step := range run.Steps {
		before := m.run.Steps[i]
		for _, note := range step.Notes[min(len(before.Notes), len(step.Notes)):] {
			m.log.Info("step", "name", step.Name, "note", note.Text)
		}
		if step.Status != before.Status || step.Result != before.Result {
			m.log.Info("step", "name", step.Name, "status", step.Status, "result", step.Result)
		}
	}
	m.waiting = false
	if run.Moved() != m.run.Moved() {
		m.settled = time.Now()
	}
	err := m.saveRun(run)
	if err != nil && m.opts.Cluster != nil {
		m.abort()
		return err
	}
	if err != nil {
		m.storage.failed = err
		m.pageStorage()
	}
	m.pageRun()
	return err
}

func (m *Monitor) saveRun(run actions.Run) error {
	err := breaker.Save(m.store, journalPrefix+run.ID, run)
	m.run, m.unsaved = &run, err != nil
	return err
}

// evidence is what the steps of run need to know from a round.
func evidence(estate *Estate, v view, run actions.Run) actions.Evidence {
	source, target := v.round.Active.Database, v.round.Standby.Database
	e := actions.Evidence{
		At: v.round.End, Fence: source.Fenceable(), Leaky: source.Primary() && !source.Fenceable(),
		Unseen: estate.Rule.Database && !target.Reached, Tolerated: estate.Rule.MaxDataLoss, Loss: v.verdict.Loss,
	}
	if target.Primary() { // Its position no longer compares with the old primary's.
		e.Loss = run.Evidence.Loss
	}
	if run.Kind != actions.Switchover {
		// An unready standby hides the hold still_streaming, so forcing it forces that.
		e.Unfenced = estate.Rule.PromoteWhileStreaming ||
			slices.Contains(run.Forced, string(decide.StillStreaming)) || slices.Contains(run.Forced, string(decide.StandbyNotReady))
		e.Lossy = v.verdict.Discards != "" && slices.Contains(run.Forced, string(decide.WouldDiscard))
	}
	return e
}
