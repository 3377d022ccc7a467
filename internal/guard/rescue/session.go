package rescue

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode"

	"github.com/jackc/pgx/v5/pgconn"
)

// settings undo whatever a database, a role or a fence has set that would change a value's text, stop a long read,
// read a whole table for a few rows, or put a row in the server's log. Names come in UTF-8 wherever the server can convert them.
const settings = `SET statement_timeout = 0; SET ROLE NONE; SET search_path = pg_catalog, pg_temp; SET standard_conforming_strings = on;
SELECT set_config(name, value, false) FROM (VALUES
	('client_encoding', CASE WHEN getdatabaseencoding() IN ('SQL_ASCII', 'MULE_INTERNAL') THEN 'SQL_ASCII' ELSE 'UTF8' END),
	('DateStyle', 'ISO, YMD'), ('IntervalStyle', 'postgres'), ('TimeZone', 'UTC'), ('extra_float_digits', '3'), ('bytea_output', 'hex'),
	('row_security', 'off'), ('default_transaction_isolation', 'read committed'), ('session_replication_role', 'replica'),
	('lock_timeout', '1s'), ('idle_session_timeout', '0'), ('idle_in_transaction_session_timeout', '0'), ('transaction_timeout', '0'),
	('exit_on_error', 'off'), ('quote_all_identifiers', 'off'), ('enable_tidscan', 'on'), ('enable_indexscan', 'on'), ('enable_seqscan', 'off'),
	('jit', 'off'), ('max_parallel_workers_per_gather', '0'),
	('log_min_messages', 'panic'), ('pg_stat_statements.track', 'none')
) AS wanted (name, value) WHERE current_setting(name, true) IS NOT NULL`

// session is a connection to one database of the old server.
type session struct{ *pgconn.PgConn }

func (j Job) open(ctx context.Context, database string) (session, error) {
	conn, err := j.Connect(ctx, database)
	if err != nil {
		return session{}, err
	}
	s := session{conn}
	if _, err = s.query(ctx, settings); err != nil {
		_ = s.Close(ctx)
	}
	return s, err
}

// query returns the rows of the last statement, with "" for NULL.
func (s session) query(ctx context.Context, sql string) (rows [][]string, err error) {
	results, err := s.Exec(ctx, sql).ReadAll()
	if err != nil {
		return nil, s.discreet(err)
	}
	for _, values := range results[len(results)-1].Rows {
		row := make([]string, len(values))
		for i, value := range values {
			row[i] = string(value)
		}
		rows = append(rows, row)
	}
	return rows, nil
}

// refusal is the server's answer that it will not or cannot read something, which asking again would not change.
// It has only the error's code, because the text may quote a row.
type refusal string

const locked refusal = "55P03"

func (r refusal) Error() string {
	if r == locked {
		return "a prepared transaction has it locked"
	}
	return "the server answered with SQLSTATE " + string(r)
}

func (s session) discreet(err error) error {
	answer, ok := errors.AsType[*pgconn.PgError](err)
	switch {
	case !ok:
		return err
	case s.IsClosed() || passing(answer):
		return fmt.Errorf("the old server was stopped or ran out of something (SQLSTATE %s)", answer.Code)
	}
	return refusal(answer.Code)
}

// passing is a shutdown, or a want of memory, disk or the like.
func passing(answer *pgconn.PgError) bool {
	return strings.HasPrefix(answer.Code, "53") || strings.HasPrefix(answer.Code, "57")
}

func refused(err error) bool {
	_, ok := errors.AsType[refusal](err)
	return ok
}

// advisor is a connection to the new primary. A rescue does without its answers if it must.
type advisor struct{ session }

const patience = 10 * time.Second

func (j Job) ask(ctx context.Context, database string) advisor {
	if j.Source == nil {
		return advisor{}
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	conn, err := j.Source(ctx, database)
	if err != nil {
		return advisor{}
	}
	return advisor{session{conn}}
}

func (a advisor) rows(ctx context.Context, sql string) [][]string {
	if a.PgConn == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	rows, _ := a.query(ctx, "SET search_path = pg_catalog, pg_temp; SET client_encoding = UTF8; "+sql)
	return rows
}

func (a advisor) close(ctx context.Context) {
	if a.PgConn != nil {
		_ = a.Close(ctx)
	}
}

// quote writes a name for SQL and for \copy, on one line and with nothing that a terminal would obey.
func quote(name string) string {
	if !strings.ContainsFunc(name, unicode.IsControl) {
		return `"` + strings.ReplaceAll(name, `"`, `""`) + `"`
	}
	var escaped strings.Builder
	for _, r := range name {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			escaped.WriteRune(r)
		} else {
			fmt.Fprintf(&escaped, `\+%06X`, r)
		}
	}
	return `U&"` + escaped.String() + `"`
}
