package rejoin

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"failover-monitor/internal/fencemark"
	"failover-monitor/internal/pgurl"
)

const loginPatience = 10 * time.Second

// source is the other site's server.
type source struct {
	target *pgurl.Target
	conn   *pgx.Conn
	// holding is true while it should keep its WAL for us.
	holding bool

	cluster         string
	history         history
	position        lsn
	replica, fenced bool
	settings        map[string]string
}

func (s *source) String() string { return net.JoinHostPort(s.target.Name, strconv.Itoa(s.target.Port)) }

func (s *source) major() string { return strconv.Itoa(s.number("server_version_num") / 10000) }

func (s *source) segmentSize() lsn { return lsn(s.number("wal_segment_size")) }

func (s *source) number(setting string) int {
	n, _ := strconv.Atoi(s.settings[setting])
	return n
}

// config is for a database, where "" is the URL's.
func (s *source) config(database string) *pgx.ConnConfig {
	config := s.target.Config()
	if database != "" {
		config.Database = database
	}
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = loginPatience
	}
	config.DefaultQueryExecMode = pgx.QueryExecModeDescribeExec
	maps.Copy(config.RuntimeParams, map[string]string{
		"application_name": "failover-guard", "statement_timeout": "0", "idle_session_timeout": "0", "search_path": "pg_catalog",
	})
	return config
}

func (s *source) open(ctx context.Context, database string) (*pgconn.PgConn, error) {
	return pgconn.ConnectConfig(ctx, &s.config(database).Config)
}

func (s *source) close() {
	if s != nil && s.conn != nil {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		_ = s.conn.Close(ctx)
		s.conn = nil
	}
}

// do gives work a session. One that has broken in the hours of a copy is replaced.
func (s *source) do(ctx context.Context, work func(*pgx.Conn) error) (err error) {
	if s.conn != nil {
		if err = work(s.conn); err == nil || !s.conn.IsClosed() {
			return err
		}
	}
	if s.conn, err = pgx.ConnectConfig(ctx, s.config("")); err == nil && s.holding {
		_, err = s.conn.Exec(ctx, holdWAL)
	}
	if err != nil {
		return err
	}
	return work(s.conn)
}

func (s *source) exec(ctx context.Context, statement string, args ...any) error {
	return s.do(ctx, func(conn *pgx.Conn) error {
		_, err := conn.Exec(ctx, statement, args...)
		return err
	})
}

// ask returns the rows of a query, each as one value or as a struct's fields.
func ask[T any](ctx context.Context, s *source, row pgx.RowToFunc[T], query string, args ...any) (all []T, err error) {
	err = s.do(ctx, func(conn *pgx.Conn) error {
		rows, _ := conn.Query(ctx, query, args...)
		all, err = pgx.CollectRows(rows, row)
		return err
	})
	if err != nil {
		err = fmt.Errorf("the source, %s: %w", s, err)
	}
	return all, err
}

// value returns the first, or the zero value if there is none.
func value[T any](ctx context.Context, s *source, query string, args ...any) (first T, err error) {
	all, err := ask(ctx, s, pgx.RowTo[T], query, args...)
	if len(all) > 0 {
		first = all[0]
	}
	return first, err
}

const lackingGrants = `SELECT what FROM (
	SELECT f, has_function_privilege(f, 'EXECUTE') FROM unnest(ARRAY['pg_ls_dir(text,boolean,boolean)', 'pg_stat_file(text,boolean)',
		'pg_read_binary_file(text)', 'pg_read_binary_file(text,bigint,bigint,boolean)']) f
	UNION ALL SELECT r, pg_has_role(r, 'USAGE') FROM unnest(ARRAY['pg_checkpoint', 'pg_read_all_settings', 'pg_read_all_stats']) r
	UNION ALL SELECT 'REPLICATION', rolreplication OR rolsuper FROM pg_roles WHERE rolname = current_user) AS grants (what, held) WHERE NOT held`

// connect reads the source, and finds the programs of its release.
func (r *run) connect(ctx context.Context) error {
	if r.Source == "" {
		return ErrNoSource
	}
	target, err := pgurl.Parse(r.Source)
	if err != nil {
		return Unready{fmt.Errorf("source: %w", err)}
	}
	r.source = &source{target: target}
	if err = r.source.read(ctx); err != nil && strings.Contains(err.Error(), fencemark.Lock) {
		return r.source.errFenced()
	} else if err == nil {
		r.tools.bin, err = r.server.Programs(r.BinDir, r.source.major())
	}
	if err != nil {
		return Unready{err}
	}
	return nil
}

