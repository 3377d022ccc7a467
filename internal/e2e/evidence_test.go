package e2e

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/monitor"
)

func TestABreakInReplicationIsNotTheDeathOfThePrimary(t *testing.T) {
	r := watching(t)
	// The standby then stays away for as long as PostgreSQL's default has it, which spans many rounds.
	r.ok(r.west.Postgres.Set(r.ctx, "wal_retrieve_retry_interval = '5s'"))
	client := r.stubborn(r.east)
	r.set(lab.Refuse, monitorToEast...)
	r.held("still_streaming", "the replica heard the primary")
	r.set(lab.Refuse, "helsinki.replication")
	r.ok(r.west.Postgres.AwaitTrue(r.ctx, "SELECT count(*) = 0 FROM pg_stat_wal_receiver"))
	r.rounds(4)
	r.set(lab.Open, "helsinki.replication")
	r.untouched()
	r.ok(r.west.Postgres.AwaitTrue(r.ctx, lab.Streaming))
	r.rounds(2)
	r.untouched()
	expect.Equal(t, r.lost(client, r.east), 0)

	r.destroy(r.east)
	r.lifts("still_streaming")
}

func TestAPrimaryInCrashRecoveryIsAlive(t *testing.T) {
	r := watching(t)
	release, err := r.east.Postgres.CrashBackend(r.ctx)
	r.ok(err)
	defer release()
	r.east.Sick.Store(true)
	r.until("a hold, or the end of the recovery", func() bool {
		s, _ := r.Status(r.ctx)
		return s.State == monitor.Held || s.Breaker.Latched
	})
	release()
	r.failedOver()
	r.ok(r.east.Postgres.AwaitTrue(r.ctx, "SELECT true"))
	expect.Equal(t, r.writable(r.east), false)
}

func TestAServerThatRefusesTheMonitorsLoginIsAlive(t *testing.T) {
	r := watching(t)
	r.set(lab.Refuse, "helsinki.replication")
	r.sql(r.east, "ALTER ROLE failover NOLOGIN", "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'failover'")
	r.east.Sick.Store(true)
	r.held("still_streaming", "the primary is alive, since it answers")
}

func TestProbesThatAreTurnedAwayAreUnknown(t *testing.T) {
	r := watching(t)
	for _, status := range []int32{http.StatusUnauthorized, http.StatusForbidden, http.StatusTooManyRequests} {
		r.east.Bars.Store(status)
		r.rounds(4)
		r.untouched()
		expect.Has(t, r.paged("probe_unknown"), "turns the monitor away", "Severity:critical")
	}
	r.east.Bars.Store(0)
	r.stop()
	r.ok(r.Configure(`name = "api", `, `name = "api", down_statuses = [429],`, `name = "auth",`, `name = "auth", down_statuses = [429],`))
	r.start()
	r.healthy()
	r.east.Bars.Store(http.StatusTooManyRequests)
	r.failedOver()
}

func TestARestoredPrimaryHasAnotherHistory(t *testing.T) {
	for method, c := range map[string]struct{ restore, words string }{
		"point in time": {`touch "$PGDATA/recovery.signal"; echo "restore_command = 'false'" >>"$PGDATA/postgresql.auto.conf"`, "has not followed the primary to timeline 2"},
		"snapshot":      {"true", "it is ahead of the primary"},
	} {
		t.Run(method, func(t *testing.T) {
			r := newRig(t)
			r.ok(r.east.Postgres.Shell(r.ctx, `pg_ctl stop; cp -a "$PGDATA" "$PGDATA.backup"`))
			r.restart(r.east, "")
			r.sql(r.east, "INSERT INTO orders SELECT -generate_series(1, 50000)")
			r.ok(r.west.Postgres.AwaitTrue(r.ctx, "SELECT count(*) = 50000 FROM orders"))
			r.start()
			r.healthy()
			r.rounds(1)

			r.ok(r.east.Postgres.Shell(r.ctx, `pg_ctl stop; rm -r "$PGDATA"; mv "$PGDATA.backup" "$PGDATA"; `+c.restore))
			r.ok(r.east.Postgres.Start(r.ctx))
			r.until("a write", func() bool { return r.writable(r.east) })
			r.rounds(2)
			r.destroy(r.east)
			r.held("standby_not_ready", c.words)
			expect.Has(t, r.order(1, "failover", "--force"), "would_discard")

			// What the monitor remembers recovers with the standby.
			r.ok(r.Revive(r.ctx, r.east))
			r.ok(r.Rebuild(r.ctx, r.west))
			r.rounds(2)
			r.healthy()
			r.destroy(r.east)
			r.failedOver()
		})
	}
}

