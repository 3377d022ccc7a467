package e2e

import (
	"os/exec"
	"regexp"
	"testing"
	"time"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
)

// runbook returns the shell block under a heading of a runbook.
func (r *rig) runbook(name, heading string) string {
	r.t.Helper()
	block := regexp.MustCompile(`(?s)# ` + heading + "\n.*?```sh\n(.*?)```").FindStringSubmatch(read(r.t, repository+"/runbooks/"+name))
	if block == nil {
		r.t.Fatalf("no commands under %q", heading)
	}
	return block[1]
}

// byHand pastes the runbook's script on a database's host.
func (r *rig) byHand(site *lab.Site, env ...string) error {
	return site.Postgres.Shell(r.ctx, r.runbook("failback.md", "By hand"), append([]string{"SOURCE=" + r.Source(site), "SLOT=pair"}, env...)...)
}

// paste runs a runbook's block on the monitor's machine, with a person who answers yes.
func (r *rig) paste(status int, name, heading string) string {
	r.t.Helper()
	cmd := exec.CommandContext(r.ctx, "bash", "-c", `sudo() { shift; echo yes | "$BINARY" --config "$CONFIG" "$@"; }; `+r.runbook(name, heading))
	cmd.Env = []string{"BINARY=" + binary, "CONFIG=" + r.Path("monitor.toml")}
	return r.wait(status, r.spawn(cmd))
}

// diverged fails over from a primary that has a write which the standby never gets.
func (r *rig) diverged() string {
	r.t.Helper()
	r.set(lab.Refuse, "helsinki.replication")
	r.ok(r.insert(r.east))
	r.destroy(r.east)
	id := r.failedOver().Run.ID
	r.set(lab.Open, "helsinki")
	return id
}

func TestAFailbackWithoutGuardsStopsForEachHost(t *testing.T) {
	r := watching(t, brisk()...)
	r.sql(r.east, "SELECT pg_create_physical_replication_slot('pair', true)")
	r.ok(r.west.Postgres.Set(r.ctx, "primary_slot_name = pair"))
	r.ok(r.east.Postgres.AwaitTrue(r.ctx, "SELECT active FROM pg_replication_slots"))
	before := r.snapshot()
	first := r.diverged()
	failback := func(status int) string { return r.paste(status, "failback.md", "2. Fail back") }
	expect.Has(t, failback(1), "the database at helsinki", "sudo failover-guard rejoin")
	expect.Has(t, r.order(1, "failback", "--force"), "the run was dropped, and nuremberg is still active", "sudo failover-guard rejoin")
	expect.Equal(t, r.state("failed_over").Run.ID, first)

	// On the wrong host, whichever server it names, and without a source, the script changes nothing.
	r.ok(r.east.Postgres.Start(r.ctx))
	for _, source := range []string{r.Source(r.west), r.Source(r.east), ""} {
		expect.Equal(t, r.byHand(r.west, "SOURCE="+source) != nil, true)
		r.ok(r.insert(r.west))
	}
	r.ok(r.byHand(r.east))
	r.ok(r.east.Postgres.Start(r.ctx))
	// The saved copy has the row that the standby never got.
	r.ok(r.east.Postgres.Shell(r.ctx, `rm "$PGDATA.saved/standby.signal"
echo 'SELECT count(*) FROM orders' | postgres --single -D "$PGDATA.saved" postgres | grep 'count = "1"'`))
	r.ok(r.east.Postgres.AwaitTrue(r.ctx, lab.Streaming))

	expect.Has(t, r.order(1, "reset"), "primary_not_active")
	client := r.write(lab.Load{Route: r.ViaDNS, Writers: 2, Pause: time.Millisecond})
	expect.Has(t, failback(1), "the run will stop for a person", "rejoin/nuremberg: failed", "sudo failover-guard rejoin", "restore/kubernetes: done")
	r.until("writes at the primary", func() bool { return client.Acknowledged(r.east) > 0 })
	expect.Equal(t, r.lost(client, r.east), 0)
	r.movedTo(r.east)
	expect.Has(t, r.order(1, "reset"), "no_replica")
	expect.Equal(t, r.paged("rejoin/nuremberg").Severity, "warning")

	r.ok(r.byHand(r.west))
	r.ok(r.west.Postgres.Start(r.ctx))
	expect.Has(t, failback(0), "goes on as your failback", "the monitor is armed")
	expect.Equal(t, r.snapshot(), before)
	r.resolved("run/" + first)
	r.resolved("rejoin/nuremberg")
}
