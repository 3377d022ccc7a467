package e2e

import (
	"encoding/json"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
	"failover-monitor/internal/monitor"
)

// longLease is never waited out.
const longLease = 30 * time.Second

// brisk also gives the samples time, since a rebuild keeps the machine busy.
func brisk(edits ...string) []string { return slices.Concat(lab.Brisk, patient, edits) }

// withoutDatabase leaves a plan that needs no rebuilding.
var withoutDatabase = []string{"[[steps]]\nkind = \"postgres\"\n", ""}

// snapshot is all that a failback must leave as it found it.
func (r *rig) snapshot() []any {
	r.t.Helper()
	state := []any{r.Cloudflare.Records("")[0].Content}
	for _, site := range []*lab.Site{r.east, r.west} {
		state = append(state, r.show(site, `SELECT json_build_array(pg_is_in_recovery(), current_setting('port'),
			(SELECT json_agg(json_build_array(slot_name, active)) FROM pg_replication_slots), (SELECT json_agg(application_name) FROM pg_stat_replication),
			(SELECT json_agg(json_build_array(setting, sourcefile LIKE '%auto.conf') ORDER BY name) FROM pg_settings
			 WHERE name IN ('synchronous_standby_names', 'default_transaction_read_only')))`))
		for _, name := range []string{"api", "auth", "search", "admin"} {
			w := site.Kubernetes.Get(name)
			state = append(state, []int32{w.Replicas, w.AutoscalerFloor, w.AutoscalerCeiling})
		}
	}
	return state
}

func (r *rig) runs() []actions.Run {
	r.t.Helper()
	var history monitor.History
	output, err := r.Command(r.ctx, binary, "history", "--json").Output()
	r.ok(err)
	r.ok(json.Unmarshal(output, &history))
	return history.Runs
}

// bringBack returns a destroyed site's machines. Its guard keeps the database stopped.
func (r *rig) bringBack(site *lab.Site) {
	r.t.Helper()
	r.set(lab.Open, site.Name)
	r.ok(site.Guard.Start())
	r.status("the guard at "+site.Name, func(s monitor.Status) bool {
		return !slices.ContainsFunc(s.Sites, func(site monitor.SiteStatus) bool { return site.Guard == nil || site.Guard.Holder != s.ActiveSite })
	})
}

func TestAFailbackRescuesTheLostRowsAndPutsEverythingBack(t *testing.T) {
	r := newRig(t).withGuards(shortLease, brisk()...)
	r.west.Kubernetes.Put(standin.Workload{Resource: "deployments", Name: "api", Image: "api:1.4", AutoscalerFloor: 1, AutoscalerCeiling: 1},
		standin.Workload{Resource: "deployments", Name: "admin", Image: "admin:1", Replicas: 3})
	r.east.Kubernetes.Put(standin.Workload{Resource: "deployments", Name: "admin", Image: "admin:1", Replicas: 3})
	r.sql(r.east, "SELECT pg_create_physical_replication_slot('nuremberg', true)")
	r.ok(r.west.Postgres.Set(r.ctx, "primary_slot_name = nuremberg", "synchronous_standby_names = '*'"))
	r.ok(r.east.Postgres.Shell(r.ctx, `echo "synchronous_standby_names = 'ANY 1 (*)'" >>"$PGDATA/postgresql.conf"; pg_ctl reload`))
	r.ok(r.east.Postgres.AwaitTrue(r.ctx, "SELECT active AND current_setting('synchronous_standby_names') <> '' FROM pg_replication_slots"))
	r.start()
	r.healthy()
	r.ok(r.AwaitLease(r.ctx))
	before := r.snapshot()
	expect.Has(t, r.order(1, "failback"), "nothing to fail back")

	r.set(lab.Refuse, "helsinki.replication")
	r.sql(r.east, "SET synchronous_commit = local", "INSERT INTO orders VALUES (-101), (-102)", "INSERT INTO orders VALUES (-103)")
	r.destroy(r.east)
	failover := r.failedOver().Run.ID
	expect.Has(t, r.order(1, "failback"), "the guard at helsinki", "Bring the site back")
	r.east.Kubernetes.Put(standin.Workload{Resource: "deployments", Name: "api", Image: "api:1.4"})
	r.bringBack(r.east)
	expect.Has(t, r.cli(0, "failback", "--dry-run"), "rejoin/helsinki", "pg_rewind", "once helsinki follows", "rejoin/nuremberg",
		"synchronous_standby_names -> '*'", "replicas 2 -> 0", "leave the breaker latched")
	r.rounds(2)
	expect.Equal(t, []any{len(r.runs()), r.east.Postgres.File("standby.signal"), r.Resolve().Name}, []any{1, "", "nuremberg"})

	client := r.write(lab.Load{Route: r.ViaDNS, Writers: 2, Pause: 2 * time.Millisecond})
	printed := r.order(0, "failback", "--reset")
	expect.Has(t, printed, "Failback from nuremberg to helsinki is complete", "2 transactions", "3 rows", "the monitor is armed")
	expect.Equal(t, strings.Index(printed, "prepare/kubernetes: done") < strings.Index(printed, "fenced the old primary"), true)
	r.until("writes at the primary", func() bool { return client.Acknowledged(r.east) > 0 })
	expect.Equal(t, r.lost(client, r.east), 0)
	expect.Equal(t, r.snapshot(), before)
	expect.Equal(t, r.rescued(r.east), []int64{-103, -102, -101})
	expect.Has(t, r.cli(0, "history", failover), "Counted data loss | 2 transactions", "saved in "+r.east.Guard.Path("guard"))
	expect.Lacks(t, r.Slack.Posts(), "-101")
	r.resolved("run/" + failover)

	r.healthy()
	r.ok(r.AwaitLease(r.ctx))
	r.cli(0, "check")
	r.destroy(r.east)
	r.failedOver()
}

