package e2e

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
)

func TestALostSiteIsFailedOver(t *testing.T) {
	for _, mode := range []lab.Mode{lab.Refuse, lab.Blackhole} {
		t.Run(string(mode), func(t *testing.T) {
			r := watching(t)
			client := r.write(lab.Load{Route: r.ViaDNS, Writers: 1, Pause: 10 * time.Millisecond})
			r.ok(r.Destroy(r.ctx, r.east, mode))
			run := r.failedOver().Run
			r.until("writes at the new site", func() bool { return client.Acknowledged(r.west) > 0 })

			previous := run.StartedAt
			for i, name := range []string{"notify", "postgres", "cloudflare", "vault", "kubernetes", "status"} {
				step := run.Steps[i]
				expect.Equal(t, []any{step.Name, string(step.Status), step.StartedAt.Before(previous)}, []any{name, "done", false})
				previous = step.EndedAt
			}
			expect.Has(t, r.paged("run/"+run.ID), "Failover from helsinki to nuremberg", "rounds of probes in a row", "Severity:critical", "failover.md")
			r.until("the outcome", func() bool { return strings.Contains(r.paged("run/"+run.ID).Latest, "is complete. Check the service") })
			expect.Equal(t, r.paged("run/"+run.ID).Triggers, 2)
			expect.Has(t, r.posted("Time to recover"), "complete", "api.example.com: A 192.0.2.10 -&gt; A 198.51.100.10", "deployment/api: 0 -&gt; 2", "Estimated data loss")
			expect.Has(t, r.Cloudflare.Records("app.example.com"), "Proxied:true", "storefront", "team:web")
			expect.Equal(t, r.Cloudflare.Count("POST"), 1)
			latch, _ := os.ReadFile(r.Path("failover-triggered"))
			expect.Has(t, string(latch), run.ID, `"outcome": "complete"`)
		})
	}
}

func TestOneProbeDownMovesNothing(t *testing.T) {
	r := watching(t)
	r.set(lab.Refuse, "helsinki.api")
	r.paged("uncorroborated")
	r.rounds(2)
	r.untouched()
	expect.Equal(t, r.latched(), false)
	r.set(lab.Open, "helsinki.api")
	r.resolved("uncorroborated")
}

func TestAfterAFailover(t *testing.T) {
	r := watching(t)
	r.destroy(r.east)
	run := r.failedOver().Run

	// The old primary returns, and the new site fails. It pages, and never goes back.
	r.ok(r.Revive(r.ctx, r.east))
	expect.Has(t, r.paged("two_writable"), "Severity:critical", "two-writable-databases.md")
	r.west.Sick.Store(true)
	expect.Has(t, r.paged("latched").Details["evidence"], "nuremberg: api (HTTP 503)")
	r.stop()
	r.start()
	r.rounds(5)
	expect.Has(t, r.daemon.Output(), `site.nuremberg="api down (HTTP 503)`, `site.helsinki="api up`)
	r.west.Sick.Store(false)
	r.resolved("latched")
	r.movedTo(r.west)
	r.ok(r.insert(r.east))
	expect.Equal(t, len(r.alerts("two_writable")), 1)

	// Something undoes the run's changes.
	r.Cloudflare.Set(standin.Record{Type: "A", Name: "auth.example.com", Content: r.east.Address})
	r.west.Kubernetes.Put(standin.Workload{Resource: "statefulsets", Name: "search"})
	expect.Has(t, r.paged("undone/cloudflare").Details["evidence"], "auth.example.com")
	expect.Has(t, r.paged("undone/kubernetes").Details["evidence"], "statefulset/search")
	expect.Equal(t, []int{r.Cloudflare.Count("POST"), int(r.west.Kubernetes.Get("search").Replicas)}, []int{1, 0})

	// Stop, rm, start arms it again.
	r.stop()
	r.ok(os.Remove(r.Path("failover-triggered")))
	r.ok(r.Rebuild(r.ctx, r.west))
	r.start()
	r.healthy()
	r.resolved("run/" + run.ID)
	r.destroy(r.east)
	expect.Equal(t, r.failedOver().Run.ID != run.ID, true)
}

func TestFenceOnReturn(t *testing.T) {
	r := watching(t, "[safety]", "[safety]\nfence_on_return = true")
	r.destroy(r.east)
	r.failedOver()
	r.ok(r.Revive(r.ctx, r.east))
	r.posted("has been fenced")
	r.resolved("two_writable")
	expect.Has(t, r.insert(r.east), "read-only")
	r.movedTo(r.west)
}

func TestAHandoverLosesNoAcknowledgedWrite(t *testing.T) {
	r := watching(t)
	direct := func() *lab.Site { return r.east }
	plain := r.write(lab.Load{Route: direct, Writers: 2, Pause: time.Millisecond})
	insistent := r.write(lab.Load{Route: direct, Writers: 2, Pause: time.Millisecond, Insist: true})
	r.outlastSilence()
	// The link stutters, so the standby is behind at the moment of the fence.
	r.PagerDuty.Inject(standin.Hang, "POST", 1)
	r.east.Sick.Store(true)
	r.state("failing_over")
	r.set(lab.Blackhole, "helsinki.replication")
	r.logged("fenced the old primary")
	r.rounds(2)
	r.untouched()
	r.set(lab.Open, "helsinki.replication")

	r.failedOver()
	r.rounds(2) // The clients go on trying.
	expect.Equal(t, r.lost(plain, r.west)+r.lost(insistent, r.west), 0)
	expect.Has(t, r.posted("Time to recover"), "Estimated data loss: none; the old primary was fenced")
	expect.Equal(t, len(r.alerts("two_writable")), 0)
}

