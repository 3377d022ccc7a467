package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/BurntSushi/toml"
	batchv1 "k8s.io/api/batch/v1"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/mailbox"
	"failover-monitor/internal/lab/standin"
)

type table = map[string]any

// example runs a shipped example in the lab. Its mode, steps and hooks stay; where things are, and how
// often it looks, come from the lab. The keys in steps are laid over the steps of each kind.
func (r *rig) example(name string, steps map[string]table, edits ...string) {
	r.t.Helper()
	r.ok(r.Configure())
	var ours, theirs table
	_, err := toml.DecodeFile(r.Path("monitor.toml"), &ours)
	r.ok(err)
	text := read(r.t, repository+"/examples/"+name)
	roles := captures(`(?m)^(?:primary|standby) = "(\w+)"`, text)
	text = strings.NewReplacer(roles[0], "helsinki", roles[1], "nuremberg").Replace(text)

	// As it is shipped it must be valid, but it names hosts that are not ours, so a bad last line keeps it from running.
	r.ok(os.WriteFile(r.Path("monitor.toml"), []byte(text+"\nstop = 1\n"), 0o600))
	expect.Has(r.t, r.cli(2, "check"), "has a problem", "stop: unknown key")

	_, err = toml.Decode(strings.NewReplacer(edits...).Replace(text), &theirs)
	r.ok(err)
	for _, key := range []string{"sites", "state", "api", "detect"} {
		theirs[key] = ours[key]
	}
	if theirs["pagerduty"] != nil {
		theirs["pagerduty"] = ours["pagerduty"]
	}
	r.ok(r.Serve("canary", http.NotFoundHandler()))
	maps.Copy(theirs["detect"].(table), table{"canaries": []string{r.URL("canary")}, "interval": "2s", "recheck": "300ms"})
	hooks, _ := theirs["hooks"].([]table)
	for _, step := range slices.Concat(theirs["steps"].([]table), hooks) {
		maps.Copy(step, steps[step["kind"].(string)])
	}
	var out bytes.Buffer
	r.ok(toml.NewEncoder(&out).Encode(theirs))
	r.ok(os.WriteFile(r.Path("monitor.toml"), out.Bytes(), 0o600))
}

// hetznerExample starts the first example. The east's server 1001 is its database, unless miswired.
func hetznerExample(t *testing.T, fence table, miswired bool) (*rig, *standin.Hetzner) {
	r := newRig(t)
	r.Env["HCLOUD_TOKEN"] = "hcloud-token"
	cloud := standin.NewHetzner("hcloud-token")
	for _, id := range []int64{1001, 1002, 2001, 2002} {
		cloud.Add(id, func() {
			if id == 1001 && !miswired {
				_ = r.Destroy(r.ctx, r.east, lab.Blackhole)
			}
		})
	}
	r.ok(r.Serve("hetzner", cloud))
	resolver, err := standin.Resolver(func(name string) []string { return []string{r.Cloudflare.Records(name)[0].Content} })
	r.ok(err)
	t.Cleanup(func() { _ = resolver.Close() })
	fence["url"] = r.URL("hetzner") + "/v1"
	r.example("hetzner-cloudflare.toml", map[string]table{
		"hetzner": fence, "cloudflare": {"url": r.URL("cloudflare") + "/client/v4"}, "smoke": {"resolvers": []string{resolver.LocalAddr().String()}},
	})
	r.outlastSilence()
	r.east.Kubernetes.Put(standin.Workload{Resource: "deployments", Name: "api", Image: "api:1.4", Replicas: 5})
	r.start()
	r.healthy()
	return r, cloud
}

func TestAConfirmedPowerFenceLiftsStillStreaming(t *testing.T) {
	r, cloud := hetznerExample(t, table{}, false)
	expect.Has(t, r.cli(0, "--dry-run", "--simulate-failure"), "node-1001 (1001): running -> off", "deployment/api: 0 -> 5", "now 192.0.2.10")
	expect.Has(t, r.cli(0, "check"), "Warnings: 0")
	r.until("a baseline", func() bool { _, err := os.Stat(r.Path("state/baselines.json")); return err == nil })
	r.stop()

	// The counts to mirror come from disk, and the daemon is killed while the power goes.
	r.set(lab.Refuse, append(monitorToEast, "helsinki.kubernetes")...)
	r.interrupt(&cloud.Service, "POST", syscall.SIGKILL)
	r.start()
	run := r.failedOver().Run
	expect.Equal(t, []string{cloud.Status(1001), cloud.Status(1002), cloud.Status(2001)}, []string{"off", "off", "running"})
	expect.Equal(t, r.west.Kubernetes.Get("api").Replicas, 5)
	took, _ := run.Recovery()
	expect.Equal(t, took, run.Steps[6].EndedAt.Sub(run.OutageAt))
	expect.Equal(t, len(r.alerts("still_streaming")), 0)
}

