package e2e

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
	"failover-monitor/internal/monitor"
)

func (r *rig) reload(edits ...string) {
	r.t.Helper()
	r.ok(r.Configure(edits...))
	r.daemon.Signal(syscall.SIGHUP)
}

func TestReload(t *testing.T) {
	r := watching(t, `mode    = "auto"`, `mode = "observe"`)
	r.reload("failures = 3", "failure_s = 3")
	expect.Has(t, r.paged("reload_rejected").Details["evidence"], `did you mean "failures"?`)
	expect.Has(t, r.cli(0, "status"), "watching", "mode observe", "A reload was rejected")
	expect.Has(t, r.cli(2, "check"), "failure_s")
	r.reload(`name    = "lab"`, `name = "other"`)
	r.logged("a change of name needs a restart")
	r.reload()
	r.resolved("reload_rejected")
	// A turn hands its pages over before it publishes its status, so the resolution can come first.
	r.status("the new mode", func(s monitor.Status) bool { return s.Reason == "healthy" && s.Mode == "auto" })

	// A run keeps its plan.
	r.Cloudflare.Inject(standin.Fail, "POST", -1)
	r.destroy(r.east)
	r.until("the DNS step", func() bool { return r.Cloudflare.Count("POST") > 0 })
	r.reload(`, "app.example.com"`, ``, "api = 2", "api = 7", `mode    = "auto"`, `mode = "approve"`)
	r.status("the reload", func(s monitor.Status) bool { return s.Mode == "approve" })
	r.Cloudflare.Heal()
	r.failedOver()
	expect.Equal(t, r.west.Kubernetes.Get("api").Replicas, 2)
}

func TestAFailoverNeedsNoVaultForItsSecrets(t *testing.T) {
	r := newRig(t, "${CF_API_TOKEN}", "${vault:secret/failover#cloudflare}", "${PG_PASSWORD}", "${file:password}", "[pagerduty]", "[pagerduty]\nrepeat = \"1s\"")
	r.ok(os.WriteFile(r.Path("password"), []byte(r.Env["PG_PASSWORD"]+"\n"), 0o600))
	r.east.Vault.Put("failover", map[string]string{"cloudflare": r.Env["CF_API_TOKEN"]})
	r.east.Vault.Seal(true)
	r.west.Vault.Seal(true)

	// Without any Vault it cannot start, and says so.
	r.start()
	expect.Has(t, r.paged("cannot_start").Details["evidence"], "Vault is sealed")
	expect.Has(t, r.cli(0, "status"), "waiting for Vault")
	r.PagerDuty.ResolveByHand()
	r.paged("cannot_start")
	r.east.Vault.Seal(false)
	r.healthy()
	r.resolved("cannot_start")

	r.ok(os.Remove(r.Path("password")))
	r.destroy(r.east)
	r.state("incomplete") // For the sealed Vault alone.
	r.movedTo(r.west)
}

func TestHeartbeat(t *testing.T) {
	var beats atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { beats.Add(1) }))
	t.Cleanup(server.Close)
	r := watching(t, "[state]", "[heartbeat]\nurl = \""+server.URL+"\"\ninterval = \"100ms\"\n[state]")
	r.until("heartbeats", func() bool { return beats.Load() >= 3 })

	// A monitor that can page nobody lets the outside service do it.
	r.PagerDuty.Inject(standin.Fail, "POST", -1)
	r.Slack.Inject(standin.Fail, "POST", -1)
	r.reload("failures = 3", "failures = 0")
	r.logged("key=undelivered/Slack")
	r.logged("key=undelivered/PagerDuty")
	r.rounds(1)
	before := beats.Load()
	r.rounds(3)
	expect.Equal(t, beats.Load(), before)
}

func TestTheReloadCommandTellsTheOutcome(t *testing.T) {
	r := newRig(t)
	expect.Has(t, r.cli(1, "reload"), "no daemon answers")
	r.daemon = r.spawn(r.Command(r.ctx, binary, "--log-format", "json"))
	r.healthy()

	r.ok(r.Configure("failures = 3", "failure_s = 3"))
	expect.Has(t, r.cli(2, "validate"), `did you mean "failures"?`)
	expect.Has(t, r.cli(2, "reload"), "not reloaded", `did you mean "failures"?`)
	r.paged("reload_rejected")
	r.ok(r.Configure(`name    = "lab"`, `name = "other"`))
	expect.Has(t, r.cli(1, "reload"), "a change of name needs a restart")

	r.ok(r.Configure(`mode    = "auto"`, `mode = "observe"`, "[pagerduty]", "[pagerduty]\nrepeat = \"1d\""))
	r.ok(os.WriteFile(r.Path("copy.toml"), []byte(read(t, r.Path("monitor.toml"))), 0o600))
	expect.Has(t, r.cli(1, "reload", "--config", r.Path("copy.toml")), "the daemon reads "+r.Path("monitor.toml"))
	r.ok(os.WriteFile(r.Path("monitor.env"), []byte(read(t, r.Path("monitor.env"))+"\nPGAPPNAME=new\n"), 0o600))
	expect.Has(t, r.cli(0, "validate"), "is valid")
	expect.Has(t, r.cli(0, "reload"), "Reloaded", "restart", "PGAPPNAME")
	expect.Has(t, r.cli(0, "status", "--json"), `"mode": "observe"`)
	r.order(0, "pause", "--for", "1d12h")

	r.stop()
	expect.Has(t, r.daemon.Output(), `"msg":"configuration reloaded"`)
	for line := range strings.Lines(r.daemon.Output()) {
		expect.OK(t, json.Unmarshal([]byte(line), new(map[string]any)))
	}
}
