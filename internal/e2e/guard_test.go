package e2e

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/guard"
	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/monitor"
)

// shortLease is waited out by tests, and outlasts the stalls of a busy machine.
const shortLease = 5 * time.Second

// withGuards starts them, without the monitor.
func (r *rig) withGuards(lease time.Duration, edits ...string) *rig {
	r.t.Helper()
	r.ok(r.AddGuards(filepath.Join(bin, "failover-guard"), lease))
	r.ok(r.Configure(edits...))
	r.t.Cleanup(func() {
		logs := "helsinki:\n" + r.east.Guard.Output() + "nuremberg:\n" + r.west.Guard.Output()
		if r.t.Failed() {
			r.t.Logf("the guards printed:\n%s", logs)
		}
		expect.Lacks(r.t, logs, "DATA RACE", "panic:", r.Env["GUARD_TOKEN"])
	})
	return r
}

// guarded starts a lab in which the primary has the lease from both grantors.
func guarded(t *testing.T, lease time.Duration, edits ...string) *rig {
	t.Helper()
	r := newRig(t).withGuards(lease, edits...)
	r.start()
	r.healthy()
	r.ok(r.AwaitLease(r.ctx))
	return r
}

func (r *rig) guardCLI(site *lab.Site, status int, args ...string) string {
	r.t.Helper()
	return r.wait(status, r.spawn(site.Guard.Command(r.ctx, args...)))
}

func (r *rig) guardStatus(site *lab.Site, what string, done func(guard.Status) bool) (s guard.Status) {
	r.t.Helper()
	r.until(what, func() bool {
		text, err := site.Guard.Command(r.ctx, "status", "--json").Output()
		s = guard.Status{}
		return err == nil && json.Unmarshal(text, &s) == nil && done(s)
	})
	return s
}

func (r *rig) keptStopped(site *lab.Site) guard.Status {
	r.t.Helper()
	return r.guardStatus(site, "a server that its guard has stopped", func(s guard.Status) bool { return s.Stopped != "" && s.Server == "stopped" })
}

func (r *rig) writes(site *lab.Site) {
	r.t.Helper()
	r.until("writes at "+site.Name, func() bool { return r.writable(site) })
}

// life identifies a site's postmaster.
func (r *rig) life(site *lab.Site) string { return r.show(site, "pg_postmaster_start_time()") }

// inTurn runs move under writers at both sites, and fails if the old primary acknowledges a write that was sent after the new one's first.
func (r *rig) inTurn(from, to *lab.Site, move func()) (old *lab.Client) {
	r.t.Helper()
	old = r.stubborn(from)
	promoted := lab.Write(r.ctx, lab.Load{Route: func() *lab.Site { return to }, Writers: 1, Pause: 2 * time.Millisecond})
	defer promoted.Stop()
	move()
	r.until("writes at the new site", func() bool { return promoted.Acknowledged(to) > 100 })
	old.Stop()
	first := promoted.Acks()[0].At
	expect.Equal(r.t, len(slices.DeleteFunc(old.Acks(), func(a lab.Ack) bool { return a.Sent.Before(first) })), 0)
	return old
}

func notes(s monitor.Status) (text string) {
	for _, step := range s.Run.Steps {
		for _, note := range step.Notes {
			text += note.Text + "\n"
		}
	}
	return text
}

