package operator

import (
	"context"
	"fmt"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/setup"
	"failover-monitor/internal/pg"
	"failover-monitor/internal/takeover"
)

const cureRefusal = "See that the operator runs, and that no policy of the cluster forbids the change."

// Inspect sends each patch as a dry run, which passes authorization, validation and every webhook.
func (p promoter) Inspect(ctx context.Context, move actions.Move, _ *pg.Session, plan *actions.Plan) error {
	to := p.sites[move.To]
	next, err := to.read(ctx)
	switch {
	case err != nil:
		return err
	case next.Replica:
		promotion, _ := to.suspending(next, next.Promote)
		plan.Changes = append(plan.Changes, fmt.Sprintf("%s: %s", to, promotion))
		if err := to.change(ctx, next, next.Promote, true); err != nil {
			setup.Fail(plan, "refused/"+move.To, "the promotion would be refused: "+err.Error(), cureRefusal)
		}
		if setup.Rehearsed(move) {
			to.gitops.Check(ctx, to.Client, plan, to.object(next, "that would demote the new primary", next.Promote))
		}
	case !plan.Begun:
		setup.Fail(plan, "not-standby/"+move.To, fmt.Sprintf("%s is not meant to be a replica, yet the server is one", to),
			"Point clusters at the replica cluster, and postgres at the service of its leader.")
	}
	if move.Survey && next.Unready != "" {
		setup.Warn(plan, "unready/"+move.To, fmt.Sprintf("%s: %s", to, next.Unready), "Ask its operator why. Commits may have to wait for them after a promotion.")
	}
	if move.Survey && p.kind.Unproven != "" {
		setup.Unproven(plan, "%s", p.kind.Unproven)
	}
	if next.Replica && (move.Survey || move.Evidence.Fence) {
		p.sites[move.From].inspectFence(ctx, move, next, plan)
	}
	return nil
}

// inspectFence is about the site that is left, which a failover can do without.
func (s *site) inspectFence(ctx context.Context, move actions.Move, next Cluster, plan *actions.Plan) {
	c, err := s.read(ctx)
	if err == nil {
		err = s.stop(ctx, c, takeover.Halt{}, true)
	}
	if err != nil {
		setup.Fail(plan, "unfenceable-cluster/"+move.From, fmt.Sprintf("%s could not be fenced: %s", move.From, err), cureRefusal)
		return
	}
	changes := []Change{c.Stop}
	if c.Topology != nil {
		if err := s.demote(ctx, c, next, true); err != nil {
			setup.Warn(plan, "undemotable/"+move.From, fmt.Sprintf("after a switchover %s would stay stopped, and not follow %s: %s", move.From, move.To, err),
				"Mend that, or rebuild it after each move.")
		} else {
			demotion, _ := c.Topology.Demote(next.Topology)
			changes = append(changes, demotion)
		}
	}
	for _, change := range changes {
		if move.Evidence.Fence {
			plan.Changes = append(plan.Changes, fmt.Sprintf("%s: %s", s, change))
		}
	}
	if setup.Rehearsed(move) {
		s.gitops.Check(ctx, s.Client, plan, s.object(c, "that would bring the old primary back beside the new one", changes...))
	}
}
