package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
)

// patroniRig has two members at each site, the leader first.
type patroniRig struct {
	*rig
	easts, wests []*lab.Patroni
}

func newPatroniRig(t *testing.T) patroniRig {
	r := patroniRig{rig: newRig(t, patient...)}
	etcd, err := r.StartEtcd(1, "--enable-v2")
	r.ok(err)
	r.easts, err = r.StartPatroni(r.ctx, r.east, etcd[0])
	r.ok(err)
	r.wests, err = r.StartPatroni(r.ctx, r.west, etcd[0])
	r.ok(err)
	t.Cleanup(func() {
		for _, member := range append(r.easts, r.wests...) {
			if log := member.Output(); t.Failed() {
				t.Logf("%s said:\n%s", member.Name, log[max(0, len(log)-2500):])
			}
		}
	})
	r.is(r.wests[0], "standby-leader")
	return r
}

// use configures the patroni step, with keys added to it and edits to the rest.
func (r patroniRig) use(password, keys string, edits ...string) {
	step := fmt.Sprintf("kind = \"patroni\"\nusername = \"admin\"\npassword = %q\n%s\nurls = { helsinki = [%q, %q], nuremberg = [\"http://127.0.0.1:1\", %q, %q] }",
		password, keys, r.easts[0].API, r.easts[1].API, r.wests[0].API, r.wests[1].API)
	r.ok(r.Configure(append(append([]string{`kind = "postgres"`, step}, patient...), edits...)...))
}

func (r patroniRig) watch(edits ...string) {
	r.use("${PG_PASSWORD}", "", edits...)
	r.start()
	r.healthy()
}

func (r patroniRig) is(member *lab.Patroni, role string) {
	r.t.Helper()
	r.ok(lab.Await(r.ctx, func() error { _, err := member.Call(r.ctx, http.MethodGet, "/"+role, ""); return err }))
}

func (r patroniRig) patch(member *lab.Patroni, change string) {
	r.t.Helper()
	_, err := member.Call(r.ctx, http.MethodPatch, "/config", change)
	r.ok(err)
}

func (r patroniRig) config(member *lab.Patroni) string {
	r.t.Helper()
	config, err := member.Call(r.ctx, http.MethodGet, "/config", "")
	r.ok(err)
	return config
}

func TestPatroni(t *testing.T) {
	r := newPatroniRig(t)
	expect.Has(t, r.cli(0, "check"), "looks managed by Patroni")
	r.use("mistaken", "")
	expect.Has(t, r.cli(1, "check"), "FAIL patroni", "HTTP 401")
	r.use("${PG_PASSWORD}", "")
	expect.Has(t, r.cli(0, "--dry-run", "--simulate-failure"), "remove standby_cluster")
	r.untouched()

	// The web tier fails under a busy client, so the old leader is fenced first.
	before := r.configs()
	r.watch(lab.Brisk...)
	client := r.stubborn(r.east)
	r.east.Sick.Store(true)
	r.failedOver()
	r.is(r.wests[0], "primary")
	r.rounds(2) // Patroni has had turns in which to lift the fence.
	expect.Equal(t, r.lost(client, r.west), 0)
	expect.Has(t, r.insert(r.east), "read-only")

	// The web tier recovers, and the failover has lost nothing.
	r.east.Sick.Store(false)
	expect.Has(t, r.order(0, "failback", "--reset"), "made helsinki a standby cluster of nuremberg", "the monitor is armed")
	r.home(before)
}

// home fails unless every member has its old role, and each cluster its old configuration.
func (r patroniRig) home(before []string) {
	r.t.Helper()
	r.is(r.easts[0], "primary")
	r.ok(r.insert(r.east))
	rows := r.show(r.east, "SELECT count(*) FROM orders")
	for _, member := range []*lab.Patroni{r.easts[1], r.wests[0], r.wests[1]} {
		r.ok(member.Postgres.AwaitTrue(r.ctx, "SELECT pg_is_in_recovery() AND count(*) = "+rows+" FROM orders"))
	}
	expect.Equal(r.t, r.configs(), before)
}

// configs returns both clusters', in one order of keys. A patch that removes a key leaves its table.
func (r patroniRig) configs() (all []string) {
	for _, member := range []*lab.Patroni{r.easts[0], r.wests[0]} {
		var config map[string]any
		r.ok(json.Unmarshal([]byte(r.config(member)), &config))
		all = append(all, strings.ReplaceAll(fmt.Sprint(config), " postgresql:map[]", ""))
	}
	return all
}

