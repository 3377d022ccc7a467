// Package aurora is the step that moves the writer of an Aurora Global Database.
package aurora

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/aws/arn"
	"github.com/aws/aws-sdk-go-v2/service/rds"
	"github.com/aws/aws-sdk-go-v2/service/rds/types"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/awsclient"
	"failover-monitor/actions/internal/setup"
	"failover-monitor/internal/pg"
	"failover-monitor/internal/remote"
)

// Settings is the step's table in the configuration.
type Settings struct {
	GlobalCluster string `toml:"global_cluster" is:"required,word"`
	// Clusters has each site's cluster ARN, which also gives its region.
	Clusters map[string]string `toml:"clusters" is:"required,word"`
	awsclient.Settings
}

// Build implements actions.Settings.
func (s *Settings) Build(sites []actions.Site) (actions.Step, []actions.Problem) {
	var problems setup.Problems
	setup.Distinct(&problems, "clusters", s.Clusters, sites)
	st := step{global: s.GlobalCluster, sites: map[string]member{}}
	for _, site := range sites {
		m := member{arn: s.Clusters[site.Name]}
		parsed, err := arn.Parse(m.arn)
		if m.arn != "" && (err != nil || parsed.Service != "rds" || parsed.Region == "") {
			problems.Addf("clusters."+site.Name, `not a cluster's ARN; write it like "arn:aws:rds:us-west-2:111122223333:cluster:shop"`)
		}
		m.region, m.client = parsed.Region, rds.NewFromConfig(s.Config(&problems, parsed.Region))
		if site.Postgres != "" {
			if m.server, err = pg.New(site.Postgres); err != nil {
				problems = append(problems, actions.Problem{Site: site.Name, Key: "postgres", Text: err.Error()})
			}
		}
		st.sites[site.Name] = m
	}
	return st, problems
}

type step struct {
	global string
	sites  map[string]member
}

type member struct {
	arn, region string
	client      *rds.Client
	// server is nil unless the site has a postgres URL to test.
	server *pg.Server
}

func (step) Traits() actions.Traits {
	return actions.Traits{Role: actions.Promote, Timeout: 20 * time.Minute}
}

// state is the global cluster as it concerns the target.
type state struct {
	writer, synchronised bool
	// moving is the status of a failover or switchover in progress, and towards is whether it goes to the target.
	moving  string
	towards bool
}

// look asks the target's region, which is the one that is up.
func (s step) look(ctx context.Context, site string) (state, error) {
	target := s.sites[site]
	output, err := awsclient.Call(ctx, target.client.DescribeGlobalClusters, &rds.DescribeGlobalClustersInput{GlobalClusterIdentifier: &s.global})
	if err == nil && len(output.GlobalClusters) != 1 {
		err = errors.New("the reply does not describe it")
	}
	if err != nil {
		return state{}, fmt.Errorf("the global cluster %s, in %s: %w", s.global, target.region, err)
	}
	global := output.GlobalClusters[0]
	var st state
	if f := global.FailoverState; f != nil {
		st.moving, st.towards = string(f.Status), aws.ToString(f.ToDbClusterArn) == target.arn && f.Status != types.FailoverStatusCancelling
	}
	for _, m := range global.GlobalClusterMembers {
		if aws.ToString(m.DBClusterArn) == target.arn {
			st.writer, st.synchronised = aws.ToBool(m.IsWriter), m.SynchronizationStatus != types.GlobalClusterMemberSynchronizationStatusPendingResync
			return st, nil
		}
	}
	return st, actions.Permanent(fmt.Errorf("%s is not a member of the global cluster %s; correct clusters.%s", target.arn, s.global, site))
}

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
		plan.Findings = []actions.Finding{{Text: target.arn + " is not in step with the writer", Cure: "Wait until its synchronization status is connected."}}
	}
	if move.Survey {
		plan.Findings = append(plan.Findings, s.versions(ctx, move)...)
	}
	return plan, nil
}

// versions checks what AWS requires of both operations.
func (s step) versions(ctx context.Context, move actions.Move) []actions.Finding {
	var versions []string
	for _, site := range []string{move.From, move.To} {
		m := s.sites[site]
		output, err := awsclient.Call(ctx, m.client.DescribeDBClusters, &rds.DescribeDBClustersInput{DBClusterIdentifier: &m.arn})
		if err != nil || len(output.DBClusters) == 0 {
			return []actions.Finding{{Warning: true, Text: fmt.Sprintf("cannot read the engine version at %s: %v", site, err), Cure: "Apply grants/aws.json."}}
		}
		versions = append(versions, aws.ToString(output.DBClusters[0].EngineVersion))
	}
	if versions[0] == versions[1] {
		return nil
	}
	return []actions.Finding{{
		Text: fmt.Sprintf("%s runs engine %s and %s runs %s", move.From, versions[0], move.To, versions[1]), Cure: "Bring both to the same major and minor version.",
	}}
}

// Apply describes first, because neither call can be made idempotent.
func (s step) Apply(ctx context.Context, move actions.Move) error {
	st, err := s.look(ctx, move.To)
	if err != nil || st.writer || st.moving != "" {
		return err
	}
	if err := move.Cross(); err != nil {
		return err
	}
	// What a repeat gets while the description has yet to show the first call.
	const busy = "InvalidGlobalClusterStateFault"
	target := s.sites[move.To]
	if move.Run.Kind == actions.Switchover {
		_, err = awsclient.Call(ctx, s.sites[move.From].client.SwitchoverGlobalCluster,
			&rds.SwitchoverGlobalClusterInput{GlobalClusterIdentifier: &s.global, TargetDbClusterIdentifier: &target.arn}, busy)
		return remote.Declined(err)
	}
	// Without AllowDataLoss this would be a switchover, which needs the lost region.
	_, err = awsclient.Call(ctx, target.client.FailoverGlobalCluster,
		&rds.FailoverGlobalClusterInput{GlobalClusterIdentifier: &s.global, TargetDbClusterIdentifier: &target.arn, AllowDataLoss: aws.Bool(true)}, busy)
	return remote.Declined(err)
}

func (s step) Verify(ctx context.Context, move actions.Move) (string, error) {
	st, err := s.look(ctx, move.To)
	target := s.sites[move.To]
	switch {
	case err != nil:
		return "", err
	case st.moving != "":
		return "", fmt.Errorf("waiting: %s is %s", s.global, st.moving)
	case !st.writer:
		return "", fmt.Errorf("%s is not the writer yet", target.arn)
	case target.server == nil:
		return target.arn + " is the writer", nil
	}
	if err := target.server.Writable(ctx); err != nil {
		return "", fmt.Errorf("waiting for the new writer at %s: %w", target.server.Address(), err)
	}
	return target.arn + " is the writer, and takes read-write sessions", nil
}