func TestAPrimaryThatIsCutOffStopsBeforeTheOtherWrites(t *testing.T) {
	r := guarded(t, shortLease)
	r.outlastSilence()
	expect.Has(t, r.cli(0, "check"), "helsinki: has the lease of 5s, granted by monitor and peer; version ", "nuremberg: the lease belongs to helsinki")
	expect.Has(t, r.cli(0, "--dry-run", "--simulate-failure"), "the lease: helsinki -> nuremberg")
	expect.Has(t, r.cli(0, "status"), "guard has the lease of 5s")
	expect.Has(t, r.guardCLI(r.east, 0, "status"), "helsinki: primary, running; has the lease", "grantors monitor and peer")
	metrics := r.get("/metrics")
	expect.Has(t, metrics, `failover_guard_grantors{site="helsinki"} 2`, `failover_guard_enforcing{site="helsinki"} 1`, `failover_guard_up{site="nuremberg"} 1`)
	expect.Has(t, metrics, captures(`(failover_guard_\w+)`, read(t, repository+"/prometheus/alerts.yml"))...)
	_, body, _ := strings.Cut(metrics, "# HELP")
	promtool(t, "# HELP"+body, "check", "metrics")
	r.guardCLI(r.east, 0, "permit")

	r.inTurn(r.east, r.west, func() { r.set(lab.Blackhole, "helsinki") })
	expect.Has(t, notes(r.failedOver()), "the lease has gone from helsinki to nuremberg", "if helsinki was only cut off")
	expect.Has(t, r.paged("grantor_lost").Details["evidence"], "not renewed by the guard at helsinki")

	// The old primary stays down: in the partition, when somebody starts it, after the partition, and when the breaker file is removed.
	expect.Has(t, r.guardCLI(r.east, 1, "permit"), "its lease has run out")
	_ = r.east.Postgres.Start(r.ctx) // It may be killed before it is ready.
	r.keptStopped(r.east)
	life := r.life(r.west)
	r.stop()
	r.ok(os.Remove(r.Path("failover-triggered")))
	r.set(lab.Refuse, "helsinki")
	r.set(lab.Open, "helsinki")
	r.start()
	expect.Has(t, r.paged("no_lease").Details["evidence"], "the lease has gone to nuremberg")
	r.guardStatus(r.west, "both grantors", func(s guard.Status) bool { return len(s.Grantors) == 2 })
	expect.Has(t, r.guardCLI(r.east, 1, "override", "--for", "1h", "--yes"), "no sole survivor")
	expect.Has(t, r.guardCLI(r.east, 0, "status"), "primary, stopped, because the lease has gone to nuremberg", "Rebuild this server")
	expect.Equal(t, r.life(r.west), life)
}

func TestARejoinBesideAnArmedGuard(t *testing.T) {
	r := guarded(t, 2*time.Minute)
	// A standby that somebody has promoted is on the later timeline, and is not production.
	r.ok(r.west.Postgres.Exec(r.ctx, "postgres", "SELECT pg_promote()"))
	expect.Has(t, r.guardCLI(r.east, 1, "rejoin", "--yes"), "its site has the lease", "Nothing was changed")
	r.ok(r.Rebuild(r.ctx, r.west))
	r.healthy()

	r.order(0, "switchover", "--to", "nuremberg")
	r.keptStopped(r.east)
	expect.Has(t, r.guardCLI(r.east, 0, "rejoin", "--yes"), "no write that the source lacks", "nothing needs to be copied", "It streams")
	s := r.guardStatus(r.east, "a replica", func(s guard.Status) bool { return s.Role == "replica" && s.Server == "running" })
	expect.Equal(t, []any{s.Error, s.Stopped, s.Rescue.Transactions}, []any{"", "", int64(0)})
	expect.Lacks(t, r.east.Guard.Output(), "killed the server", "starting the server again")
}

func TestSwitchoversWithGuards(t *testing.T) {
	// No wait for so long a lease would end within the test.
	r := guarded(t, 2*time.Minute)
	old := r.inTurn(r.east, r.west, func() { r.order(0, "switchover", "--to", "nuremberg") })
	expect.Equal(t, r.lost(old, r.west), 0)
	r.movedTo(r.west)
	r.keptStopped(r.east)
	r.ok(r.Rebuild(r.ctx, r.east))
	r.status("a standby", func(s monitor.Status) bool { return len(s.Holds) == 1 && s.LagSeconds != nil })

	// The way back is without the daemon, so that the lease is granted by a process that knows only its record.
	r.stop()
	old = r.inTurn(r.west, r.east, func() {
		expect.Has(t, r.order(0, "switchover", "--to", "helsinki"), "Start the daemon as soon as this ends")
	})
	expect.Equal(t, r.lost(old, r.east), 0)
	r.movedTo(r.east)
	r.keptStopped(r.west)
}

func TestALeaseIsNoEvidenceAndAForcedFailoverTakesItAway(t *testing.T) {
	r := guarded(t, shortLease)
	life := r.life(r.east)
	r.set(lab.Blackhole, "helsinki.api", "helsinki.auth", "helsinki.db", "helsinki.guard")
	r.state("held", "still_streaming")
	r.guardStatus(r.east, "the peer's lease alone", func(s guard.Status) bool { return slices.Equal(s.Grantors, []string{"peer"}) })
	r.rounds(5)
	r.state("held", "still_streaming")
	expect.Equal(t, r.life(r.east), life)

	// The news reaches the old primary through its peer, and its shutdown sends the standby all that it has.
	old := r.inTurn(r.east, r.west, func() { r.order(0, "failover", "--force") })
	expect.Equal(t, r.lost(old, r.west), 0)
}

