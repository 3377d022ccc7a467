// Package running starts, gates, resumes and finishes the one run that the latch names.
package running

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"failover-monitor/actions"
	"failover-monitor/internal/alert"
	"failover-monitor/internal/monitor/leases"
	"failover-monitor/internal/monitor/orders"
	"failover-monitor/internal/monitor/record"
	"failover-monitor/internal/monitor/seat"
	"failover-monitor/internal/monitor/snapshot"
	"failover-monitor/internal/monitor/wayback"
	"failover-monitor/internal/report"
)

// Driver has the run in progress. It is used within the loop's turns, except where a method says otherwise.
type Driver struct {
	snapshot.Host
	Record   *record.Record
	Notebook *record.Notebook
	Seat     seat.Seat
	Leases   *leases.Keeper
	Outbox   *alert.Outbox
	// Changed is told when a run has changed the sites, with its outcome if it has ended.
	Changed func(actions.Outcome)
	// Do carries out what is left of a person's order, outside a turn.
	Do func(context.Context, orders.Request) (orders.Result, error)

	// State is for snapshots. Refused is the write that stopped a run from beginning or going on in this round.
	State   snapshot.Execution
	Refused error

	execution execution
	// judged, if a gate is waiting, is closed when there is a new verdict.
	judged chan struct{}
	// pursuing is true while a sequel is waited for. counted has, by site, the last rescue that has been dealt with.
	pursuing bool
	counted  map[string]string
}

// execution is one runner's time with the run.
type execution struct {
	gate  actions.Gate
	stop  context.CancelFunc
	ended chan struct{}
	// again is true if it was stopped only so that it asks its gate again.
	again bool
}

// Begin records a run, and only then starts it.
func (d *Driver) Begin(run actions.Run, gate actions.Gate) error {
	s := d.Now()
	run.Begin(wayback.Plan(s.Estate, run))
	for i, step := range run.Steps {
		run.Steps[i].Baseline = s.Baselines[run.From][cmp.Or(step.Of, step.Name)]
	}
	if err := d.Record.Begin(run); err != nil {
		return err
	}
	d.Log.Warn("run begins", "run", d.Record.Standing.Run.ID, "kind", run.Kind, "from", run.From, "to", run.To, "cause", report.Cause(run))
	d.launch(gate)
	return nil
}

// Reopen records the latched run as open again, and executes it.
func (d *Driver) Reopen(run actions.Run, gate actions.Gate) error {
	err := d.Record.Reopen(run)
	if err == nil {
		d.launch(gate)
	}
	return err
}

// CarryOn takes up whatever a crash or a failing disk has left undone. Promoted is true if the other site has been seen to be.
func (d *Driver) CarryOn(promoted bool) {
	switch s := d.Now(); {
	case s.Executing || s.Steering || s.Run == nil || s.DryRun || !s.Seat.Leads:
	case promoted && s.AwaitsPromotion():
		run := s.Run.Clone()
		run.Reopen(wayback.Plan(s.Estate, run))
		run.Followed = true
		d.Log.Warn("the promotion has come late, and the run goes on", "run", run.ID)
		d.Refused = d.Reopen(run, d.resumedGate(run))
	case !s.Phase().Open():
		d.settle(s)
		d.pursue()
	case s.Resumable():
		if err := d.Record.Harden(); err != nil && !s.Run.Committed {
			d.Refused = err
			return
		}
		d.Log.Warn("run resumes", "run", s.Run.ID, "committed", s.Run.Committed)
		d.launch(d.resumedGate(*s.Run))
	}
}

// launch executes the latched run beside the loop, which goes on probing.
func (d *Driver) launch(gate actions.Gate) {
	stopped, stop := context.WithCancel(context.Background())
	run, runner := *d.Record.Standing.Run, d.runner(stopped)
	runner.Gate = d.unlessPaused(gate)
	d.execution = execution{gate: gate, stop: stop, ended: make(chan struct{})}
	ended := d.execution.ended
	d.State.Executing = d.Go(func(life context.Context) {
		defer close(ended)
		defer stop()
		defer context.AfterFunc(life, stop)()
		run, err := runner.Execute(stopped, run)
		d.Turn(func(snapshot.Snapshot) { d.finish(run, err) })
		if run.Errand != nil && run.Outcome != "" {
			d.Count(context.WithoutCancel(life)) // A command that acts without the daemon is about to end.
			d.Turn(func(snapshot.Snapshot) { d.pursue() })
		}
	})
}

