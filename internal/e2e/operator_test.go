package e2e

import (
	"encoding/json"
	"os/exec"
	"strings"
	"testing"
	"time"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
	"failover-monitor/internal/monitor"
)

// patient gives one-off commands time enough on a busy machine, where a single slow sample would fail them.
var patient = []string{`interval = "1s"`, `interval = "3s"`}

func TestCheck(t *testing.T) {
	r := newRig(t, patient...)
	expect.Has(t, r.cli(0, "check"), "ok replication", "ok breaker", "ok vault", "warning daemon", "Ready to fail over from helsinki to nuremberg")

	r.east.Kubernetes.Put(standin.Workload{Resource: "deployments", Name: "billing", Replicas: 1})
	r.Cloudflare.Set(standin.Record{Type: "A", Name: "api.example.com", Content: r.east.Address, TTL: 3600})
	expect.Has(t, r.cli(0, "check"), "billing runs at helsinki and is missing at nuremberg", "TTL of 3600", "Warnings: 3")
	expect.Equal(t, r.PagerDuty.Count(""), 0)
	r.cli(0, "check", "--test-page")
	expect.Has(t, r.PagerDuty.Alerts(), "Test page from")

	r.sql(r.east, "REVOKE EXECUTE ON FUNCTION pg_promote FROM failover", "REVOKE pg_signal_backend FROM failover")
	r.ok(r.west.Postgres.AwaitTrue(r.ctx, "SELECT NOT pg_has_role('failover', 'pg_signal_backend', 'USAGE')"))
	r.west.Kubernetes.Revoke("patch")
	r.west.Vault.Seal(true)
	r.Env["CF_API_TOKEN"] = "revoked"
	r.ok(r.Configure(append(patient, `"failover-triggered"`, `"absent/failover-triggered"`)...))
	var readiness monitor.Readiness
	r.ok(json.Unmarshal([]byte(r.cli(1, "check", "--json")), &readiness))
	var failed []string
	for _, f := range readiness.Findings {
		if f.Level == monitor.Fail && f.Cure != "" {
			failed = append(failed, f.Subject)
		}
	}
	expect.Equal(t, failed, []string{"standby_not_ready", "primary_unreadable", "breaker", "postgres", "cloudflare", "vault", "kubernetes"})
	r.wroteNothing()
}

func TestStatusAndHistoryWithTheDaemonDown(t *testing.T) {
	r := watching(t, "[state]", "[targets]\nrecovery = \"1ms\"\ndata_loss = \"1m\"\n[state]")
	status := func() string {
		var s struct {
			State, Reason string
			Active        string `json:"active_site"`
			Breaker       struct{ Latched json.RawMessage }
		}
		r.ok(json.Unmarshal([]byte(r.cli(0, "status", "--json")), &s))
		return strings.Join([]string{s.State, s.Reason, s.Active, string(s.Breaker.Latched)}, " ")
	}
	r.stop()
	expect.Equal(t, status(), "held daemon_down helsinki false")
	expect.Has(t, r.cli(1, "history", "last"), "there is no run")

	r.start()
	r.healthy()
	r.destroy(r.east)
	id := r.failedOver().Run.ID
	screen := r.spawn(r.Command(r.ctx, binary, "status"))
	expect.Has(t, r.wait(0, screen), "nuremberg is active", "LATCHED")
	expect.Equal(t, strings.Count(screen.Output(), "\n") <= 24, true)
	r.stop()
	expect.Equal(t, status(), "failed_over latched nuremberg true")
	expect.Has(t, r.cli(0, "history"), id+" complete")
	expect.Has(t, r.cli(0, "history", id), "# lab: Failover from helsinki to nuremberg", "| 1ms: missed |", "| 1m0s: met |", "First failed probe")
}

func TestApproveMode(t *testing.T) {
	r := watching(t, `mode    = "auto"`, `mode = "approve"`)
	expect.Has(t, r.order(1, "approve"), "no failover is waiting")
	r.east.Sick.Store(true)
	r.held("awaiting_approval", "waiting for approval")

	// A person starts to approve one outage, and confirms during the next.
	cmd := r.Command(r.ctx, binary, "approve", "--reason", "slow")
	answer, err := cmd.StdinPipe()
	r.ok(err)
	slow := r.spawn(cmd)
	r.until("the question", func() bool { return strings.Contains(slow.Output(), "Type yes") })
	expect.Has(t, slow.Output(), "Evidence:", "HTTP 503", "Expected data loss: none", "postgres: makes nuremberg take the writes")
	r.east.Sick.Store(false)
	r.resolved("awaiting_approval")
	r.east.Sick.Store(true)
	r.state("awaiting_approval")
	_, err = answer.Write([]byte("yes\n"))
	r.ok(err)
	expect.Has(t, r.wait(1, slow), "that outage is over")
	r.untouched()

	expect.Has(t, r.order(0, "approve"), "postgres: done", "is complete")
	r.lifts("awaiting_approval")
	expect.Has(t, r.cli(0, "history"), "approve", "on the command line", "testing")
}

