package lab

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"sync"

	"github.com/jackc/pgx/v5"

	"failover-monitor/grants"
)

// settings travel with the data, so the port is on the command line instead.
// The short timeouts make a silent link show in seconds.
const settings = `
listen_addresses = '127.0.0.1'
unix_socket_directories = ''
shared_buffers = 16MB
wal_log_hints = on
wal_keep_size = 256MB
wal_receiver_timeout = 4s
wal_retrieve_retry_interval = 200ms
`

// Postgres is one real server.
type Postgres struct {
	// Options go on the server's command line at each start.
	Options string
	// Pooler, if set, is where the application connects.
	Pooler string

	tools    tools
	space    *Namespace
	dir      string
	port     int
	password string

	keeper *exec.Cmd
	leash  io.Closer
}

// newPostgres makes the server's folder, and a process that stops the server once we are gone, even if we are killed.
func newPostgres(t tools, dir string, port int, password string) (*Postgres, error) {
	p := &Postgres{tools: t, dir: dir, port: port, password: password}
	if err := errors.Join(os.Mkdir(dir, 0o700), t.own(dir)); err != nil {
		return nil, err
	}
	p.keeper = p.command(context.Background(), `read -r _ || true; pg_ctl kill CONT "$(head -n 1 "$PGDATA/postmaster.pid")" || true; pg_ctl stop -m immediate || true; rm -rf "$PGDATA"*`)
	var err error
	if p.leash, err = p.keeper.StdinPipe(); err != nil {
		return nil, err
	}
	return p, p.keeper.Start()
}

func (p *Postgres) close() {
	_ = p.leash.Close()
	_ = p.keeper.Wait()
}

func (p *Postgres) command(ctx context.Context, script string, env ...string) *exec.Cmd {
	return p.tools.command(ctx, p.dir, script,
		append(env, "PGDATA="+filepath.Join(p.dir, "data"), "PGPORT="+strconv.Itoa(p.port), "PGPASSWORD="+p.password)...)
}

// Shell runs a script as the server's owner, with PGDATA, PGPORT and the given variables set.
// It is not interrupted: a half-started server could outlive its keeper.
func (p *Postgres) Shell(ctx context.Context, script string, env ...string) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	return p.space.run(p.command(context.WithoutCancel(ctx), script, env...))
}

// Spawn starts a script like Shell, in a process group of its own, and does not wait for it.
func (p *Postgres) Spawn(script string) (*Process, error) {
	return Spawn(p.command(context.Background(), script))
}

// Start starts the server.
func (p *Postgres) Start(ctx context.Context) error {
	return p.Shell(ctx, `pg_ctl start -l server.log -o "-p $PGPORT $OPTIONS" >/dev/null || { tail -n 20 server.log; exit 1; }`, "OPTIONS="+p.Options)
}

// Restart shuts the server down cleanly, and starts it.
func (p *Postgres) Restart(ctx context.Context) error {
	if err := p.Shell(ctx, `if pg_ctl status; then pg_ctl stop -m fast -t 5 || pg_ctl stop -m immediate; fi`); err != nil {
		return err
	}
	return p.Start(ctx)
}

// Crash stops the server without a shutdown, so that the replica is sent nothing more.
func (p *Postgres) Crash(ctx context.Context) error {
	return p.Shell(ctx, `if pg_ctl status; then pg_ctl stop -m immediate; fi`)
}

// Create makes a new cluster. Passwords go in the clear, because SCRAM under the race detector
// would take much of a short round. It has the monitor's role and the guards', exactly as shipped, and an
// application's role and tables.
func (p *Postgres) Create(ctx context.Context) error { return p.create(ctx, p.initdb) }

func (p *Postgres) initdb(ctx context.Context) error {
	return p.Shell(ctx, `rm -rf "$PGDATA"; echo "$PGPASSWORD" >password
initdb --no-sync --username=postgres --auth=password --pwfile=password --encoding=UTF8
echo "$SETTINGS" >>"$PGDATA/postgresql.conf"`, "SETTINGS="+settings)
}

// firstCluster is what initdb made for the first lab of this process. The others unpack it, in a tenth of the time, and so share its password.
var firstCluster = struct {
	sync.Mutex
	password string
	archive  []byte
}{password: rand.Text()}

