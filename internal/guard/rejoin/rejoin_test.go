package rejoin_test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/testcert"
)

// switchOver leaves a primary running and fenced, with nothing that the other lacks.
func (p *pair) switchOver(from *lab.Site) {
	p.t.Helper()
	p.fence(from)
	p.caughtUp(p.Other(from))
	p.promote(p.Other(from))
}

// addTablespace gives the pair a table in one, which each site has in a folder of its own, as it has its WAL.
func (p *pair) addTablespace() {
	p.t.Helper()
	p.ok(p.west.Postgres.Crash(p.ctx))
	p.shell(p.east, `mkdir space; pg_ctl stop; mv data/pg_wal wal; ln -s ../wal data/pg_wal`)
	p.ok(p.east.Postgres.Start(p.ctx))
	p.sql(p.east, "CREATE TABLESPACE space LOCATION '"+p.east.Guard.Path("space")+"'", "CREATE TABLE spaced TABLESPACE space AS SELECT 1 AS n")
	p.shell(p.west, `rm -r data; pg_basebackup -D data -d "$SOURCE" -R -c fast --no-sync --waldir "$PWD/wal" -T "$SPACE=$PWD/a\\=space"`,
		"SOURCE="+p.Source(p.west), "SPACE="+p.east.Guard.Path("space"))
	p.ok(errors.Join(p.west.Postgres.Start(p.ctx), p.west.Postgres.AwaitTrue(p.ctx, lab.Streaming)))
}

// readKept starts old data as the manual says to.
func (p *pair) readKept(site *lab.Site, kept, query string) string {
	p.t.Helper()
	p.shell(site, `unset PGPORT; pg_ctl start -D "$KEPT" -l kept.log; trap 'pg_ctl stop -D "$KEPT" -m immediate' EXIT
psql -h "$KEPT" -U postgres -Atc "$QUERY" >answer; ! psql -h "$KEPT" -U postgres -c "CREATE TABLE t ()"`, "KEPT="+kept, "QUERY="+query)
	answer, _ := os.ReadFile(site.Guard.Path("answer"))
	return strings.TrimSpace(string(answer))
}

// listing has the names, sizes and times of all that a stopped server has.
func (p *pair) listing(site *lab.Site) string {
	p.t.Helper()
	text, err := exec.Command("find", site.Guard.Path("data"), "-printf", `%p %s %T@\n`).Output()
	p.ok(err)
	return string(text)
}