func TestPatroniRebuildsEveryMemberOnlyOnAPersonsWord(t *testing.T) {
	r := newPatroniRig(t)
	before := r.configs()
	r.use("${PG_PASSWORD}", fmt.Sprintf("replication = { nuremberg = %q }", r.Links["nuremberg.replication"].Address()), lab.Brisk...)
	r.start()
	r.healthy()
	// Both members at the old site have a row that the standby never gets.
	r.set(lab.Refuse, "helsinki.replication")
	r.ok(r.insert(r.east))
	r.ok(r.easts[1].Postgres.AwaitTrue(r.ctx, "SELECT count(*) = 1 FROM orders"))
	r.order(0, "failover", "--force", "--discard-data")
	r.set(lab.Open, "helsinki.replication")

	expect.Has(t, r.order(1, "failback", "--force"), "would_discard", "--discard-data")
	r.ok(r.east.Postgres.AwaitTrue(r.ctx, "SELECT count(*) = 1 FROM orders"))
	r.order(0, "failback", "--discard-data", "--reset")
	r.home(before)
	expect.Equal(t, r.show(r.east, "SELECT count(*) FROM orders"), "1")
}

func TestPatroniIsFencedAsAClusterThroughASlowPromotion(t *testing.T) {
	r := newPatroniRig(t)
	r.patch(r.wests[0], `{"postgresql": {"recovery_conf": {"recovery_end_command": "sleep 13"}}}`)
	r.ok(r.west.Postgres.Set(r.ctx, "recovery_end_command = 'sleep 13'"))
	r.watch()
	client := r.stubborn(r.east)
	expect.Has(t, r.order(0, "switchover", "--to", "nuremberg"), "is complete", "Estimated data loss: none")
	r.movedTo(r.west)
	expect.Equal(t, r.lost(client, r.west), 0)

	r.easts[0].Stop()
	r.is(r.easts[1], "leader")
	r.rounds(1)
	expect.Has(t, r.easts[1].Postgres.Exec(r.ctx, "app", "BEGIN READ WRITE"), "during recovery")
}

func TestAPausedPatroniGetsNoOrder(t *testing.T) {
	r := newPatroniRig(t)
	r.watch()
	r.patch(r.wests[0], `{"pause": true}`)
	expect.Has(t, r.cli(1, "check"), "paused")
	r.order(1, "switchover", "--to", "nuremberg", "--force")
	r.east.Sick.Store(true)
	r.held("standby_not_ready", "paused")
	expect.Has(t, r.config(r.wests[0]), "standby_cluster")
	r.ok(r.insert(r.east))

	r.patch(r.wests[0], `{"pause": null}`)
	r.lifts("standby_not_ready")
	expect.Equal(t, r.writable(r.east), false)
}

func TestPatronisSynchronousModeIsLeftToIt(t *testing.T) {
	r := newPatroniRig(t)
	for _, leader := range []*lab.Patroni{r.easts[0], r.wests[0]} {
		r.patch(leader, `{"synchronous_mode": true}`)
	}
	const synchronous = "SELECT current_setting('synchronous_standby_names') LIKE '%-2%'"
	r.ok(r.east.Postgres.AwaitTrue(r.ctx, synchronous))
	r.watch()
	r.outlastSilence()
	r.set(lab.Blackhole, "helsinki.replication")
	expect.Has(t, r.order(1, "switchover", "--to", "nuremberg"), "lifted the fence")
	r.set(lab.Open, "helsinki.replication")
	expect.Lacks(t, r.autoConf(r.east), "synchronous_standby_names")
	r.is(r.easts[1], "synchronous")
	r.easts[1].Stop()
	r.ok(r.insert(r.east))

	r.healthy()
	r.order(0, "switchover", "--to", "nuremberg")
	expect.Lacks(t, r.autoConf(r.west), "synchronous_standby_names")
	r.ok(r.west.Postgres.AwaitTrue(r.ctx, synchronous))
}

func TestPatronisLeaderIsFollowed(t *testing.T) {
	r := newPatroniRig(t)
	r.watch("@"+r.Links["helsinki.db"].Address(), "@"+r.easts[1].Postgres.Address(), "@"+r.Links["nuremberg.db"].Address(), "@"+r.wests[1].Postgres.Address())
	expect.Has(t, r.cli(0, "--dry-run", "--simulate-failure"), r.west.Postgres.Address()+": replica at")

	// A leader that cannot be followed fails check.
	hba := func(edit string) {
		r.ok(r.west.Postgres.Shell(r.ctx, `sed -i '`+edit+`' "$PGDATA/pg_hba.conf"; pg_ctl reload`))
	}
	hba("1i host all failover all reject")
	expect.Has(t, r.cli(1, "check"), "the postgres URL does not reach the leader nuremberg-1")
	hba("1d")

	// The site is alive while a member could take over, although the leader and the web tier are gone.
	r.healthy()
	r.ok(r.easts[0].Kill(r.ctx))
	r.set(lab.Refuse, "helsinki")
	r.held("still_streaming", "alive")
	r.ok(r.easts[1].Kill(r.ctx))
	r.lifts("still_streaming")
}
