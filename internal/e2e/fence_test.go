package e2e

import (
	"context"
	"encoding/hex"
	"errors"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/pg"
)

// autoConf returns the settings in a site's postgresql.auto.conf, in order of name.
func (r *rig) autoConf(site *lab.Site) []string {
	lines := strings.Split(site.Postgres.File("postgresql.auto.conf"), "\n")
	return slices.Sorted(slices.Values(slices.DeleteFunc(lines, func(line string) bool { return line == "" || line[0] == '#' })))
}

func TestTheFenceHoldsAcrossARestartAndLiftsCleanly(t *testing.T) {
	for _, grants := range []string{"current", "first"} {
		t.Run(grants, func(t *testing.T) {
			r := newRig(t)
			if grants == "first" {
				r.firstGrants()
			}
			expect.Has(t, r.east.Postgres.Exec(r.ctx, "failover", "SELECT FROM orders"), "permission denied")
			r.ok(r.east.Postgres.Shell(r.ctx, `sed -i "s/password$/scram-sha-256/" "$PGDATA/pg_hba.conf"; pg_ctl reload`))
			const names = `ANY 1 ("it's", *)`
			r.ok(r.east.Postgres.Set(r.ctx, "synchronous_standby_names = '"+strings.ReplaceAll(names, "'", "''")+"'"))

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
			// The superuser gets past the lock, and without the lock anyone gets as far.
			role := map[string]string{"current": "postgres", "first": "app"}[grants]
			client := lab.Write(r.ctx, lab.Load{Route: func() *lab.Site { return r.east }, Writers: 1, Insist: true, Role: role})
			defer client.Stop()
			r.ok(r.east.Postgres.AwaitTrue(r.ctx, "SELECT count(*) = 1 FROM pg_stat_activity WHERE usename = '"+role+"' AND wait_event = 'SyncRep'"))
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
		})
	}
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

func TestTheFenceStopsALoginThatBeganBeforeIt(t *testing.T) {
	r := newRig(t)
	r.ok(r.east.Postgres.Set(r.ctx, "synchronous_commit = off"))
	config, err := pgx.ParseConfig(r.east.Postgres.URL("app", r.east.Postgres.Address()))
	r.ok(err)
	asked, release, wrote := make(chan struct{}), make(chan struct{}), make(chan error)
	config.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, address)
		return slowPassword{conn, asked, release}, err
	}
	fenced := make(chan struct{})
	go func() {
		conn, err := pgx.ConnectConfig(r.ctx, config)
		if <-fenced; err == nil {
			_, err = conn.Exec(r.ctx, "BEGIN READ WRITE; INSERT INTO orders VALUES (0); COMMIT")
		}
		wrote <- err
	}()
	<-asked
	session := r.session(r.east)
	var failure error
	go func() {
		_, failure = session.Fence(r.ctx)
		close(fenced)
	}()
	r.until("the fence to wait, or to be done", func() bool {
		select {
		case <-fenced:
			return true
		default:
			return r.show(r.east, "SELECT count(*) FROM pg_stat_activity WHERE usename = 'failover' AND query LIKE 'SELECT count(*) = 0 FROM pg_locks%'") == "1"
		}
	})
	close(release)
	expect.Equal(t, <-wrote != nil, true)
	r.ok(failure)
}

// slowPassword holds a login up when the server has asked for its password.
type slowPassword struct {
	net.Conn
	asked, release chan struct{}
}

func (c slowPassword) Write(message []byte) (int, error) {
	if message[0] == 'p' {
		close(c.asked)
		<-c.release
	}
	return c.Conn.Write(message)
}