func TestAnEstateGoesRoundAndIsAsItWas(t *testing.T) {
	p := newPair(t)
	p.addTablespace()
	const password = `it's a \ "p@ss"`
	p.sql(p.east, "CREATE DATABASE shop", "SELECT pg_create_physical_replication_slot('pair'), pg_create_physical_replication_slot('backups', true)",
		"ALTER ROLE rejoin PASSWORD $$"+password+"$$")
	for _, site := range []*lab.Site{p.east, p.west} {
		p.edit(site, `rejoin:\w+`, "rejoin:it's%20a%20%5C%20%22p%40ss%22")
		p.shell(site, `cd data; mkdir conf.d; echo "include_dir 'conf.d'" >>postgresql.conf; echo "work_mem = '$PGPORT kB'" >conf.d/own.conf
echo "# $PGPORT" >>pg_hba.conf; echo "$PGPORT" >../key; ln -s ../key server.key; cp ../key server.crt; chmod 400 server.crt`)
	}
	p.ok(p.west.Postgres.Set(p.ctx, "primary_slot_name = 'pair'", "max_connections = 30"))
	p.point(p.west, p.Source(p.west)+"&application_name=standby")
	p.ok(p.east.Postgres.Set(p.ctx, "synchronous_standby_names = 'standby'", "statement_timeout = '9min'"))
	const estate = `SELECT string_agg(concat_ws(' ', application_name, sync_state, slot_name), ',') FROM pg_stat_replication JOIN pg_replication_slots ON pid = active_pid`
	own := func(site *lab.Site) string {
		var files []string
		for _, name := range []string{"postgresql.conf", "conf.d/own.conf", "pg_hba.conf", "server.key", "server.crt"} {
			files = append(files, site.Postgres.File(name))
		}
		wal, _ := os.Readlink(p.data(site, "pg_wal"))
		return fmt.Sprint(files, wal, p.show(site, `SELECT concat_ws(' ', current_setting('work_mem'), current_setting('statement_timeout'), current_setting('synchronous_standby_names'),
			current_setting('default_transaction_read_only') = 'on', current_setting('local_preload_libraries'), pg_tablespace_location(oid)) FROM pg_tablespace WHERE spcname = 'space'`))
	}
	p.ok(p.east.Postgres.AwaitTrue(p.ctx, "SELECT ("+estate+") IS NOT DISTINCT FROM 'standby sync pair'"))
	east, west := own(p.east), own(p.west)

	// It crashes, comes back, and takes more writes to the last, which it acknowledges before they are on its disk.
	first := p.failOver(p.east, 2)
	p.ok(p.east.Postgres.Start(p.ctx))
	before := p.show(p.west, "SELECT count(*) FROM pg_replication_slots")
	expect.Has(t, p.guard(p.east, 0, "rejoin", "--dry-run"), "It is running", "1 lost transaction, with 2 rows", "Method: pg_rewind, which copies about")
	expect.Has(t, p.guard(p.east, 1, "rejoin"), "not confirmed")
	expect.Equal(t, p.show(p.west, "SELECT count(*) FROM pg_replication_slots"), before)
	undo := p.wrap(p.east, "pg_rewind", `echo "$@" >../arguments; exec "$real" "$@"`)
	p.ok(p.east.Postgres.Set(p.ctx, "synchronous_commit = off"))
	client := lab.Write(p.ctx, lab.Load{Route: func() *lab.Site { return p.east }, Writers: 2, Pause: 10 * time.Millisecond, Retry: time.Second})
	p.ok(lab.Until(p.ctx, "some writes", func() bool { return client.Acknowledged(p.east) > 10 }))
	output := p.guard(p.east, 0, "rejoin", "--yes")
	client.Stop()
	undo()
	p.follows(p.east)
	arguments, _ := os.ReadFile(p.east.Guard.Path("arguments"))
	expect.Lacks(t, string(arguments)+output, "p@ss", "p%40ss")
	expect.Has(t, output, "Rewound", "Raised max_connections from 20 to 30", "for ever: backups, pair", "as standby, by the slot pair")
	rescued := p.rescued(output) + " "
	expect.Has(t, rescued, orders(first, 2)+" ")
	for _, ack := range client.Acks() {
		expect.Has(t, rescued, fmt.Sprintf(" %d ", ack.ID))
	}
	p.ok(p.east.Postgres.Set(p.ctx, "synchronous_commit = on"))
	expect.Equal(t, own(p.east), east)
	expect.Equal(t, p.show(p.east, "SELECT count(*) FROM pg_replication_slots"), "0")
	life := p.show(p.east, "pg_postmaster_start_time()")
	expect.Has(t, p.rejoin(p.east), "left alone")
	expect.Equal(t, p.show(p.east, "pg_postmaster_start_time()"), life)

	p.switchOver(p.west)
	expect.Has(t, p.rejoin(p.west), "no write that the source lacks", "Lifted the fence", "for ever: pair")
	p.ok(p.east.Postgres.AwaitTrue(p.ctx, "SELECT ("+estate+") IS NOT DISTINCT FROM 'standby sync pair'"))
	expect.Equal(t, own(p.west), west)

	// With neither hints nor checksums it takes a base backup, and that too keeps what is the host's.
	p.ok(errors.Join(p.east.Postgres.Set(p.ctx, "wal_log_hints = off"), p.east.Postgres.Restart(p.ctx)))
	first = p.failOver(p.east, 2)
	output = p.rejoin(p.east)
	expect.Has(t, output, "base backup", "wal_log_hints or checksums")
	expect.Equal(t, p.rescued(output), orders(first, 2))
	expect.Equal(t, own(p.east), east)
	expect.Equal(t, p.readKept(p.east, p.find(`kept in (\S+)\. Remove`, output), fmt.Sprint("SELECT count(*) FROM orders, spaced WHERE id >= ", first)), "2")

	// A tablespace that it knows nothing of would go where the source has it.
	p.ok(p.east.Postgres.Crash(p.ctx))
	p.shell(p.east, `rm -r data`)
	expect.Has(t, p.guard(p.east, 1, "rejoin", "--yes"), "a=space that is new to this server", "in use")
}

