package observe

import (
	"slices"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/monitor/estate"
)

// Judged is a round with what the rule made of it.
type Judged struct {
	Round decide.Round
	// Rule is the rule's state after the round.
	Rule decide.State
	// Own is the rule's verdict, and Verdict the same with the other monitors' votes, which are in Ballot if there are any.
	Own, Verdict decide.Verdict
	Ballot       *decide.Ballot
}

// Judge applies the rule to a round.
func Judge(e *estate.Estate, rule decide.State, round decide.Round) Judged {
	j := Judged{Round: round}
	j.Rule, j.Own = decide.Next(e.Rule, rule, round)
	j.Verdict = j.Own
	return j
}

// Fresh reports whether the round is no older than one interval, by either clock.
func (j Judged) Fresh(e *estate.Estate) bool {
	end := j.Round.End
	return !end.IsZero() && max(time.Since(end), time.Since(end.Round(0))) <= e.Rule.Interval
}

// Healthy reports whether the active site was.
func (j Judged) Healthy() bool { return j.Verdict.Reason == decide.Healthy }

// OutageRun returns the run for an outage that meets the rule.
func (j Judged) OutageRun(e *estate.Estate) actions.Run {
	run := actions.Run{
		Kind: actions.Automatic, From: j.Round.Active.Name, To: j.Round.Standby.Name, Reason: j.Verdict.Evidence, OutageAt: j.Verdict.Since,
	}
	run.Evidence = j.Evidence(e, run)
	return run
}

// Evidence is what the steps of a run need to know from the round.
func (j Judged) Evidence(e *estate.Estate, run actions.Run) actions.Evidence {
	forced := func(reason decide.Reason) bool { return slices.Contains(run.Forced, string(reason)) }
	source, target := j.Round.Active.Database, j.Round.Standby.Database
	evidence := actions.Evidence{
		At: j.Round.End, Fence: source.Fenceable(), Leaky: source.Primary() && !source.Fenceable(),
		Unseen: e.Rule.Database && !target.Reached, Guarded: j.Verdict.Guarded, Tolerated: e.Rule.MaxDataLoss, Loss: j.Verdict.Loss,
	}
	if target.Primary() { // Its position no longer compares with the old primary's.
		evidence.Loss = run.Evidence.Loss
	}
	if run.Kind != actions.Switchover {
		// An unready standby hides the hold still_streaming, so forcing it forces that.
		evidence.Unfenced = e.Rule.PromoteWhileStreaming || forced(decide.StillStreaming) || forced(decide.StandbyNotReady)
		evidence.Lossy = j.Verdict.Discards != "" && forced(decide.WouldDiscard)
	}
	return evidence
}

// StrayWriter reports whether the site that is not active takes writes, and is surely not the one that people
// have made the primary by other means: the active one takes writes too, or this is the history that a run left.
func (j Judged) StrayWriter() bool {
	active, other, ledger := j.Round.Active.Database, j.Round.Standby.Database, j.Rule.Memory.Ledger
	left := j.Round.Left && !active.Reached && (ledger.Cluster == "" || other.Timeline <= ledger.Timeline)
	return other.Writable() && (active.Writable() || left)
}