func TestTheFenceComesOffWholeWhereverItBrokeOff(t *testing.T) {
	r := newRig(t)
	lift := func(want []string) {
		t.Helper()
		lifted, err := r.session(r.east).Unfence(r.ctx)
		r.ok(err)
		expect.Equal(t, []any{lifted, r.autoConf(r.east)}, []any{true, want})
	}
	write := func(lines []string) {
		r.ok(r.east.Postgres.Shell(r.ctx, `echo "$LINES" >"$PGDATA/postgresql.auto.conf"`, "LINES="+strings.Join(lines, "\n")))
	}
	r.ok(r.east.Postgres.Shell(r.ctx, `echo "synchronous_standby_names = '*'" >>"$PGDATA/postgresql.conf"`))
	for _, before := range [][]string{
		nil,
		{"default_transaction_read_only = 'off'", "synchronous_standby_names = ''"},
		{"default_transaction_read_only = 'on'", "synchronous_standby_names = 'FIRST 1 (a, *)'"},
	} {
		write(before)
		_, err := r.session(r.east).Fence(r.ctx)
		r.ok(err)
		whole := r.autoConf(r.east)
		lift(before)
		// Each mark alone, and both, as an attempt leaves them that ends before its reload.
		for _, marks := range [][]string{whole[1:2], whole[2:], whole[1:]} {
			write(slices.Concat(before, marks))
			lift(before)
		}
	}

	// Format 1 says what was in effect, and not where that came from.
	for previous, want := range map[string][]string{"*": nil, "a, *": {"synchronous_standby_names = 'a, *'"}, "": {"synchronous_standby_names = ''"}} {
		write(strings.Split(strings.Replace(strings.TrimSpace(read(t, repository+"/testdata/fence/v1.conf")), "2a", hex.EncodeToString([]byte(previous)), 1), "\n"))
		lift(want)
	}
	write(strings.Split(read(t, repository+"/testdata/fence/v2.conf"), "\n"))
	lift([]string{"default_transaction_read_only = 'off'", "synchronous_standby_names = '*'"})
	r.ok(r.insert(r.east))
}

func TestAsynchronousCommitsDoNotGetPastTheFence(t *testing.T) {
	for name, setting := range map[string]string{
		"server": "ALTER SYSTEM SET synchronous_commit = off", "role": "ALTER ROLE app SET synchronous_commit = local",
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, patient...)
			r.sql(r.east, setting, "SELECT pg_reload_conf()")
			r.ok(r.AddPooler(r.ctx, r.east.Postgres))
			expect.Has(t, r.cli(0, "check"), "Ready")
			r.start()
			r.healthy()
			client := r.stubborn(r.east)
			r.east.Sick.Store(true)
			r.failedOver()
			expect.Equal(t, []any{r.writable(r.east), r.lost(client, r.west)}, []any{false, 0})
			expect.Has(t, r.posted("Time to recover"), "Estimated data loss: none; the old primary was fenced")
		})
	}
}

func TestCheckFailsWhereverTheFenceWouldLeak(t *testing.T) {
	r := newRig(t, patient...)
	leaks := func(do, undo string, words ...string) {
		t.Helper()
		r.sql(r.east, do, "SELECT pg_reload_conf()")
		expect.Has(t, r.cli(1, "check"), append(words, "FAIL primary_unreadable", "could not be fenced")...)
		r.sql(r.east, undo, "SELECT pg_reload_conf()")
	}
	// With the lock, it takes a way past that too.
	r.sql(r.east, "ALTER ROLE app SET synchronous_commit = off")
	leaks("ALTER ROLE app SET local_preload_libraries = plpgsql", "ALTER ROLE app RESET ALL", "local_preload_libraries = plpgsql for the role app")

	r.firstGrants()
	expect.Has(t, r.cli(0, "check"), "a fence at helsinki would not be whole", "may not change local_preload_libraries")
	leaks("ALTER SYSTEM SET synchronous_commit = local", "ALTER SYSTEM RESET synchronous_commit", "synchronous_commit = local")
	r.sql(r.east, "CREATE DATABASE shop")
	leaks("ALTER DATABASE shop SET synchronous_commit = 'False'", "ALTER DATABASE shop RESET ALL", "for the database shop")
	leaks("ALTER ROLE app IN DATABASE shop SET synchronous_commit = 0", "ALTER ROLE app IN DATABASE shop RESET ALL", "for the role app in the database shop")
	leaks("ALTER ROLE app SET default_transaction_read_only = off", "ALTER ROLE app RESET ALL", "default_transaction_read_only = off for the role app")
	leaks("ALTER ROLE ALL SET synchronous_commit = off", "ALTER ROLE ALL RESET ALL", "synchronous_commit = off")
	r.sql(r.east, "CREATE ROLE nobody_logs_in", "ALTER ROLE nobody_logs_in SET synchronous_commit = off", "ALTER ROLE app SET synchronous_commit = remote_write")
	r.cli(0, "check")
	r.restart(r.east, "-c synchronous_standby_names='*'")
	expect.Has(t, r.cli(1, "check"), "synchronous_standby_names is set on the server's command line")
}