func TestAnApprovedFailoverWithGuards(t *testing.T) {
	r := guarded(t, shortLease, `mode    = "auto"`, `mode = "approve"`)
	r.outlastSilence()
	r.inTurn(r.east, r.west, func() {
		r.set(lab.Blackhole, "helsinki")
		r.state("awaiting_approval")
		r.order(0, "approve")
	})
	r.failedOver()
}

func TestADroppedRunGrantsAgain(t *testing.T) {
	r := guarded(t, 2*time.Minute)
	r.set(lab.Refuse, "helsinki")
	r.status("a run that waits for the lease", func(s monitor.Status) bool {
		return s.Run != nil && slices.ContainsFunc(s.Run.Steps, func(step actions.StepRecord) bool {
			return strings.Contains(step.Result, "waiting for the lease of helsinki")
		})
	})
	r.untouched()
	r.order(0, "pause", "--for", "1h")
	r.until("the drop", func() bool { return !r.latched() })
	r.set(lab.Open, "helsinki")
	r.ok(r.AwaitLease(r.ctx))
	r.writes(r.east)
	r.untouched()
	expect.Has(t, r.daemon.Output(), "the lease has gone back to helsinki")
}

func TestALapsedLeaseComesBackAndASoleSurvivorCanBeOverridden(t *testing.T) {
	r := newRig(t).withGuards(2 * shortLease) // A clean shutdown has a tenth of it.
	r.restart(r.east, "-c cluster_name='a b' -c synchronous_commit=off")
	r.start()
	r.ok(r.AwaitLease(r.ctx))
	client := r.stubborn(r.east)
	r.stop()
	r.west.Guard.Kill()
	expect.Has(t, r.keptStopped(r.east).Stopped, "its lease has run out")

	expect.Has(t, r.guardCLI(r.east, 2, "override"), "--for 1h")
	expect.Has(t, r.guardCLI(r.east, 1, "override", "--for", "1h"), "Both databases then take writes", "not confirmed")
	expect.Has(t, r.guardCLI(r.east, 0, "override", "--for", "1h", "--yes"), "The guard is starting it")
	r.writes(r.east)
	r.guardCLI(r.east, 0, "override", "--for", "0", "--yes")
	r.keptStopped(r.east)

	// The debt outlives the guard, and the server starts as it ran before.
	r.east.Guard.Kill()
	r.ok(r.east.Guard.Start())
	r.ok(r.west.Guard.Start())
	r.writes(r.east)
	expect.Equal(t, r.show(r.east, "current_setting('cluster_name')"), "a b")
	expect.Equal(t, r.lost(client, r.east), 0)
	expect.Equal(t, strings.Count(read(t, r.east.Guard.Path("server.log")), "received fast shutdown request"), 3)
}

func TestNoSingleLossStopsAGuardedPrimary(t *testing.T) {
	r := guarded(t, shortLease)
	life := r.life(r.east)
	r.west.Guard.Kill()
	expect.Has(t, r.paged("grantor_lost").Details["evidence"], "the next loss stops its database")
	expect.Has(t, r.paged("guard_down").Details["evidence"], "guard at nuremberg does not answer")
	expect.Has(t, r.cli(1, "check"), "guard_down")
	r.ok(r.west.Guard.Start())
	r.resolved("grantor_lost")

	// The primary's own guard is away for longer than the lease.
	r.east.Guard.Process().Stop(syscall.SIGTERM)
	r.guardStatus(r.east, "the end of the lease", func(s guard.Status) bool { return s.LeaseSeconds == 0 && !s.Daemon })
	r.ok(r.east.Guard.Start())
	r.ok(r.AwaitLease(r.ctx))
	r.resolved("guard_down")
	r.writes(r.east)
	expect.Equal(t, r.life(r.east), life)
}

func TestWithoutItsGuardAPrimaryIsJudgedByTheOtherHolds(t *testing.T) {
	r := guarded(t, shortLease)
	r.outlastSilence()
	r.east.Guard.Kill()
	r.paged("guard_down")
	r.set(lab.Blackhole, "helsinki")
	r.guardStatus(r.west, "the end of its grant", func(s guard.Status) bool { return s.GrantSeconds < -2 })
	r.state("held", "still_streaming")
	r.untouched()
}

