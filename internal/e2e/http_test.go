package e2e

import (
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
	"failover-monitor/internal/lab/testcert"
)

func (r *rig) request(client *http.Client, url, token, body string) string {
	r.t.Helper()
	method := http.MethodGet
	if body != "" {
		method = http.MethodPost
	}
	request, err := http.NewRequestWithContext(r.ctx, method, url, strings.NewReader(body))
	r.ok(err)
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	response, err := client.Do(request)
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	text, _ := io.ReadAll(response.Body)
	return fmt.Sprintf("HTTP %d\n%s", response.StatusCode, text)
}

var direct = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}

func (r *rig) get(path string) string { return r.request(direct, "http://"+r.Listen+path, "", "") }

func (r *rig) post(command, token, body string) string {
	return r.request(direct, "http://"+r.Listen+"/v1/"+command, token, body)
}

func TestNoChangeWithoutTheToken(t *testing.T) {
	r := watching(t)
	const pause = `{"reason": "work", "for": "1h", "by": "ops"}`
	token := r.Env["FAILOVER_TOKEN"]
	for _, command := range []string{"pause", "unpause", "failover", "switchover", "approve", "resume", "reset"} {
		expect.Has(t, r.post(command, "", pause), "HTTP 401")
		expect.Has(t, r.post(command, token+"x", pause), "HTTP 401")
		expect.Has(t, r.get("/v1/"+command), "HTTP 405")
	}
	expect.Has(t, r.get("/healthz"), "HTTP 200")
	expect.Has(t, r.get("/v1/status"), `"state":"watching"`)
	expect.Has(t, r.post("pause", token, `{"reason": "work", "four": "1h"}`), "HTTP 400", "four")
	expect.Has(t, r.post("explode", token, pause), "HTTP 400", "no such command")
	expect.Has(t, r.post("pause", token, pause), "HTTP 200")
	expect.Has(t, r.post("failover", token, `{"reason": "why not"}`), "HTTP 409", `"reason":"paused"`)
	expect.Has(t, r.get("/v1/history"), "ops with the API token from 127.0.0.1")

	r.reload("${FAILOVER_TOKEN}", "")
	r.logged("configuration reloaded")
	for _, token := range []string{token, ""} {
		expect.Has(t, r.post("unpause", token, pause), "HTTP 403", "read-only")
	}
	r.state("paused")
	r.untouched()
}

func TestTLSAndClientCertificates(t *testing.T) {
	tomorrow := time.Now().Add(24 * time.Hour)
	server, operator := testcert.New(t, "monitor.test", tomorrow), testcert.New(t, "balancer", tomorrow)
	r := watching(t, "[api]", fmt.Sprintf("[api]\ncert_file = %q\nkey_file = %q\nclient_ca_file = %q", server.CertFile, server.KeyFile, operator.CertFile))
	client := func(certificates ...tls.Certificate) *http.Client {
		return &http.Client{Transport: &http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{RootCAs: server.Pool, Certificates: certificates}}}
	}
	url := "https://" + r.Listen + "/v1/"
	expect.Lacks(t, r.get("/v1/status"), "HTTP 200")
	expect.Lacks(t, r.request(client(), url+"status", "", ""), "HTTP 200")
	expect.Has(t, r.request(client(operator.Pair), url+"pause", "", `{"reason": "x", "for": "1m"}`), "HTTP 401")
	expect.Has(t, r.request(client(operator.Pair), url+"pause", r.Env["FAILOVER_TOKEN"], `{"reason": "x", "for": "1m"}`), "HTTP 200")
	expect.Has(t, r.cli(0, "history"), "certificate balancer")
}

func promtool(t *testing.T, input string, args ...string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "promtool", args...)
	cmd.Stdin = strings.NewReader(input)
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("promtool %s: %v (make deps installs it)\n%s", args, err, output)
	}
}

func TestActiveSiteAndMetricsFollowAFailover(t *testing.T) {
	r := watching(t)
	expect.Equal(t, r.active(), "200 503")
	expect.Has(t, r.get("/v1/sites/paris/active"), "HTTP 404")
	r.until("a readiness check", func() bool { return strings.Contains(r.get("/metrics"), "failover_ready 1") })
	before := r.get("/metrics")

	// It changes with the promotion: not when the run begins, and not only when it ends.
	r.PagerDuty.Inject(standin.Hang, "POST", 1)
	r.Cloudflare.Inject(standin.Fail, "POST", -1)
	r.destroy(r.east)
	r.until("the promotion", func() bool {
		promoted := strings.Contains(r.get("/v1/sites/nuremberg/active"), "HTTP 200")
		if promoted {
			expect.Equal(t, r.show(r.west, "pg_is_in_recovery()"), "false")
		}
		return promoted
	})
	expect.Equal(t, r.active(), "503 200")
	r.Cloudflare.Heal()
	r.failedOver()
	r.stop()
	r.start()
	r.state("failed_over")
	expect.Equal(t, r.active(), "503 200")

	r.rounds(1)
	after := r.get("/metrics")
	expect.Has(t, before, `failover_severity{severity="critical"} 0`, `failover_state{state="watching"} 1`, `failover_hold{reason="latched"} 0`, "failover_replication_lag_seconds")
	expect.Has(t, after, `failover_transitions_total{state="failed_over"} 1`, "failover_breaker_latched 1", `failover_site_active{site="nuremberg"} 1`,
		`failover_step_status{status="done",step="postgres"} 1`, `failover_probe_state{probe="api",site="helsinki",state="down"} 1`)
	expect.Has(t, after, `failover_severity{severity="ok"} 0`, `failover_severity{severity="warning"} 1`)
	for _, metrics := range []string{before, after} {
		promtool(t, strings.TrimPrefix(metrics, "HTTP 200\n"), "check", "metrics")
	}

	rules, err := os.ReadFile(repository + "/prometheus/alerts.yml")
	r.ok(err)
	unguarded := strings.ReplaceAll(string(rules), "failover_guard_", "") // The guards' own test has those.
	expect.Has(t, before, regexp.MustCompile(`failover_\w+`).FindAllString(unguarded, -1)...)
	promtool(t, "", "check", "rules", repository+"/prometheus/alerts.yml")
	promtool(t, "", "test", "rules", repository+"/prometheus/alerts_test.yml")
}
