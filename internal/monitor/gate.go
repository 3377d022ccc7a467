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
		return m.roundGate()
	case time.Since(run.Evidence.At) <= orderLife:
		return m.personGate(view{})
	}
	return func(context.Context, actions.Run) actions.Clearance {
		return actions.Clearance{Drop: fmt.Sprintf("it was interrupted more than %s ago", orderLife)}
	}
}

// unlessPaused calls a run off, whoever ordered it, if a pause has been accepted since.
func (m *Monitor) unlessPaused(gate actions.Gate) actions.Gate {
	return func(ctx context.Context, run actions.Run) actions.Clearance {
		m.mu.Lock()
		pause, ordered := m.pause, m.latch.At
		m.mu.Unlock()
		if pause.active() && pause.At.After(ordered) {
			return actions.Clearance{Drop: "it was paused by " + pause.By}
		}
		return gate(ctx, run)
	}
}

// roundGate lets an automatic run go on only while the loop's newest round meets the rule. Behind
// our own fence no database takes writes, and the probes may fail for that alone, so there
// it waits only for as long as a restart needs to count again.
func (m *Monitor) roundGate() actions.Gate {
	var stuck time.Time
	return func(ctx context.Context, run actions.Run) actions.Clearance {
		m.mu.Lock()
		clearance, next, rule := m.roundClearance(run), m.judged, m.estate.Rule
		switch waiting := clearance == (actions.Clearance{}); {
		case !waiting || !m.last.round.Active.Database.Marked:
			stuck = time.Time{}
		case stuck.IsZero():
			stuck = time.Now()
		case time.Since(stuck) > time.Duration(rule.Failures+1)*rule.Interval:
			clearance.Drop = "it could not go on, and its fence left no database taking writes: " + m.last.verdict.Sentence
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
}

func (m *Monitor) roundClearance(run actions.Run) (clearance actions.Clearance) {
	last := m.last
	if !last.fresh(m.estate.Rule.Interval) || last.round.Active.Name != run.From {
		return clearance
	}
	switch last.verdict.Reason {
	case decide.Confirmed, decide.AwaitingApproval: // A run that exists has had whatever approval it needed.
		clearance.Evidence = new(evidence(m.estate, last, run))
	case decide.Healthy:
		if last.ballot == nil || !last.ballot.Carried() { // Otherwise the lead is about to pass to a member that sees the outage.
			clearance.Drop = run.From + " is healthy again"
		}
	default:
		m.pageVerdict(last.verdict)
	}
	return clearance
}

// personGate serves a run that a person ordered. It looks for
// itself, because the loop may not be running, and it calls the run off instead of
// waiting: the person is there to decide again.
func (m *Monitor) personGate(last view) actions.Gate {
	return func(ctx context.Context, run actions.Run) actions.Clearance {
		estate := m.currentEstate()
		// A step that has failed was perhaps misled by the last look.
		failed := slices.ContainsFunc(run.Steps, func(s actions.StepRecord) bool { return s.Status == actions.Running && s.Result != "" })
		if failed || !last.fresh(estate.Rule.Interval) {
			last = m.peek(ctx)
		}
		if run.Kind == actions.Automatic && last.verdict.Reason == decide.Healthy {
			return actions.Clearance{Drop: run.From + " is healthy again"}
		}
		for _, hold := range holdsFor(estate, run, last) {
			if hold.Reason != decide.Latched && !slices.Contains(run.Forced, string(hold.Reason)) {
				return actions.Clearance{Drop: fmt.Sprintf("the hold %s now stands: %s", hold.Reason, hold.Evidence)}
			}
		}
		return actions.Clearance{Evidence: new(evidence(estate, last, run))}
	}
}

// notLossless is the hold that only a switchover has. It cannot be forced.
const notLossless decide.Reason = "not_lossless"

// discardHold returns the hold on leaving writes behind, if it stands. A run that is past
// the point of no return has dealt with the old primary, unless that takes writes again.
func discardHold(run actions.Run, v view) []decide.Finding {
	if v.verdict.Discards == "" || ((run.Committed || run.Asked()) && !v.round.Active.Database.Writable()) {
		return nil
	}
	return []decide.Finding{v.verdict.DiscardHold()}
}

// holdsFor returns the holds that apply to a run which a person orders.
func holdsFor(estate *Estate, run actions.Run, v view) []decide.Finding {
	if run.Kind != actions.Switchover {
		holds := slices.Concat(v.verdict.Holds, discardHold(run, v))
		// A person's failover needs the votes too, although the rule may not be met here.
		if b := v.ballot; b != nil && !b.Carried() && !slices.Contains(reasons(holds), string(decide.NoQuorum)) {
			return append(holds, b.Hold())
		}
		return holds
	}
	// A switchover rests on no probe, and is how one gets back from a latched or paused state.
	holds := slices.DeleteFunc(slices.Clone(v.verdict.Holds), func(f decide.Finding) bool {
		return f.Reason != decide.StandbyNotReady && f.Reason != decide.DataLoss
	})
	source, link := v.round.Active.Database, v.round.Standby.Database.Receiver
	if estate.Rule.Database && (!source.Fenceable() || !link.Hears()) {
		hold := decide.Finding{
			Reason: notLossless,
			Evidence: fmt.Sprintf("a switchover needs a primary at %s that we can fence, and a replica at %s that streams from it.",
				v.round.Active.Name, v.round.Standby.Name),
			Cure: "Restore replication; runbooks/failback.md shows how. If the active site is lost, use failover-monitor failover.",
		}
		if source.Primary() && source.Unfenceable != "" {
			hold.Evidence, hold.Cure = fmt.Sprintf("the primary at %s cannot be fenced: %s.", v.round.Active.Name, source.Unfenceable), "Mend that; failover-monitor check shows when it is."
		}
		holds = append(holds, hold)
	}
	return holds
}
