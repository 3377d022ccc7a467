package running

import (
	"context"
	"fmt"
	"slices"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/monitor/observe"
	"failover-monitor/internal/monitor/orders"
	"failover-monitor/internal/monitor/record"
	"failover-monitor/internal/monitor/snapshot"
)

// resumedGate returns the gate for a run that an earlier process left open.
func (d *Driver) resumedGate(run actions.Run) actions.Gate {
	switch {
	case run.Kind == actions.Automatic:
		return d.RoundGate()
	case time.Since(run.Evidence.At) <= record.OrderLife:
		return PersonGate(d.Host, observe.Judged{})
	}
	return func(context.Context, actions.Run) actions.Clearance {
		return actions.Clearance{Drop: fmt.Sprintf("it was interrupted more than %s ago", record.OrderLife)}
	}
}

// unlessPaused calls a run off, whoever ordered it, if a pause has been accepted since.
func (d *Driver) unlessPaused(gate actions.Gate) actions.Gate {
	return func(ctx context.Context, run actions.Run) actions.Clearance {
		var s snapshot.Snapshot
		d.Turn(func(now snapshot.Snapshot) { s = now })
		if s.Pause.Stands(s.At) && s.Pause.At.After(s.Latch.At) {
			return actions.Clearance{Drop: "it was paused by " + s.Pause.By}
		}
		return gate(ctx, run)
	}
}

// Judged tells a gate that is waiting of a new verdict.
func (d *Driver) Judged() {
	if d.judged != nil {
		close(d.judged)
		d.judged = nil
	}
}

// RoundGate lets an automatic run go on only while the loop's newest round meets the rule. Behind
// our own fence no database takes writes, and the probes may fail for that alone, so there
// it waits only for as long as a restart needs to count again.
func (d *Driver) RoundGate() actions.Gate {
	var stuck time.Time
	return func(ctx context.Context, run actions.Run) (clearance actions.Clearance) {
		var next chan struct{}
		d.Turn(func(s snapshot.Snapshot) {
			clearance = byLastRound(s, run)
			switch rule := s.Estate.Rule; {
			case clearance != (actions.Clearance{}) || !shutOut(s.Last.Round):
				stuck = time.Time{}
			case stuck.IsZero():
				stuck = s.At
			case s.At.Sub(stuck) > time.Duration(rule.Failures+1)*rule.Interval:
				clearance.Drop = "it could not go on, and its fence left no database taking writes: " + s.Last.Verdict.Sentence
			}
			if d.State.Waiting = clearance == (actions.Clearance{}); d.State.Waiting {
				next = make(chan struct{})
				d.judged = next
			}
		})
		if next != nil {
			select {
			case <-next:
			case <-ctx.Done():
			}
		}
		return clearance
	}
}

// shutOut reports whether the active site's database is behind our fence, or has had its lease taken away.
func shutOut(r decide.Round) bool {
	return r.Active.Database.Marked || r.Active.Guard.Holder == r.Standby.Name || r.Standby.Guard.Holder == r.Standby.Name
}

func byLastRound(s snapshot.Snapshot, run actions.Run) actions.Clearance {
	switch last := s.Last; {
	case !last.Fresh(s.Estate) || last.Round.Active.Name != run.From:
	// A run that exists has had whatever approval it needed.
	case last.Verdict.Reason == decide.Confirmed || last.Verdict.Reason == decide.AwaitingApproval:
		return actions.Clearance{Evidence: new(last.Evidence(s.Estate, run))}
	// If the others find the site down, the lead is about to pass to one of them.
	case last.Healthy() && (last.Ballot == nil || !last.Ballot.Carried()):
		return actions.Clearance{Drop: run.From + " is healthy again"}
	}
	return actions.Clearance{}
}

// PersonGate serves a run that a person ordered after the given look. It looks for itself, because the loop
// may not be running, and it calls the run off instead of waiting: the person is there to decide again.
func PersonGate(host snapshot.Host, last observe.Judged) actions.Gate {
	return func(ctx context.Context, run actions.Run) actions.Clearance {
		e := host.Latest().Estate
		// A step that has failed was perhaps misled by the last look.
		failed := slices.ContainsFunc(run.Steps, func(s actions.StepRecord) bool { return s.Status == actions.Running && s.Result != "" })
		// And one from before a rejoin shows no replica.
		early := run.Failback() && last.Round.Start.Before(run.MoveBegan())
		if !last.Fresh(e) || (run.Aside() == "" && (failed || early)) {
			last = host.Peek(ctx)
		}
		if run.Kind == actions.Automatic && last.Healthy() {
			return actions.Clearance{Drop: run.From + " is healthy again"}
		}
		if holds := orders.Unforced(e, run, last); len(holds) > 0 {
			return actions.Clearance{Drop: fmt.Sprintf("it is now held, by %s: %s", holds[0].Reason, holds[0].Evidence)}
		}
		return actions.Clearance{Evidence: new(last.Evidence(e, run))}
	}
}
