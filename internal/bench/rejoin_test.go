package bench

import (
	"errors"
	"fmt"
	"syscall"
	"testing"
	"time"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
)

// bareRewind is the least that makes a replica of a crashed primary. It saves nothing, and loses the server's own configuration.
const bareRewind = `pg_rewind -D "$PGDATA" --source-server "$SOURCE" --write-recovery-conf; pg_ctl start -l server.log`

// BenchmarkRejoin times a whole rejoin of a 1 GB database that has 10,000 lost rows, beside pg_rewind and a start.
// Each begins from a copy of the same crashed folder, and ends when the server streams and answers.
func BenchmarkRejoin(b *testing.B) {
	const rows, lost = 3_900_000, 10_000
	r := newRig(b)
	old, source := r.Primary, r.Standby
	r.ok(r.InstallGuards(buildGuard(b), defaultLease))
	sql := func(site *lab.Site, statements ...string) {
		r.ok(site.Postgres.Exec(r.ctx, "postgres", statements...))
	}
	r.ok(source.Postgres.Crash(r.ctx))
	sql(old, "CREATE TABLE ledger (id int, note text)", fmt.Sprintf("INSERT INTO ledger SELECT n, repeat('x', 220) FROM generate_series(1, %d) n", rows),
		"ALTER TABLE ledger ADD PRIMARY KEY (id)", "VACUUM (FREEZE, ANALYZE) ledger", "CHECKPOINT")
	r.ok(errors.Join(r.Rebuild(r.ctx, source), r.Set(lab.Refuse, old.Name+".replication")))
	// Half are new, and half are updates from all over the table. Each is a transaction.
	sql(old, "SET synchronous_commit = off", fmt.Sprintf(`DO $$BEGIN FOR n IN 1..%d LOOP
		INSERT INTO ledger VALUES (-n, 'new'); COMMIT; UPDATE ledger SET note = 'changed' WHERE id = n * %d; COMMIT; END LOOP; END$$`, lost/2, rows/(lost/2)),
		"SELECT pg_switch_wal()")
	r.ok(old.Postgres.Crash(r.ctx))
	sql(source, "SELECT pg_promote()", "CHECKPOINT")
	bytes, err := lab.Query[int64](r.ctx, source.Postgres, "SELECT pg_database_size('postgres')")
	r.ok(err)
	report("the database", "GB", samples{float64(bytes) / (1 << 30)})
	r.shell(old, `mv data data.crashed`)

	timed := func(work func()) float64 {
		r.shell(old, `rm -rf data guard; cp -a data.crashed data`)
		syscall.Sync()
		began := time.Now()
		work()
		r.ok(old.Postgres.AwaitTrue(r.ctx, lab.Streaming))
		took := time.Since(began)
		r.ok(old.Postgres.Crash(r.ctx))
		return took.Seconds()
	}
	var bare, whole samples
	for range times(5) {
		bare = append(bare, timed(func() {
			r.ok(old.Postgres.Shell(r.ctx, bareRewind, "SOURCE="+source.Postgres.URL("rejoin", r.Links[source.Name+".replication"].Address())))
		}))
		whole = append(whole, timed(func() {
			output, err := old.Guard.Command(r.ctx, "rejoin", "--yes").CombinedOutput()
			expect.Has(b, string(output), "10000", "Rewound")
			r.ok(err)
		}))
	}
	b.ReportMetric(report("failover-guard rejoin", "s", whole)/report("pg_rewind and a start", "s", bare), "rejoin/bare")
}
