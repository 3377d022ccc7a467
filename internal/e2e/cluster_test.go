package e2e

import (
	"crypto/tls"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"failover-monitor/internal/cluster"
	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
	"failover-monitor/internal/lab/testcert"
	"failover-monitor/internal/monitor"
)

// team is three real daemons on three real etcd members. Each member is a rig of its own in the one lab.
type team struct {
	*rig
	etcd    []*lab.Etcd
	members []*rig
}

// unhurried keeps three daemons from starving each other's rounds.
var unhurried = []string{`interval = "1s"`, `interval = "2s"`, `"300ms"`, `"500ms"`, "[state]", "[check]\ninterval = \"0s\"\n[state]"}

func newTeam(t *testing.T, edits ...string) *team {
	t.Helper()
	c := &team{rig: newRig(t)}
	var err error
	c.etcd, err = c.StartEtcd(3)
	c.ok(err)
	for _, name := range lab.Voters {
		c.members = append(c.members, c.join(name, edits...))
	}
	return c
}

func (c *team) join(name string, edits ...string) *rig {
	l, err := c.Join(name, c.etcd, slices.Concat(unhurried, edits)...)
	c.ok(err)
	m := &rig{Lab: l, t: c.t, ctx: c.ctx, east: c.east, west: c.west}
	c.t.Cleanup(func() { m.finish(c.Env) })
	return m
}

func votingTeam(t *testing.T, edits ...string) *team {
	t.Helper()
	c := newTeam(t, edits...)
	c.startAll()
	c.ready()
	return c
}

func (c *team) startAll() {
	for _, m := range c.members {
		m.start()
	}
}

// ready waits until every member has seen the site healthy, and counts every other's vote.
func (c *team) ready() {
	c.t.Helper()
	for _, m := range c.members {
		m.healthy()
		m.status("three votes", func(s monitor.Status) bool {
			return len(slices.DeleteFunc(s.Cluster.Members, func(m cluster.Member) bool { return !m.Counts() })) == 3
		})
	}
}

// leader returns the one of the given members that leads, and the rest of the team.
func (c *team) leader(among ...*rig) (leader *rig, others []*rig) {
	c.t.Helper()
	c.until("a leader", func() bool {
		for _, leader = range among {
			if s, err := leader.Status(c.ctx); err == nil && s.Cluster.Leader == leader.Member &&
				slices.ContainsFunc(s.Cluster.Members, func(m cluster.Member) bool { return m.Self && m.Leader }) {
				return true
			}
		}
		return false
	})
	return leader, slices.DeleteFunc(slices.Clone(c.members), func(m *rig) bool { return m == leader })
}

// falseView makes the primary's web tier look dead to the given members alone.
func (c *team) falseView(mode lab.Mode, members ...*rig) {
	for _, m := range members {
		c.set(mode, "helsinki.api@"+m.Member, "helsinki.auth@"+m.Member)
	}
}

func (r *rig) active() string {
	return r.get("/v1/sites/helsinki/active")[5:8] + " " + r.get("/v1/sites/nuremberg/active")[5:8]
}

// once waits until the members have failed over, and checks that it took one run and one change of DNS.
func (c *team) once(members ...*rig) {
	c.t.Helper()
	for _, m := range members {
		m.state("failed_over")
		m.until("the mirror, and an answer", func() bool { return m.latched() && m.active() == "503 200" })
	}
	members[0].movedTo(c.west)
	var history monitor.History
	c.ok(json.Unmarshal([]byte(members[0].cli(0, "history", "--json")), &history))
	expect.Equal(c.t, []int{len(history.Runs), c.Cloudflare.Count("POST"), len(c.alerts("run/" + history.Runs[0].ID))}, []int{1, 1, 1})
}

func TestOneMembersFalseViewMovesNothing(t *testing.T) {
	c := votingTeam(t)
	leader, others := c.leader(c.members...)
	observer := c.join("oslo")
	observer.start()
	observer.healthy()
	c.falseView(lab.Refuse, leader, observer)
	observer.status("the observer's vote", func(s monitor.Status) bool { return s.Failures >= 3 })
	leader.held("no_quorum", "2 voters must find the site down, and 1 do ("+leader.Member+")")
	expect.Has(t, others[0].cli(0, "cluster", "list"), leader.Member+" yes yes", "oslo no no", "DOWN", "healthy")
	expect.Has(t, others[0].get("/metrics"), `failover_cluster_member_votes_down{member="`+leader.Member+`"} 1`, "failover_cluster_has_leader 1")
	others[0].browse().shows("#cluster", "1 for down; a failover needs 2")
	expect.Has(t, others[1].order(1, "failover"), "no_quorum")

	c.destroy(c.east)
	c.once(append(c.members, observer)...)
	c.resolved("/no_quorum")
}

