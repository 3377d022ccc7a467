package lab

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"syscall"
)

// Streaming is true on a replica that streams.
const Streaming = "SELECT count(*) = 1 FROM pg_stat_wal_receiver WHERE status = 'streaming'"

func (l *Lab) newServer(name string) (*Postgres, error) {
	p, err := newPostgres(l.tools, l.Path(name), l.ports.take(), l.Env["PG_PASSWORD"])
	if err == nil {
		l.cleanup = append(l.cleanup, p.close)
	}
	return p, err
}

// clone replaces the server with a new replica of source, which it reaches at address, and waits until it streams.
func (p *Postgres) clone(ctx context.Context, source *Postgres, address string) error {
	if err := errors.Join(p.Crash(ctx), p.copyOf(ctx, source)); err != nil {
		return err
	}
	err := p.Shell(ctx, `cd "$PGDATA"; touch standby.signal; sed -i '/^primary_/d' postgresql.auto.conf; echo "$UPSTREAM" >>postgresql.auto.conf`,
		"UPSTREAM="+p.upstream(address))
	if err == nil {
		err = p.Start(ctx)
	}
	if err != nil {
		return err
	}
	return p.AwaitTrue(ctx, Streaming)
}

func (p *Postgres) upstream(address string) string {
	host, port, _ := net.SplitHostPort(address)
	return fmt.Sprintf("primary_conninfo = 'host=%s port=%s user=postgres password=%s sslmode=disable'", host, port, p.password)
}

// copyOf takes a base backup by copying files, which needs no pg_basebackup of the server's version.
func (p *Postgres) copyOf(ctx context.Context, source *Postgres) error {
	conn, err := source.Connect(ctx, "postgres")
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	if _, err := conn.Exec(ctx, "SELECT pg_backup_start('lab', true)"); err != nil {
		return err
	}
	// Files may vanish under a running server. A copy of a replica needs its pg_control last.
	err = p.Shell(ctx, `rm -rf "$PGDATA"; mkdir -m 700 "$PGDATA" "$PGDATA/pg_wal"
tar -C "$SOURCE" -c --exclude='postmaster.*' --exclude=pg_wal --exclude='pg_replslot/*' --exclude=promote . | tar -C "$PGDATA" -x
cp "$SOURCE/global/pg_control" "$PGDATA/global/"
for history in "$SOURCE"/pg_wal/*.history; do [ ! -e "$history" ] || cp "$history" "$PGDATA/pg_wal/"; done`, "SOURCE="+filepath.Join(source.dir, "data"))
	var label string
	if err == nil {
		err = conn.QueryRow(ctx, "SELECT labelfile FROM pg_backup_stop(false)").Scan(&label)
	}
	if err != nil {
		return err
	}
	return p.Shell(ctx, `printf %s "$LABEL" >"$PGDATA/backup_label"`, "LABEL="+label)
}

// AddReplica starts one more replica of a server, under a name that is also its application_name.
func (l *Lab) AddReplica(ctx context.Context, name string, source *Postgres) (*Postgres, error) {
	return l.addReplica(ctx, name, source, source.Address())
}

func (l *Lab) addReplica(ctx context.Context, name string, source *Postgres, address string) (*Postgres, error) {
	p, err := l.newServer(name)
	if err != nil {
		return nil, err
	}
	p.Options = "-c cluster_name=" + name
	return p, p.clone(ctx, source, address)
}

// AddRelay puts a replica between the primary and the standby, which streams from it by the link "relay".
// The relay outlives the primary's site.
func (l *Lab) AddRelay(ctx context.Context) (*Postgres, error) {
	relay, err := l.addReplica(ctx, "relay", l.Primary.Postgres, l.Links[l.Primary.Name+".replication"].Address())
	if err == nil {
		err = l.link("relay", relay.Address())
	}
	if err == nil {
		err = l.Standby.Postgres.Set(ctx, relay.upstream(l.Links["relay"].Address()))
	}
	if err != nil {
		return nil, err
	}
	return relay, l.Standby.Postgres.AwaitTrue(ctx, fmt.Sprintf("%s AND sender_port = %d", Streaming, l.Links["relay"].port))
}

const poolerConfig = `[databases]
postgres = host=127.0.0.1 port=%d
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %d
unix_socket_dir =
auth_type = plain
auth_file = users.txt
pool_mode = transaction
server_login_retry = 0.2
ignore_startup_parameters = synchronous_commit
`

// AddPooler puts a real PgBouncer between the application and a server.
func (l *Lab) AddPooler(ctx context.Context, p *Postgres) error {
	port := l.ports.take()
	err := errors.Join(
		os.WriteFile(filepath.Join(p.dir, "pgbouncer.ini"), fmt.Appendf(nil, poolerConfig, p.port, port), 0o644),
		os.WriteFile(filepath.Join(p.dir, "users.txt"), fmt.Appendf(nil, "\"app\" %[1]q\n\"failover\" %[1]q\n", p.password), 0o644))
	if err != nil {
		return err
	}
	process, err := p.Spawn("exec pgbouncer --quiet pgbouncer.ini")
	if err != nil {
		return err
	}
	l.cleanup = append(l.cleanup, func() { process.Stop(syscall.SIGKILL) })
	p.Pooler = loopback(port)
	if err := Await(ctx, func() error { return p.Exec(ctx, "app", "SHOW port") }); err != nil {
		return fmt.Errorf("%w; PgBouncer (make deps installs it) said: %s", err, process.Output())
	}
	return nil
}
