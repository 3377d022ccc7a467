package takeover

import (
	"context"
	"fmt"
	"strings"

	"failover-monitor/actions"
	"failover-monitor/internal/pg"
)

func (s step) Plan(ctx context.Context, move actions.Move) (actions.Plan, error) {
	from, to := s.sites[move.From], s.sites[move.To]
	target, state, err := to.open(ctx)
	if err != nil {
		return actions.Plan{}, err
	}
	defer target.Close()
	if move.Survey {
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
	if state.Replica {
		plan.Changes = append(plan.Changes, fmt.Sprintf("%s: replica at %X/%X -> primary", target.Address(), state.Position>>32, uint32(state.Position)))
	} else {
		plan.Facts = append(plan.Facts, target.Address()+" is a primary already")
	}
	if state.Marked {
		plan.Changes = append(plan.Changes, "lift our earlier fence from "+move.To)
	} else if state.SyncNames != "" {
		plan.Changes = append(plan.Changes, fmt.Sprintf("drop synchronous_standby_names = '%s' unless a standby satisfies it", state.SyncNames))
	}
	if state.Replica && state.Unpromotable != "" {
		plan.Findings = append(plan.Findings, actions.Finding{Text: state.Unpromotable, Cure: "Mend that on the primary, from which grants replicate, or at the standby."})
	}
	if state.Receiver.Timeout == 0 {
		plan.Findings = append(plan.Findings, warning("Set it to 60s or less.",
			"wal_receiver_timeout is 0 at %s, so a primary that vanishes silently would hold the failover for ever", move.To))
	}
	if state.ReadersWait {
		plan.Findings = append(plan.Findings, warning("Run long queries as an ordinary role, or lower max_standby_streaming_delay and max_standby_archive_delay.",
			"a query at %s may hold replay up for more than a minute; a promotion ends it, unless it is a superuser's", move.To))
	}
	if move.Survey {
		plan.Findings = append(plan.Findings, s.survey(ctx, move, target, state)...)
	}
	if move.Crossed { // The runner is asking only how far it has come.
		return plan, nil
	}
	err = s.promoter.Inspect(ctx, move, target, &plan)
	return plan, err
}

func warning(cure, format string, args ...any) actions.Finding {
	return actions.Finding{Warning: true, Text: fmt.Sprintf(format, args...), Cure: cure}
}

// tryAlter returns the state with what a trial of ALTER SYSTEM adds to it.
func tryAlter(ctx context.Context, session *pg.Session, state pg.State) (pg.State, error) {
	tried, err := session.TryAlter(ctx)
	if state.Unpromotable != "" {
		tried.Unpromotable = state.Unpromotable
	}
	return tried, err
}

// survey compares the servers, and says what a fence could not do on each. The rule reports a primary that does not answer.
func (s step) survey(ctx context.Context, move actions.Move, target *pg.Session, standby pg.State) (findings []actions.Finding) {
	const cure = "Apply grants/postgres.sql, move the setting to postgresql.conf, or make postgresql.auto.conf writable."
	limits := func(site string, state pg.State) {
		if fixed := state.Fixed(); len(fixed) > 0 {
			findings = append(findings, warning(cure, "a fence at %s would not be whole: %s", site, strings.Join(fixed, "; ")))
		}
	}
	limits(move.To, standby)
	source, sampled, err := s.sites[move.From].open(ctx)
	if err != nil {
		return findings
	}
	defer source.Close()
	if primary, err := source.TryAlter(ctx); err == nil && primary.Unfenceable != "" && sampled.Unfenceable == "" {
		findings = append(findings, actions.Finding{Text: fmt.Sprintf("the database at %s could not be fenced: %s", move.From, primary.Unfenceable), Cure: cure})
	} else if err == nil && primary.Unfenceable == "" {
		limits(move.From, primary)
	}
	if source.Release() != target.Release() {
		findings = append(findings, warning("Update both to the same release, the standby first.",
			"%s runs PostgreSQL %s and %s runs %s", move.From, source.Release(), move.To, target.Release()))
	}
	return append(findings, s.sites[move.To].surveyRelay(ctx, source, target, standby)...)
}