// TestWithNoCopying needs none of PostgreSQL's programs but the server.
func TestWithNoCopying(t *testing.T) {
	p := newPair(t)
	p.ok(p.east.Postgres.Set(p.ctx, "wal_log_hints = off", "recovery_target_name = 'once'"))
	p.ok(p.east.Postgres.Restart(p.ctx))
	p.write(p.east, 5)
	p.switchOver(p.east)
	// An idle primary logs its transactions within 15 s of its last write, which the new primary does not get.
	fork := p.show(p.east, "pg_current_wal_insert_lsn()")
	p.ok(p.east.Postgres.AwaitTrue(p.ctx, "SELECT pg_current_wal_flush_lsn() > '"+fork+"'"))
	expect.Has(t, p.rejoin(p.east), "nothing needs to be copied", "Lifted the fence", "Cleared recovery_target_name")
	expect.Lacks(t, p.east.Postgres.File("postgresql.auto.conf"), "fence", "read_only")

	// The rescue alone leaves a primary a primary, and is not made twice.
	p.cut(p.west)
	p.promote(p.east)
	p.sql(p.west, "SET synchronous_commit = off", "INSERT INTO orders VALUES (-1)", "CHECKPOINT")
	expect.Has(t, p.guard(p.west, 1, "rescue"), "is running")
	p.ok(p.west.Postgres.Crash(p.ctx))
	p.shell(p.west, `touch data/patroni.dynamic.json; cp -aL data copy; cp -a data linked; rm -r linked/pg_wal; ln -s "$PGDATA/pg_wal" linked/`)
	expect.Has(t, p.guard(p.west, 1, "rejoin", "--yes"), "Patroni owns", "failover-guard rescue")
	before := p.listing(p.west)
	expect.Has(t, p.guard(p.west, 1, "rescue", "--data-dir", "linked"), "shares its pg_wal")
	expect.Equal(t, p.rescued(p.guard(p.west, 0, "rescue", "--data-dir", "copy")), " -1")
	expect.Equal(t, p.listing(p.west), before)
	expect.Equal(t, p.rescued(p.guard(p.west, 0, "rescue")), " -1")
	expect.Has(t, p.guard(p.west, 0, "rescue"), "done already")
	expect.Equal(t, len(p.rescues(p.west)), 2)
	p.ok(p.west.Postgres.Start(p.ctx))
	p.write(p.west, 1)
}

func TestWhatWouldLoseDataIsRefused(t *testing.T) {
	p := newPair(t)
	refused := func(site *lab.Site, why ...string) {
		t.Helper()
		expect.Has(t, p.guard(site, 1, "rejoin", "--yes"), why...)
		expect.Equal(t, exists(p.data(site, "standby.signal")), false)
	}
	refused(p.east, "is a replica", "Nothing was changed")
	p.switchOver(p.east)
	refused(p.west, "is fenced")
	p.shell(p.east, `: >data/postgresql.auto.conf`)
	p.ok(p.east.Postgres.Restart(p.ctx))
	refused(p.west, "has not replaced this server", "timeline 1", "wrong host")
	expect.Has(t, p.guard(p.west, 1, "rejoin", "--yes", "--force"), "stop it")
	p.write(p.west, 1)

	p.ok(p.east.Postgres.Crash(p.ctx))
	before := p.listing(p.east)
	for _, c := range [][3]string{
		{`source = .*`, "", "has no source"},
		{`postgres://`, "mysql://", "not a PostgreSQL URL"},
		{`rejoin:\w+`, "rejoin:wrong", "password authentication failed"},
		{`"data"`, `"."`, "is no data folder"},
	} {
		undo := p.edit(p.east, c[0], c[1])
		refused(p.east, c[2])
		undo()
	}
	p.shell(p.west, `cp data/pg_hba.conf hba; sed -i /replication/d data/pg_hba.conf`)
	p.ok(p.west.Postgres.Set(p.ctx))
	refused(p.east, "does not let this host replicate")
	p.ok(errors.Join(p.west.Postgres.Crash(p.ctx), p.west.Postgres.Create(p.ctx)))
	refused(p.east, "is of the PostgreSQL cluster")
	expect.Equal(t, p.listing(p.east), before)
}