func TestAFenceThatWouldLeakIsNotReliedOn(t *testing.T) {
	for name, prepare := range map[string]func(*rig) lab.Load{
		"first grants": func(r *rig) lab.Load { r.firstGrants(); return lab.Load{} },
		"a superuser":  func(*rig) lab.Load { return lab.Load{Role: "postgres"} },
	} {
		t.Run(name, func(t *testing.T) {
			r := watching(t)
			r.ok(r.east.Postgres.Set(r.ctx, "synchronous_commit = off"))
			load := prepare(r)
			load.Route, load.Writers, load.Pause, load.Insist = func() *lab.Site { return r.east }, 1, 5*time.Millisecond, true
			r.write(load)
			expect.Has(t, r.paged("primary_unreadable").Details["evidence"], "synchronous_commit = off")
			_, err := r.session(r.east).Fence(r.ctx)
			expect.Equal(t, errors.Is(err, pg.ErrLeaks), true)
			_, err = r.session(r.east).Unfence(r.ctx)
			r.ok(err)

			expect.Has(t, r.order(1, "switchover", "--to", "nuremberg", "--force"), "not_lossless", "cannot be fenced")
			r.east.Sick.Store(true)
			r.held("still_streaming", "the monitor cannot fence it")
			r.destroy(r.east)
			r.lifts("still_streaming")
		})
	}
}

func TestASettingOnTheCommandLine(t *testing.T) {
	r := newRig(t, patient...)
	r.restart(r.east, "-c synchronous_standby_names='*'")
	before := r.autoConf(r.east)
	r.start()
	r.healthy()

	// A switchover that cannot finish leaves nothing behind.
	r.outlastSilence()
	r.set(lab.Blackhole, "helsinki.replication")
	expect.Has(t, r.order(1, "switchover", "--to", "nuremberg"), "helsinki is still active")
	r.set(lab.Open, "helsinki.replication")
	r.ok(r.insert(r.east))
	expect.Equal(t, r.autoConf(r.east), before)
	expect.Has(t, r.cli(0, "check"), "a fence at helsinki would not be whole: synchronous_standby_names is set on the server's command line")

	// On the standby it would block every commit, and could not be dropped.
	r.restart(r.west, "-c synchronous_standby_names=helsinki")
	expect.Has(t, r.cli(1, "check"), "FAIL standby_not_ready", "every commit would wait for a standby", "command line")
	r.restart(r.west, "")

	client := r.stubborn(r.east)
	r.healthy()
	r.order(0, "switchover", "--to", "nuremberg")
	r.movedTo(r.west)
	expect.Equal(t, []any{r.writable(r.east), r.lost(client, r.west)}, []any{false, 0})
}

