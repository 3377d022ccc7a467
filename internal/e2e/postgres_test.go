package e2e

import (
	"context"
	"strings"
	"sync"
	"syscall"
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

func TestTheFenceHoldsAcrossARestartAndLiftsCleanly(t *testing.T) {
	r := newRig(t)
	expect.Has(t, r.east.Postgres.Exec(r.ctx, "failover", "SELECT FROM orders"), "permission denied")
	r.ok(r.east.Postgres.Shell(r.ctx, `sed -i "s/password$/scram-sha-256/" "$PGDATA/pg_hba.conf"; pg_ctl reload`))
	const names = `ANY 1 ("it's", *)`
	r.sql(r.east, "ALTER SYSTEM SET synchronous_standby_names = '"+strings.ReplaceAll(names, "'", "''")+"'", "SELECT pg_reload_conf()")

	// This transaction is read-write from before the fence, and would not wait for any standby.
	open, err := r.east.Postgres.Connect(r.ctx, "app")
	r.ok(err)
	_, err = open.Exec(r.ctx, "BEGIN; SET synchronous_commit = off; INSERT INTO orders VALUES (0)")
	r.ok(err)
	for range 2 {
		_, err = r.session(r.east).Fence(r.ctx)
		r.ok(err)
	}
	_, err = open.Exec(r.ctx, "COMMIT")
	expect.Equal(t, err != nil, true)

	r.ok(r.east.Postgres.Crash(r.ctx))
	r.ok(r.east.Postgres.Start(r.ctx))
	expect.Has(t, r.insert(r.east), "read-only")
	client := lab.Write(r.ctx, lab.Load{Route: func() *lab.Site { return r.east }, Writers: 1, Insist: true})
	defer client.Stop()
	r.ok(r.east.Postgres.AwaitTrue(r.ctx, "SELECT count(*) = 1 FROM pg_stat_activity WHERE usename = 'app' AND wait_event = 'SyncRep'"))
	expect.Equal(t, client.Acknowledged(r.east), 0)

	lifted, err := r.session(r.east).Unfence(r.ctx)
	r.ok(err)
	expect.Equal(t, lifted, true)
	expect.Equal(t, r.show(r.east, "current_setting('synchronous_standby_names')"), names)
	r.ok(r.insert(r.east))
	// This setting has its standby, so it is not one to drop.
	commits, err := r.session(r.east).CanCommit(r.ctx)
	r.ok(err)
	expect.Equal(t, commits, true)
}

func TestTheFenceNeedsOnlyOneFreeConnection(t *testing.T) {
	r := newRig(t)
	r.sql(r.east, "ALTER DATABASE postgres CONNECTION LIMIT 4")
	session := r.session(r.east)
	r.until("a full server", func() bool {
		conn, err := r.east.Postgres.Connect(r.ctx, "app")
		if err == nil {
			t.Cleanup(func() { _ = conn.Close(r.ctx) })
		}
		return err != nil
	})
	_, err := session.Fence(r.ctx)
	r.ok(err)
	expect.Has(t, r.insert(r.east), "read-only")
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
	startup, err := lab.Query[int](r.ctx, r.west.Postgres, "SELECT pid FROM pg_stat_activity WHERE backend_type = 'startup'")
	r.ok(err)
	r.ok(r.west.Postgres.AwaitTrue(r.ctx, "SELECT wait_event = 'RecoveryWalStream' FROM pg_stat_activity WHERE backend_type = 'startup'"))
	r.ok(syscall.Kill(startup, syscall.SIGSTOP))
	resume := sync.OnceFunc(func() { _ = syscall.Kill(startup, syscall.SIGCONT) })
	defer resume()
	r.destroy(r.east)
	r.ok(r.west.Postgres.AwaitTrue(r.ctx, "SELECT count(*) = 0 FROM pg_stat_activity WHERE backend_type = 'walreceiver'"))
	ctx, cancel := context.WithTimeout(r.ctx, 30*time.Second)
	defer cancel()
	promoted := make(chan error, 1)
	go func() { promoted <- standby.Promote(ctx) }()
	r.ok(r.west.Postgres.AwaitTrue(r.ctx, "SELECT pg_stat_file('promote', true) IS DISTINCT FROM NULL"))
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