func TestAStandbyBehindARelay(t *testing.T) {
	r := newRig(t, patient...)
	relay, err := r.AddRelay(r.ctx)
	r.ok(err)
	r.cli(0, "check")
	r.ok(r.Configure())
	r.start()
	r.healthy()
	r.write(lab.Load{Route: r.ViaDNS, Writers: 1, Pause: 10 * time.Millisecond})

	// What counts is whether the relay hears the primary.
	r.set(lab.Refuse, monitorToEast...)
	r.held("still_streaming", "the replica heard the primary")
	r.destroy(r.east)
	r.lifts("still_streaming")
	r.ok(relay.AwaitTrue(r.ctx, "SELECT pg_is_in_recovery()"))
}

func TestCheckFindsARelayThatItCannotRead(t *testing.T) {
	r := newRig(t, patient...)
	relay, err := r.AddRelay(r.ctx)
	r.ok(err)
	r.ok(relay.Shell(r.ctx, `sed -i '1i host all failover all reject' "$PGDATA/pg_hba.conf"; pg_ctl reload`))
	// Links are told apart by their ages.
	r.ok(r.east.Postgres.AwaitTrue(r.ctx, "SELECT bool_and(backend_start < now() - interval '6s') FROM pg_stat_replication"))
	r.set(lab.Refuse, "relay")
	r.set(lab.Open, "relay")
	r.ok(r.west.Postgres.AwaitTrue(r.ctx, "SELECT count(*) = 1 FROM pg_stat_activity WHERE backend_type = 'walreceiver' AND backend_start > now() - interval '5s' AND ("+lab.Streaming+")"))
	expect.Has(t, r.cli(1, "check"), "a relay that the monitor cannot read", "pg_hba.conf rejects")
}

func TestASerializableStandbyIsPromoted(t *testing.T) {
	r := newRig(t)
	for _, site := range []*lab.Site{r.east, r.west} {
		r.ok(site.Postgres.Set(r.ctx, "default_transaction_isolation = serializable"))
	}
	r.start()
	r.healthy()
	r.destroy(r.east)
	r.failedOver()
}

func TestAReaderThatBlocksReplayIsEnded(t *testing.T) {
	r := watching(t, patient...)
	end, err := r.BlockReplay(r.ctx, "app")
	defer end()
	r.ok(err)
	r.ok(r.insert(r.east))
	expect.Has(t, r.cli(0, "check"), "a query at nuremberg may hold replay up")
	r.destroy(r.east)
	r.failedOver()
	expect.Equal(t, r.show(r.west, "SELECT count(*) FROM orders"), "2")
}

func TestASuperusersReaderThatBlocksReplayHolds(t *testing.T) {
	r := watching(t)
	end, err := r.BlockReplay(r.ctx, "postgres")
	defer end()
	r.ok(err)
	r.until("a failing check", func() bool {
		output, _ := r.Command(r.ctx, binary, "check", "--json").Output()
		return strings.Contains(string(output), "a query blocks replay, and the superuser postgres")
	})
	r.destroy(r.east)
	r.held("standby_not_ready", "a query blocks replay")
	end()
	r.lifts("standby_not_ready")
}
