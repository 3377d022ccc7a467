package e2e

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"failover-monitor/internal/guard"
	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/testcert"
)

// reconfigure restarts a site's guard with an edit to one of its files.
func (r *rig) reconfigure(site *lab.Site, file, old, replacement string) {
	r.t.Helper()
	site.Guard.Kill()
	r.edit(site.Guard.Path(file), old, replacement)
	r.ok(site.Guard.Start())
}

func (r *rig) checkSays(text string) {
	r.t.Helper()
	var said string
	err := lab.Until(r.ctx, text, func() bool {
		output, _ := r.Command(r.ctx, binary, "check").Output()
		said = strings.Join(strings.Fields(string(output)), " ")
		return strings.Contains(said, text)
	})
	if err != nil {
		r.t.Fatalf("%v, in: %s", err, said)
	}
	expect.Has(r.t, said, "NOT ready")
}

func TestAGuardThatIsWrongIsNamedAndHoldsTheFailover(t *testing.T) {
	r := guarded(t, 2*time.Minute)
	life, token := r.life(r.east), r.Env["GUARD_TOKEN"]
	r.ok(r.west.Postgres.Shell(r.ctx, `initdb --no-sync other >/dev/null`))
	for _, wrong := range []struct{ file, right, wrong, text string }{
		{"guard.env", token, "another-token-altogether", "the guard refuses this token"},
		{"guard.toml", `"nuremberg"`, `"helsinki"`, "this is the guard of helsinki, not of nuremberg"},
		{"guard.toml", `"data"`, `"other"`, "has the PostgreSQL cluster"},
		{"guard.toml", `"data"`, `"absent"`, "holds no PostgreSQL cluster"},
	} {
		r.reconfigure(r.west, wrong.file, wrong.right, wrong.wrong)
		r.checkSays(wrong.text)
		r.reconfigure(r.west, wrong.file, wrong.wrong, wrong.right)
	}
	expect.Equal(t, r.life(r.east), life)

	// A guard that cannot store its refusal may go on granting, so its site is not promoted.
	state := r.west.Guard.Path("guard")
	r.west.Guard.Kill()
	r.ok(os.Chmod(state, 0o500))
	t.Cleanup(func() { _ = os.Chmod(state, 0o700) })
	r.ok(r.west.Guard.Start())
	r.checkSays("the lease cannot move until then")
	r.set(lab.Refuse, "helsinki.api", "helsinki.auth")
	r.state("held", "standby_not_ready")
	r.untouched()
	r.writes(r.east)
}

func TestADamagedStateLetsNoOldPrimaryWrite(t *testing.T) {
	r := guarded(t, shortLease)
	damage := func(site *lab.Site) {
		site.Guard.Kill()
		r.edit(site.Guard.Path("guard/state.json"), `"holder": "`, `"holder": "x`)
		r.ok(site.Guard.Start())
	}
	// At a healthy primary the monitor mends it.
	damage(r.east)
	r.until("the error", func() bool { return strings.Contains(r.east.Guard.Output(), "is damaged") })
	r.writes(r.east)
	r.ok(r.AwaitLease(r.ctx))

	r.set(lab.Blackhole, "helsinki")
	r.failedOver()
	damage(r.east)
	expect.Has(t, r.keptStopped(r.east).Error, "state.json is damaged", "until it hears from the monitor")
	r.guardCLI(r.east, 1, "permit")

	// A monitor that has lost its record believes no single guard.
	r.stop()
	r.ok(os.WriteFile(r.Path("state/lease.json"), []byte("{"), 0o600))
	r.ok(os.Remove(r.Path("failover-triggered")))
	r.set(lab.Refuse, "helsinki")
	r.set(lab.Open, "helsinki")
	r.start()
	r.guardStatus(r.east, "the term", func(s guard.Status) bool { return s.Holder == "nuremberg" && s.Error == "" })
	r.writes(r.west)
	r.keptStopped(r.east)
}

func TestAGuardTakesOnlySmallRequestsWithTheToken(t *testing.T) {
	r := newRig(t).withGuards(shortLease)
	const spare = "a-token-that-is-on-its-way"
	r.reconfigure(r.east, "guard.toml", "lease =", "spare_token = \""+spare+"\"\nlease =")
	r.guardStatus(r.east, "the daemon", func(s guard.Status) bool { return s.Daemon })
	url, token := "http://"+r.east.Guard.Address+"/v1/lease", r.Env["GUARD_TOKEN"]
	r.until("the listener", func() bool { return strings.Contains(r.request(direct, url, token, "{}"), `"site":"helsinki"`) })
	expect.Has(t, r.request(direct, url, spare, "{}"), "200")
	for _, wrong := range []string{"", token[1:], token + "x"} {
		expect.Has(t, r.request(direct, url, wrong, "{}"), "401")
		expect.Has(t, r.request(direct, "http://"+r.east.Guard.Address+"/", wrong, ""), "401")
	}
	expect.Has(t, r.request(direct, url, token, `{"to":"`+strings.Repeat("x", 9000)+`"}`), "413")
	expect.Has(t, r.request(direct, url, token, "start"), "400")

	expect.Has(t, r.guardCLI(r.east, 1), "another failover-guard is using")
	r.east.Guard.Kill()
	r.ok(r.east.Postgres.Shell(r.ctx, `echo '{}' >"$PGDATA/patroni.dynamic.json"`))
	expect.Has(t, r.guardCLI(r.east, 1), "Patroni owns the server")
}

