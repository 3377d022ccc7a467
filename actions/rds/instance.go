package rds

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/aws/arn"
	sdk "github.com/aws/aws-sdk-go-v2/service/rds"
	"github.com/aws/aws-sdk-go-v2/service/rds/types"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/awsclient"
	"failover-monitor/actions/internal/setup"
	"failover-monitor/internal/pgurl"
)

// instance is one site's DB instance. Each is asked about in its own region, so a failover needs nothing from the lost one.
type instance struct {
	site, arn, region, name string
	// dialled is the host in the site's postgres URL.
	dialled string
	client  *sdk.Client
	other   *instance
	// asked is when this process last asked for its promotion, in Unix nanoseconds.
	asked atomic.Int64
}

func newInstance(problems *setup.Problems, s *Settings, site actions.Site) *instance {
	i := &instance{site: site.Name, arn: s.Instances[site.Name]}
	parsed, err := arn.Parse(i.arn)
	name, isInstance := strings.CutPrefix(parsed.Resource, "db:")
	if i.arn != "" && (err != nil || parsed.Service != "rds" || parsed.Region == "" || !isInstance || name == "") {
		problems.Addf("instances."+site.Name, `not a DB instance's ARN; write it like "arn:aws:rds:us-west-2:111122223333:db:shop"`)
	}
	i.region, i.name, i.client = parsed.Region, name, sdk.NewFromConfig(s.Config(problems, parsed.Region))
	if target, err := pgurl.Parse(site.Postgres); err == nil { // The takeover reports a bad one.
		i.dialled = strings.TrimSuffix(strings.ToLower(target.Name), ".")
	}
	return i
}

func (i *instance) describe(ctx context.Context) (description, error) {
	output, err := awsclient.Call(ctx, i.client.DescribeDBInstances, &sdk.DescribeDBInstancesInput{DBInstanceIdentifier: &i.name})
	switch {
	case err != nil:
	case len(output.DBInstances) != 1:
		err = errors.New("the reply does not describe it")
	case !strings.EqualFold(aws.ToString(output.DBInstances[0].DBInstanceArn), i.arn):
		err = actions.Permanent(fmt.Errorf("to these credentials that name means %s; use those of the account in instances.%s", aws.ToString(output.DBInstances[0].DBInstanceArn), i.site))
	default:
		return description{output.DBInstances[0]}, nil
	}
	return description{}, fmt.Errorf("the DB instance %s, in %s: %w", i.name, i.region, err)
}

// mistaken says why the instance cannot be the one whose replication the monitor has judged, or returns "". A promotion cannot be taken back.
func (i *instance) mistaken(db description) string {
	// RDS names a source in the same region by its identifier alone.
	follows := strings.EqualFold(db.source(), i.other.arn) || (i.region == i.other.region && strings.EqualFold(db.source(), i.other.name))
	switch engine := aws.ToString(db.Engine); {
	case engine != "postgres" || db.DBClusterIdentifier != nil:
		return fmt.Sprintf("%s runs %s, and is not a DB instance of RDS for PostgreSQL outside a cluster", i.name, engine)
	case db.endpoint() == i.dialled:
	case strings.Contains(i.dialled, ".rds.amazonaws.com"):
		return fmt.Sprintf("the postgres URL of %s names %s, and the endpoint of %s is %s", i.site, i.dialled, i.name, db.endpoint())
	case db.source() != "" && !follows:
		return fmt.Sprintf("%s is a replica of %s, not of %s, and the postgres URL of %s does not name its endpoint", i.name, db.source(), i.other.name, i.site)
	}
	return ""
}

// description is what RDS says of an instance.
type description struct{ types.DBInstance }

func (d description) status() string { return aws.ToString(d.DBInstanceStatus) }

// source is the instance that it replicates, or "".
func (d description) source() string { return aws.ToString(d.ReadReplicaSourceDBInstanceIdentifier) }

func (d description) endpoint() string {
	if d.Endpoint == nil {
		return ""
	}
	return strings.ToLower(aws.ToString(d.Endpoint.Address))
}

// promoting reports whether the status is one that a promotion passes through.
func (d description) promoting() bool { return d.status() == "modifying" || d.status() == "rebooting" }

// serves reports whether the status is one in which the instance takes connections, with no reboot to come.
func (d description) serves() bool {
	return slices.Contains([]string{"available", "backing-up", "storage-optimization", "storage-initialization"}, d.status()) || strings.HasPrefix(d.status(), "configuring-")
}

// retention is the days of backups that it is to keep once promoted. RDS's default is one, and with none it could have no replica of its own.
func (d description) retention() int32 { return max(1, aws.ToInt32(d.BackupRetentionPeriod)) }