func TestWhereARewindWillNotDo(t *testing.T) {
	p := newPair(t)
	// It fails midway, and so does the first base backup.
	first := p.failOver(p.east, 2)
	undo := p.wrap(p.east, "pg_rewind", `rm -r "$2/pg_xact"; echo "the disk has failed"; exit 1`)
	p.shell(p.east, `rm bin/pg_basebackup; ln -s /bin/false bin/pg_basebackup`)
	output := p.guard(p.east, 1, "rejoin", "--yes")
	undo()
	expect.Has(t, output, "the disk has failed", "The lost writes are saved")
	expect.Equal(t, p.rescued(output), orders(first, 2))
	expect.Equal(t, p.neverWritable(p.east), false)
	expect.Has(t, p.guard(p.east, 0, "status"), "is unfinished")
	expect.Has(t, p.rejoin(p.east), "pg_rewind broke off", "can be removed")

	// The source has recycled the WAL since the fork. An archive has it the first time, and not the second.
	recycle := func(site *lab.Site) {
		p.ok(site.Postgres.Set(p.ctx, "wal_keep_size = 0"))
		p.sql(site, "CHECKPOINT", "SELECT pg_switch_wal()")
		p.shell(site, `mkdir -p archive; for file in data/pg_wal/0*; do [ "$(basename "$file")" \> "$LAST" ] || cp "$file" archive/; done; cp data/pg_wal/*.history archive/`,
			"LAST="+p.show(site, "pg_walfile_name(pg_current_wal_lsn() - 100)"))
		p.write(site, 1)
		p.sql(site, "CHECKPOINT")
	}
	p.ok(p.west.Postgres.Set(p.ctx, "restore_command = 'cp "+p.east.Guard.Path("archive")+"/%f %p'"))
	p.failOver(p.west, 1)
	recycle(p.east)
	expect.Has(t, p.rejoin(p.west), "Rewound")
	p.ok(p.east.Postgres.Set(p.ctx, "wal_keep_size = '256MB'"))
	p.sql(p.east, "CHECKPOINT")
	p.failOver(p.east, 1)
	recycle(p.west)
	expect.Has(t, p.rejoin(p.east), "no longer has its WAL", "Took a base backup")
	p.ok(p.west.Postgres.Set(p.ctx, "wal_keep_size = '256MB'", "restore_command = ''"))

	// Not all can be saved as rows. A base backup that fails then leaves the data as it was.
	p.cut(p.west)
	p.sql(p.west, "CREATE TABLE lost AS SELECT 7 AS n")
	p.failOver(p.west, 1)
	undo = p.wrap(p.west, "pg_basebackup", "exit 1")
	expect.Has(t, p.guard(p.west, 1, "rejoin", "--yes"), "INCOMPLETE", "The data is as it was")
	undo()
	expect.Equal(t, p.neverWritable(p.west), true)
	output = p.rejoin(p.west)
	expect.Has(t, output, "done already", "not all that was lost can be saved")
	expect.Equal(t, p.readKept(p.west, p.find(`kept in (\S+)\. Remove`, output), "TABLE lost"), "7")
}

func TestReplicasAndOtherHistories(t *testing.T) {
	p := newPair(t)
	// A replica that has what the new primary lacks, and then one that follows another server.
	third, err := p.AddReplica(p.ctx, "third", p.east.Postgres)
	p.ok(err)
	p.cut(p.east)
	first := p.write(p.east, 2)
	p.ok(third.AwaitTrue(p.ctx, "SELECT count(*) = 2 FROM orders"))
	p.ok(p.east.Postgres.Crash(p.ctx))
	p.shell(p.east, `touch data/standby.signal`)
	p.ok(p.east.Postgres.Start(p.ctx))
	p.promote(p.west)
	output := p.rejoin(p.east)
	expect.Has(t, output, "Rewound")
	expect.Equal(t, p.rescued(output), orders(first, 2))
	p.ok(third.Crash(p.ctx))
	p.point(p.east, p.east.Postgres.URL("postgres", p.Links[p.west.Name+".db"].Address()))
	p.ok(p.east.Postgres.AwaitTrue(p.ctx, lab.Streaming))

	// The slot goes again if the server does not start.
	p.ok(p.east.Postgres.Set(p.ctx, "primary_slot_name = 'east'"))
	undo := p.edit(p.east, "data_dir", "start = [\"false\"]\ndata_dir")
	expect.Has(t, p.guard(p.east, 1, "rejoin", "--yes"), "nothing needs to be copied", "cannot start the server")
	p.ok(p.west.Postgres.AwaitTrue(p.ctx, "SELECT count(*) = 0 FROM pg_replication_slots"))
	undo()

	// The replica reaches the source as source says, TLS included.
	certificate := testcert.New(t, "db.example.com", time.Now().Add(time.Hour))
	for name, path := range map[string]string{"server.crt": certificate.CertFile, "server.key": certificate.KeyFile} {
		text, _ := os.ReadFile(path)
		p.shell(p.west, `umask 077; echo "$TEXT" >data/`+name, "TEXT="+string(text))
	}
	p.shell(p.east, `cp "$FROM" ca.crt`, "FROM="+p.data(p.west, "server.crt"))
	p.ok(p.west.Postgres.Set(p.ctx, "ssl = on"))
	undo = p.edit(p.east, "sslmode=disable", "sslmode=verify-ca&sslrootcert=ca.crt")
	expect.Has(t, p.rejoin(p.east), "nothing needs to be copied")
	undo()
	expect.Has(t, p.show(p.east, "current_setting('primary_conninfo')"), "sslmode=verify-ca sslrootcert="+p.east.Guard.Path("ca.crt"))
	expect.Equal(t, p.show(p.west, "SELECT ssl FROM pg_stat_ssl JOIN pg_stat_replication USING (pid)"), "true")
	p.ok(p.west.Postgres.Set(p.ctx, "ssl = off"))

	// A standby that was promoted by mistake is on the later timeline.
	p.caughtUp(p.east)
	p.promote(p.east)
	first = p.write(p.east, 2)
	p.write(p.west, 1)
	p.ok(p.east.Postgres.Crash(p.ctx))
	expect.Has(t, p.guard(p.east, 1, "rejoin", "--yes"), "--force")
	output = p.rejoin(p.east, "--force")
	expect.Has(t, output, "The old data is kept")
	expect.Equal(t, p.rescued(output), orders(first, 2))

	// A copy that was started as a primary shows no fork in its history, although it has parted long before the real one.
	p.cut(p.west)
	p.shell(p.east, `pg_ctl stop; cp -a data replica; rm data/standby.signal`)
	p.ok(p.east.Postgres.Start(p.ctx))
	p.write(p.east, 300)
	p.shell(p.east, `pg_ctl stop -m immediate; mv data stray; mv replica data`)
	p.ok(errors.Join(p.Set(lab.Open, p.west.Name), p.east.Postgres.Start(p.ctx)))
	p.write(p.west, 1)
	p.caughtUp(p.east)
	p.failOver(p.west, 1)
	p.shell(p.west, `rm -r data; cp -a "$STRAY" data; rm data/postmaster.opts`, "STRAY="+p.east.Guard.Path("stray"))
	p.shell(p.west, `echo "port = $PGPORT" >>data/postgresql.conf`)
	expect.Has(t, p.rejoin(p.west), "Rescue: not possible", "INCOMPLETE", "The old data is kept")

	// With no data folder it gets the source's configuration too, and its port from the environment.
	p.shell(p.west, `pg_ctl stop -m immediate; rm -r data`)
	cmd := p.west.Guard.Command(p.ctx, "rejoin", "--yes")
	_, port, _ := strings.Cut(p.west.Postgres.Address(), ":")
	cmd.Env = append(cmd.Env, "PGPORT="+port)
	expect.Has(t, p.run(0, cmd), "there is no data here")
	p.follows(p.west)
}

