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
	return s.lookFrom(ctx, site, site)
}

func (s step) lookFrom(ctx context.Context, asked, site string) (state, error) {
	target := s.sites[site]
	output, err := awsclient.Call(ctx, s.sites[asked].client.DescribeGlobalClusters, &rds.DescribeGlobalClustersInput{GlobalClusterIdentifier: &s.global})
	if err == nil && len(output.GlobalClusters) != 1 {
		err = errors.New("the reply does not describe it")
	}
	if err != nil {
		return state{}, fmt.Errorf("the global cluster %s, in %s: %w", s.global, s.sites[asked].region, err)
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

// Apply describes first, because neither call can be made idempotent.
func (s step) Apply(ctx context.Context, move actions.Move) error {
	st, err := s.look(ctx, move.To)
	if err != nil || st.writer || st.moving != "" {
		return err
	}
	if err := move.Cross(); err != nil {
		return err
	}
	target := s.sites[move.To]
	if move.Run.Kind == actions.Switchover {
		_, err = awsclient.Call(ctx, s.sites[move.From].client.SwitchoverGlobalCluster,
			&rds.SwitchoverGlobalClusterInput{GlobalClusterIdentifier: &s.global, TargetDbClusterIdentifier: &target.arn}, globalBusy, clusterBusy)
		return s.judge(ctx, move, err)
	}
	// Without AllowDataLoss this would be a switchover, which needs the lost region.
	_, err = awsclient.Call(ctx, target.client.FailoverGlobalCluster,
		&rds.FailoverGlobalClusterInput{GlobalClusterIdentifier: &s.global, TargetDbClusterIdentifier: &target.arn, AllowDataLoss: aws.Bool(true)}, globalBusy, clusterBusy)
	return s.judge(ctx, move, err)
}

const (
	// globalBusy is what a repeat gets while the description has yet to show the first call.
	globalBusy = "InvalidGlobalClusterStateFault"
	// clusterBusy is what a cluster in the middle of a change gets, and one that cannot be promoted as it is.
	clusterBusy = "InvalidDBClusterStateFault"
)

// judge classifies the answer to a request for a promotion. One that was declined may
// still be worth repeating, and until one is taken the run is free to be dropped.
func (s step) judge(ctx context.Context, move actions.Move, err error) error {
	failure, failed := errors.AsType[*actions.Failure](remote.Declined(err))
	refusal, refused := errors.AsType[*awsclient.Refusal](err)
	if !failed || !refused {
		return err
	}
	failure.Declined = failure.Declined || refusal.Unheard || refusal.Code == clusterBusy
	if refusal.Code != clusterBusy {
		return err
	}
	// A failover waits for people to cure what is found. A switchover can be ordered again.
	var plan actions.Plan
	s.inspect(ctx, &plan, move)
	for _, f := range plan.Findings {
		failure.Err, failure.Permanent = fmt.Errorf("%w; %s. %s", failure.Err, f.Text, f.Cure), move.Run.Kind == actions.Switchover
	}
	return err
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
