package aurora

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/rds"
	"github.com/aws/aws-sdk-go-v2/service/rds/types"
	"github.com/jackc/pgx/v5/pgconn"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/awsclient"
	"failover-monitor/actions/internal/setup"
)

func (s step) Plan(ctx context.Context, move actions.Move) (actions.Plan, error) {
	st, err := s.look(ctx, move.To)
	if err != nil {
		return actions.Plan{}, err
	}
	target := s.sites[move.To]
	plan := actions.Plan{Begun: st.writer || st.towards}
	switch {
	case st.writer:
		plan.Facts = []string{target.arn + " is the writer already"}
	case st.moving != "":
		plan.Facts = []string{fmt.Sprintf("%s is %s", s.global, st.moving)}
	case move.Run.Kind == actions.Switchover:
		plan.Changes = []string{fmt.Sprintf("%s: switch over to %s, asked in %s", s.global, target.arn, s.sites[move.From].region)}
	default:
		plan.Changes = []string{fmt.Sprintf("%s: fail over to %s, allowing data loss, asked in %s", s.global, target.arn, target.region)}
	}
	if !st.writer && !st.synchronised {
		setup.Fail(&plan, "out-of-step", target.arn+" is not in step with the writer", "Wait until its synchronization status is connected.")
	}
	if move.Survey && st.writer {
		setup.Fail(&plan, "standby-writes", fmt.Sprintf("the cluster of %s, the standby, is the writer, so a failover would move nothing", move.To),
			"Correct clusters if the two are swapped, or switch the writer back to "+move.From+".")
	}
	if setup.Rehearsed(move) {
		s.inspect(ctx, &plan, move)
		target.checkLogin(ctx, &plan)
		setup.Unproven(&plan, "that the credentials may fail %s over: AWS has no dry run", s.global)
	}
	return plan, nil
}

// inspect finds what in the clusters would make AWS refuse. For a failover, only a survey asks the region that we leave.
func (s step) inspect(ctx context.Context, plan *actions.Plan, move actions.Move) {
	target := s.sites[move.To]
	cluster, err := target.describe(ctx)
	if err != nil {
		setup.Unproven(plan, "that %s is available, with an instance and the writer's engine version: %s", target.arn, err)
		return
	}
	switch status := aws.ToString(cluster.Status); {
	case down(status):
		setup.Fail(plan, "status", fmt.Sprintf("%s is %s", target.arn, status), "Make it available.")
	case status != "available" && status != "backing-up":
		setup.Unproven(plan, "that AWS would promote %s while it is %q", target.arn, status)
	}
	if len(cluster.DBClusterMembers) == 0 {
		setup.Fail(plan, "no-instances", target.arn+" has no instances, so it cannot become the writer", "Add a DB instance to it.")
	} else {
		target.checkInstances(ctx, plan)
	}
	// With one instance the reader endpoint leads to the writer.
	if target.server != nil && strings.EqualFold(target.server.Host(), aws.ToString(cluster.ReaderEndpoint)) && len(cluster.DBClusterMembers) > 1 {
		setup.Fail(plan, "reader-endpoint", fmt.Sprintf("the postgres URL of %s is the reader endpoint, where the step would wait in vain for a writer", move.To),
			"Use "+aws.ToString(cluster.Endpoint)+".")
	}
	if !move.Survey && move.Run.Kind != actions.Switchover {
		return
	}
	source, err := s.sites[move.From].describe(ctx)
	if err != nil {
		setup.Unproven(plan, "that both clusters run the same engine version: at %s, %s", move.From, err)
	} else if from, to := aws.ToString(source.EngineVersion), aws.ToString(cluster.EngineVersion); from != to {
		setup.Fail(plan, "version", fmt.Sprintf("%s runs engine %s and %s runs %s", move.From, from, move.To, to), "Bring both to the same major and minor version.")
	}
}

// down reports whether a cluster or an instance with this status takes no connections.
func down(status string) bool {
	return slices.Contains([]string{"creating", "deleting", "failed", "starting", "stopped", "stopping", "insufficient-capacity"}, status) ||
		strings.HasPrefix(status, "inaccessible-") || strings.HasPrefix(status, "incompatible-")
}

func (m member) describe(ctx context.Context) (types.DBCluster, error) {
	output, err := awsclient.Call(ctx, m.client.DescribeDBClusters, &rds.DescribeDBClustersInput{DBClusterIdentifier: &m.arn})
	if err != nil {
		return types.DBCluster{}, err
	}
	if len(output.DBClusters) != 1 {
		return types.DBCluster{}, errors.New("the reply does not describe it")
	}
	return output.DBClusters[0], nil
}

func (m member) checkInstances(ctx context.Context, plan *actions.Plan) {
	output, err := awsclient.Call(ctx, m.client.DescribeDBInstances,
		&rds.DescribeDBInstancesInput{Filters: []types.Filter{{Name: aws.String("db-cluster-id"), Values: []string{m.arn}}}})
	if err != nil {
		setup.Unproven(plan, "that an instance of %s is available, which takes rds:DescribeDBInstances (%s)", m.arn, err)
		return
	}
	var statuses []string
	for _, instance := range output.DBInstances {
		statuses = append(statuses, aws.ToString(instance.DBInstanceStatus))
	}
	switch {
	case slices.Contains(statuses, "available"):
	case len(statuses) > 0 && !slices.ContainsFunc(statuses, func(status string) bool { return !down(status) }):
		setup.Fail(plan, "instances-down", fmt.Sprintf("no instance of %s is available: they are %s", m.arn, strings.Join(statuses, ", ")), "Repair one, or add another.")
	default:
		setup.Unproven(plan, "that an instance of %s is available: they are %q", m.arn, statuses)
	}
}

// checkLogin tries the session that Verify will need. Only a refusal tells: a secondary's writer endpoint is inactive until it is promoted.
func (m member) checkLogin(ctx context.Context, plan *actions.Plan) {
	if m.server == nil {
		return
	}
	const badLogin, noDatabase = "28", "3D"
	if answer, ok := errors.AsType[*pgconn.PgError](m.server.Writable(ctx)); ok && (strings.HasPrefix(answer.Code, badLogin) || strings.HasPrefix(answer.Code, noDatabase)) {
		setup.Fail(plan, "login", fmt.Sprintf("%s refuses the login with which the step tests the new writer: %s", m.server.Address(), answer.Message), "Correct the site's postgres URL.")
	} else {
		setup.Unproven(plan, "that %s would lead to the new writer", m.server.Address())
	}
}
