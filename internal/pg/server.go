// Package pg reads, fences and promotes one PostgreSQL server, without a superuser.
package pg

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"failover-monitor/actions"
	"failover-monitor/internal/remote"
)

const (
	applicationName = "failover-monitor"
	// oldestVersion brought GRANT ALTER SYSTEM, which the fence needs.
	oldestVersion = 15
	pollEvery     = 2 * time.Millisecond
)

// Server is the address of one server.
type Server struct {
	config *pgx.ConnConfig
	spare  spare
}

// New parses a postgres:// URL that names exactly one host.
func New(address string) (*Server, error) {
	u, err := url.Parse(address)
	if err != nil || (u.Scheme != "postgres" && u.Scheme != "postgresql") || u.Hostname() == "" {
		return nil, errors.New(`not a PostgreSQL URL with a host; write it like "postgres://failover:${PG_PASSWORD}@db.example.com/postgres"`)
	}
	if strings.Contains(u.Host, ",") || u.Query().Has("host") {
		return nil, errors.New("names several hosts, so it could reach the other site's server; name one")
	}
	if u.Port() == "" && !u.Query().Has("port") {
		u.Host += ":5432" // PGPORT must not choose the server.
	}
	config, err := pgx.ParseConfig(u.String())
	if err != nil {
		return nil, err
	}
	config.ValidateConnect = nil // We connect to primaries and replicas alike.
	config.DefaultQueryExecMode = pgx.QueryExecModeSimpleProtocol
	config.RuntimeParams["application_name"] = applicationName
	config.RuntimeParams["client_encoding"] = "UTF8"
	config.RuntimeParams["standard_conforming_strings"] = "on"
	// Our proofs must wait for what a client's commit would wait for.
	config.RuntimeParams["synchronous_commit"] = "on"
	return &Server{config: config}, nil
}

// Host is the server's name or address.
func (s *Server) Host() string { return s.config.Host }

// Address is the server's host and port.
func (s *Server) Address() string { return fmt.Sprintf("%s:%d", s.config.Host, s.config.Port) }

// Session is one connection. Every statement on it has its own deadline.
type Session struct {
	server *Server
	conn   *pgx.Conn
	opened time.Time
}

// Open connects, within a share of the time left in ctx, unless a connection was made a moment ago.
func (s *Server) Open(ctx context.Context) (*Session, error) {
	ctx, cancel := remote.Limit(ctx)
	defer cancel()
	return s.open(ctx)
}

func (s *Server) open(ctx context.Context) (*Session, error) {
	if session := s.spare.take(ctx); session != nil {
		return session, nil
	}
	conn, err := pgx.ConnectConfig(ctx, s.config)
	if err != nil {
		return nil, explain(err)
	}
	session := &Session{server: s, conn: conn, opened: time.Now()}
	var major int
	if _, err := fmt.Sscanf(session.Release(), "%d", &major); err == nil && major < oldestVersion {
		session.end()
		return nil, actions.Permanent(fmt.Errorf("the server is PostgreSQL %d, and failover-monitor needs %d or later", major, oldestVersion))
	}
	return session, nil
}

// Release is the server's version, such as "15.18".
func (s *Session) Release() string {
	release, _, _ := strings.Cut(s.conn.PgConn().ParameterStatus("server_version"), " ")
	return release
}

// Close gives the session up.
func (s *Session) Close() { s.server.spare.keep(s) }

// end disconnects without waiting on a dead server.
func (s *Session) end() {
	ctx, cancel := context.WithTimeout(context.Background(), 100*time.Millisecond)
	defer cancel()
	_ = s.conn.Close(ctx)
}

func (s *Session) exec(ctx context.Context, statements ...string) error {
	ctx, cancel := remote.Limit(ctx)
	defer cancel()
	for _, statement := range statements {
		if _, err := s.conn.Exec(ctx, statement); err != nil {
			return explain(err)
		}
	}
	return nil
}

// value runs a query that returns one row of one column.
func value[T any](ctx context.Context, s *Session, query string) (T, error) {
	ctx, cancel := remote.Limit(ctx)
	defer cancel()
	var v T
	err := s.conn.QueryRow(ctx, query).Scan(&v)
	return v, explain(err)
}

// await polls a boolean query until it is true.
func (s *Session) await(ctx context.Context, what, query string) error {
	return poll(ctx, what, func() (bool, error) { return value[bool](ctx, s, query) })
}

// poll calls done until it is true, less often as time goes by.
func poll(ctx context.Context, what string, done func() (bool, error)) error {
	for start := time.Now(); ; {
		ok, err := done()
		if ok && err == nil {
			return nil
		}
		if err == nil {
			select {
			case <-time.After(min(max(pollEvery, time.Since(start)/20), 250*time.Millisecond)):
				continue
			case <-ctx.Done():
				err = explain(ctx.Err())
			}
		}
		return fmt.Errorf("waiting for %s: %w", what, err)
	}
}

// explain shortens the driver's errors, and marks a missing grant as permanent.
func explain(err error) error {
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok {
		short := fmt.Errorf("%s (SQLSTATE %s)", refusal.Message, refusal.Code)
		if refusal.Code == "42501" {
			return actions.Permanent(fmt.Errorf("%w; apply grants/postgres.sql", short))
		}
		return short
	}
	if errors.Is(err, context.DeadlineExceeded) || pgconn.Timeout(err) {
		return errors.New("timed out")
	}
	if connect, ok := errors.AsType[*pgconn.ConnectError](err); ok {
		// With sslmode=prefer each address is tried twice; the last line is enough.
		lines := strings.Split(connect.Unwrap().Error(), "\n")
		return errors.New(strings.TrimSpace(lines[len(lines)-1]))
	}
	return err
}

// literal quotes text for a statement that takes no parameters.
func literal(text string) string { return "'" + strings.ReplaceAll(text, "'", "''") + "'" }