// settle records what follows from the end of the latched run. It is safe to repeat.
func (d *Driver) settle(s snapshot.Snapshot) {
	if run := *s.Run; run.Outcome == actions.Complete && run.Failback() && run.Errand.Drill != "" {
		d.closeDrill(s, run)
	}
	d.Refused = d.Record.Settle(s.Estate)
}

func (d *Driver) runner(stopped context.Context) actions.Runner {
	s := d.Now()
	return actions.Runner{
		Service: s.Estate.Name, Plan: wayback.Plan(s.Estate, *s.Run), Journal: journal{d, s.Seat.Term, stopped}, Show: d.show,
		Messenger: Messenger{d}, Lease: d.Leases.For(s), Lead: d.Seat.Proof(), Clean: d.Clean,
	}
}

func (d *Driver) finish(run actions.Run, err error) {
	again := d.execution.again
	d.State.Executing, d.State.Waiting, d.execution.again = false, false, false
	s := d.Now()
	if err == nil || (run.Outcome != "" && !errors.Is(err, seat.ErrDeposed)) {
		d.Log.Warn("run ends", "run", run.ID, "outcome", run.Outcome, "why", run.Why, "recovery", report.Recovery(run), "loss", report.Loss(run))
		if run.Outcome == actions.Dropped {
			d.Outbox.Post(report.Text(run))
		}
		d.Changed(run.Outcome)
		d.settle(s)
		d.Record.Prune()
		return
	}
	switch stopped := errors.Is(err, context.Canceled); {
	case stopped && s.Steering:
	case stopped && again && s.Seat.Leads:
		d.launch(d.execution.gate)
	case stopped || errors.Is(err, seat.ErrDeposed):
		d.Log.Warn("run interrupted; it is resumed at the next start, or by whoever leads next", "run", run.ID, "error", err)
		d.Record.Reload(s.Estate)
	default:
		d.Refused = err
		d.Record.Reload(s.Estate) // What could not be stored has not happened.
	}
}

// Stop ends the execution, if there is one, and leaves the run open. With again it starts anew, and so asks its gate.
func (d *Driver) Stop(again bool) {
	if d.State.Executing {
		d.execution.again = again
		d.execution.stop()
	}
}

// Steer is called outside a turn. It takes the run from its execution, if it has one, and reports false if another order has it.
// The execution goes on once release is called, unless the run has ended or has another.
func (d *Driver) Steer() (release func(), ok bool) {
	var was execution
	d.Turn(func(s snapshot.Snapshot) {
		if ok = !s.Steering; ok && s.Executing {
			was = d.execution
			d.Stop(false)
		}
		d.State.Steering = true
	})
	if was.ended != nil {
		<-was.ended
	}
	return func() {
		d.Turn(func(s snapshot.Snapshot) {
			if d.State.Steering = false; was.gate != nil && !s.Executing && s.Seat.Leads && s.Phase().Open() {
				d.launch(was.gate)
			}
		})
	}, ok
}

// Abort is called outside a turn, while steering. It drops the latched run, and calls last in the turn that ends it.
func (d *Driver) Abort(ctx context.Context, why string, last func()) error {
	var run actions.Run
	var runner actions.Runner
	d.Turn(func(s snapshot.Snapshot) { run, runner = *s.Run, d.runner(ctx) })
	run, err := runner.Abort(ctx, run, why)
	if run.Outcome != actions.Dropped || errors.Is(err, seat.ErrDeposed) {
		return fmt.Errorf("run %s cannot be aborted: %w", run.ID, err)
	}
	d.Turn(func(snapshot.Snapshot) {
		last()
		d.finish(run, err)
	})
	return nil
}
