package e2e

import (
	"fmt"
	"testing"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
	"failover-monitor/internal/monitor"
)

func TestRDSBehindALoadBalancer(t *testing.T) {
	const eastARN, westARN = "arn:aws:rds:eu-north-1:111122223333:db:east", "arn:aws:rds:eu-west-1:111122223333:db:west"
	r := newRig(t)
	r.ok(r.Host(r.ctx))
	account := standin.NewAWS("AKIDLAB")
	account.Grant("aws-rds.json")
	instance := func(arn, source string, site *lab.Site) standin.Instance {
		return standin.Instance{ARN: arn, Source: source, Engine: "postgres", Status: "available", Work: func(status string) { site.Postgres.Undergo(r.ctx, status) }}
	}
	account.PutInstances(instance(eastARN, "", r.east), instance(westARN, eastARN, r.west))
	r.ok(r.Serve("aws", account))
	r.Cloudflare.Grant(standin.PermissionGroups("cloudflare-lb.json")...)
	r.Cloudflare.SetPools(standin.NewPool("hel"), standin.NewPool("nbg"))
	steer := func(pool string) []standin.Balancer {
		return []standin.Balancer{{ID: "1", Name: "api.example.com", Enabled: true, Default: []string{pool}, Fallback: pool}}
	}
	r.Cloudflare.Balance(steer("hel")...)
	r.ok(r.Configure(`kind = "postgres"`, fmt.Sprintf(`kind = "rds"
instances = { helsinki = %q, nuremberg = %q }
access_key_id = "AKIDLAB"
secret_access_key = "lab-secret"
url = %q`, eastARN, westARN, r.URL("aws")),
		`"cloudflare"`, `"cloudflare-lb"`,
		`records = ["api.example.com", "auth.example.com", "app.example.com"]`, `load_balancers = ["api.example.com"]
pools = { helsinki = ["hel"], nuremberg = ["nbg"] }`))
	expect.Has(t, r.cli(0, "check"), "Failures: 0. Warnings: 1.", "west: promote it", "pools hel (fallback hel) -> pools nbg (fallback nbg)", "nothing can fence it")
	r.start()
	r.status("a healthy round, in which only the living primary would hold", func(s monitor.Status) bool {
		return s.Reason == "healthy" && len(s.Holds) == 1 && s.Holds[0].Reason == "still_streaming"
	})
	expect.Has(t, r.order(1, "switchover", "--to", "nuremberg", "--force"), "RDS allows no ALTER SYSTEM", "failover --force")

	// The applications are down, and the database is not.
	r.east.Sick.Store(true)
	expect.Has(t, r.paged("still_streaming"), "the primary still answers")
	r.untouched()

	account.Lose("eu-north-1")
	r.destroy(r.east)
	r.state("failed_over")
	r.ok(r.insert(r.west))
	expect.Has(t, account.Instance(westARN), "Status:backing-up", "Promotions:1")
	expect.Equal(t, r.Cloudflare.Balancers(), steer("nbg"))
	expect.Equal(t, len(r.alerts("primary_unreadable")), 0)

	// People create the replica, stop the applications, and move back.
	account.Lose()
	expect.Has(t, r.order(1, "failback"), "aws rds create-db-instance-read-replica")
	account.PutInstances(instance(eastARN, westARN, r.east))
	r.east.Sick.Store(false)
	r.ok(r.Rebuild(r.ctx, r.east))
	r.ok(r.insert(r.west))
	expect.Has(t, r.order(1, "failback"), "not_lossless", "failover --force")
	r.order(0, "failover", "--force")
	expect.Equal(t, r.show(r.east, "SELECT count(*) FROM orders"), "2")
	r.ok(r.insert(r.east))
	expect.Equal(t, r.Cloudflare.Balancers(), steer("hel"))
}
