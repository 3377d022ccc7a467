package aurora

import (
	"context"
	"fmt"

	"github.com/aws/aws-sdk-go-v2/aws"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/setup"
	"failover-monitor/internal/remote"
)

// Rejoin implements actions.Rejoiner. Aurora rebuilds the old writer's cluster by itself once its region is back, so the step only waits.
func (s step) Rejoin() actions.Step { return rejoin{s} }

type rejoin struct{ of step }

func (rejoin) Traits() actions.Traits { return actions.Traits{Role: actions.Prepare} }

func (r rejoin) Plan(ctx context.Context, move actions.Move) (plan actions.Plan, _ error) {
	if _, err := r.of.lookFrom(ctx, move.From, move.To); err != nil {
		return plan, err
	}
	if found, err := r.Verify(ctx, move); err == nil {
		plan.Facts = []string{found}
	} else {
		plan.Changes = []string{fmt.Sprintf("wait until Aurora has made %s a secondary again", r.of.sites[move.To].arn)}
		setup.Unproven(&plan, "that it will; now: %s", err)
	}
	return plan, nil
}

func (rejoin) Apply(context.Context, actions.Move) error { return nil }

// Verify asks the writer's region, because one that has just come back may still take itself for the writer.
func (r rejoin) Verify(ctx context.Context, move actions.Move) (string, error) {
	target := r.of.sites[move.To]
	switch st, err := r.of.lookFrom(ctx, move.From, move.To); {
	case err != nil:
		return "", err
	case st.moving != "":
		return "", fmt.Errorf("waiting: %s is %s", r.of.global, st.moving)
	case st.writer || !st.synchronised:
		return "", fmt.Errorf("waiting: %s is not in step with the writer at %s", target.arn, move.From)
	}
	cluster, err := target.describe(ctx)
	if err != nil && !remote.Refused(err) {
		return "", fmt.Errorf("waiting for %s: %s", target.region, err.Error())
	}
	// The released grant may not describe a cluster. AWS then refuses the switchover until it is available.
	if status := aws.ToString(cluster.Status); err == nil && status != "available" && status != "backing-up" {
		return "", fmt.Errorf("waiting: %s is %s", target.arn, status)
	}
	return target.arn + " is a secondary, and is in step with the writer", nil
}
