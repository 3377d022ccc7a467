package actions_test

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"failover-monitor/actions"
	"failover-monitor/actions/rds"
	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
	"failover-monitor/internal/takeover"
)

const (
	eastInstance = "arn:aws:rds:eu-north-1:111122223333:db:shop-east"
	westInstance = "arn:aws:rds:eu-west-1:111122223333:db:shop-west"
	promoteCall  = "Action=PromoteReadReplica"
)

// replicas is an account in front of the lab's databases. Both have exactly the shipped grants.
type replicas struct {
	*bench
	*standin.AWS
	evidence actions.Evidence
}

func newReplicas(t *testing.T, l *lab.Lab, westHost string, edit func(east, west *standin.Instance)) *replicas {
	service, keys := account(t)
	service.Grant("aws-rds.json")
	east := standin.Instance{ARN: eastInstance, Engine: "postgres", Status: "available", Endpoint: "east.test", Retention: 7}
	west := standin.Instance{ARN: westInstance, Engine: "postgres", Status: "available", Endpoint: "west.test", Retention: 7, Source: eastInstance}
	edit(&east, &west)
	service.PutInstances(east, west)
	westURL := l.Standby.Postgres.URL("failover", l.Standby.Postgres.Address())
	if westHost != "" {
		westURL = strings.Replace(westURL, "127.0.0.1", westHost, 1) + "&hostaddr=127.0.0.1"
	}
	r := &replicas{AWS: service, bench: benchFor(t, &rds.Settings{Instances: map[string]string{"east": eastInstance, "west": westInstance}, Settings: keys},
		actions.Site{Postgres: l.Primary.Postgres.URL("failover", l.Links["helsinki.db"].Address())}, actions.Site{Postgres: westURL})}
	r.Plan[0].Timeout = time.Minute
	r.Gate = func(context.Context, actions.Run) actions.Clearance {
		evidence := r.evidence
		evidence.At = time.Now()
		return actions.Clearance{Evidence: &evidence}
	}
	return r
}

func (r *replicas) site(name string) *takeover.Site {
	return r.Plan[0].Step.(interface{ Site(string) *takeover.Site }).Site(name)
}