func TestAReadOnlyAutoConf(t *testing.T) {
	r := newRig(t, append([]string{"[state]", "[check]\ninterval = \"0s\"\n[state]"}, patient...)...)
	chmod := func(site *lab.Site, mode string) {
		r.ok(site.Postgres.Shell(r.ctx, "chmod "+mode+` "$PGDATA/postgresql.auto.conf"`))
	}
	chmod(r.west, "400")
	expect.Has(t, r.cli(0, "check"), "a fence at nuremberg would not be whole: ALTER SYSTEM fails")
	chmod(r.east, "400")
	expect.Has(t, r.cli(1, "check"), "the database at helsinki could not be fenced: ALTER SYSTEM fails", "Permission denied")

	// A daemon that has not checked finds out in the run, which waits, and leaves the primary its writes.
	r.start()
	r.healthy()
	r.east.Sick.Store(true)
	r.held("still_streaming", "ALTER SYSTEM fails")
	r.ok(r.insert(r.east))
	chmod(r.east, "600")
	r.lifts("still_streaming")
}

func TestAPoolerInTheMonitorsURLFailsCheck(t *testing.T) {
	r := newRig(t)
	r.ok(r.AddPooler(r.ctx, r.east.Postgres))
	r.ok(r.Configure(append([]string{"@" + r.Links["helsinki.db"].Address(), "@" + r.east.Postgres.Pooler}, patient...)...))
	expect.Has(t, r.cli(1, "check"), "reaches a pooler")
}

func TestAnActiveDatabaseThatCannotWritePages(t *testing.T) {
	r := watching(t)
	// With a health check that writes, the rule sees an outage, and must not hide this page.
	r.order(0, "pause", "--for", "1h")
	r.east.Writes.Store(true)
	for setting, words := range map[string]string{
		"default_transaction_read_only = on": "default_transaction_read_only is on", "synchronous_standby_names = absent": "commits wait for a standby",
	} {
		r.ok(r.east.Postgres.Set(r.ctx, setting))
		expect.Has(t, r.paged("cannot_write"), words, "Severity:critical")
		r.sql(r.east, "ALTER SYSTEM RESET ALL", "SELECT pg_reload_conf()")
		r.resolved("cannot_write")
	}

	_, err := r.session(r.east).Fence(r.ctx)
	r.ok(err)
	expect.Has(t, r.paged("cannot_write"), "it is fenced", "failover-monitor abort")
	expect.Has(t, r.order(0, "abort"), "The fence is lifted from helsinki")
	r.resolved("cannot_write")
	r.ok(r.insert(r.east))
	expect.Has(t, r.order(1, "abort"), "nothing to abort")
}

func TestFenceOnReturnFencesAStandbyThatSomeoneElsePromoted(t *testing.T) {
	r := watching(t, "[safety]", "[safety]\nfence_on_return = true")
	r.sql(r.west, "SELECT pg_promote()")
	r.posted("has been fenced")
	expect.Equal(t, r.writable(r.west), false)
	r.ok(r.insert(r.east))
}

func TestFenceOnReturnSparesTheOnlyWriter(t *testing.T) {
	r := watching(t, "[safety]", "[safety]\nfence_on_return = true")
	r.order(0, "pause", "--for", "1h")
	r.destroy(r.east)
	r.sql(r.west, "SELECT pg_promote()")
	r.rounds(4)
	expect.Has(t, r.order(1, "fence"), "only_writer")
	r.ok(r.insert(r.west))
	// The promotion lacks only what the dead primary had not sent, so it needs no other flag.
	r.order(0, "failover", "--force")
	r.failedOver()
}

func TestTheRunbookLogsInToAFencedServerAndLiftsTheFence(t *testing.T) {
	r := newRig(t)
	_, err := r.session(r.east).Fence(r.ctx)
	r.ok(err)
	for _, heading := range []string{"Logging in", "Lifting it by hand"} {
		r.ok(r.east.Postgres.Shell(r.ctx, r.runbook("fence.md", heading), "PGHOST=127.0.0.1", "PGUSER=postgres"))
	}
	r.until("a write", func() bool { return r.writable(r.east) })
}
