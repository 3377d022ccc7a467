package monitor

import (
	"context"
	"fmt"
	"slices"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/decide"
)

// orderLife is how long a person's order outlives an interruption, if nothing irreversible
// has happened. A monitor that restarts hours later must not move production on it.
const orderLife = 15 * time.Minute

// resumedGate returns the gate for a run that an earlier process left open.
func (m *Monitor) resumedGate(run actions.Run) actions.Gate {
	switch {
	case run.Kind == actions.Automatic:
		return m.roundGate
	case time.Since(run.Evidence.At) <= orderLife:
		return m.personGate(view{})
	}
	return func(context.Context, actions.Run) actions.Clearance {
		return actions.Clearance{Drop: fmt.Sprintf("it was interrupted more than %s ago", orderLife)}
	}
}

// roundGate lets an automatic run go on only while the loop's newest round meets the rule.
func (m *Monitor) roundGate(ctx context.Context, run actions.Run) actions.Clearance {
	m.mu.Lock()
	last, next, estate := m.last, m.judged, m.estate
	var clearance actions.Clearance
	if last.fresh(estate.Rule.Interval) && last.round.Active.Name == run.From {
		switch last.verdict.Reason {
		case decide.Confirmed, decide.AwaitingApproval: // A run that exists has had whatever approval it needed.
			clearance.Evidence = new(evidence(estate, last, run))
		case decide.Healthy:
			if last.ballot == nil || !last.ballot.Carried() { // Otherwise the lead is about to pass to a member that sees the outage.
				clearance.Drop = run.From + " is healthy again"
			}
		default:
			m.pageVerdict(last.verdict)
		}
	}
	waiting := clearance == (actions.Clearance{})
	m.waiting = waiting
	m.mu.Unlock()
	if waiting {
		select {
		case <-next:
		case <-ctx.Done():
		}
	}
	return clearance
}

// personGate serves a run that a person ordered. It looks for
// itself, because the loop may not be running, and it calls the run off instead of
// waiting: the person is there to decide again.
func (m *Monitor) personGate(last view) actions.Gate {
	return func(ctx context.Context, run actions.Run) actions.Clearance {
		estate := m.currentEstate()
		if !last.fresh(estate.Rule.Interval) {
			last = m.peek(ctx)
		}
		if run.Kind == actions.Automatic && last.verdict.Reason == decide.Healthy {
			return actions.Clearance{Drop: run.From + " is healthy again"}
		}
		for _, hold := range holdsFor(estate, run.Kind, last) {
			if hold.Reason != decide.Latched && !slices.Contains(run.Forced, string(hold.Reason)) {
				return actions.Clearance{Drop: fmt.Sprintf("the hold %s now stands: %s", hold.Reason, hold.Evidence)}
			}
		}
		return actions.Clearance{Evidence: new(evidence(estate, last, run))}
	}
}

// notLossless is the hold that only a switchover has. It cannot be forced.
const notLossless decide.Reason = "not_lossless"

// holdsFor returns the holds that apply to a kind of run.
func holdsFor(estate *Estate, kind actions.Kind, v view) []decide.Finding {
	if kind != actions.Switchover {
		// A person's failover needs the votes too, although the rule may not be met here.
		if b := v.ballot; b != nil && !b.Carried() && !slices.Contains(reasons(v.verdict.Holds), string(decide.NoQuorum)) {
			return append(slices.Clone(v.verdict.Holds), b.Hold())
		}
		return v.verdict.Holds
	}
	// A switchover rests on no probe, and is how one gets back from a latched or paused state.
	holds := slices.DeleteFunc(slices.Clone(v.verdict.Holds), func(f decide.Finding) bool {
		return f.Reason != decide.StandbyNotReady && f.Reason != decide.DataLoss
	})
	source, link := v.round.Active.Database, v.round.Standby.Database.Receiver
	if estate.Rule.Database && (!source.Fenceable() || !link.Hears()) {
		holds = append(holds, decide.Finding{
			Reason: notLossless,
			Evidence: fmt.Sprintf("a switchover needs a primary at %s that we can fence, and a replica at %s that streams from it.",
				v.round.Active.Name, v.round.Standby.Name),
			Cure: "Restore replication; runbooks/failback.md shows how. If the active site is lost, use failover-monitor failover.",
		})
	}
	return holds
}
