// Package postgres is the step that fences the old primary, if it still answers,
// and promotes the replica.
package postgres

import (
	"context"

	"failover-monitor/actions"
	"failover-monitor/internal/pg"
	"failover-monitor/internal/takeover"
)

// Settings has no keys: each site names its own server.
type Settings struct{}

// Build implements actions.Settings.
func (*Settings) Build(sites []actions.Site) (actions.Step, []actions.Problem) {
	return takeover.New(sites, promoter{})
}

type promoter struct{}

func (promoter) Promote(ctx context.Context, _ string, server *pg.Session) error {
	return server.Promote(ctx)
}

// Withdrawn is true once the server has been restarted, which is the only thing that forgets a request.
func (promoter) Withdrawn(_ context.Context, _ string, order actions.Order, state pg.State) (bool, error) {
	return state.Started != order.Holder, nil
}

// managers names what each of these kinds of step is for.
var managers = map[string]string{"patroni": "Patroni", "cloudnativepg": "CloudNativePG", "crunchy": "Crunchy's operator", "zalando": "Zalando's operator"}

func (promoter) Inspect(ctx context.Context, move actions.Move, server *pg.Session, plan *actions.Plan) error {
	kind, err := server.Manager(ctx)
	if kind != "" {
		plan.Findings = append(plan.Findings, actions.Finding{
			Warning: kind == "patroni", Cause: "managed/" + move.To, // Other things start a server as Patroni does.
			Text: "the server at " + move.To + " looks managed by " + managers[kind] + ", which would demote it again", Cure: `Use kind = "` + kind + `".`,
		})
	}
	return err
}