// TestRootRejoinsAServerOnASmallDiskOfItsOwn mounts one, and so needs root.
func TestRootRejoinsAServerOnASmallDiskOfItsOwn(t *testing.T) {
	if os.Geteuid() != 0 {
		if output, err := exec.Command("sudo", "env", "PATH="+os.Getenv("PATH"), os.Args[0], "-test.run", "^"+t.Name()+"$").CombinedOutput(); err != nil {
			t.Fatalf("through sudo: %v\n%s", err, output)
		}
		return
	}
	p := newPair(t)
	first := p.failOver(p.east, 2)
	data := p.east.Guard.Path("data")
	mount := func(options string) {
		p.ok(exec.Command("mount", "-t", "tmpfs", "-o", options, "tmpfs", data).Run())
	}
	p.shell(p.east, `mv data moved; mkdir data`)
	mount("size=100m")
	t.Cleanup(func() { _ = exec.Command("umount", "--lazy", data).Run() })
	t.Cleanup(func() { p.ok(p.east.Postgres.Crash(p.ctx)) })
	p.ok(exec.Command("cp", "-aT", p.east.Guard.Path("moved"), data).Run())
	p.ok(os.Mkdir(filepath.Join(data, "lost+found"), 0o700))
	asRoot := func(status int) string {
		cmd := p.east.Guard.Command(p.ctx, "rejoin", "--yes", "--copy")
		cmd.SysProcAttr.Credential = nil
		return p.run(status, cmd)
	}
	before := p.listing(p.east)
	expect.Has(t, asRoot(1), "the disk of "+data, "make room", "Nothing was changed")
	expect.Equal(t, p.listing(p.east), before)

	mount("remount,size=300m")
	output := asRoot(0)
	p.follows(p.east)
	expect.Equal(t, p.rescued(output), orders(first, 2))
	expect.Has(t, output, "kept in "+data+"/before-rejoin-")
	owner, _ := os.Stat(data)
	roots, err := exec.Command("find", data, p.east.Guard.Path("guard"), "!", "-uid", fmt.Sprint(owner.Sys().(*syscall.Stat_t).Uid)).Output()
	p.ok(err)
	expect.Equal(t, string(roots), data+"/lost+found\n")
}
