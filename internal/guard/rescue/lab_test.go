package rescue

import (
	"bytes"
	"cmp"
	"context"
	"encoding/hex"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
)

// server is a real one, with the test that uses it now.
type server struct {
	testing.TB
	*lab.Postgres
}

func startPair(t testing.TB) (l *lab.Lab, primary, standby server) {
	l, err := lab.Start(t.Context())
	expect.OK(t, err)
	t.Cleanup(l.Close)
	primary, standby = server{t, l.Primary.Postgres}, server{t, l.Standby.Postgres}
	for _, s := range []server{standby, primary} {
		s.Options = "-c autovacuum=off -c fsync=off -c max_prepared_transactions=10"
		expect.OK(t, s.Restart(t.Context()))
	}
	return l, primary, standby
}

// startAlone is for tests that put the fork wherever the server's WAL has got to.
func startAlone(t testing.TB) server {
	_, primary, standby := startPair(t)
	expect.OK(t, standby.Crash(t.Context()))
	return primary
}

func (s server) url(database string) string {
	return strings.Replace(s.URL("postgres", s.Address()), "/postgres?", "/"+url.PathEscape(database)+"?", 1)
}

func (s server) dial(ctx context.Context, database string) (*pgconn.PgConn, error) {
	return pgconn.Connect(ctx, s.url(database))
}

// client is one session.
type client struct {
	testing.TB
	*pgconn.PgConn
}

func (s server) client(database string) client {
	conn, err := s.dial(s.Context(), database)
	expect.OK(s, err)
	s.Cleanup(func() { _ = conn.Close(context.Background()) })
	return client{s.TB, conn}
}

// do sends each statement by itself, and returns the rows of the last.
func (c client) do(statements ...string) (values []string) {
	c.Helper()
	for _, statement := range statements {
		results, err := c.Exec(c.Context(), statement).ReadAll()
		if err != nil {
			c.Fatalf("%s: %v", statement, err)
		}
		values = nil
		for _, row := range results[len(results)-1].Rows {
			values = append(values, string(bytes.Join(row, nil)))
		}
	}
	return values
}

func (s server) do(statements ...string) []string {
	s.Helper()
	c := s.client("postgres")
	defer c.Close(s.Context())
	return c.do(statements...)
}

func (s server) shell(script string) {
	s.Helper()
	expect.OK(s, s.Shell(s.Context(), script))
}

// flush is the monitor's test commit, which also puts all the WAL so far on the disk.
const flush = "SELECT pg_logical_emit_message(true, 'failover-monitor', '')"

// fork returns a job whose fork is now.
func (s server) fork() Job {
	job := Job{Folder: filepath.Join(s.TempDir(), "rescues", "one"), Connect: s.dial}
	_, err := fmt.Sscanf(s.do(flush, `SELECT format('%s %s %s', pg_current_wal_flush_lsn() - '0/0', left(pg_walfile_name(pg_current_wal_lsn()), 8), current_setting('data_directory'))`)[0],
		"%d %X %s", &job.Fork, &job.Timeline, &job.DataDir)
	expect.OK(s, err)
	return job
}

// promote makes a real fork, of a standby that has all that the primary has so far.
func promote(primary, standby server) Job {
	ctx, job := primary.Context(), primary.fork()
	expect.OK(primary, standby.AwaitTrue(ctx, fmt.Sprintf("SELECT pg_last_wal_replay_lsn() - '0/0' >= %d", job.Fork)))
	standby.do("SELECT pg_promote()")
	history := strings.Split(strings.TrimSpace(standby.File(fmt.Sprintf("pg_wal/%08X.history", standby.fork().Timeline))), "\n")
	var high, low uint64
	_, err := fmt.Sscanf(history[len(history)-1], "%d %X/%X", new(int), &high, &low)
	expect.OK(primary, err)
	job.Fork = high<<32 | low
	job.Source = func(ctx context.Context, database string) (*pgconn.PgConn, error) {
		// The application's role has no grant that bears on this.
		return pgconn.Connect(ctx, strings.Replace(standby.URL("app", standby.Address()), "/postgres?", "/"+cmp.Or(database, "postgres")+"?", 1))
	}
	return job
}

// result is a rescue, as a person gets it.
type result struct {
	Summary
	server server
	report string
}

func (s server) rescue(job Job) result {
	s.Helper()
	summary, err := Run(s.Context(), job)
	expect.OK(s, err)
	report, _ := os.ReadFile(filepath.Join(job.Folder, reportName))
	return result{summary, s, string(report)}
}

func (r result) complete() result {
	r.server.Helper()
	if r.Incomplete || len(r.Reasons) > 0 {
		r.server.Fatal(r.report)
	}
	return r
}

func (r result) incomplete(words ...string) result {
	r.server.Helper()
	expect.Has(r.server, r.report, append(words, "INCOMPLETE")...)
	expect.Equal(r.server, r.Incomplete, true)
	return r
}

// sheets has rows as text, in order, by "written" or "deleted" and their table.
type sheets map[string][]string

// exactly prints a row with no conversion.
const exactly = "encode(convert_to(ROW(x.*)::text, getdatabaseencoding()), 'hex')"

func unhex(rows []string) (texts []string) {
	for _, row := range rows {
		text, _ := hex.DecodeString(row)
		texts = append(texts, string(text))
	}
	slices.Sort(texts)
	return texts
}

// rows returns those of a query as load does.
func (c client) rows(query string) []string {
	c.Helper()
	return unhex(c.do("SELECT " + exactly + " FROM (" + query + ") x"))
}

var loadingLines = regexp.MustCompile(`(?m)^  CREATE TEMP TABLE ((\w+)_\d+) AS SELECT .* FROM (.*) LIMIT 0;\n.*\n`)

// load gives the report's own lines to the real psql, and returns what arrives.
func (r result) load(database string) sheets {
	t := r.server
	t.Helper()
	_, section, _ := strings.Cut(r.report, "\nDATABASE "+quote(database)+"\n")
	section, _, _ = strings.Cut(section, "\nDATABASE ")
	loaded, script := sheets{}, ""
	matches := loadingLines.FindAllStringSubmatch(section, -1)
	for _, match := range matches {
		script += fmt.Sprintf("%sSELECT string_agg(%s, ' ') FROM %s x;\n", match[0], exactly, match[1])
	}
	psql := exec.CommandContext(t.Context(), "psql", "-XAtq", "-v", "ON_ERROR_STOP=1", t.url(database))
	psql.Dir, psql.Stdin, psql.Env = r.Folder, strings.NewReader(script), []string{"PGCLIENTENCODING=UTF8", "LC_ALL=C"}
	out, err := psql.CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %s\n%s", err, out, r.report)
	}
	for i, match := range matches {
		name := strings.TrimSuffix(strings.TrimPrefix(match[3], `"public"."`), `"`)
		loaded[match[2]+" "+name] = unhex(strings.Fields(strings.Split(string(out), "\n")[i]))
	}
	return loaded
}
