package e2e

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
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

// onMonitor pastes a block of the failback runbook on the monitor's machine, with a person who answers yes.
func (r *rig) onMonitor(status int, heading string, env ...string) string {
	r.t.Helper()
	cmd := exec.CommandContext(r.ctx, "bash", "-c", `failover-monitor() { echo yes | "$BINARY" --config "$CONFIG" "$@"; }; `+r.runbook("failback.md", heading))
	cmd.Env = append([]string{
		"PATH=" + os.Getenv("PATH"), "HOME=" + r.t.TempDir(), "BINARY=" + binary, "CONFIG=" + r.Path("monitor.toml"), "KUBECONFIG=" + r.Path("admin.kubeconfig"),
	}, env...)
	return r.wait(status, r.spawn(cmd))
}

// onServer pastes blocks on a database's host, into a shell that goes on after an error, and returns the last one's.
func (r *rig) onServer(site *lab.Site, env []string, headings ...string) error {
	script := "set +e\n"
	for _, heading := range headings {
		script += r.runbook("failback.md", heading)
	}
	return site.Postgres.Shell(r.ctx, script, append([]string{"SOURCE=" + r.Source(site), "SLOT=", "CLUSTER="}, env...)...)
}

// The headings of the blocks that run on a server.
const save, rewind, backup, launch = "1. Save the old primary", "With pg_rewind", "With pg_basebackup", "Start it"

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

func TestTheWholeCircleByTheRunbook(t *testing.T) {
	r := watching(t, patient...)
	rebuild := func(site *lab.Site, method string) {
		r.ok(r.onServer(site, []string{"SLOT=pair"}, save, method, launch))
		r.ok(site.Postgres.AwaitTrue(r.ctx, lab.Streaming+" AND slot_name = 'pair'"))
		expect.Equal(t, r.show(site, "SELECT count(*) FROM pg_replication_slots"), "0")
	}
	r.sql(r.east, "SELECT pg_create_physical_replication_slot('pair', true)")
	first := r.diverged()

	rebuild(r.east, rewind)
	expect.Has(t, r.order(1, "reset"), "primary_not_active")
	client := r.write(lab.Load{Route: r.ViaDNS, Writers: 2, Pause: time.Millisecond})
	expect.Has(t, r.onMonitor(0, "3. Switch over", "PRIMARY=helsinki"), "Switchover from nuremberg to helsinki is complete", "Estimated data loss: none")
	r.until("writes at the primary", func() bool { return client.Acknowledged(r.east) > 0 })
	expect.Equal(t, r.lost(client, r.east), 0)
	r.movedTo(r.east)
	expect.Has(t, r.insert(r.west), "read-only")
	expect.Has(t, r.order(1, "reset"), "no_replica")

	rebuild(r.west, backup)
	expect.Has(t, r.onMonitor(127, "4. Rebuild the standby", "NAMESPACE=production"), "STANDBY_CONTEXT: parameter null or not set")
	r.onMonitor(0, "4. Rebuild the standby", "STANDBY_CONTEXT=nuremberg", "NAMESPACE=production")
	expect.Equal(t, r.west.Serving("api") || r.west.Serving("search"), false)
	expect.Has(t, r.onMonitor(0, "5. Reset"), "the monitor is armed", "Ready to fail over")
	r.resolved("run/" + first)

	r.healthy()
	r.destroy(r.east)
	r.failedOver()
	expect.Equal(t, len(r.journals()), 3)
}

func TestTheFailbackRunbookIsSafeAsPasted(t *testing.T) {
	r := newRig(t)
	r.ok(r.east.Postgres.Set(r.ctx, "wal_log_hints = off"))
	r.restart(r.east, "")
	r.start()
	r.healthy()
	r.diverged()
	r.ok(r.east.Postgres.Start(r.ctx))

	// On the wrong host, whichever server it names, and without a source.
	for _, source := range []string{r.Source(r.west), r.Source(r.east), ""} {
		expect.Equal(t, r.onServer(r.west, []string{"SOURCE=" + source}, save, rewind, backup, launch) != nil, true)
		r.ok(r.insert(r.west))
	}

	// pg_rewind fails. The server is not started, and could not be started writable.
	expect.Has(t, r.onServer(r.east, nil, save, rewind, launch), "wal_log_hints", "the copy has not succeeded")
	expect.Equal(t, r.east.Postgres.File("postmaster.pid"), "")
	r.ok(r.east.Postgres.Start(r.ctx))
	expect.Equal(t, r.writable(r.east), false)
	r.ok(r.east.Postgres.Crash(r.ctx))

	r.ok(r.onServer(r.east, nil, backup, launch))
	r.ok(r.east.Postgres.AwaitTrue(r.ctx, lab.Streaming))
	// The saved copy has the row that the standby never got.
	r.ok(r.east.Postgres.Shell(r.ctx, `rm "$PGDATA.saved/standby.signal"
echo 'SELECT count(*) FROM orders' | postgres --single -D "$PGDATA.saved" postgres | grep 'count = "1"'`))
}

func TestTheFailbackRunbookOnAFencedDebianCluster(t *testing.T) {
	r := newRig(t, patient...)
	cluster := strings.TrimSpace(r.east.Postgres.File("PG_VERSION")) + "/lab"
	env := []string{"CLUSTER=" + cluster, "PG_CLUSTER_CONF_ROOT=" + r.Path("helsinki/etc")}
	r.ok(r.east.Postgres.Shell(r.ctx, `pg_ctl stop; mkdir etc
pg_createcluster "${CLUSTER%/*}" lab -d "$PGDATA" -p "$PGPORT" -l "$HOME/debian.log" -s "$HOME" -o external_pid_file="$HOME/pid"
[ ! -e "$PGDATA/postgresql.conf" ]; pg_ctlcluster --skip-systemctl-redirect "$CLUSTER" start`, env...))
	r.ok(r.west.Postgres.AwaitTrue(r.ctx, lab.Streaming))
	r.order(0, "switchover", "--to", "nuremberg")
	r.ok(r.east.Postgres.Crash(r.ctx))

	r.ok(r.onServer(r.east, env, save, rewind, launch))
	r.ok(r.east.Postgres.AwaitTrue(r.ctx, lab.Streaming+" AND current_setting('config_file') LIKE '%/etc/"+cluster+"/postgresql.conf'"))
	r.order(0, "switchover", "--to", "helsinki")
	r.movedTo(r.east)
}
