// Package pg reads, fences and promotes one PostgreSQL server, without a superuser.
package pg

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"failover-monitor/actions"
	"failover-monitor/internal/pgurl"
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
	target *pgurl.Target
	spare  spare
	// unalterable is why the last ALTER SYSTEM failed, if it did.
	unalterable atomic.Pointer[string]
}

// New parses a postgres:// URL that names exactly one host.
func New(address string) (*Server, error) { return newServer(pgurl.Parse(address)) }

// At returns another server of the same cluster, reached with the same role and options.
func (s *Server) At(host string, port int) (*Server, error) {
	return newServer(s.target.At(host, port))
}

func newServer(target *pgurl.Target, err error) (*Server, error) {
	if err != nil {
		return nil, err
	}
	return &Server{target: target}, nil
}

// config is for one connection, so that each has the newest certificates.
func (s *Server) config() *pgx.ConnConfig {
	config := s.target.Config()
	config.DefaultQueryExecMode = pgx.QueryExecModeSimpleProtocol
	config.RuntimeParams["application_name"] = applicationName
	config.RuntimeParams["standard_conforming_strings"] = "on"
	return config
}

// Host is the name or address that is dialled.
func (s *Server) Host() string { return s.target.Host }

// Address is the server's host and port.
func (s *Server) Address() string { return fmt.Sprintf("%s:%d", s.target.Host, s.target.Port) }

// Is reports whether the server goes by that host and port, as it is dialled or as it is named.
func (s *Server) Is(host string, port int) bool {
	return port == s.target.Port && (host == s.target.Host || host == s.target.Name)
}

// Session is one connection. Every statement on it has its own deadline.
type Session struct {
	server *Server
	conn   *pgx.Conn
	opened time.Time
	// direct is false if the session goes through a pooler, which makes up the process ID of a login.
	direct bool
	// past is true if this session had to get past the fence's lock, and lock is that until the session lifts it.
	past bool
	lock string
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
	conn, lock, err := s.login(ctx)
	if lock != "" {
		config := s.config()
		config.RuntimeParams[preload] = ""
		if conn, err = pgx.ConnectConfig(ctx, config); err != nil {
			err = &refusal{error: explain(err)}
		}
	}
	if err != nil {
		return nil, err
	}
	session := &Session{server: s, conn: conn, opened: time.Now(), past: lock != "", lock: lock}
	var major int
	if _, err := fmt.Sscanf(session.Release(), "%d", &major); err == nil && major < oldestVersion {
		session.end()
		return nil, &refusal{error: actions.Permanent(fmt.Errorf("the server is PostgreSQL %d, and failover-monitor needs %d or later", major, oldestVersion))}
	}
	// A standby refuses every serializable query. As options of the login, a pooler would refuse these.
	const prepare = `BEGIN ISOLATION LEVEL READ COMMITTED; SELECT pg_backend_pid();
SET default_transaction_isolation = 'read committed'; SET statement_timeout = 0; SET jit = off; COMMIT`
	results, err := conn.PgConn().Exec(ctx, prepare).ReadAll()
	if err != nil {
		session.end()
		return nil, &refusal{error: explain(err)}
	}
	rows := results[1].Rows
	session.direct = len(rows) == 1 && string(rows[0][0]) == fmt.Sprint(conn.PgConn().PID())
	return session, nil
}

// login connects as any client does. If the fence refuses that, it returns the lock's value.
func (s *Server) login(ctx context.Context) (conn *pgx.Conn, lock string, err error) {
	if conn, err = pgx.ConnectConfig(ctx, s.config()); err != nil {
		if lock = lockInError.FindString(err.Error()); lock == "" {
			return nil, "", explain(err)
		}
	}
	return conn, lock, nil
}

// locked reports whether the fence refuses a new session.
func (s *Server) locked(ctx context.Context) (bool, error) {
	ctx, cancel := remote.Limit(ctx)
	defer cancel()
	conn, lock, err := s.login(ctx)
	if conn != nil {
		(&Session{conn: conn}).end()
	}
	return lock != "", err
}

// Address is the host and port of the session's server.
func (s *Session) Address() string { return s.server.Address() }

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

// refusal is an error from a server that is alive.
type refusal struct {
	error
	// closed is true if it takes no session at all, as when it starts, recovers or shuts down.
	closed bool
}

func (r *refusal) Unwrap() error { return r.error }

// shortened is the server's error in fewer words.
type shortened struct{ *pgconn.PgError }

func (e shortened) Error() string { return fmt.Sprintf("%s (SQLSTATE %s)", e.Message, e.Code) }
func (e shortened) Unwrap() error { return e.PgError }

// explain shortens the driver's errors, and marks a missing grant as permanent.
func explain(err error) error {
	if answer, ok := errors.AsType[*pgconn.PgError](err); ok {
		if answer.Code == "42501" {
			return &refusal{error: actions.Permanent(fmt.Errorf("%w; apply grants/postgres.sql", shortened{answer}))}
		}
		return &refusal{error: shortened{answer}, closed: answer.Code == "57P03"}
	}
	if rejected, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return &refusal{error: rejected}
	}
	if errors.Is(err, context.DeadlineExceeded) || pgconn.Timeout(err) {
		return errors.New("timed out")
	}
	if connect, ok := errors.AsType[*pgconn.ConnectError](err); ok {
		// With sslmode=prefer each address is tried twice; the last line is enough.
		lines := strings.Split(connect.Unwrap().Error(), "\n")
		err = errors.New(strings.TrimSpace(lines[len(lines)-1]))
		if pgurl.Unmet(err) || strings.Contains(err.Error(), "remote error: tls") {
			return &refusal{error: err}
		}
	}
	return err
}

// literal quotes text for a statement that takes no parameters.
func literal(text string) string { return "'" + strings.ReplaceAll(text, "'", "''") + "'" }
