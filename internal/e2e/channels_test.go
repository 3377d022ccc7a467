package e2e

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/mailbox"
)

func (r *rig) alertmanager() *lab.Alertmanager {
	server, err := lab.StartAlertmanager(r.t.TempDir(), "")
	r.ok(err)
	r.t.Cleanup(server.Close)
	return server
}

// firing waits until an alert with the given name is, or is not, firing.
func (r *rig) firing(server *lab.Alertmanager, name string, want bool) (found lab.Alert) {
	r.t.Helper()
	r.until(fmt.Sprintf("%s with firing=%t", name, want), func() bool {
		alerts, err := server.Firing(r.ctx)
		i := slices.IndexFunc(alerts, func(a lab.Alert) bool { return a.Labels["alertname"] == name })
		if i >= 0 {
			found = alerts[i]
		}
		return err == nil && want == (i >= 0)
	})
	return found
}

// insteadOfPagerDuty returns the edits that replace the lab's channels.
func (r *rig) insteadOfPagerDuty(tables string) []string {
	r.ok(r.Configure())
	text := read(r.t, r.Path("monitor.toml"))
	return []string{text[strings.Index(text, "[pagerduty]"):strings.Index(text, "[sites.")], tables + "\n"}
}

func TestAnEstateWithAlertmanagerAndMail(t *testing.T) {
	r := newRig(t)
	password := r.Env["PAGERDUTY_KEY"] // The rig looks for it in all that is printed and stored.
	server, mail := r.alertmanager(), mailbox.Start(t, mailbox.Options{Password: password})
	configure := func(more string) {
		r.ok(r.Configure(r.insteadOfPagerDuty(fmt.Sprintf(`[alertmanager]
urls = ["http://%s", %q]
resend = "1s"
[notify]
urls = ["smtp://monitor:${PAGERDUTY_KEY}@%s/?from=monitor@example.com&to=ops@example.com", %s]`, r.Address(), server.URL(), mail.Address, more))...))
	}
	mailed := func(part string) {
		r.until("a mail with "+part, func() bool { return strings.Contains(fmt.Sprint(mail.Mails()), part) })
	}
	configure("")
	out := r.cli(0, "check", "--test-page")
	expect.Has(t, out, "warning Alertmanager 127.0.0.1", "ok Alertmanager "+server.Address, "ok mail its server takes", "mail accepted it", "Failures: 0")
	expect.Lacks(t, out, "PagerDuty", "pagerduty")
	r.firing(server, "FailoverTest", true)
	mailed("Test page")

	configure(fmt.Sprintf(`"smtp://monitor:wrong-${PAGERDUTY_KEY}@%s/?from=a@example.com&to=b@example.com"`, mail.Address))
	expect.Has(t, r.cli(1, "check"), "FAIL mail-2", "535")
	configure(fmt.Sprintf(`"smtp://%s/?from=a@example.com&to=b@example.com", "ntfy://%s/${CF_API_TOKEN}"`, mailbox.Silent(t), r.Address()))
	r.start()
	r.healthy()
	r.destroy(r.east)
	steps := r.failedOver().Run.Steps
	expect.Has(t, steps[0].Result, "queued for Alertmanager", "mail-2")
	expect.Equal(t, steps[len(steps)-1].Result, "posted the timeline")
	expect.Equal(t, r.firing(server, "FailoverRun", true).Labels["severity"], "critical")
	mailed("has begun")
	mailed("Time to recover")
	expect.Equal(t, r.firing(server, "FailoverUndelivered", true).Labels["page"], "undelivered/ntfy")

	server.Kill()
	r.ok(server.Start())
	r.firing(server, "FailoverRun", true)
	r.daemon.Stop(syscall.SIGKILL)
	r.start()
	r.state("failed_over")
	r.order(0, "reset", "--force")
	r.firing(server, "FailoverRun", false)
	expect.Lacks(t, fmt.Sprint(server.Received(), mail.Mails()), password, r.Env["CF_API_TOKEN"])
}

func TestANewLeaderKeepsAnAlertFiringAndResolvesIt(t *testing.T) {
	c := newTeam(t)
	server := c.alertmanager()
	for _, m := range c.members {
		m.edit(m.Path("monitor.toml"), "[slack]", fmt.Sprintf("[alertmanager]\nurls = [%q]\nresend = \"1s\"\n[slack]", server.URL()))
	}
	c.startAll()
	c.ready()
	var links []string
	for _, member := range lab.Voters {
		links = append(links, "helsinki.api@"+member, "helsinki.auth@"+member, "helsinki.db@"+member)
	}
	c.set(lab.Refuse, links...)
	before := c.firing(server, "FailoverStillStreaming", true)
	leader, others := c.leader(c.members...)
	leader.stop()
	c.leader(others...)
	server.Kill()
	c.ok(server.Start())
	expect.Equal(t, c.firing(server, "FailoverStillStreaming", true).Labels, before.Labels)
	c.set(lab.Open, links...)
	c.firing(server, "FailoverStillStreaming", false)
}