func TestAPowerFenceWaitsForTheLastWrites(t *testing.T) {
	r, cloud := hetznerExample(t, table{"timeout": "2m"}, false)
	client := r.write(lab.Load{Route: func() *lab.Site { return r.east }, Writers: 2, Pause: time.Millisecond})
	r.set(lab.Blackhole, "helsinki.replication")
	r.east.Sick.Store(true)
	r.logged("fenced the old primary")
	r.rounds(2)
	expect.Equal(t, cloud.Count("POST"), 0)
	r.set(lab.Open, "helsinki.replication")
	r.failedOver()
	expect.Equal(t, []any{r.lost(client, r.west), cloud.Status(1001)}, []any{0, "off"})
	expect.Has(t, r.cli(0, "history", "last"), "none; the old primary was fenced")
}

func TestASwitchoverThatFailsAfterItsPowerFenceGivesTheWritesBack(t *testing.T) {
	r := newRig(t)
	cloud := standin.NewHetzner("hcloud-token")
	cloud.Add(1001, func() {})
	cloud.Add(2001, func() {})
	r.ok(r.Serve("hetzner", cloud))
	r.ok(r.Configure(append([]string{`kind = "postgres"`, fmt.Sprintf(`kind = "hetzner"
token = "hcloud-token"
servers = { helsinki = [1001], nuremberg = [2001] }
url = "%s/v1"
[[steps]]
kind = "exec"
command = ["false"]
on_failure = "halt"
[[steps]]
kind = "postgres"`, r.URL("hetzner"))}, patient...)...))
	expect.Has(t, r.order(1, "switchover", "--to", "nuremberg"), "fenced the old primary", "lifted the fence", "helsinki is still active")
	r.ok(r.insert(r.east))
}

func TestAnUnconfirmedPowerFenceLiftsNothing(t *testing.T) {
	r, cloud := hetznerExample(t, table{"timeout": "2s"}, false)
	cloud.Inject(standin.Lie, "POST", -1)
	r.set(lab.Refuse, monitorToEast...)
	r.paged("step/hetzner")
	r.held("still_streaming", "the replica heard the primary")
	r.destroy(r.east)
	r.state("incomplete")
	r.movedTo(r.west)
}

func TestAPowerFenceOnTheWrongServersHalts(t *testing.T) {
	r, _ := hetznerExample(t, table{}, true)
	r.write(lab.Load{Route: func() *lab.Site { return r.east }, Writers: 1, Pause: time.Millisecond})
	r.set(lab.Refuse, monitorToEast...)
	expect.Has(t, r.paged("step/postgres").Details["evidence"], "HALTED", "must have stopped something else")
	r.untouched()
}

