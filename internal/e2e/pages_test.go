package e2e

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
)

func TestCheckSaysWhatTheConfigurationHides(t *testing.T) {
	r := newRig(t)
	untrusted := httptest.NewTLSServer(http.NotFoundHandler())
	defer untrusted.Close()
	link := func(name string) string { return strings.TrimPrefix(r.URL(name), "http://") }
	r.ok(r.Configure(append(patient, `mode    = "auto"`, "", link("nuremberg.api"), link("helsinki.api"),
		`http://auth.example.com/health", connect = "`+link("nuremberg.auth"), untrusted.URL+`", connect = "`+untrusted.Listener.Addr().String())...))
	r.Slack.Revoke(true)
	expect.Has(t, r.cli(1, "check"),
		"warning mode no mode is set, which means auto",
		"FAIL probes the probes api of nuremberg and api of helsinki ask the same",
		"FAIL standby_unknown nuremberg, the standby: cannot tell whether this is up or down: auth", "certificate",
		"FAIL Slack it would not take a message: HTTP 404 no_service",
		"? PagerDuty that the routing key is valid", "--test-page", "Failures: 3")
	expect.Equal(t, []int{r.PagerDuty.Count(""), len(r.Slack.Posts())}, []int{0, 0})
}

func TestTheDaemonPagesEachCauseOfLostReadiness(t *testing.T) {
	r := watching(t, "[state]", "[check]\ninterval = \"1s\"\n[state]", "[pagerduty]", "[pagerduty]\nrepeat = \"1s\"")
	open := func(part string, want bool) {
		r.until("the page with "+part, func() bool {
			for _, a := range r.PagerDuty.Alerts() {
				if strings.Contains(a.Key, "/not_ready/") && strings.Contains(a.Details["evidence"], part) && !a.Resolved {
					return want
				}
			}
			return !want
		})
	}
	r.west.Vault.Seal(true)
	open("is sealed", true)
	expect.Has(t, r.cli(0, "status"), "NOT ready")
	expect.Has(t, r.cli(0, "status", "--json"), `"not_proven": [`, "routing key is valid")
	r.Cloudflare.Inject(standin.Fail, "GET", -1)
	open("cloudflare: ", true)
	r.PagerDuty.ResolveByHand()
	open("is sealed", true)
	r.west.Vault.Seal(false)
	open("is sealed", false)
}