// The guard over TLS, beside a cluster of postgresql-common's that has its configuration elsewhere.
func TestTheGuardOfADebianCluster(t *testing.T) {
	r := newRig(t).withGuards(shortLease)
	r.east.Guard.Kill()
	home, root := r.east.Guard.Path(""), "PG_CLUSTER_CONF_ROOT="+r.east.Guard.Path("etc")
	r.ok(r.east.Postgres.Shell(r.ctx, `version=$(cat "$PGDATA/PG_VERSION"); pg_ctl stop; mkdir etc; touch "$PGDATA/pg_ident.conf"
pg_createcluster --datadir "$PGDATA" --logfile "$HOME/debian.log" --socketdir "$HOME" --port "$PGPORT" -o external_pid_file="$HOME/pid" "$version" main
[ ! -e "$PGDATA/postgresql.conf" ]; pg_ctlcluster "$version" main start`, root))
	unit := "postgresql@" + strings.TrimSpace(r.east.Postgres.File("PG_VERSION")) + "-main.service"

	cert := testcert.New(t, "localhost", time.Now().Add(time.Hour))
	output(t, exec.Command("install", "-m", "644", cert.CertFile, cert.KeyFile, home))
	r.edit(r.east.Guard.Path("guard.toml"), "allow_plaintext = true", "cert_file = \"cert.pem\"\nkey_file = \"key.pem\"")
	r.ok(r.east.Guard.Start(root))
	peer := r.Links["helsinki.peer"].Address()
	r.reconfigure(r.west, "guard.toml", fmt.Sprintf(`"http://%s"`, peer), fmt.Sprintf("\"https://%s\"\nca_file = %q", peer, filepath.Join(home, "cert.pem")))
	address := r.Links["helsinki.guard"].Address()
	r.ok(r.Configure("http://"+address, "https://"+address, "[guard]", fmt.Sprintf("[guard]\nca_file = %q", cert.CertFile)))
	r.start()
	r.ok(r.AwaitLease(r.ctx))
	expect.Has(t, r.request(&http.Client{Transport: &http.Transport{}}, "http://"+address+"/v1/lease", r.Env["GUARD_TOKEN"], "{}"), "400")

	r.order(0, "pause", "--for", "1h")
	r.set(lab.Refuse, "helsinki")
	r.keptStopped(r.east)
	// The drop-in is on the template of every cluster's unit.
	for unit, status := range map[string]int{unit: 1, "postgresql@15-other.service": 0, "postgresql.service": 0} {
		permit := r.east.Guard.Command(r.ctx, "permit", "--unit", unit)
		permit.Env = append(permit.Env, root)
		r.wait(status, r.spawn(permit))
	}
	r.set(lab.Open, "helsinki")
	r.writes(r.east)
	expect.Has(t, r.show(r.east, "current_setting('config_file')"), "/etc/", "/main/postgresql.conf")
	expect.Equal(t, strings.Count(read(t, r.east.Guard.Path("debian.log")), "ready to accept connections"), 2)

	r.order(0, "unpause")
	r.ok(r.west.Postgres.AwaitTrue(r.ctx, lab.Streaming))
	r.healthy()
	r.inTurn(r.east, r.west, func() { r.set(lab.Blackhole, "helsinki") })
}

// Under its unit the guard only writes a file, on which systemd runs the command start.
func TestUnderSystemdTheServerIsStartedFromOutsideTheGuard(t *testing.T) {
	r := guarded(t, shortLease)
	trigger := r.east.Guard.Path("trigger")
	r.east.Guard.Kill()
	r.ok(r.east.Guard.Start("FAILOVER_GUARD_TRIGGER=" + trigger))
	r.ok(r.AwaitLease(r.ctx))
	r.stop()
	r.west.Guard.Kill()
	r.keptStopped(r.east)
	start := func(status int) string {
		cmd := r.east.Guard.Command(r.ctx, "start")
		cmd.SysProcAttr.Credential = nil
		return r.wait(status, r.spawn(cmd))
	}
	expect.Has(t, start(1), "not starting PostgreSQL")
	r.ok(r.west.Guard.Start())
	r.until("the request", func() bool { _, err := os.Stat(trigger); return err == nil })
	expect.Equal(t, r.writable(r.east), false)
	start(0)
	r.writes(r.east)
}

// So it is for a member of a cluster that fails over without etcd.
func TestAMonitorWithNoRecordOfTheLeaseCanStillMoveIt(t *testing.T) {
	r := guarded(t, shortLease)
	r.stop()
	r.ok(os.Remove(r.Path("state/lease.json")))
	r.inTurn(r.east, r.west, func() {
		r.set(lab.Refuse, "helsinki")
		r.order(0, "failover", "--force")
		r.start()
	})
	r.failedOver()
}
