package takeover

import (
	"context"
	"fmt"

	"failover-monitor/actions"
)

func (s step) Plan(ctx context.Context, move actions.Move) (actions.Plan, error) {
	from, to := s.sites[move.From], s.sites[move.To]
	target, state, err := to.open(ctx)
	if err != nil && move.Crossed && to.operator != nil {
		return actions.Plan{}, nil // Its promotion restarts it, and is neither seen nor withdrawn meanwhile.
	}
	if err != nil {
		return actions.Plan{}, err
	}
	defer target.Close()
	if move.Survey && to.bySQL() {
		if state, err = tryAlter(ctx, target, state); err != nil {
			return actions.Plan{}, err
		}
	}
	asked, err := s.asked(ctx, move, state)
	if err != nil {
		return actions.Plan{}, err
	}

	plan := actions.Plan{Begun: !state.Replica, Withdrawn: state.Replica && !asked}
	if move.Evidence.Fence {
		plan.Changes = append(plan.Changes, fmt.Sprintf("%s: writable -> fenced, then wait for %s to catch up", from.server.Address(), move.To))
	}
	if move.Evidence.Guarded && state.Replica {
		plan.Changes = append(plan.Changes, fmt.Sprintf("the lease: %s -> %s, once the old primary has stopped", move.From, move.To))
	}
	if state.Replica {
		plan.Changes = append(plan.Changes, fmt.Sprintf("%s: replica at %X/%X -> primary", target.Address(), state.Position>>32, uint32(state.Position)))
	} else {
		plan.Facts = append(plan.Facts, target.Address()+" is a primary already")
	}
	if state.Marked {
		plan.Changes = append(plan.Changes, "lift our earlier fence from "+move.To)
	} else if state.SyncNames != "" && to.operator == nil {
		plan.Changes = append(plan.Changes, fmt.Sprintf("drop synchronous_standby_names = '%s' unless a standby satisfies it", state.SyncNames))
	}
	if state.Replica && state.Unpromotable != "" {
		plan.Findings = append(plan.Findings, actions.Finding{
			Cause: "unpromotable/" + move.To, Text: state.Unpromotable, Cure: "Mend that on the primary, from which grants replicate, or at the standby.",
		})
	}
	if state.Receiver.Timeout == 0 {
		plan.Findings = append(plan.Findings, warning("receiver-timeout/"+move.To, "Set it to 60s or less.",
			"wal_receiver_timeout is 0 at %s, so a primary that vanishes silently would hold the failover for ever", move.To))
	}
	if state.ReadersWait {
		plan.Findings = append(plan.Findings, warning("readers/"+move.To, "Run long queries as an ordinary role, or lower max_standby_streaming_delay and max_standby_archive_delay.",
			"a query at %s may hold replay up for more than a minute; a promotion ends it, unless it is a superuser's", move.To))
	}
	if move.Survey {
		surveyStandby(ctx, move, target, state, &plan)
		s.survey(ctx, move, target, state, &plan)
	}
	if move.Crossed { // The runner is asking only how far it has come.
		return plan, nil
	}
	if to.operator != nil {
		s.surveyOperated(ctx, move, state, &plan)
	}
	err = s.promoter.Inspect(ctx, move, target, &plan)
	return plan, err
}
