package e2e

import (
	"context"
	"testing"
	"time"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/pg"
	"failover-monitor/probes"
)

// session connects as the monitor does, with only the shipped grants.
func (r *rig) session(site *lab.Site) *pg.Session {
	r.t.Helper()
	server, err := pg.New(site.Postgres.URL("failover", site.Postgres.Address()))
	r.ok(err)
	session, err := server.Open(r.ctx)
	r.ok(err)
	r.t.Cleanup(session.Close)
	return session
}

func TestAConnectionIsUsedAgainOnlyWhileItIsFreshAndAlive(t *testing.T) {
	r := newRig(t)
	server, err := pg.New(r.east.Postgres.URL("failover", r.Links["helsinki.db"].Address()))
	r.ok(err)
	const ours = "FROM pg_stat_activity WHERE application_name = 'failover-monitor'"
	sample := func() (pid string) {
		expect.Equal(t, server.Sample(r.ctx).Error, "")
		return r.show(r.east, "SELECT coalesce((array_agg(pid ORDER BY backend_start DESC))[1], 0) "+ours)
	}
	r.until("two samples on one connection", func() bool { first := sample(); return first != "0" && sample() == first })
	first := sample()
	r.until("a new connection, although the old one is in constant use", func() bool { return sample() != first })
	first = sample()
	server.Warm(r.ctx)
	expect.Equal(t, sample() == first && first != "0", false)
	r.sql(r.east, "SELECT pg_terminate_backend(pid, 10000) "+ours)
	sample()
	r.ok(r.east.Postgres.AwaitTrue(r.ctx, "SELECT count(*) = 0 "+ours))
	sample()
	r.set(lab.Refuse, "helsinki.db")
	expect.Has(t, server.Sample(r.ctx), "Reached:false", "refused")
}

func TestPromotionDoesNotSleepOutTheRetryInterval(t *testing.T) {
	r := newRig(t)
	// The server waits only if the link has failed before.
	receiver := r.show(r.west, "SELECT pid FROM pg_stat_wal_receiver")
	r.set(lab.Refuse, "helsinki.replication")
	r.set(lab.Open, "helsinki.replication")
	r.ok(r.west.Postgres.AwaitTrue(r.ctx, "SELECT count(*) = 1 FROM pg_stat_wal_receiver WHERE status = 'streaming' AND pid <> "+receiver))
	r.sql(r.west, "ALTER SYSTEM SET wal_retrieve_retry_interval = '1h'", "SELECT pg_reload_conf()")
	standby := r.session(r.west)
	// The request and the loss of the link reach the startup process together, as when a primary has just died.
	r.ok(r.west.Postgres.AwaitTrue(r.ctx, "SELECT wait_event = 'RecoveryWalStream' FROM pg_stat_activity WHERE backend_type = 'startup'"))
	resume := r.stallReplay()
	r.destroy(r.east)
	r.ok(r.west.Postgres.AwaitTrue(r.ctx, "SELECT count(*) = 0 FROM pg_stat_activity WHERE backend_type = 'walreceiver'"))
	ctx, cancel := context.WithTimeout(r.ctx, 30*time.Second)
	defer cancel()
	promoted := make(chan error, 1)
	go func() { promoted <- standby.Promote(ctx) }()
	r.asked()
	resume()
	r.ok(<-promoted)
	r.ok(r.insert(r.west))
}

func TestOurOwnFenceIsLiftedFromADatabaseThatWePromote(t *testing.T) {
	r := watching(t)
	_, err := r.session(r.east).Fence(r.ctx)
	r.ok(err)
	r.ok(r.Rebuild(r.ctx, r.west)) // The copy has the fence in it.
	_, err = r.session(r.east).Unfence(r.ctx)
	r.ok(err)
	r.rounds(2)
	r.healthy()
	r.destroy(r.east)
	expect.Has(t, r.failedOver().Run.Steps[1].Notes, "lifted our earlier fence")
}

func TestThePostgresProbe(t *testing.T) {
	r := newRig(t)
	look := func(url string, limit time.Duration) probes.Result {
		probe, err := probes.New(probes.Spec{URL: url, Connect: r.Links["helsinki.db"].Address()})
		r.ok(err)
		ctx, cancel := context.WithTimeout(r.ctx, limit)
		defer cancel()
		return probe.Check(ctx)
	}
	url := r.east.Postgres.URL("failover", "db.test")
	expect.Has(t, look(url, time.Minute), "State:up")
	expect.Has(t, look("postgres://failover:wrong@db.test/postgres", time.Minute), "State:unknown", "password authentication failed")
	r.set(lab.Blackhole, "helsinki.db")
	expect.Has(t, look(url, 100*time.Millisecond), "State:down Cause:timed out")
	r.set(lab.Refuse, "helsinki.db")
	expect.Has(t, look(url, time.Minute), "State:down Cause:connection refused")
}