func TestTheAWSExample(t *testing.T) {
	r := newRig(t)
	text := read(t, repository+"/examples/aws-warm-standby.toml")
	clusters, groups := captures(`"(arn:aws:rds:.*)"`, text), captures(`"(arn:aws:globalaccelerator:.*)"`, text)
	r.Env["AWS_ACCESS_KEY_ID"], r.Env["AWS_SECRET_ACCESS_KEY"] = "AKIDLAB", "lab-secret"
	account := standin.NewAWS("AKIDLAB")
	account.PutGlobalCluster(standin.GlobalCluster{
		Name: "shop", Writer: clusters[0], Versions: map[string]string{clusters[0]: "15.8", clusters[1]: "15.8"},
		Promote: func(string) { _ = r.west.Postgres.Exec(r.ctx, "postgres", "SELECT pg_promote(false)") },
	})
	account.PutEndpointGroup(groups[0], 100, "lb")
	account.PutEndpointGroup(groups[1], 0, "lb")
	r.ok(r.Serve("aws", account))
	r.ok(os.WriteFile(r.Path("restore-job.yaml"), []byte(read(t, repository+"/examples/restore-job.yaml")), 0o600))
	r.example("aws-warm-standby.toml", map[string]table{"aurora": {"url": r.URL("aws")}, "global-accelerator": {"url": r.URL("aws")}})
	expect.Has(t, r.cli(0, "check"), "ok aurora", "ok restore", "ok global-accelerator", "ok smoke")

	r.start()
	r.healthy()
	r.destroy(r.east)
	account.Lose("eu-north-1")
	r.paged("awaiting_approval")
	expect.Equal(t, account.GlobalCluster().Moves, nil)
	expect.Has(t, r.post("approve", r.Env["FAILOVER_TOKEN"], `{"reason": "the region is down"}`), "HTTP 202")
	r.logged("waiting for the Job")
	r.daemon.Stop(syscall.SIGKILL)
	r.start()
	r.state("failing_over")
	expect.Equal(t, account.Dial(groups[1]), 0)
	r.west.Kubernetes.EndJobs(batchv1.JobComplete)

	r.state("failed_over")
	r.ok(r.insert(r.west))
	expect.Equal(t, []any{account.GlobalCluster().Moves, len(r.west.Kubernetes.Jobs()), account.Dial(groups[0]), account.Dial(groups[1]), r.west.Kubernetes.Get("api").Ready()},
		[]any{[]string{"failing-over in eu-west-1"}, 1, 0.0, 100.0, int32(3)})
	expect.Has(t, r.cli(0, "history", "last"), "2h0m0s: met", "Estimated data loss | unknown")
}

func TestTheCloudNativePGExample(t *testing.T) {
	r := newRig(t)
	easts, wests, _, err := r.AddOperators(r.ctx, lab.Distributed)
	r.ok(err)
	server, mail := r.alertmanager(), mailbox.Start(t, mailbox.Options{})
	r.Env["ALERTMANAGER_PASSWORD"], r.Env["NOTIFY_URL"] = "lab-secret", "smtp://"+mail.Address+"/?from=monitor@example.com&to=ops@example.com"
	pools := captures(`"(\d{32})"`, read(t, repository+"/examples/cloudnativepg.toml"))
	steered := func(pool string) []standin.Balancer {
		return []standin.Balancer{{ID: "1", Name: "api.example.com", Enabled: true, Default: []string{pool}, Fallback: pool}}
	}
	r.Cloudflare.Grant(standin.PermissionGroups("cloudflare-lb.json")...)
	r.Cloudflare.SetPools(standin.NewPool(pools[0]), standin.NewPool(pools[1]))
	r.Cloudflare.Balance(steered(pools[0])...)
	// The first peer is lost with its site.
	r.ok(r.Serve("helsinki.alertmanager", http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})))
	r.example("cloudnativepg.toml", map[string]table{"cloudflare-lb": {"url": r.URL("cloudflare") + "/client/v4"}},
		"pg-fra", easts.Name, "pg-dub", wests.Name,
		"https://alertmanager.fra.example.com", r.URL("helsinki.alertmanager"), "https://alertmanager.dub.example.com", server.URL())
	r.start()
	r.healthy()
	expect.Has(t, r.cli(0, "check"), "ok cloudnativepg", "ok cloudflare-lb", "ok Alertmanager", "Warnings: 0")
	r.until("a baseline", func() bool { _, err := os.Stat(r.Path("state/baselines.json")); return err == nil })

	r.destroy(r.east)
	r.state("failed_over")
	r.writes(r.west) // The operator restarts the new primary once.
	expect.Equal(t, r.Cloudflare.Balancers(), steered(pools[1]))
	expect.Equal(t, r.west.Kubernetes.Get("api").Ready(), 2)
	expect.Has(t, r.firing(server, "FailoverRun", true).Labels, "monitor:shop", "severity:critical", "team:platform", "runbook:failover.md")

	r.ok(r.Revive(r.ctx, r.east))
	r.until("the fence", func() bool { return strings.Contains(fmt.Sprint(mail.Mails()), "has been fenced") })
	expect.Equal(t, r.writable(r.east), false)
	expect.Lacks(t, server.Received(), "FailoverUndelivered")
	expect.Equal(t, r.PagerDuty.Count(""), 0)
	r.ok(errors.Join(easts.Err(), wests.Err()))
}

// licenceServers is the service of the third example: one admin endpoint for both sites, and a status page.
type licenceServers struct {
	*rig
	mu      sync.Mutex
	active  string
	changes []string
}