func TestNothingIsPromotedWhileTheStandbyHearsAPrimaryWithoutALease(t *testing.T) {
	r := guarded(t, shortLease, `max_data_loss = "60s"`, "promote_while_streaming = true")
	r.stubborn(r.east)
	// The guard hangs at the moment that the monitor is cut off, so nobody has seen it down.
	r.set(lab.Blackhole, "helsinki.api", "helsinki.auth", "helsinki.db", "helsinki.guard")
	r.east.Guard.Process().Signal(syscall.SIGSTOP)
	r.logged("the standby has heard the primary since its guard should have stopped it")
	r.untouched()
	r.east.Guard.Process().Signal(syscall.SIGCONT)
	r.failedOver()
	r.keptStopped(r.east)
}

func TestAFailoverGoesOnWithoutTheStandbysGuard(t *testing.T) {
	r := guarded(t, shortLease)
	r.west.Guard.Kill()
	r.set(lab.Refuse, "nuremberg.guard")
	r.destroy(r.east)
	expect.Has(t, notes(r.failedOver()), "the guard at nuremberg did not take the lease")
	life := r.life(r.west)
	r.set(lab.Open, "nuremberg.guard")
	r.ok(r.west.Guard.Start())
	r.guardStatus(r.west, "the lease", func(s guard.Status) bool { return s.Enforcing && s.LeaseSeconds > 0 })
	expect.Equal(t, r.life(r.west), life)
}

func TestGuardsWithAClusterOfMonitors(t *testing.T) {
	c := &team{rig: newRig(t).withGuards(8 * time.Second)}
	var err error
	c.etcd, err = c.StartEtcd(1)
	c.ok(err)
	for _, name := range lab.Voters {
		c.members = append(c.members, c.join(name))
	}
	c.startAll()
	c.ready()
	c.outlastSilence()
	leader, others := c.leader(c.members...)
	c.ok(leader.AwaitLease(c.ctx))
	life := c.life(c.east)
	leader.daemon.Stop(syscall.SIGKILL)
	leader, _ = c.leader(others...)
	leader.rounds(2)
	c.ok(leader.AwaitLease(c.ctx))
	expect.Equal(t, c.life(c.east), life)

	c.inTurn(c.east, c.west, func() { c.set(lab.Blackhole, "helsinki") })
	leader.state("failed_over")
	expect.Equal(t, c.guardStatus(c.west, "a report", func(guard.Status) bool { return true }).Grantors, []string{"monitor"})
}

func TestAddingAndRemovingGuardsOnALivePair(t *testing.T) {
	r := watching(t)
	life := r.life(r.east)
	r.withGuards(shortLease, `mode    = "auto"`, `mode = "observe"`)
	expect.Has(t, r.guardStatus(r.east, "the daemon", func(s guard.Status) bool { return s.Daemon }).Waived, "never had the lease")
	r.daemon.Signal(syscall.SIGHUP)
	r.guardStatus(r.east, "an observed lease", func(s guard.Status) bool { return s.LeaseSeconds > 0 && strings.Contains(s.Waived, "mode is observe") })
	r.ok(r.Configure())
	r.daemon.Signal(syscall.SIGHUP)
	r.ok(r.AwaitLease(r.ctx))

	east, west := r.east.Guard, r.west.Guard
	r.east.Guard, r.west.Guard = nil, nil
	r.ok(r.Configure())
	r.east.Guard, r.west.Guard = east, west
	r.daemon.Signal(syscall.SIGHUP)
	expect.Has(t, r.paged("reload_rejected").Details["evidence"], "failover-guard disarm")
	for _, site := range []*lab.Site{r.east, r.west} {
		r.guardCLI(site, 0, "disarm", "--yes")
	}
	r.status("a disarmed guard", func(s monitor.Status) bool { return !s.Sites[0].Guard.Enforcing })
	r.daemon.Signal(syscall.SIGHUP)
	r.resolved("reload_rejected")
	west.Kill()
	r.guardStatus(r.east, "the end of the lease", func(s guard.Status) bool { return s.LeaseSeconds == 0 })
	r.guardCLI(r.east, 0, "permit")
	expect.Equal(t, r.life(r.east), life)
}

func TestThePageShowsTheGuards(t *testing.T) {
	r := guarded(t, shortLease)
	b := r.browse()
	b.shows("#sites", "leased, 2 of 2 grantors")
	b.view("guards", 1000, "light")
	r.west.Guard.Kill()
	b.shows("#sites", "leased, 1 of 2 grantors")
	b.shows("#sites", "in trouble")
	b.view("guards-phone", 360, "dark")
}
