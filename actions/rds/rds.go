// Package rds is the step that promotes a read replica of Amazon RDS for PostgreSQL.
package rds

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/rds"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/awsclient"
	"failover-monitor/actions/internal/setup"
	"failover-monitor/internal/pg"
	"failover-monitor/internal/remote"
	"failover-monitor/internal/takeover"
)

// Settings is the step's table in the configuration.
type Settings struct {
	// Instances has each site's DB instance ARN, which also gives its region.
	Instances map[string]string `toml:"instances" is:"required,word"`
	awsclient.Settings
}

// Build implements actions.Settings.
func (s *Settings) Build(sites []actions.Site) (actions.Step, []actions.Problem) {
	var problems setup.Problems
	setup.Distinct(&problems, "instances", s.Instances, sites)
	h := host{}
	for _, site := range sites {
		built := newInstance(&problems, s, site)
		for _, other := range h {
			built.other, other.other = other, built
		}
		h[site.Name] = built
	}
	step, more := takeover.NewHosted(sites, h)
	return step, append(problems, more...)
}

// host has each site's instance.
type host map[string]*instance

// Unfenceable implements takeover.Host.
func (host) Unfenceable() string {
	return "RDS allows no ALTER SYSTEM, and does not stop an instance that has a replica"
}

const (
	// busy is the answer for an instance that is backing up or being changed, and for one that is no replica any more.
	busy = "InvalidDBInstanceState"
	// inFlight is how long a request may take to show in an instance's status.
	inFlight = 5 * time.Minute
)

// Promote describes first, because RDS cannot tell a repeat from a request that it must refuse.
func (h host) Promote(ctx context.Context, site string, server *pg.Session) error {
	i := h[site]
	db, err := i.describe(ctx)
	if err != nil {
		return unasked(err, remote.Refused(err))
	}
	if wrong := i.mistaken(db); wrong != "" {
		return unasked(fmt.Errorf("%s; correct instances.%s or the site's postgres URL", wrong, site), true)
	}
	if db.source() != "" && !db.promoting() {
		return i.promote(ctx, db)
	}
	// A short wait, so that the old primary is looked for again, and the reboot is followed.
	ctx, cancel := remote.Limit(ctx)
	defer cancel()
	if server.AwaitPrimary(ctx) != nil {
		return unasked(fmt.Errorf("waiting: %s is %s, and still in recovery", i.name, db.status()), false)
	}
	return nil
}

// unasked is the error of an attempt that made no request. Unless an earlier one did, the run is free to be dropped.
func unasked(err error, permanent bool) error {
	return &actions.Failure{Err: err, Permanent: permanent, Declined: true}
}

// promote asks, and always returns an error: the promotion takes minutes.
func (i *instance) promote(ctx context.Context, db description) error {
	i.asked.Store(time.Now().UnixNano())
	_, err := awsclient.Call(ctx, i.client.PromoteReadReplica,
		&sdk.PromoteReadReplicaInput{DBInstanceIdentifier: &i.name, BackupRetentionPeriod: aws.Int32(db.retention())}, busy)
	if err == nil {
		return fmt.Errorf("waiting: RDS has taken the order to promote %s", i.name)
	}
	failure, failed := errors.AsType[*actions.Failure](remote.Declined(err))
	if refusal, refused := errors.AsType[*awsclient.Refusal](err); failed && refused {
		failure.Declined = failure.Declined || refusal.Unheard || refusal.Code == busy
	}
	return fmt.Errorf("promoting %s, which is %s: %w", i.name, db.status(), err)
}

// Withdrawn is true of an instance that is a replica at rest, long after the last request.
func (h host) Withdrawn(ctx context.Context, site string, order actions.Order, _ pg.State) (bool, error) {
	i := h[site]
	if time.Since(order.At) < inFlight || time.Since(time.Unix(0, i.asked.Load())) < inFlight {
		return false, nil
	}
	db, err := i.describe(ctx)
	return err == nil && db.source() != "" && db.serves(), err
}

// Unsettled implements takeover.Host. The backup that follows a promotion can take hours, and holds nothing up.
func (h host) Unsettled(ctx context.Context, site string) (string, error) {
	db, err := h[site].describe(ctx)
	switch {
	case err != nil:
		return "", err
	case !db.serves():
		return fmt.Sprintf("%s is %s", h[site].name, db.status()), nil
	case db.source() != "":
		return fmt.Sprintf("RDS still has %s as a replica", h[site].name), nil
	}
	return "", nil
}
