package e2e

import (
	"os"
	"testing"
	"time"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
)

// held waits for a hold, and checks that it pages once, says how to get past it, and changes nothing.
func (r *rig) held(reason string, evidence string) {
	r.t.Helper()
	r.state(reason)
	page := r.paged("/" + reason)
	expect.Has(r.t, page, evidence, "Severity:critical", "holds.md#"+reason)
	expect.Has(r.t, page.Details["what_to_do"], "failover-monitor ")
	r.rounds(2)
	expect.Equal(r.t, r.paged("/"+reason).Triggers, 1)
	r.untouched()
}

// lifts is each hold's twin: once its cause has gone, the failover must happen.
func (r *rig) lifts(reason string) {
	r.t.Helper()
	r.failedOver()
	r.resolved("/" + reason)
}

var monitorToEast = []string{"helsinki.api", "helsinki.auth", "helsinki.db"}

func TestHoldStillStreaming(t *testing.T) {
	r := watching(t)
	r.set(lab.Blackhole, monitorToEast...)
	r.held("still_streaming", "the replica heard the primary")
	r.ok(r.insert(r.east))
	r.ok(r.Destroy(r.ctx, r.east, lab.Blackhole))
	r.lifts("still_streaming")
}

func TestHoldStillStreamingWhenTheStatusIsHidden(t *testing.T) {
	r := watching(t)
	r.sql(r.east, "REVOKE pg_monitor FROM failover")
	r.paged("replication_broken")
	r.set(lab.Refuse, monitorToEast...)
	r.held("still_streaming", "may not read")
}

func TestHoldStillStreamingWhenWeCannotFence(t *testing.T) {
	r := watching(t)
	r.sql(r.east, "REVOKE pg_signal_backend FROM failover")
	r.east.Sick.Store(true)
	r.held("still_streaming", "pg_signal_backend")
	r.sql(r.east, "GRANT pg_signal_backend TO failover")
	r.lifts("still_streaming")
}

func TestPromoteWhileStreaming(t *testing.T) {
	r := watching(t, "[safety]", "[safety]\npromote_while_streaming = true")
	r.set(lab.Refuse, monitorToEast...)
	r.failedOver()
}

func TestHoldBlind(t *testing.T) {
	r := watching(t)
	everything := append([]string{"nuremberg.api", "nuremberg.auth", "nuremberg.db", "pagerduty"}, monitorToEast...)
	r.set(lab.Refuse, everything...)
	r.state("held", "blind")
	r.set(lab.Open, "pagerduty") // The page has waited on disk.
	r.held("blind", "the monitor may be the one cut off")
	r.destroy(r.east)
	r.set(lab.Open, "nuremberg")
	r.lifts("blind")
}

func TestHoldStandbyNotReady(t *testing.T) {
	r := watching(t)
	r.sql(r.west, "SELECT pg_wal_replay_pause()")
	r.paged("standby_unusable")
	r.destroy(r.east)
	r.held("standby_not_ready", "replay paused")
	r.sql(r.west, "SELECT pg_wal_replay_resume()")
	r.lifts("standby_not_ready")
}

func TestHoldStandbyOfAnotherCluster(t *testing.T) {
	r := watching(t)
	r.ok(r.west.Postgres.Crash(r.ctx))
	r.ok(r.west.Postgres.Create(r.ctx))
	r.ok(r.west.Postgres.Shell(r.ctx, `touch "$PGDATA/standby.signal"; pg_ctl stop`))
	r.ok(r.west.Postgres.Start(r.ctx))
	r.destroy(r.east)
	r.held("standby_not_ready", "belongs to another cluster")
}

func TestHoldDataLoss(t *testing.T) {
	r := watching(t, `max_data_loss = "60s"`, `max_data_loss = "2s"`)
	r.write(lab.Load{Route: r.ViaDNS, Writers: 1, Pause: 10 * time.Millisecond})
	r.set(lab.Refuse, "helsinki.replication")
	r.paged("replication_broken")
	r.rounds(3)
	r.destroy(r.east)
	r.held("data_loss", "not known to have reached the replica")

	// The ledger survives a restart, and a person may accept the loss.
	r.stop()
	r.start()
	r.state("data_loss")
	expect.Has(t, r.order(1, "failover"), "refused", "data_loss", "--force")
	r.untouched()
	expect.Has(t, r.order(0, "failover", "--force"), "Overriding the hold data_loss", "Estimated data loss: up to")
	r.lifts("data_loss")
	expect.Equal(t, len(r.alerts("/data_loss")), 1)
	expect.Has(t, r.cli(0, "history"), "Holds overridden: data_loss")
}

func TestAShortBreakInReplicationDoesNotHold(t *testing.T) {
	r := watching(t)
	r.write(lab.Load{Route: r.ViaDNS, Writers: 1, Pause: 10 * time.Millisecond})
	r.set(lab.Refuse, "helsinki.replication")
	r.paged("replication_broken")
	r.destroy(r.east)
	r.failedOver()
	expect.Has(t, r.posted("Time to recover"), "Estimated data loss: up to")
}

func TestHoldNeverSeenHealthy(t *testing.T) {
	r := newRig(t)
	r.east.Sick.Store(true)
	r.start()
	r.held("never_seen_healthy", "has never seen api")
	r.east.Sick.Store(false)
	r.healthy()
	r.stop()
	r.destroy(r.east)
	r.start()
	r.lifts("never_seen_healthy")
}

func TestHoldLatchedByAnEmptyFile(t *testing.T) {
	r := watching(t)
	r.ok(os.WriteFile(r.Path("failover-triggered"), nil, 0o600))
	r.paged("latch_unexplained")
	r.destroy(r.east)
	r.held("latched", "the breaker is latched")
	r.stop()
	r.ok(os.Remove(r.Path("failover-triggered")))
	r.start()
	r.lifts("latched")
	r.resolved("latch_unexplained")
}

func TestHoldPaused(t *testing.T) {
	r := watching(t)
	r.stop()
	r.order(0, "pause", "--for", "1h")
	r.start()
	r.destroy(r.east)
	r.held("paused", "paused until")
	r.order(0, "unpause")
	r.order(0, "pause", "--for", "2s")
	r.lifts("paused")
}