func (p *Postgres) unpack(ctx context.Context) (err error) {
	firstCluster.Lock()
	if firstCluster.archive == nil {
		defer firstCluster.Unlock()
		var archive []byte
		if err = p.initdb(ctx); err == nil {
			archive, err = p.command(ctx, `tar -c data`).Output()
		}
		if err == nil {
			firstCluster.archive = archive
		}
		return err
	}
	firstCluster.Unlock()
	cmd := p.command(ctx, `tar -xp`)
	cmd.Stdin = bytes.NewReader(firstCluster.archive)
	return run(cmd)
}

func (p *Postgres) create(ctx context.Context, folder func(context.Context) error) error {
	role, err := grants.Files.ReadFile("postgres.sql")
	rejoin, missing := grants.Files.ReadFile("rejoin.sql")
	if err = errors.Join(err, missing); err == nil {
		err = folder(ctx)
	}
	if err == nil {
		err = p.Start(ctx)
	}
	if err != nil {
		return err
	}
	return p.Exec(ctx, "postgres", fmt.Sprintf(`%s
ALTER ROLE failover PASSWORD '%s'; ALTER ROLE rejoin PASSWORD '%[2]s'; CREATE ROLE app LOGIN PASSWORD '%[2]s';
CREATE TABLE orders (id bigint PRIMARY KEY); CREATE TABLE reports (); GRANT SELECT, INSERT ON orders, reports TO app`, append(role, rejoin...), p.password))
}

// Set changes settings, each written as "name = value", by ALTER SYSTEM, and waits for the reload.
func (p *Postgres) Set(ctx context.Context, settings ...string) error {
	var statements []string
	for _, setting := range settings {
		statements = append(statements, "ALTER SYSTEM SET "+setting)
	}
	before, err := Query[string](ctx, p, "SELECT pg_conf_load_time()::text")
	if err == nil {
		err = p.Exec(ctx, "postgres", append(statements, "SELECT pg_reload_conf()")...)
	}
	if err != nil {
		return err
	}
	return p.AwaitTrue(ctx, "SELECT pg_conf_load_time() > '"+before+"'")
}

// File returns a file of the data folder, or "".
func (p *Postgres) File(name string) string {
	text, _ := os.ReadFile(filepath.Join(p.dir, "data", name))
	return string(text)
}

// URL is how a role reaches the server at address.
func (p *Postgres) URL(role, address string) string {
	return fmt.Sprintf("postgres://%s:%s@%s/postgres?sslmode=disable", role, p.password, address)
}

// Address is the server's own, behind no link.
func (p *Postgres) Address() string { return loopback(p.port) }

// Connect connects, through no link, as a role. The superuser postgres comes as an
// administrator does, who gets past a fence and can query any standby.
func (p *Postgres) Connect(ctx context.Context, role string) (*pgx.Conn, error) {
	address := p.URL(role, p.Address())
	switch {
	case role == "postgres":
		address += "&local_preload_libraries=&default_transaction_isolation=read%20committed"
	case role == "app" && p.Pooler != "":
		address = p.URL(role, p.Pooler)
	}
	config, err := pgx.ParseConfig(address)
	if err != nil {
		return nil, err
	}
	config.DialFunc = p.space.dial
	return pgx.ConnectConfig(ctx, config)
}

// Exec runs each statement on one new connection.
func (p *Postgres) Exec(ctx context.Context, role string, statements ...string) error {
	conn, err := p.Connect(ctx, role)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	for _, statement := range statements {
		if _, err := conn.Exec(ctx, statement); err != nil {
			return err
		}
	}
	return nil
}

// Query returns the one value of a query, as a superuser.
func Query[T any](ctx context.Context, p *Postgres, query string) (T, error) {
	var value T
	conn, err := p.Connect(ctx, "postgres")
	if err != nil {
		return value, err
	}
	defer conn.Close(ctx)
	err = conn.QueryRow(ctx, query).Scan(&value)
	return value, err
}

// AwaitTrue waits until a query is true.
func (p *Postgres) AwaitTrue(ctx context.Context, query string) error {
	return Await(ctx, func() error {
		ok, err := Query[bool](ctx, p, query)
		if err == nil && !ok {
			err = errors.New("not true: " + query)
		}
		return err
	})
}
