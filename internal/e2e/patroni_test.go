package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
)

func TestPatroni(t *testing.T) {
	r := newRig(t, patient...)
	etcd, err := r.StartEtcd(1, "--enable-v2")
	r.ok(err)
	eastAPI, err := r.StartPatroni(r.ctx, r.east, etcd[0])
	r.ok(err)
	westAPI, err := r.StartPatroni(r.ctx, r.west, etcd[0])
	r.ok(err)
	r.until("a standby leader", func() bool { return strings.Contains(r.request(direct, westAPI+"/standby-leader", "", ""), "HTTP 200") })
	expect.Has(t, r.cli(0, "check"), "looks managed by Patroni")

	use := func(password string) {
		step := fmt.Sprintf("kind = \"patroni\"\nusername = \"admin\"\npassword = %q\nurls = { helsinki = [%q], nuremberg = [\"http://127.0.0.1:1\", %q] }", password, eastAPI, westAPI)
		r.ok(r.Configure(append([]string{`kind = "postgres"`, step}, patient...)...))
	}
	use("mistaken")
	expect.Has(t, r.cli(1, "check"), "FAIL patroni", "HTTP 401")
	use("${PG_PASSWORD}")
	expect.Has(t, r.cli(0, "--dry-run", "--simulate-failure"), "remove standby_cluster")
	r.untouched()

	// The web tier fails under a busy client, so the old leader is fenced first.
	r.start()
	r.healthy()
	client := r.write(lab.Load{Route: func() *lab.Site { return r.east }, Writers: 2, Pause: 2 * time.Millisecond, Insist: true})
	r.east.Sick.Store(true)
	r.failedOver()
	r.until("a leader", func() bool { return strings.Contains(r.request(direct, westAPI+"/primary", "", ""), "HTTP 200") })
	r.rounds(2) // Patroni has had turns in which to lift the fence.
	expect.Equal(t, r.lost(client, r.west), 0)
	expect.Has(t, r.insert(r.east), "read-only")

	// Back again: the old cluster becomes a standby cluster, as the runbook says.
	r.east.Sick.Store(false)
	_, port, _ := strings.Cut(r.Links["nuremberg.replication"].Address(), ":")
	change := `{"standby_cluster": {"host": "127.0.0.1", "port": ` + port + `}, "postgresql": {"use_pg_rewind": true, "remove_data_directory_on_rewind_failure": true}}`
	patch, err := http.NewRequestWithContext(r.ctx, http.MethodPatch, eastAPI+"/config", strings.NewReader(change))
	r.ok(err)
	patch.SetBasicAuth("admin", r.Env["PG_PASSWORD"])
	response, err := direct.Do(patch)
	r.ok(err)
	r.ok(response.Body.Close())
	r.ok(r.east.Postgres.AwaitTrue(r.ctx, "SELECT count(*) = 1 FROM pg_stat_wal_receiver WHERE status = 'streaming' AND received_tli > 1 AND latest_end_lsn = flushed_lsn"))
	r.order(0, "switchover", "--to", "helsinki")
	r.movedTo(r.east)
}