func (s *licenceServers) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch site, verb, _ := strings.Cut(r.URL.Path[1:], "/admin/"); {
	case site == "hooks/failover":
		body, _ := io.ReadAll(r.Body)
		s.changes = append(s.changes, strings.Join(captures(`"(?:state|active_site)":"(\w+)"`, string(body)), " at "))
	case r.Header.Get("Authorization") != "Bearer admin-token":
		w.WriteHeader(http.StatusUnauthorized)
	case verb == "promote":
		s.active = site
		s.west.Kubernetes.Put(standin.Workload{Resource: "deployments", Name: "api", Replicas: 1}, standin.Workload{Resource: "deployments", Name: "auth", Replicas: 1})
	case s.active == site:
		fmt.Fprint(w, "active")
	}
}

func TestTheNoDatabaseExample(t *testing.T) {
	for _, promoter := range []string{"webhook", "exec"} {
		t.Run(promoter, func(t *testing.T) {
			r := newRig(t)
			r.Env["ADMIN_TOKEN"] = "admin-token"
			servers := &licenceServers{rig: r, active: "helsinki"}
			r.ok(r.Serve("admin", servers))
			base := r.URL("admin")
			edits := []string{"https://helsinki.example.com", base + "/helsinki", "https://nuremberg.example.com", base + "/nuremberg", "https://status.example.net", base}
			if promoter == "exec" {
				// The commented step takes the place of the webhook.
				text := strings.NewReplacer("alpha", "helsinki", "beta", "nuremberg").Replace(read(t, repository+"/examples/no-database.toml"))
				edits = append([]string{regexp.MustCompile(`(?s)\[\[steps\]\]\nkind +. "webhook".*?active"\n`).FindString(text), "", "#   ", "", "/usr/local/bin", r.Dir}, edits...)
				r.ok(os.WriteFile(r.Path("licence-admin"), []byte(`#!/bin/bash
[ "$1" = promote ] && verb=promote || verb=role
exec 3<>/dev/tcp/`+strings.Replace(r.Links["admin"].Address(), ":", "/", 1)+`
printf 'GET /%s/admin/%s HTTP/1.0\r\nAuthorization: Bearer %s\r\n\r\n' "$FAILOVER_TO" $verb "$ADMIN_TOKEN" >&3
grep -q ^active <&3 || [ $verb = promote ]`), 0o700))
			}
			r.example("no-database.toml", map[string]table{"cloudflare": {"url": r.URL("cloudflare") + "/client/v4"}}, edits...)
			expect.Has(t, r.cli(0, "check"), "ok "+promoter)
			r.start()
			r.healthy()
			r.set(lab.Refuse, "helsinki")
			r.state("failed_over")
			expect.Equal(t, r.Resolve(), r.west)

			r.set(lab.Open, "helsinki")
			r.order(0, "switchover", "--to", "helsinki")
			r.order(0, "reset")
			expect.Equal(t, r.Resolve(), r.east)
			r.until("the hooks", func() bool {
				servers.mu.Lock()
				defer servers.mu.Unlock()
				return servers.active == "helsinki" && slices.Equal(servers.changes,
					[]string{"failing_over at helsinki", "failed_over at nuremberg", "failing_over at nuremberg", "failed_over at helsinki"})
			})
		})
	}
}

func TestAnExecFenceAndAFailingHook(t *testing.T) {
	r := newRig(t)
	r.ok(r.Configure(`kind = "postgres"`, fmt.Sprintf(`kind = "exec"
role = "fence"
command = ["sh", "-c", "touch %[1]s/asked; until [ -e %[1]s/off ]; do sleep 0.05; done"]
[[hooks]]
kind = "exec"
on = ["failed_over"]
command = ["sh", "-c", "echo $FAILOVER_PREVIOUS_STATE $FAILOVER_ACTIVE_SITE $TOKEN; exit 1"]
env = { TOKEN = "${CF_API_TOKEN}" }
[[steps]]
kind = "postgres"`, r.Dir)))
	r.outlastSilence()
	r.start()
	r.healthy()
	r.set(lab.Refuse, monitorToEast...)
	r.until("the fence", func() bool { _, err := os.Stat(r.Path("asked")); return err == nil })
	r.rounds(2)
	r.untouched()
	r.ok(r.Destroy(r.ctx, r.east, lab.Blackhole))
	r.ok(os.WriteFile(r.Path("off"), nil, 0o600))
	r.failedOver()
	expect.Has(t, r.paged("hook_failed/exec-1").Details["evidence"], "failing_over nuremberg [secret]")
}