func (s *source) read(ctx context.Context) error {
	lacking, err := ask(ctx, s, pgx.RowTo[string], lackingGrants)
	if err != nil {
		return fmt.Errorf("%w; see that it is up, and correct source or its pg_hba.conf", err)
	} else if len(lacking) > 0 {
		return fmt.Errorf("the role in source lacks %s; run grants/rejoin.sql on the primary, in the database that source names", strings.Join(lacking, ", "))
	}
	type setting struct{ Name, Value, From string }
	settings, err := ask(ctx, s, pgx.RowToStructByPos[setting], `SELECT name, setting, source FROM pg_settings WHERE name = ANY ($1)`, append([]string{
		"server_version_num", "wal_segment_size", "full_page_writes", "primary_conninfo", "primary_slot_name", fencemark.SyncNames, fencemark.ReadOnly,
	}, limits...))
	if err != nil {
		return err
	}
	s.settings = map[string]string{}
	for _, setting := range settings {
		_, marked := fencemark.Cut(setting.Name, setting.Value)
		s.settings[setting.Name] = setting.Value
		s.fenced = s.fenced || marked || (setting.Name == fencemark.ReadOnly && setting.Value == "on" && setting.From == "configuration file")
	}
	if s.replica, err = value[bool](ctx, s, "SELECT pg_is_in_recovery()"); err != nil {
		return err
	}
	if err := s.identify(ctx); err != nil {
		return fmt.Errorf("the source, %s, does not let this host replicate: %w; give the role a line for replication in its pg_hba.conf", s, err)
	}
	var text []byte
	if timeline := s.history.timeline(); timeline > 1 {
		text, err = s.walFile(ctx, historyFile(timeline), 0, 1<<20)
		s.history = parseHistory(timeline, text)
	}
	return err
}

// identify logs in as a replica does.
func (s *source) identify(ctx context.Context) error {
	config := s.config("")
	config.RuntimeParams["replication"] = "true"
	conn, err := pgconn.ConnectConfig(ctx, &config.Config)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	results, err := conn.Exec(ctx, "IDENTIFY_SYSTEM").ReadAll()
	if err != nil {
		return err
	}
	if len(results) != 1 || len(results[0].Rows) != 1 || len(results[0].Rows[0]) < 3 {
		return errors.New("it does not answer as PostgreSQL does")
	}
	row := results[0].Rows[0]
	cluster, _ := strconv.ParseUint(string(row[0]), 10, 64)
	timeline, _ := strconv.ParseUint(string(row[1]), 10, 32)
	s.cluster, s.history, s.position = strconv.FormatInt(int64(cluster), 10), parseHistory(uint32(timeline), nil), parseLSN(string(row[2]))
	return nil
}

func (s *source) errFenced() error {
	return fmt.Errorf("the source, %s, is fenced or read-only, so it is not in production; if it is the old primary, rejoin that host instead", s)
}

// canReplace fails unless the source is a writable primary of a cluster, where "" is any.
func (s *source) canReplace(cluster string) error {
	switch {
	case cluster != "" && cluster != s.cluster:
		return fmt.Errorf("the source, %s, is of the PostgreSQL cluster %s, and this server of %s; correct source or data_dir", s, s.cluster, cluster)
	case s.replica:
		return fmt.Errorf("the source, %s, is a replica; rejoin is for the host whose server has been replaced, so this may be the wrong one", s)
	case s.fenced:
		return s.errFenced()
	}
	return nil
}

// holdWAL makes a slot that ends with our session, so that no failure of ours can leave it to fill the source's disk.
const holdWAL = `SELECT pg_create_physical_replication_slot('failover_guard_' || pg_backend_pid(), true, true)`

// holdWAL keeps the source from recycling what it has written since its last checkpoint began.
func (s *source) holdWAL(ctx context.Context) error {
	if err := s.exec(ctx, holdWAL); err != nil {
		return fmt.Errorf("the source, %s, cannot keep its WAL for us: %w; it needs two free replication slots", s, err)
	}
	s.holding = true
	return nil
}

func (s *source) releaseWAL() {
	s.holding = false
	s.close()
}

// walFile returns a part of a file in pg_wal, or nil if there is no such file.
func (s *source) walFile(ctx context.Context, name string, offset, length lsn) ([]byte, error) {
	return value[[]byte](ctx, s, "SELECT pg_read_binary_file($1, $2, $3, true)", walFolder+"/"+name, int64(offset), int64(length))
}

// conninfo is how libpq reaches the source, with more parameters where the URL has none.
func (s *source) conninfo(more map[string]string) map[string]string {
	all := map[string]string{"connect_timeout": "10", "keepalives_idle": "30", "keepalives_interval": "10", "keepalives_count": "6"}
	maps.Copy(all, more)
	maps.Copy(all, s.target.Keywords())
	return all
}

// serviceFile writes a way to the source for PostgreSQL's programs, and returns their variables. So no secret is on a command line.
func (s *source) serviceFile(path string) ([]string, error) {
	keywords, text := s.conninfo(nil), "[source]\n"
	env := []string{"PGSERVICEFILE=" + path, "PGPASSWORD=" + keywords["password"]} // The file cannot hold every password.
	delete(keywords, "password")
	for _, key := range slices.Sorted(maps.Keys(keywords)) {
		text += key + "=" + keywords[key] + "\n"
	}
	return env, os.WriteFile(path, []byte(text), 0o600)
}