func (r *rig) rescued(site *lab.Site) []int64 {
	r.t.Helper()
	ids, err := site.Guard.Rescued()
	r.ok(err)
	return ids
}

func TestAClusterFinishesAFailbackWhoseLeaderIsKilledAtEachStep(t *testing.T) {
	c := &team{rig: newRig(t).withGuards(longLease)}
	var err error
	c.etcd, err = c.StartEtcd(1)
	c.ok(err)
	for _, name := range lab.Voters {
		c.members = append(c.members, c.join(name, append([]string{`interval = "2s"`, `interval = "3s"`}, lab.Brisk...)...))
	}
	c.startAll()
	c.ready()
	c.ok(c.members[0].AwaitLease(c.ctx))
	before := c.snapshot()
	_, others := c.leader(c.members...)
	others[0].order(0, "switchover", "--to", "nuremberg")
	client := c.write(lab.Load{Route: c.ViaDNS, Writers: 1, Pause: 5 * time.Millisecond})
	expect.Has(t, others[0].post("failback", c.Env["FAILOVER_TOKEN"], `{"reason": "home", "reset": true}`), "HTTP 202")

	for _, step := range []string{"rejoin/helsinki", "postgres", "rejoin/nuremberg"} {
		leader, others := c.leader(c.members...)
		leader.status("the step "+step, func(s monitor.Status) bool {
			return s.Run == nil || slices.ContainsFunc(s.Run.Steps, func(r actions.StepRecord) bool { return s.Run.Failback() && r.Name == step && r.Attempted })
		})
		leader.daemon.Stop(syscall.SIGKILL)
		c.leader(others...)
		leader.start()
	}
	for _, m := range c.members {
		m.state("watching")
	}
	expect.Equal(t, []int{c.lost(client, c.east), len(c.members[0].runs()), c.Cloudflare.Count("POST")}, []int{0, 2, 2})
	expect.Equal(t, c.snapshot(), before)
}

func TestADrill(t *testing.T) {
	r := guarded(t, longLease, brisk("[state]", "[targets]\nrecovery = \"5m\"\ndata_loss = \"0s\"\n[state]")...)
	before := r.snapshot()
	expect.Has(t, r.cli(0, "status"), "drill none yet")
	expect.Has(t, r.cli(0, "check"), "no drill has been run")
	expect.Has(t, r.order(2, "drill", "--stay", "soon"), "--stay 15m")
	expect.Has(t, r.order(2, "drill", "--report", r.Path("no/such.md")), "name another file")
	expect.Has(t, r.cli(1, "drill", "--stay", "1h", "--reason", "testing"), "rejoin/helsinki", "Then stay at nuremberg for 1h0m0s", "not confirmed")
	r.untouched()

	client := r.write(lab.Load{Route: r.ViaDNS, Writers: 2, Pause: 2 * time.Millisecond})
	expect.Has(t, r.order(0, "drill", "--stay", "1s", "--report", r.Path("drill.md")), "Staying at nuremberg", "the monitor is armed")
	expect.Equal(t, []any{r.lost(client, r.east), client.Acknowledged(r.west) > 0, r.latched()}, []any{0, true, false})
	expect.Equal(t, r.snapshot(), before)
	expect.Has(t, read(t, r.Path("drill.md")), "drill from helsinki to nuremberg and back", "It passed", "Pause of the database's writes | at most", "5m0s: met", "0s: met")
	expect.Has(t, r.cli(0, "history", "last"), "drill from helsinki to nuremberg and back")
	runs := r.runs()
	expect.Equal(t, runs[0].StartedAt.Sub(runs[1].EndedAt) >= time.Second, true)
	r.posted("The drill is over")
	r.healthy()
	expect.Has(t, r.cli(0, "check"), "ok drill", "0 days ago")
	r.stop()
	expect.Has(t, r.cli(0, "status"), "the last drill was on "+runs[0].EndedAt.UTC().Format(time.DateOnly))
}