func TestABlindLeaderHandsOver(t *testing.T) {
	c := votingTeam(t)
	leader, others := c.leader(c.members...)
	for _, link := range []string{"api", "auth", "db"} {
		c.set(lab.Refuse, "nuremberg."+link+"@"+leader.Member)
	}
	c.destroy(c.east)
	c.once(others...)
	expect.Has(t, leader.daemon.Output(), "handing the lead over")
}

func TestTheLeaderIsKilledAtEachStep(t *testing.T) {
	c := votingTeam(t)
	steps := []struct {
		service *standin.Service
		match   string
	}{
		{&c.PagerDuty.Service, "POST"}, {nil, "fenced the old primary"}, {&c.Cloudflare.Service, "POST"},
		{&c.west.Vault.Service, "login"}, {&c.west.Kubernetes.Service, "PATCH"},
	}
	for _, step := range steps {
		if step.service != nil {
			step.service.Inject(standin.HangAfter, step.match, -1)
		}
	}
	c.outlastSilence()
	client := c.write(lab.Load{Route: func() *lab.Site { return c.east }, Writers: 1, Pause: 5 * time.Millisecond})
	c.set(lab.Blackhole, "helsinki.replication") // The postgres step waits for this.
	c.east.Sick.Store(true)
	for i, step := range steps {
		c.until(step.match, func() bool {
			if step.service != nil {
				return step.service.Count(step.match) > 0
			}
			return slices.ContainsFunc(c.members, func(m *rig) bool { return strings.Contains(m.daemon.Output(), step.match) })
		})
		leader, _ := c.leader(c.members...)
		leader.daemon.Stop(syscall.SIGKILL)
		if i == len(steps)-1 {
			c.Slack.Inject(standin.HangAfter, "POST", -1)
		}
		if step.service == nil {
			c.set(lab.Open, "helsinki.replication")
		} else {
			step.service.Heal()
		}
		leader.start()
	}
	c.members[0].status("the last step", func(s monitor.Status) bool { return s.Run.Steps[5].Status != "pending" })
	leader, others := c.leader(c.members...)
	leader.daemon.Stop(syscall.SIGKILL)
	c.Slack.Heal()
	c.once(others...)
	expect.Equal(t, c.lost(client, c.west), 0)
}

func TestALeaderFrozenPastItsLeaseDoesNothingWhenItWakes(t *testing.T) {
	c := votingTeam(t)
	c.Cloudflare.Inject(standin.Fail, "POST", -1)
	c.destroy(c.east)
	c.until("the DNS step", func() bool { return c.Cloudflare.Count("POST") > 0 })
	leader, others := c.leader(c.members...)
	leader.daemon.Signal(syscall.SIGSTOP)
	c.leader(others...)
	c.Cloudflare.Heal()
	others[0].failedOver()

	// Anything that the sleeper still did would now be a change.
	c.Cloudflare.Set(standin.Record{Type: "A", Name: "api.example.com", Content: c.east.Address})
	posts := c.Cloudflare.Count("POST")
	leader.daemon.Signal(syscall.SIGCONT)
	expect.Has(t, []string{"503 200", "504 504", "504 200", "503 504"}, leader.active())
	leader.logged("run interrupted")
	leader.state("failed_over")
	leader.rounds(2)
	expect.Equal(t, c.Cloudflare.Count("POST"), posts)
}

func TestAMinorityCutOffFromEtcd(t *testing.T) {
	c := votingTeam(t)
	leader, others := c.leader(c.members...)
	c.set(lab.Blackhole, leader.Member)
	c.destroy(c.east)
	c.once(others...)
	expect.Equal(t, leader.active(), "504 504")
	expect.Has(t, leader.cli(0, "status"), "no_quorum", "cannot use etcd")
	expect.Has(t, leader.order(1, "pause", "--for", "1h"), "nothing was changed")
	c.set(lab.Refuse, leader.Member)
	c.set(lab.Open, leader.Member)
	c.once(leader)
}

func TestAMajorityCutOffFromEtcd(t *testing.T) {
	c := votingTeam(t)
	leader, others := c.leader(c.members...)
	c.set(lab.Refuse, others[0].Member, others[1].Member)
	leader.state("watching")
	leader.status("their leases to end", func(s monitor.Status) bool { return len(s.Holds) > 0 })
	c.destroy(c.east)
	expect.Has(t, c.paged("lab/no_quorum").Details["evidence"], others[0].Member+" is absent")
	expect.Has(t, c.paged("member/" + others[0].Member + "/no_quorum").Details["evidence"], "cannot use etcd")
	c.untouched()
	c.set(lab.Open, others[0].Member)
	c.once(leader, others[0])
	c.resolved("member/" + others[0].Member + "/no_quorum")
}