// The cases share one lab, and the last ones use it up.
func TestRDS(t *testing.T) {
	t.Parallel()
	l, err := lab.Start(t.Context())
	expect.OK(t, err)
	t.Cleanup(l.Close)
	expect.OK(t, l.Host(t.Context()))
	expect.OK(t, l.Standby.Postgres.Set(t.Context(), "wal_receiver_timeout = '10min'"))
	type db = *standin.Instance
	sound := func(_, _ db) {}
	// forced is the evidence of a person's failover past a primary that answers.
	forced := actions.Evidence{Leaky: true, Unfenced: true}

	t.Run("samples", func(t *testing.T) {
		r := newReplicas(t, l, "", sound)
		east, west := r.site("east").Sample(t.Context()), r.site("west").Sample(t.Context())
		expect.Has(t, east, "Unfenceable:RDS allows no ALTER SYSTEM", "Hosted:true")
		expect.Equal(t, []bool{east.Writable(), east.Fenceable(), west.Receiver.Hears(), west.Unpromotable == ""}, []bool{true, false, true, true})
		expect.Has(t, r.site("east").Fence(t.Context()), "cannot fence", "RDS allows no ALTER SYSTEM")
		lifted, err := r.site("east").Unfence(t.Context())
		expect.Equal(t, !lifted && err == nil, true)
		expect.Equal(t, r.Count(""), 0)
	})

	const endpoint = "shop-west.c1.eu-west-1.rds.amazonaws.com"
	for title, c := range map[string]struct {
		host         string
		edit         func(east, west db)
		causes, says string
	}{
		"sound":           {"", sound, "", "shop-west: promote it"},
		"backing up":      {"", func(_, w db) { w.Status = "backing-up" }, "busy?", ""},
		"full":            {"", func(_, w db) { w.Status = "storage-full" }, "status", ""},
		"terminated":      {"", func(_, w db) { w.Replication = []standin.Replication{{Status: "terminated"}} }, "replication", "terminated"},
		"swapped":         {"", func(_, w db) { w.Source = "" }, "no-replica", ""},
		"Aurora":          {"", func(_, w db) { w.Engine = "aurora-postgresql" }, "mistaken/west", ""},
		"another's":       {"", func(_, w db) { w.Source = eastInstance + "-2" }, "mistaken/west", "not of shop-east"},
		"through a relay": {endpoint, func(_, w db) { w.Source, w.Endpoint = "relay", endpoint }, "", ""},
		"a sibling's URL": {endpoint, sound, "mistaken/west", "is west.test"},
		"no backups":      {"", func(_, w db) { w.Retention = 0 }, "backups?", "would for 1"},
		"Multi-AZ":        {"", func(e, _ db) { e.MultiAZ = true }, "", "waits out a Multi-AZ failover"},
		"no primary":      {"", func(e, _ db) { e.ARN += "-2" }, "", "DBInstanceNotFound"},
	} {
		t.Run("check "+title, func(t *testing.T) {
			r := newReplicas(t, l, c.host, c.edit)
			plan := r.plan(t, checkWest)
			expect.Equal(t, strings.Join(causes(t, plan), " "), c.causes)
			expect.Has(t, plan, c.says)
			expect.Equal(t, r.Count(promoteCall), 0)
		})
	}

	// Nothing is on its way after any of these, so the run can be called off.
	for title, c := range map[string]struct {
		edit     func(east, west db)
		revoke   string
		evidence actions.Evidence
		says     string
		calls    int
	}{
		"a living primary":  {sound, "", actions.Evidence{Leaky: true}, "the standby hears the primary", 0},
		"another's replica": {func(_, w db) { w.Source = "other" }, "", forced, "correct instances.west", 0},
		"another account":   {func(_, w db) { w.ARN = strings.Replace(w.ARN, "1111", "9999", 1) }, "", forced, "to these credentials", 0},
		"no right to read":  {sound, "rds:DescribeDBInstances", forced, "AccessDenied", 0},
		"no right":          {sound, "rds:PromoteReadReplica", forced, "AccessDenied", 1},
		"a backup":          {func(_, w db) { w.Status = "backing-up" }, "", forced, "which is backing-up: InvalidDBInstanceState", 1},
		"another change":    {func(_, w db) { w.Status = "modifying" }, "", forced, "shop-west is modifying", 0},
	} {
		t.Run("refused for "+title, func(t *testing.T) {
			r := newReplicas(t, l, "", c.edit)
			r.Revoke(c.revoke)
			move := actions.Move{From: "east", To: "west", Evidence: c.evidence, Note: func(...actions.Note) {}, Place: func(actions.Order) error { return nil }}
			ctx, cancel := context.WithTimeout(t.Context(), 15*time.Second)
			defer cancel()
			err := r.Plan[0].Step.Apply(ctx, move)
			expect.Has(t, err, c.says)
			failure, _ := errors.AsType[*actions.Failure](err)
			expect.Equal(t, failure != nil && failure.Declined, c.evidence.Unfenced)
			expect.Equal(t, r.Count(promoteCall), c.calls)
		})
	}

	t.Run("an order stands until RDS would have shown it", func(t *testing.T) {
		withdrawn := func(status string, age time.Duration) bool {
			r := newReplicas(t, l, "", func(_, w db) { w.Status = status })
			return r.plan(t, actions.Move{From: "east", To: "west", Crossed: true, Order: &actions.Order{At: time.Now().Add(-age)}}).Withdrawn
		}
		expect.Equal(t, []bool{withdrawn("available", time.Minute), withdrawn("modifying", time.Hour), withdrawn("available", time.Hour)}, []bool{false, false, true})
	})

	t.Run("a forced move waits for the last write, and then for the reboot", func(t *testing.T) {
		var r *replicas
		r = newReplicas(t, l, "", func(_, w db) {
			w.Work = func(status string) {
				if status == "rebooting" { // The server takes writes by now, and the step has been told that twice.
					seen := r.Count("Describe")
					_ = lab.Until(t.Context(), "the step to wait", func() bool { return r.Count("Describe") > seen+1 })
				}
				l.Standby.Postgres.Undergo(t.Context(), status)
			}
		})
		r.evidence = forced
		r.Lose("eu-north-1")
		r.Inject(standin.LoseReply, promoteCall, 1)
		// The write is held up for longer than the step would take to ask, did it not wait.
		expect.OK(t, l.Set(lab.Blackhole, "helsinki.replication"))
		expect.OK(t, l.Primary.Postgres.Exec(t.Context(), "app", "INSERT INTO orders VALUES (1)"))
		time.AfterFunc(time.Second, func() { _ = l.Set(lab.Open, "helsinki.replication") })
		expect.Has(t, r.run(t), "Outcome:complete", "has committed a write", "could not be fenced")
		expect.Has(t, r.Instance(westInstance), "Status:backing-up", "Retention:7", "Promotions:1")
		rows, err := lab.Query[int](t.Context(), l.Standby.Postgres, "SELECT count(*) FROM orders")
		expect.OK(t, err)
		expect.Equal(t, rows, 1)
	})

	t.Run("without RDS's word only a reboot ends the wait", func(t *testing.T) {
		r := newReplicas(t, l, "", sound)
		r.Lose("eu-west-1")
		started, err := lab.Query[string](t.Context(), l.Standby.Postgres, "SELECT extract(epoch FROM pg_postmaster_start_time())::text")
		expect.OK(t, err)
		apply := func(holder string) error {
			return r.Plan[0].Step.Apply(t.Context(), actions.Move{
				From: "east", To: "west", Evidence: forced, Crossed: true, Order: &actions.Order{Holder: holder}, Note: func(...actions.Note) {},
			})
		}
		expect.Has(t, apply(started), "yet to be rebooted", "ServiceUnavailable")
		expect.OK(t, apply("an earlier life"))
	})

	t.Run("an old primary that returns halts the run", func(t *testing.T) {
		r := newReplicas(t, l, "", func(_, w db) { w.Source = "" })
		err := r.Plan[0].Step.Apply(t.Context(), actions.Move{From: "east", To: "west", Crossed: true, Order: &actions.Order{}})
		expect.Has(t, err, "the old primary at east is back and takes writes")
	})

	t.Run("the way back is a person's", func(t *testing.T) {
		r := newReplicas(t, l, "", func(e, _ db) {
			e.MultiAZ, e.Rest = true, `<DBInstanceClass>db.m7g.large</DBInstanceClass><KmsKeyId>key</KmsKeyId><DBSubnetGroup><DBSubnetGroupName>nets</DBSubnetGroupName></DBSubnetGroup>
<VpcSecurityGroups><VpcSecurityGroupMembership><VpcSecurityGroupId>sg-1</VpcSecurityGroupId></VpcSecurityGroupMembership></VpcSecurityGroups>
<DBParameterGroups><DBParameterGroup><DBParameterGroupName>tuned</DBParameterGroupName></DBParameterGroup></DBParameterGroups>`
		})
		rejoin := newBench(r.Plan[0].Step.(actions.Rejoiner).Rejoin())
		expect.Has(t, rejoin.back(t, actions.Manual).Steps[0], "Status:failed",
			"aws rds modify-db-instance --region eu-north-1 --db-instance-identifier shop-east --new-db-instance-identifier shop-east-old-2",
			"aws rds create-db-instance-read-replica --region eu-north-1 --db-instance-identifier shop-east --source-db-instance-identifier "+westInstance+
				" --db-instance-class db.m7g.large --db-subnet-group-name nets --vpc-security-group-ids sg-1 --kms-key-id key --multi-az --no-publicly-accessible ;",
			"--db-parameter-group-name tuned")
		expect.Equal(t, r.Count(""), r.Count("Action=DescribeDBInstances"))

		expect.OK(t, l.Rebuild(t.Context(), l.Primary))
		expect.Equal(t, statuses(rejoin.back(t, actions.Manual)), "complete: done")
	})
}

func TestRDSSettings(t *testing.T) {
	_, keys := account(t)
	settings := &rds.Settings{Instances: map[string]string{"east": "shop", "west": westCluster}, Settings: keys}
	_, problems := settings.Build([]actions.Site{{Name: "east"}, {Name: "west"}})
	expect.Has(t, problems, "instances.east Text:not a DB instance's ARN", "instances.west Text:not a DB", "Site:west Key:postgres Text:missing")
}