func TestADrillOutlivesTheDaemonAndYieldsToPeople(t *testing.T) {
	r := watching(t, brisk(append(withoutDatabase, "[state]", "[targets]\nrecovery = \"1ms\"\n[state]")...)...)
	stay := func(length string) {
		expect.Has(t, r.post("drill", r.Env["FAILOVER_TOKEN"], `{"reason": "testing", "stay": "`+length+`"}`), "HTTP 202")
		r.status("the stay", func(s monitor.Status) bool { return s.Sequel != nil && s.Sequel.Command == "failback" })
	}
	home := func() {
		r.healthy()
		expect.Equal(t, []any{r.Resolve().Name, r.west.Kubernetes.Get("api").Replicas, r.latched()}, []any{"helsinki", int32(0), false})
	}
	stay("4s")
	r.daemon.Stop(syscall.SIGKILL)
	r.start()
	r.state("watching")
	home()

	stay("1h")
	expect.Has(t, r.order(1, "drill"), "failback brings it back now")
	expect.Has(t, r.order(0, "pause", "--for", "1h"), "will not come back by itself")
	expect.Has(t, r.paged("/stalled").Details["evidence"], "it was paused by")
	r.order(0, "unpause")
	r.rounds(1)
	expect.Has(t, r.cli(0, "status"), "The drill did not come back")
	expect.Has(t, r.order(1, "failback"), "1ms: missed", "the monitor is armed", "did not pass")
	home()
	r.resolved("/stalled")
	expect.Has(t, r.cli(0, "check"), "warning drill", "did NOT pass")

	r.stop()
	expect.Has(t, r.order(1, "drill"), "acting without it", "Failback from nuremberg to helsinki is complete", "the monitor is armed")
}

func TestTheStandbyIsScaledDownOnlyOnceItHasNoTraffic(t *testing.T) {
	r := watching(t, append(withoutDatabase, "zone_id =", "timeout = \"2s\"\nzone_id =", "[state]", "[failback]\nlinger = \"3s\"\n[state]")...)
	serving := func() bool { return r.west.Kubernetes.Get("api").Replicas > 0 }
	r.order(0, "switchover", "--to", "nuremberg")
	r.Cloudflare.Inject(standin.Fail, "POST", -1)
	expect.Has(t, r.order(1, "failback", "--reset"), "restore/kubernetes: failed", "it waits for the step cloudflare", "failback again")
	expect.Equal(t, []any{serving(), r.latched()}, []any{true, true})

	// Something points a name back while the clients are leaving.
	r.Cloudflare.Heal()
	failback := r.spawn(r.Command(r.ctx, binary, "failback", "--yes", "--reason", "again"))
	r.logged("for clients to leave nuremberg")
	records := r.Cloudflare.Records("")
	astray := slices.Clone(records)
	astray[0].Content = r.west.Address
	r.Cloudflare.Set(astray...)
	r.logged("nuremberg may still have traffic")
	expect.Equal(t, serving(), true)
	expect.Has(t, r.order(1, "switchover", "--to", "nuremberg"), "resume --skip")
	r.Cloudflare.Set(records...)
	expect.Has(t, r.wait(0, failback), "the monitor is armed")
	expect.Equal(t, serving(), false)
	r.healthy()

	// After a switchover back, only the rest is left. It is done once, so a count that people set later stays.
	r.order(0, "switchover", "--to", "nuremberg")
	r.order(0, "switchover", "--to", "helsinki")
	posts := r.Cloudflare.Count("POST")
	expect.Has(t, r.order(0, "failback"), "still latched")
	expect.Equal(t, []any{serving(), r.Cloudflare.Count("POST"), r.active()}, []any{false, posts, "200 503"})
	r.west.Kubernetes.Put(standin.Workload{Resource: "deployments", Name: "api", Image: "api:1.4", Replicas: 1})
	expect.Has(t, r.order(0, "failback", "--reset"), "nothing to put back")
	expect.Equal(t, serving(), true)
}

func TestARejoinThatNeverEndsLeavesProductionWatchedAndPeopleInCharge(t *testing.T) {
	r := guarded(t, longLease, brisk()...)
	r.ok(r.east.Postgres.Set(r.ctx, "synchronous_standby_names = '*'"))
	r.order(0, "switchover", "--to", "nuremberg")
	failback := func(site string) {
		r.set(lab.Refuse, site+".guard")
		expect.Has(t, r.post("failback", r.Env["FAILOVER_TOKEN"], `{"reason": "home", "force": true, "reset": true}`), "HTTP 202")
		r.logged("waiting for the guard at " + site)
	}
	failback("helsinki")
	r.west.Sick.Store(true)
	r.paged("standby_not_ready")
	r.west.Sick.Store(false)
	r.resolved("standby_not_ready")
	r.order(0, "abort")
	expect.Equal(t, r.state("failed_over").ActiveSite, "nuremberg")

	r.set(lab.Open, "helsinki.guard")
	failback("nuremberg")
	r.order(1, "failover", "--force")
	r.spawn(r.Command(r.ctx, binary, "resume", "--skip", "rejoin/nuremberg", "--yes", "--reason", "it is gone"))
	r.logged("so commits would wait")
	r.ok(r.insert(r.east))
	expect.Equal(t, r.latched(), true)
}