func TestAnUnsatisfiableSynchronousStandbyIsDropped(t *testing.T) {
	r := watching(t)
	r.sql(r.west, "ALTER SYSTEM SET synchronous_standby_names = 'FIRST 1 (helsinki)'", "SELECT pg_reload_conf()")
	r.destroy(r.east)
	r.failedOver()
	expect.Has(t, r.paged("step/postgres/warning").Details["evidence"], "FIRST 1 (helsinki)", "dropped")
}

func TestASealedVaultPagesAndTheRunGoesOn(t *testing.T) {
	r := watching(t)
	r.west.Vault.Seal(true)
	r.destroy(r.east)
	r.state("incomplete")
	r.movedTo(r.west)
	expect.Has(t, r.paged("step/vault"), "is sealed", "sealed-vault.md", "Severity:critical")
	expect.Has(t, r.order(1, "resume"), "vault: failed", "incomplete")

	r.west.Vault.Seal(false)
	expect.Has(t, r.order(0, "resume"), "vault: done", "is complete")
	r.resolved("step/vault")
	expect.Equal(t, r.Cloudflare.Count("POST"), 1)
}

func TestFailingServicesArePagedAndTheirTextStaysText(t *testing.T) {
	r := watching(t, `zone_id =`, "timeout = \"2s\"\nzone_id =")
	r.Cloudflare.Inject(standin.Fail, "POST", -1)
	r.west.Vault.Inject(standin.Fail, "login", 2)
	r.west.Kubernetes.Inject(standin.Fail, "PATCH", 3)
	r.Slack.Inject(standin.Fail, "POST", -1)
	r.destroy(r.east)
	r.state("incomplete")
	r.paged("step/cloudflare")
	expect.Has(t, r.paged("undelivered/Slack").Details["evidence"], "<!channel>", "[secret]")
	expect.Equal(t, r.west.Serving("api"), true)
	expect.Has(t, r.cli(1, "check"), "FAIL daemon Slack is not taking messages")

	r.Slack.Heal()
	expect.Has(t, r.order(2, "resume", "--skip", "dns"), "these are: cloudflare")
	r.order(0, "resume", "--skip", "cloudflare")
	r.posted("&lt;!channel&gt;")
	r.resolved("undelivered/Slack")
	expect.Equal(t, r.Resolve(), r.east)
}

func TestAFailedPromotionSendsNoTraffic(t *testing.T) {
	r := watching(t, `kind = "postgres"`, "kind = \"postgres\"\ntimeout = \"4s\"")
	// Promotion first asks the archive for more WAL, and this archive hangs.
	gate := r.Path("nuremberg/hang")
	r.sql(r.west, "ALTER SYSTEM SET restore_command = 'while [ -e "+gate+" ]; do sleep 0.1; done; false'", "SELECT pg_reload_conf()")
	r.ok(os.WriteFile(gate, nil, 0o644))
	r.destroy(r.east)
	expect.Equal(t, r.state("incomplete").ActiveSite, "helsinki")
	expect.Has(t, r.paged("step/postgres").Details["evidence"], "HALTED")
	r.untouched()
	expect.Has(t, r.order(1, "resume", "--skip", "postgres"), "traffic must not go")

	r.ok(os.Remove(gate))
	r.ok(r.west.Postgres.AwaitTrue(r.ctx, "SELECT NOT pg_is_in_recovery()"))
	r.order(0, "resume")
	r.failedOver()
}

func TestDryRunBesideTheService(t *testing.T) {
	r := watching(t, `mode    = "auto"`, `mode = "observe"`)
	service := r.daemon
	r.ok(r.Configure())
	r.daemon = r.spawn(r.Command(r.ctx, binary, "--dry-run"))
	r.logged("reason=healthy")
	expect.Equal(t, service.Stop(syscall.SIGTERM), 0)
	r.ok(errors.Join(os.RemoveAll(r.Path("state")), os.Mkdir(r.Path("state"), 0o700)))
	events := r.PagerDuty.Count("") + r.Slack.Count("")

	r.destroy(r.east)
	r.logged("production/deployment/api: 0 -> 2")
	r.rounds(3)
	r.stop()
	expect.Equal(t, strings.Count(r.daemon.Output(), "would fail over now"), 1)
	r.wroteNothing()
	expect.Equal(t, r.PagerDuty.Count("")+r.Slack.Count(""), events)
}

func (r *rig) wroteNothing() {
	r.t.Helper()
	r.untouched()
	for _, pattern := range []string{"state/*", "*failover-triggered*"} {
		found, _ := filepath.Glob(r.Path(pattern))
		expect.Equal(r.t, found, nil)
	}
}

func TestSimulatedFailure(t *testing.T) {
	// With this interval, waiting for the rounds would outlast the test.
	r := newRig(t, `"1s"`, `"1h"`, `"300ms"`, `"1h"`)
	r.write(lab.Load{Route: r.ViaDNS, Writers: 1, Pause: time.Millisecond})
	simulate := func(status int) string { return r.cli(status, "--dry-run", "--simulate-failure") }
	expect.Has(t, simulate(0), "round 2 +1h0m0s counting", "round 3 +2h0m0s confirmed", "-> primary",
		"app.example.com: A 192.0.2.10 -> A 198.51.100.10", "production/statefulset/search: 0 -> 1", "every step is ready")

	r.west.Vault.Seal(true)
	expect.Has(t, simulate(1), "FAIL Vault", "a step would fail")
	r.west.Vault.Seal(false)
	r.sql(r.west, "SELECT pg_wal_replay_pause()")
	expect.Has(t, simulate(1), "replay paused", "would be held (standby_not_ready)")
	expect.Has(t, r.cli(2, "--simulate-failure"), "needs --dry-run")
	r.wroteNothing()
	expect.Equal(t, r.PagerDuty.Count("")+r.Slack.Count(""), 0)
}