func TestObserveMode(t *testing.T) {
	r := watching(t, `mode    = "auto"`, `mode = "observe"`)
	r.destroy(r.east)
	r.held("observe_only", "the mode is observe")
	expect.Has(t, r.order(1, "failover"), "observe_only")
	expect.Equal(t, r.latched(), false)
}

func TestFailoverByHandWithTheDaemonDown(t *testing.T) {
	r := watching(t, patient...)
	r.stop()
	r.set(lab.Refuse, monitorToEast...)
	expect.Has(t, r.cli(1, "failover", "--dry-run"), "would be held (still_streaming)")
	expect.Has(t, r.order(1, "failover"), "still_streaming")
	r.destroy(r.east)
	expect.Has(t, r.cli(0, "failover", "--dry-run"), "0 -> 2")
	expect.Has(t, r.cli(1, "failover", "--reason", "no answer on stdin"), "Type yes", "not confirmed")
	r.untouched()

	expect.Has(t, r.order(0, "failover"), "acting without it", "postgres: done", "kubernetes: done", "is complete")
	r.movedTo(r.west)
	expect.Has(t, r.order(1, "failover"), "latched")
	expect.Has(t, r.order(1, "reset"), "primary_not_active")
	expect.Has(t, r.order(0, "reset", "--force"), "Holds overridden: primary_not_active")
	expect.Has(t, r.order(0, "reset"), "clear already")
	for _, alert := range r.PagerDuty.Alerts() {
		expect.Equal(t, alert.Resolved, true)
	}
}

func TestSwitchoverWithTheDaemonDown(t *testing.T) {
	r := newRig(t, patient...)
	client := r.write(lab.Load{Route: r.ViaDNS, Writers: 2, Pause: 5 * time.Millisecond})
	expect.Has(t, r.order(0, "switchover", "--to", "nuremberg"), "acting without it", "is complete")
	r.movedTo(r.west)
	expect.Equal(t, r.lost(client, r.west), 0)
}

func TestAFailedSwitchoverGivesTheWritesBack(t *testing.T) {
	r := watching(t, patient...)
	expect.Has(t, r.order(1, "switchover", "--to", "helsinki"), "active site already")
	expect.Has(t, r.order(2, "switchover", "--to", "paris"), "--to helsinki or --to nuremberg")
	r.west.Vault.Seal(true)
	expect.Has(t, r.order(1, "switchover", "--to", "nuremberg"), "step:vault")
	r.west.Vault.Seal(false)

	// The link looks alive, but the standby never catches up.
	r.outlastSilence()
	r.set(lab.Blackhole, "helsinki.replication")
	expect.Has(t, r.order(1, "switchover", "--to", "nuremberg"), "fenced the old primary", "lifted the fence", "helsinki is still active")
	r.ok(r.insert(r.east))
	r.untouched()
	expect.Equal(t, r.latched(), false)

	r.set(lab.Refuse, "helsinki.replication")
	r.ok(r.west.Postgres.AwaitTrue(r.ctx, "SELECT count(*) = 0 FROM pg_stat_wal_receiver"))
	expect.Has(t, r.order(1, "switchover", "--to", "nuremberg", "--force"), "not_lossless")
}

func TestUsage(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		args   string
		status int
		want   string
	}{
		{"--version", 0, "failover-monitor version"},
		{"switchover --help", 0, "Examples:"},
		{"completion bash", 0, "__start_failover-monitor"},
		{"stats", 2, "Did you mean this?"},
		{"--bogus", 2, "unknown flag"},
		{"status extra", 2, "unknown command"},
		{"reset", 2, "--reason"},
		{"switchover --reason x", 2, "--to"},
		{"pause --for 2 --reason x", 2, "--for 2h"},
		{"", 2, "cannot read it"},
	} {
		p, err := lab.Spawn(exec.CommandContext(t.Context(), binary, append([]string{"--config", t.TempDir() + "/absent.toml"}, strings.Fields(c.args)...)...))
		expect.OK(t, err)
		expect.Equal(t, p.Wait(), c.status)
		expect.Has(t, p.Output(), c.want)
	}
}