func TestWithoutEtcdAPersonFailsOverAndTheClusterLearnsOfIt(t *testing.T) {
	c := votingTeam(t)
	m := c.members[0]
	m.stop()
	expect.Has(t, m.order(1, "failover", "--without-cluster"), "etcd answers")
	m.start()
	c.ready()
	c.etcd[0].Kill()
	c.etcd[1].Kill()
	c.destroy(c.east)
	c.paged("member/ams/no_quorum")
	c.untouched()
	expect.Has(t, m.order(1, "failover", "--force"), "runbooks/cluster.md")

	m.stop()
	m.order(0, "failover", "--without-cluster")
	m.start()
	m.state("failed_over")
	expect.Equal(t, m.active(), "504 504")
	c.ok(c.etcd[0].Start())
	c.once(c.members...)
}

func TestAllOfEtcdLostAndRestored(t *testing.T) {
	c := votingTeam(t)
	m := c.members[0]
	replaceEtcd := func() {
		for _, e := range c.etcd {
			c.ok(e.Wipe())
		}
		for _, e := range c.etcd {
			c.ok(e.Start())
		}
	}
	c.destroy(c.east)
	c.once(c.members...)
	m.order(0, "pause", "--for", "1h")
	export := m.spawn(m.Command(c.ctx, binary, "cluster", "export"))
	m.wait(0, export)
	c.ok(os.WriteFile(c.Path("export.json"), []byte(export.Output()), 0o600))

	// With no restore at all, the members' mirrors bring the latch back.
	replaceEtcd()
	m.status("the new etcd", func(s monitor.Status) bool { return s.Pause == nil && s.Cluster.Leader != "" })
	c.once(c.members...)
	expect.Has(t, m.cli(1, "cluster", "restore", c.Path("export.json")), "stop every member")

	for _, m := range c.members {
		m.stop()
	}
	replaceEtcd()
	c.until("the restore", func() bool {
		return m.spawn(m.Command(c.ctx, binary, "cluster", "restore", c.Path("export.json"))).Wait() == 0
	})
	c.startAll()
	m.status("the pause", func(s monitor.Status) bool { return s.Pause != nil })
	c.once(c.members...)
}

func TestAnyCommandWorksFromAnyMember(t *testing.T) {
	c := votingTeam(t, `mode    = "auto"`, `mode = "approve"`)
	leader, others := c.leader(c.members...)
	expect.Has(t, others[0].cli(0, "check"), "3 voters could agree")
	others[0].order(0, "pause", "--for", "1h")
	others[1].state("paused")
	others[1].order(0, "cluster", "transfer", "--to", others[0].Member)
	c.leader(others[0])
	leader.stop()
	leader.order(0, "unpause") // With its own daemon down.
	leader.start()

	c.destroy(c.east)
	others[0].state("awaiting_approval")
	others[1].state("awaiting_approval")
	expect.Has(t, others[1].order(0, "approve"), "postgres: done", "is complete")
	c.once(c.members...)
	expect.Equal(t, len(c.alerts("awaiting_approval")), 1)

	// rm is not a reset, and reset clears even a member that is away.
	c.ok(os.Remove(leader.Path("failover-triggered")))
	c.until("the mirror", leader.latched)
	expect.Has(t, leader.daemon.Output(), "rm does not reset a cluster")
	leader.stop()
	others[1].order(0, "reset", "--force")
	leader.start()
	c.until("every mirror to go", func() bool { return !slices.ContainsFunc(c.members, (*rig).latched) })

	// A file made by hand on one member latches all.
	c.ok(os.WriteFile(others[1].Path("failover-triggered"), nil, 0o600))
	c.until("every mirror", func() bool { return !slices.ContainsFunc(c.members, func(m *rig) bool { return !m.latched() }) })
	expect.Has(t, leader.cli(0, "history"), "approve", "transfer", "unpause")
}

func TestMembersThatDifferDoNotAct(t *testing.T) {
	c := votingTeam(t)
	leader, others := c.leader(c.members...)
	differ := func(m *rig, count string) { m.reload(append([]string{"api = 2", "api = " + count}, unhurried...)...) }
	differ(leader, "3")
	c.leader(others...)
	expect.Has(t, others[0].cli(0, "status"), leader.Member+" has another plan")

	differ(others[0], "4")
	others[1].status("no majority", func(s monitor.Status) bool { return len(s.Holds) > 0 })
	c.destroy(c.east)
	expect.Has(t, c.paged("lab/no_quorum").Details["evidence"], leader.Member+" has another plan")
	c.untouched()

	differ(others[0], "2")
	c.once(others...)
	expect.Equal(t, c.west.Kubernetes.Get("api").Replicas, 2)
}

