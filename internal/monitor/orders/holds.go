package orders

import (
	"fmt"
	"slices"

	"failover-monitor/actions"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/monitor/estate"
	"failover-monitor/internal/monitor/observe"
)

// notLossless is the hold that only a switchover has. It cannot be forced.
const notLossless decide.Reason = "not_lossless"

// Unforced returns the holds that stand against a person's run which is latched already.
func Unforced(e *estate.Estate, run actions.Run, j observe.Judged) []decide.Finding {
	return unforced(run, holdsFor(e, run, j))
}

func unforced(run actions.Run, holds []decide.Finding) []decide.Finding {
	return slices.DeleteFunc(holds, func(f decide.Finding) bool {
		return f.Reason == decide.Latched || slices.Contains(run.Forced, string(f.Reason))
	})
}

// observeHold makes "never change anything" hold for people too, until they insist.
func observeHold(e *estate.Estate) []decide.Finding {
	if e.Rule.Mode != decide.Observe {
		return nil
	}
	return []decide.Finding{{Reason: decide.ObserveOnly, Evidence: "the mode is observe.", Cure: "Change the mode, or add --force."}}
}

// discardHold returns the hold on leaving writes behind, if it stands. A run that is past
// the point of no return has dealt with the old primary, unless that takes writes again.
func discardHold(run actions.Run, j observe.Judged) []decide.Finding {
	if j.Verdict.Discards == "" || ((run.Committed || run.Asked()) && !j.Round.Active.Database.Writable()) {
		return nil
	}
	return []decide.Finding{j.Verdict.DiscardHold()}
}

// holdsFor returns the holds that apply to a run which a person orders.
func holdsFor(e *estate.Estate, run actions.Run, j observe.Judged) []decide.Finding {
	if run.Kind != actions.Switchover {
		holds := slices.Concat(j.Verdict.Holds, discardHold(run, j))
		// A person's failover needs the votes too, although the rule may not be met here.
		if b := j.Ballot; b != nil && !b.Carried() && !slices.Contains(forced(nil, holds), string(decide.NoQuorum)) {
			return append(holds, b.Hold())
		}
		return holds
	}
	// A switchover rests on no probe, and is how one gets back from a latched or paused state.
	// What it asks of the other site, a failback first brings about. That may take hours, and moves nothing.
	if run.Aside() == actions.Before {
		return nil
	}
	rebuilding := run.Failback() && len(run.Steps) == 0
	holds := slices.DeleteFunc(slices.Clone(j.Verdict.Holds), func(f decide.Finding) bool {
		return rebuilding || (f.Reason != decide.StandbyNotReady && f.Reason != decide.DataLoss)
	})
	switch source, target := j.Round.Active, j.Round.Standby; {
	case source.Database.Halted: // The step proves that the standby has it all, or lifts the fence.
	case rebuilding && source.Database.Hosted && !target.Database.Receiver.Hears(): // The plan says how to rebuild it, which comes first.
	case rebuilding && e.Rule.Database && !source.Database.Primary():
		return append(holds, decide.Finding{
			Reason: notLossless, Evidence: fmt.Sprintf("the database at %s, which is active, is %s.", source.Name, observe.Role(source.Database)),
			Cure: "Repair that first: a failback copies from it.",
		})
	case source.Database.Primary() && !source.Database.Fenceable():
		cure := "Fix that; failover-monitor check shows when it is fixed."
		if source.Database.Hosted {
			cure = `Stop its clients yourself, and then move with: failover-monitor failover --force --reason "..."`
		}
		return append(holds, decide.Finding{
			Reason: notLossless, Evidence: fmt.Sprintf("the primary at %s cannot be fenced (made to refuse writes): %s.", source.Name, source.Database.Unfenceable),
			Cure: cure,
		})
	case e.Rule.Database && (!source.Database.Primary() || (!target.Database.Receiver.Hears() && !rebuilding)):
		return append(holds, decide.Finding{
			Reason:   notLossless,
			Evidence: fmt.Sprintf("a switchover needs a primary at %s that can be fenced (made to refuse writes), and a replica at %s that streams from it.", source.Name, target.Name),
			Cure:     "Restore replication; after a failover, failover-monitor failback does. If the active site is lost, use failover-monitor failover.",
		})
	}
	return holds
}
