package rds

import (
	"context"
	"fmt"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/setup"
	"failover-monitor/internal/pg"
)

// Inspect implements takeover.Promoter. Only a survey asks the region that we leave.
func (h host) Inspect(ctx context.Context, move actions.Move, server *pg.Session, plan *actions.Plan) error {
	i := h[move.To]
	db, err := i.describe(ctx)
	if err != nil {
		return err
	}
	state, err := server.State(ctx)
	if err != nil {
		return err
	}
	if !i.checkIdentity(plan, db) || !state.Replica {
		return nil
	}
	if db.source() == "" {
		setup.Fail(plan, "no-replica", fmt.Sprintf("%s is not a read replica, and the postgres URL of %s reaches one", i.name, move.To),
			"Correct instances if the two are swapped, or the URL.")
		return nil
	}
	plan.Changes = append(plan.Changes, fmt.Sprintf("%s: promote it and wait for its reboot, asked in %s", i.name, i.region))
	i.checkStatus(plan, db)
	// A sample takes rdsadmin's own setting for a client's way past this one.
	if state.ReadOnly {
		setup.Warn(plan, "read-only", "default_transaction_read_only is on at "+move.To+", and a promotion leaves it so", "Turn it off in the replica's parameter group.")
	}
	if i.region == i.other.region {
		setup.Warn(plan, "one-region", "both instances are in "+i.region+", and would be lost with it", "Create the replica in another region.")
	}
	setup.Unproven(plan, "that the credentials may promote %s: AWS has no dry run", i.name)
	if move.Survey {
		i.other.survey(ctx, plan, db)
	}
	return nil
}

func (i *instance) checkIdentity(plan *actions.Plan, db description) bool {
	wrong := i.mistaken(db)
	if wrong != "" {
		setup.Fail(plan, "mistaken/"+i.site, wrong, fmt.Sprintf("Correct instances.%s, or the site's postgres URL.", i.site))
	}
	return wrong == ""
}

func (i *instance) checkStatus(plan *actions.Plan, db description) {
	switch status := db.status(); {
	case status == "available":
	case db.serves() || db.promoting() || status == "maintenance" || status == "upgrading":
		setup.Warn(plan, "busy", fmt.Sprintf("%s is %s, and a promotion may have to wait until that ends", i.name, status), "Keep its backup and maintenance windows short, and apart from the primary's.")
	default:
		setup.Fail(plan, "status", fmt.Sprintf("%s is %s, so RDS would not promote it", i.name, status), "Make it available.")
	}
	for _, info := range db.StatusInfos {
		if info.Normal != nil && !*info.Normal {
			setup.Fail(plan, "replication", strings.TrimSpace(fmt.Sprintf("RDS gives the replication of %s as %q. %s", i.name, aws.ToString(info.Status), aws.ToString(info.Message))),
				"See the instance's events, and create the replica again if it has ended.")
		}
	}
}

// survey compares the active site's instance with the replica that would take its place.
func (i *instance) survey(ctx context.Context, plan *actions.Plan, replica description) {
	setup.Unproven(plan, "that %s stays away once it is lost: nothing can fence it, so there is no switchover, and a failover is held while it answers", i.name)
	db, err := i.describe(ctx)
	if err != nil {
		setup.Unproven(plan, "that instances.%s is the active site's: %s", i.site, err)
		return
	}
	i.checkIdentity(plan, db)
	if aws.ToBool(db.MultiAZ) {
		setup.Unproven(plan, "that the rule waits out a Multi-AZ failover of %s, which takes one to two minutes", i.name)
	}
	if days := aws.ToInt32(db.BackupRetentionPeriod); days > replica.retention() {
		setup.Warn(plan, "backups", fmt.Sprintf("%s keeps backups for %d days, and %s would for %d once promoted", i.name, days, i.other.name, replica.retention()),
			"Give the replica the same backup retention period.")
	}
}