func TestARollingUpgradeFromASingleMonitor(t *testing.T) {
	c := newTeam(t)
	c.ok(c.Configure(patient...))
	c.order(0, "pause", "--for", "1h")
	export := c.spawn(c.Command(c.ctx, binary, "cluster", "export"))
	c.wait(0, export)
	c.ok(os.WriteFile(c.Path("export.json"), []byte(export.Output()), 0o600))
	c.until("the restore", func() bool {
		return c.spawn(c.members[0].Command(c.ctx, binary, "cluster", "restore", c.Path("export.json"))).Wait() == 0
	})
	c.startAll()
	c.members[1].status("the pause", func(s monitor.Status) bool { return s.Pause != nil })
	c.members[1].order(0, "unpause")
	c.ready()

	next := filepath.Join(t.TempDir(), "next")
	output(t, exec.Command("go", append(buildFlags(), "-ldflags", "-X main.version=v-next", "-o", next, repository+"/cmd/failover-monitor")...))
	for _, m := range c.members[:2] {
		m.stop()
		m.daemon = m.spawn(m.Command(c.ctx, next))
		c.ready()
	}
	expect.Equal(t, strings.Count(c.members[2].cli(0, "cluster", "list"), "v-next"), 2)
	expect.Equal(t, len(c.PagerDuty.Alerts()), 0)
	c.members[0].stop() // The two that are left have different versions.
	c.destroy(c.east)
	c.once(c.members[1:]...)
}

func TestEtcdWithTLSAndAPasswordIsSharedByName(t *testing.T) {
	r := newRig(t)
	tomorrow := time.Now().Add(24 * time.Hour)
	server, client := testcert.New(t, "etcd", tomorrow), testcert.New(t, "anyone", tomorrow)
	etcd, err := r.StartEtcd(1, "--cert-file", server.CertFile, "--key-file", server.KeyFile, "--trusted-ca-file", client.CertFile, "--client-cert-auth", "--bcrypt-cost", "4")
	r.ok(err)
	admin, err := clientv3.New(clientv3.Config{
		Endpoints: []string{"https://" + etcd[0].Address}, Logger: zap.NewNop(), TLS: &tls.Config{RootCAs: server.Pool, Certificates: []tls.Certificate{client.Pair}},
	})
	r.ok(err)
	defer admin.Close()
	done := func(_ any, err error) { t.Helper(); r.ok(err) }
	for _, name := range []string{"root", "monitor"} {
		done(admin.RoleAdd(r.ctx, name))
		done(admin.UserAdd(r.ctx, name, r.Env["PG_PASSWORD"]))
		done(admin.UserGrantRole(r.ctx, name, name))
	}
	done(admin.RoleGrantPermission(r.ctx, "monitor", "/failover-monitor/", clientv3.GetPrefixRangeEnd("/failover-monitor/"), clientv3.PermissionType(clientv3.PermReadWrite)))
	done(admin.AuthEnable(r.ctx))

	use := func(name, password, voters string) {
		r.ok(r.Configure(append([]string{`name    = "lab"`, `name = "` + name + `"`, `"state"`, `"state-` + name + `"`, "[safety]", fmt.Sprintf(
			"[cluster]\netcd = [\"https://%s\"]\nmember = \"ams\"\nvoters = [%s]\nca_file = %q\ncert_file = %q\nkey_file = %q\nusername = \"monitor\"\npassword = %q\n[safety]",
			etcd[0].Address, voters, server.CertFile, client.CertFile, client.KeyFile, password)}, patient...)...))
	}
	use("shop", "mistaken", `"ams", "fra"`)
	expect.Has(t, r.cli(1, "check"), "authentication failed", "2 voters survive no more losses than 1")
	use("shop", "${PG_PASSWORD}", `"ams"`)
	r.order(0, "pause", "--for", "1h") // With no daemon anywhere, the command itself leads.
	expect.Has(t, r.cli(0, "status"), "paused")
	use("shop/2", "${PG_PASSWORD}", `"ams"`)
	expect.Lacks(t, r.cli(0, "status"), "paused", "cannot be read", "cannot use etcd")
}

func TestTheClusterDemo(t *testing.T) {
	t.Parallel()
	p, tmp := demo(t, "--cluster")
	status := p.Wait()
	expect.Has(t, p.Output(), "2 voters must find the site down", "KILLING the leader", "Rows lost: ")
	expect.Equal(t, status, 0)
	empty(t, tmp)
}
