package rescue

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"failover-monitor/internal/lab/expect"
)

// share runs cases in turn on one server, each in an empty schema.
func share(t *testing.T, s server, cases ...func(server)) {
	for _, run := range cases {
		name := runtime.FuncForPC(reflect.ValueOf(run).Pointer()).Name()
		t.Run(name[strings.LastIndex(name, ".")+1:], func(t *testing.T) {
			s := server{t, s.Postgres}
			// A case that failed may have left a prepared transaction, whose locks would be waited on for ever.
			for _, undo := range s.do("SELECT format('ROLLBACK PREPARED %L', gid) FROM pg_prepared_xacts") {
				s.do(undo)
			}
			s.do("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
			run(s)
		})
	}
}

func TestWhatIsSaved(t *testing.T) {
	t.Parallel()
	share(t, startAlone(t), nothingLost, everyValue, hostileSettings, encodings, names, subtransactions, copyAndUpserts, upsertThatLoses, partitions,
		keys, keysAfterVacuum, manyDeletes, begunBeforeTheFork, theFolder)
}

func TestWhatIsIncomplete(t *testing.T) {
	t.Parallel()
	share(t, startAlone(t), schemaChanges, rewrites, keysThatAreGone, undecided, otherDatabases, rowsThatAreMissing)
}

func nothingLost(s server) {
	s.do("CREATE TABLE t (id int); INSERT INTO t VALUES (1); CREATE UNLOGGED TABLE cache (id int)")
	job := s.fork()
	s.do(flush, "BEGIN; INSERT INTO t VALUES (2); ROLLBACK", "ANALYZE t", "VACUUM t", "SELECT * FROM t FOR UPDATE", "INSERT INTO cache VALUES (1)")
	s.client("postgres").do("BEGIN; DELETE FROM t")
	s.do(flush)
	job.Connect = nil
	survey, err := Survey(s.Context(), job)
	expect.OK(s, err)
	expect.Equal(s, survey, Summary{})
	expect.Equal(s, s.rescue(job).Summary, Summary{})

	job.Connect = s.dial
	s.client("postgres").do("CREATE TEMP TABLE scratch (id serial PRIMARY KEY, note text DEFAULT ''); INSERT INTO scratch DEFAULT VALUES", flush)
	expect.Equal(s, s.rescue(job).String(), "no write was lost")
	left, _ := filepath.Glob(job.Folder + "*")
	expect.Equal(s, left, nil)
}

const (
	manyTypes = `CREATE TYPE mood AS ENUM ('sad'); CREATE TABLE %s (id int GENERATED ALWAYS AS IDENTITY, old int, t text, b bytea, a text[], j json, jb jsonb,
		f float8, n numeric, at timestamptz, d date, i interval, m mood, twice int GENERATED ALWAYS AS (id * 2) STORED); ALTER TABLE %[1]s DROP old`
	manyValues = `INSERT INTO %s (t, b, a, j, jb, f, n, at, d, i, m) SELECT t, convert_to(t, 'UTF8') || '\x00ff', ARRAY[t, NULL, ''], '{"a":  1,
		"a": "\""}', to_jsonb(t), 0.1::float8 + 0.2, 1e-30, '2031-02-03 04:05:06.789+02', '2031-02-03', '-1 day -2 hours', 'sad'
		FROM unnest(ARRAY[NULL, '', '"', ',', E'a\nb', E'a\r\nb\r', '\.', E'a\n\\.\nb', E'\n\\.\n\\.\n\\.\r\n', '\N', 'secret ü€😀', '=1+1',
			repeat('packed', 9000), (SELECT string_agg(md5(i::text), '') FROM generate_series(1, 4000) i)]) t`
	manyColumns = "SELECT id, t, b, a, j, jb, f, n, at, d, i, m FROM "
	short       = "t WHERE coalesce(length(t), 0) < 100"
)

func everyValue(s server) {
	c := s.client("postgres")
	c.do(fmt.Sprintf(manyTypes, "t"), fmt.Sprintf(manyValues, "t"), "CREATE TABLE one (v text); CREATE TABLE none ()")
	before, job := c.rows(manyColumns+short), s.fork()
	c.do("DELETE FROM "+short, fmt.Sprintf(manyValues, "t"), `INSERT INTO one VALUES ('\.'), (NULL), (''), ('z')`, "INSERT INTO none DEFAULT VALUES")
	expect.Equal(s, s.rescue(job).complete().load("postgres"), sheets{
		"written t": c.rows(manyColumns + "t WHERE id > 14"), "deleted t": before, "written one": c.rows("TABLE one"), "written none": {"()"}})
}

func hostileSettings(s server) {
	s.do("CREATE DATABASE odd")
	c := s.client("odd")
	c.do(fmt.Sprintf(manyTypes, "t"), fmt.Sprintf(manyValues, "t"), "ALTER TABLE t ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY",
		"CREATE VIEW public.pg_class AS SELECT 1",
		"CREATE FUNCTION stop() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''no''; END'; CREATE EVENT TRIGGER stop ON ddl_command_start EXECUTE FUNCTION stop()")
	for _, setting := range []string{"DateStyle = 'SQL, DMY'", "IntervalStyle = sql_standard", "extra_float_digits = -5", "bytea_output = escape", "TimeZone = 'Asia/Kolkata'",
		"statement_timeout = 200", "search_path = public, pg_catalog", "client_encoding = LATIN1", "default_transaction_read_only = on", "role = app",
		"standard_conforming_strings = off", "log_statement = 'all'", "log_min_duration_statement = 0", "enable_tidscan = off"} {
		c.do("ALTER DATABASE odd SET " + setting)
	}
	before, job := c.rows(manyColumns+short), s.fork()
	c.do("DELETE FROM "+short, fmt.Sprintf(manyValues, "t"))
	var told string
	job.Progress = func(doing string) { told += doing }
	r := s.rescue(job).complete()
	log, err := os.ReadFile(filepath.Join(job.DataDir, "..", "server.log"))
	expect.OK(s, err)
	expect.Has(s, told, `saving the rows of "public"."t" in database "odd"`)
	expect.Lacks(s, told+r.report+string(log), "secret", fmt.Sprintf("%x", "secret"))
	c.do("ALTER DATABASE odd RESET ALL", "DROP EVENT TRIGGER stop")
	expect.Equal(s, r.load("odd"), sheets{"written t": c.rows(manyColumns + "t WHERE id > 14"), "deleted t": before})
}

func encodings(s server) {
	// No conversion to UTF-8 takes these.
	for encoding, text := range map[string]string{"SQL_ASCII": `\xe9\xff`, "WIN1252": `\xe9\x81`} {
		s.do(fmt.Sprintf(`CREATE DATABASE "%s" TEMPLATE template0 LOCALE 'C' ENCODING '%[1]s'`, encoding))
		c := s.client(encoding)
		c.do("SET client_encoding = UTF8", `CREATE TABLE "é" ("ü" text PRIMARY KEY); INSERT INTO "é" VALUES (E'old`+text+`')`)
		before, job := c.rows(`TABLE "é"`), s.fork()
		c.do(`UPDATE "é" SET "ü" = E'new` + text + `'`)
		expect.Equal(s, s.rescue(job).complete().load(encoding), sheets{"written é": c.rows(`TABLE "é"`), "deleted é": before})
	}
}

func names(s server) {
	const database = `a "b'/ ü=`
	s.do("CREATE DATABASE " + quote(database))
	c := s.client(database)
	tables := []string{`"../../x"`, `"T"`, `t`, `"it's ""a"" \ :x"`, "\"new\nline\x1b\"", strings.Repeat("n", 63)}
	for _, table := range tables {
		c.do(fmt.Sprintf("CREATE TABLE %s (%[1]s int PRIMARY KEY, \"\\.\" int); INSERT INTO %[1]s VALUES (1)", table))
	}
	job := s.fork()
	for _, table := range tables {
		c.do(fmt.Sprintf("UPDATE %s SET %[1]s = 2", table))
	}
	r := s.rescue(job).complete()
	loaded := r.load(database)
	expect.Equal(s, len(loaded), 2*len(tables))
	for name, rows := range loaded {
		expect.Equal(s, rows, map[string][]string{"written": {"(2,)"}, "deleted": {"(1)"}}[name[:7]])
	}
	expect.Lacks(s, r.report, "\x1b")
	files, _ := filepath.Glob(filepath.Join(job.Folder, "*.csv"))
	expect.Equal(s, len(files), len(loaded))
	for _, file := range files {
		expect.Equal(s, regexp.MustCompile(`^\d{3}-[\w.]+$`).MatchString(filepath.Base(file)), true)
	}
}

func subtransactions(s server) {
	c := s.client("postgres")
	c.do("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (-1), (-2)")
	job := s.fork()
	c.do("BEGIN")
	for i := range 200 {
		if c.do(fmt.Sprintf("SAVEPOINT s; INSERT INTO t VALUES (%d)", i)); i%3 == 0 {
			c.do("DELETE FROM t WHERE id = -1; ROLLBACK TO s")
		}
	}
	c.do("SELECT FROM t FOR KEY SHARE; SAVEPOINT s; DELETE FROM t WHERE id = -2; COMMIT")
	r := s.rescue(job).complete()
	expect.Equal(s, r.load("postgres"), sheets{"written t": c.rows("SELECT * FROM t WHERE id > 0"), "deleted t": {"(-2)"}})
	expect.Equal(s, r.String(), "1 lost transaction, with 133 rows inserted or updated and 1 deleted")
}

func copyAndUpserts(s server) {
	c := s.client("postgres")
	c.do("CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (-1, 'kept'), (-2, 'old')")
	job := s.fork()
	c.do("COPY t (id) FROM PROGRAM 'seq 5000'", "INSERT INTO t VALUES (-1, 'ignored'), (-3, 'new') ON CONFLICT DO NOTHING",
		"INSERT INTO t VALUES (-2, 'upsert'), (-4, 'new') ON CONFLICT (id) DO UPDATE SET v = excluded.v")
	expect.Equal(s, s.rescue(job).complete().load("postgres"), sheets{"written t": c.rows("SELECT * FROM t WHERE id <> -1")})
}

// upsertThatLoses writes its row, finds that another has taken the key meanwhile, and takes the row back.
func upsertThatLoses(s server) {
	winner, loser := s.client("postgres"), s.client("postgres")
	winner.do(`CREATE FUNCTION stall(v text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS 'BEGIN IF v = ''loser'' THEN PERFORM pg_advisory_lock(1); END IF; RETURN v; END';
		CREATE TABLE t (id int, v text); CREATE INDEX ON t (public.stall(v)); ALTER TABLE t ADD PRIMARY KEY (id)`, "SELECT pg_advisory_lock(1)")
	job := s.fork()
	losing := loser.Exec(s.Context(), "INSERT INTO t VALUES (1, 'loser'), (2, 'second') ON CONFLICT DO NOTHING")
	expect.OK(s, s.AwaitTrue(s.Context(), "SELECT count(*) = 1 FROM pg_locks WHERE NOT granted"))
	winner.do("INSERT INTO t VALUES (1, 'winner')", "SELECT pg_advisory_unlock(1)")
	expect.OK(s, losing.Close())
	expect.Equal(s, winner.do("SELECT max(ctid) FROM t"), []string{"(0,3)"})
	expect.Equal(s, s.rescue(job).complete().load("postgres"), sheets{"written t": {"(1,winner)", "(2,second)"}})
}

func partitions(s server) {
	s.do("SET allow_in_place_tablespaces = on", "CREATE TABLESPACE far LOCATION ''",
		`CREATE TABLE t (id int PRIMARY KEY) PARTITION BY RANGE (id); CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10) TABLESPACE far;
		CREATE TABLE high PARTITION OF t DEFAULT; INSERT INTO t VALUES (1), (2), (11);
		CREATE TABLE parent (id serial); CREATE TABLE child () INHERITS (parent); INSERT INTO child VALUES (7);
		SELECT lo_from_bytea(77, 'old')`)
	job := s.fork()
	s.do("UPDATE t SET id = 12 WHERE id = 2; INSERT INTO t VALUES (3); INSERT INTO parent DEFAULT VALUES; SELECT lo_put(77, 0, 'n')")
	r := s.rescue(job).complete()
	expect.Equal(s, r.load("postgres"), sheets{"written low": {"(3)"}, "deleted low": {"(2)"}, "written high": {"(12)"}, "written parent": {"(1)"},
		`written "pg_catalog"."pg_largeobject`: {`(77,0,"\\x6e6c64")`}})
	expect.Has(s, r.report, `the sequence "public"."parent_id_seq" moved on`)
}

func keys(s server) {
	s.do(`CREATE TABLE t (v int, id numeric, part varchar, PRIMARY KEY (part, id) INCLUDE (v)); INSERT INTO t SELECT 0, i, 'p' FROM generate_series(1, 7) i;
		CREATE TABLE nulls (id int UNIQUE, v int); INSERT INTO nulls VALUES (1, 0); ALTER TABLE nulls ADD later int DEFAULT 5`)
	job := s.fork()
	s.do("UPDATE t SET v = 1 WHERE id = 1", "UPDATE t SET v = 2 WHERE id = 1",
		"UPDATE t SET v = 1 WHERE id = 2", "DELETE FROM t WHERE id = 2",
		"UPDATE t SET id = 30 WHERE id = 3", "UPDATE t SET id = 31 WHERE id = 30",
		"DELETE FROM t WHERE id = 4", "INSERT INTO t VALUES (9, 4, 'p')",
		"SELECT FROM t WHERE id = 5 FOR UPDATE; UPDATE t SET v = 1 WHERE id = 5",
		"INSERT INTO t VALUES (0, 8, 'p')", "DELETE FROM t WHERE id = 8", "UPDATE nulls SET v = 1")
	expect.Equal(s, s.rescue(job).complete().load("postgres"), sheets{
		"written t": {"(0,31,p)", "(1,5,p)", "(2,1,p)", "(9,4,p)"}, "deleted t": {"(p,2)", "(p,3)"}, "written nulls": {"(1,1,5)"}, "deleted nulls": {"(1,0,5)"}})
}

func keysAfterVacuum(s server) {
	c := s.client("postgres")
	for _, method := range c.do("SELECT unnest(enumvals) FROM pg_settings WHERE name = 'wal_compression' INTERSECT VALUES ('off'), ('pglz'), ('lz4')") {
		c.do("SET wal_compression = "+method, "CREATE TABLE t (a text, id int, z text) WITH (fillfactor = 50)",
			"INSERT INTO t SELECT repeat('a', 300), i, md5(i::text) FROM generate_series(1, 100) i", "CHECKPOINT",
			"COPY t (id) FROM PROGRAM 'seq 101 400'", "INSERT INTO t VALUES ('a', 401, 'z')", "UPDATE t SET id = -id WHERE id % 3 = 0")
		before, job := c.rows("TABLE t"), s.fork()
		c.do("DELETE FROM t WHERE id % 2 = 0", "VACUUM t", "INSERT INTO t (id) SELECT generate_series(1001, 1400)", "DELETE FROM t WHERE id <> 1001", "VACUUM FREEZE t", "CHECKPOINT")
		expect.Equal(s, s.rescue(job).complete().load("postgres"), sheets{"written t": {"(,1001,)"}, "deleted t": before})
		c.do("DROP TABLE t")
	}
}

func manyDeletes(s server) {
	c := s.client("postgres")
	c.do(fmt.Sprintf("CREATE TABLE t (id int); COPY t FROM PROGRAM 'seq %d'", mostWanted+500))
	before, job := c.rows("TABLE t"), s.fork()
	c.do("DELETE FROM t", "VACUUM t")
	expect.Equal(s, s.rescue(job).complete().load("postgres"), sheets{"deleted t": before})
}

func begunBeforeTheFork(s server) {
	c := s.client("postgres")
	c.do("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)", "BEGIN; INSERT INTO t VALUES (2); DELETE FROM t WHERE id = 1")
	s.do("SELECT pg_switch_wal()", "INSERT INTO t VALUES (3)", "CHECKPOINT", "SELECT pg_switch_wal()")
	job := s.fork()
	c.do("COMMIT")
	expect.Equal(s, s.rescue(job).complete().load("postgres"), sheets{"written t": {"(2)"}, "deleted t": {"(1)"}})
}

func theFolder(s server) {
	s.do("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)")
	job, began := s.fork(), time.Now().Truncate(time.Millisecond)
	s.do("INSERT INTO t VALUES (2), (3)", flush, "ANALYZE", "DELETE FROM t WHERE id = 1")
	survey, err := Survey(s.Context(), job)
	expect.OK(s, err)
	expect.Equal(s, survey.String(), "2 lost transactions, with 2 rows inserted or updated and 1 deleted")

	first := s.rescue(job).complete()
	expect.Equal(s, first.Folder, job.Folder)
	expect.Equal(s, !first.First.Before(began) && first.First.Before(first.Last) && first.Last.Before(time.Now()), true)

	// Stopped at each step, it says so and leaves the earlier folder be.
	for steps := 1; ; steps++ {
		ctx, cancel := context.WithCancel(s.Context())
		stopping, left := job, steps
		stopping.Progress = func(string) {
			if left--; left == 0 {
				cancel()
			}
		}
		_, err := Run(ctx, stopping)
		if cancel(); left > 0 {
			break
		}
		expect.Equal(s, errors.Is(err, context.Canceled), true)
	}
	failing := job
	failing.Connect = func(context.Context, string) (*pgconn.PgConn, error) { return nil, &pgconn.PgError{Code: "57P03"} }
	_, err = Run(s.Context(), failing)
	expect.Has(s, err, "cannot rescue the lost writes into "+job.Folder)
	expect.Equal(s, first.load("postgres"), sheets{"written t": {"(2)", "(3)"}, "deleted t": {"(1)"}})

	expect.OK(s, os.MkdirAll(job.Folder+".partial/wal", 0o755))
	expect.Equal(s, s.rescue(job).Rescue, first.Rescue)
	var all []string
	var size int64
	expect.OK(s, filepath.Walk(filepath.Dir(job.Folder), func(_ string, info fs.FileInfo, err error) error {
		all = append(all, fmt.Sprintf("%o %s", info.Mode().Perm(), regexp.MustCompile(`^[0-9A-F]{24}$`).ReplaceAllString(info.Name(), "WAL")))
		size += info.Size()
		return err
	}))
	expect.Equal(s, slices.Compact(all), []string{"700 rescues", "700 one", "600 001-postgres.public.t.deleted.csv", "600 002-postgres.public.t.csv", "600 report.txt", "700 wal", "600 WAL"})
	expect.Equal(s, size < survey.Bytes, true)
}

func schemaChanges(s server) {
	s.do("CREATE TABLE a (id int); CREATE TABLE b (id int, old int); CREATE TABLE c (id int PRIMARY KEY, note text); INSERT INTO c VALUES (1)",
		"CREATE MATERIALIZED VIEW m AS TABLE a")
	job := s.fork()
	s.do("CREATE FUNCTION f() RETURNS int RETURN 1")
	expect.Equal(s, s.rescue(job).incomplete("pg_proc (1 written, 0 deleted)").Transactions, 1)
	s.do("INSERT INTO a VALUES (1); ALTER TABLE a RENAME TO renamed", "INSERT INTO b VALUES (1, 2); ALTER TABLE b DROP old",
		"INSERT INTO c VALUES (2)", "TRUNCATE c; INSERT INTO c VALUES (3)", "CREATE TABLE d AS SELECT 4", "CREATE ROLE newcomer PASSWORD 'x'", "REFRESH MATERIALIZED VIEW m")
	r := s.rescue(job).incomplete(`"renamed" was created, renamed or altered`, `"c" was truncated`, `"d" was created.`,
		`view "public"."m" was refreshed`, "pg_authid (1 written", "1 row was written and 0 deleted")
	expect.Equal(s, r.load("postgres"), sheets{"written renamed": {"(1)"}, "written b": {"(1)"}, "written c": {"(3,)"}, "written d": {"(4)"}})
}

func rewrites(s server) {
	for rewrite, want := range map[string][]string{
		"VACUUM (FULL, FREEZE) t": {"(2)", "(3)"}, "CLUSTER t USING t_pkey": {"(2)", "(3)"}, "ALTER TABLE t ALTER id TYPE bigint": {"(1)", "(2)", "(3)"},
	} {
		s.do("DROP TABLE IF EXISTS t; CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)")
		job := s.fork()
		s.do("INSERT INTO t VALUES (2)", rewrite, "INSERT INTO t VALUES (3)")
		expect.Equal(s, s.rescue(job).incomplete(`"t" was rewritten`).load("postgres"), sheets{"written t": want})
	}
}

func keysThatAreGone(s server) {
	s.do("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1), (2)",
		"CREATE TABLE long (v text); ALTER TABLE long ALTER v SET STORAGE external; INSERT INTO long VALUES ('a'), (repeat('b', 9000)), ('c')", "CHECKPOINT")
	expect.OK(s, s.Set(s.Context(), "full_page_writes = off"))
	s.do("CHECKPOINT", "CHECKPOINT")
	job := s.fork()
	s.do("DELETE FROM t WHERE id = 1; DELETE FROM long", "VACUUM t, long", "INSERT INTO t VALUES (3)", "DELETE FROM t WHERE id IN (2, 3)", "CHECKPOINT")
	r := s.rescue(job).incomplete(`"t": 1 row was deleted, or may have had the key changed, and cannot be found`, `"long": 0 written, 3 deleted (3 not found)`)
	expect.Equal(s, r.load("postgres"), sheets{"deleted t": {"(2)"}})
	expect.Equal(s, r.Deletes, 5)
	expect.OK(s, s.Set(s.Context(), "full_page_writes = on"))

	// The WAL has the row, but not its long value.
	s.do("INSERT INTO long VALUES ('a'), (repeat('b', 9000)), ('c')", "CHECKPOINT")
	job = s.fork()
	s.do("DELETE FROM long", "VACUUM long")
	expect.Equal(s, s.rescue(job).incomplete("3 deleted (1 not found)").load("postgres"), sheets{"deleted long": {"(a)", "(c)"}})
}

func undecided(s server) {
	s.do("CREATE TABLE a (id int); CREATE TABLE b (id int); INSERT INTO a VALUES (0)")
	job := s.fork()
	s.do("BEGIN; INSERT INTO b VALUES (1); PREPARE TRANSACTION 'waits'")
	s.rescue(job).incomplete("1 transaction was prepared after the fork and never decided")
	s.do("UPDATE a SET id = 2; INSERT INTO b VALUES (3)", "BEGIN; LOCK a; PREPARE TRANSACTION 'locks'")
	r := s.rescue(job).incomplete(`"a": 1 of 1 written row was not saved: a prepared transaction has it locked`)
	s.do("ROLLBACK PREPARED 'locks'", "ROLLBACK PREPARED 'waits'")
	expect.Equal(s, r.load("postgres"), sheets{"written b": {"(3)"}})
	s.rescue(job).complete()
}

func otherDatabases(s server) {
	for _, name := range []string{"shut", "dropped"} {
		s.do("CREATE DATABASE " + name)
	}
	shut, dropped := s.client("shut"), s.client("dropped")
	shut.do("CREATE TABLE t (id int)")
	dropped.do("CREATE TABLE t (id int)")
	s.do("ALTER DATABASE shut ALLOW_CONNECTIONS off")
	job := s.fork()
	shut.do("INSERT INTO t VALUES (1)")
	s.rescue(job).incomplete(`database "shut" cannot be read`, `database "shut": 1 row was written`)
	dropped.do("INSERT INTO t VALUES (1), (2)")
	s.do("DROP DATABASE dropped (FORCE)", "CREATE DATABASE new")
	s.client("new").do("CREATE TABLE t (id int); INSERT INTO t VALUES (3)")
	r := s.rescue(job).incomplete("a database that has been dropped: 2 rows were written", "pg_database (1 written, 1 deleted)")
	expect.Equal(s, r.load("new"), sheets{"written t": {"(3)"}})
}

func rowsThatAreMissing(s server) {
	s.do("CREATE TABLE t (id int)")
	job := s.fork()
	s.do("INSERT INTO t VALUES (1), (2)")
	job.Progress = func(doing string) {
		if strings.HasPrefix(doing, "saving the rows") {
			s.do("DELETE FROM t WHERE id = 1")
		}
	}
	s.rescue(job).incomplete("1 of 2 written rows were not saved")
}
