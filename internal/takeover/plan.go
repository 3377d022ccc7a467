package takeover

import (
	"context"
	"fmt"

	"failover-monitor/actions"
)

func (s step) Plan(ctx context.Context, move actions.Move) (actions.Plan, error) {
	target, state, err := s.open(ctx, move.To)
	if err != nil {
		return actions.Plan{}, err
	}
	defer target.Close()

	plan := actions.Plan{Begun: !state.Replica}
	if move.Evidence.Fence {
		plan.Changes = append(plan.Changes, fmt.Sprintf("%s: writable -> fenced, then wait for %s to catch up", s.servers[move.From].Address(), move.To))
	}
	if state.Replica {
		plan.Changes = append(plan.Changes, fmt.Sprintf("%s: replica at %X/%X -> primary", s.servers[move.To].Address(), state.Position>>32, uint32(state.Position)))
	} else {
		plan.Facts = append(plan.Facts, s.servers[move.To].Address()+" is a primary already")
	}
	if state.Marked() {
		plan.Changes = append(plan.Changes, "lift our earlier fence from "+move.To)
	} else if state.SyncNames != "" {
		plan.Changes = append(plan.Changes, fmt.Sprintf("drop synchronous_standby_names = '%s' unless a standby satisfies it", state.SyncNames))
	}
	if state.Replica && state.Unpromotable != "" {
		plan.Findings = append(plan.Findings, actions.Finding{Text: state.Unpromotable, Cure: "Mend that on the primary, from which grants replicate, or in the standby's settings."})
	}
	if state.Receiver.Timeout == 0 {
		plan.Findings = append(plan.Findings, actions.Finding{
			Warning: true, Text: "wal_receiver_timeout is 0 at " + move.To + ", so a primary that vanishes silently would hold the failover for ever",
			Cure: "Set it to 60s or less.",
		})
	}
	if move.Survey {
		plan.Findings = append(plan.Findings, s.drift(ctx, move, target.Release())...)
	}
	err = s.promoter.Inspect(ctx, move, target, &plan)
	return plan, err
}

// drift compares the servers' versions. A primary that does not answer is reported elsewhere.
func (s step) drift(ctx context.Context, move actions.Move, release string) []actions.Finding {
	source, err := s.servers[move.From].Open(ctx)
	if err != nil {
		return nil
	}
	defer source.Close()
	if source.Release() == release {
		return nil
	}
	return []actions.Finding{{
		Warning: true, Text: fmt.Sprintf("%s runs PostgreSQL %s and %s runs %s", move.From, source.Release(), move.To, release),
		Cure: "Update both to the same release, the standby first.",
	}}
}
