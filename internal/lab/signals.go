package lab

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"syscall"
)

// Kill is Crash at once: it returns as soon as it has sent the signal.
func (p *Postgres) Kill() error {
	var pid int
	if _, err := fmt.Sscan(p.File("postmaster.pid"), &pid); err != nil {
		return fmt.Errorf("the server is not running: %w", err)
	}
	return syscall.Kill(pid, syscall.SIGQUIT)
}

// Stall stops the server's process of a backend_type, such as startup, until the returned function is called.
func (p *Postgres) Stall(ctx context.Context, kind string) (resume func(), err error) {
	pid, err := Query[int](ctx, p, "SELECT pid FROM pg_stat_activity WHERE backend_type = '"+kind+"'")
	if err != nil {
		return func() {}, err
	}
	return sync.OnceFunc(func() { _ = syscall.Kill(pid, syscall.SIGCONT) }), syscall.Kill(pid, syscall.SIGSTOP)
}

// CrashBackend kills a session's process, as the kernel does when memory runs out. The server then ends all the
// others, and answers each login with an error until it has recovered, which it cannot before the returned
// function is called or it loses patience, after 5 s.
func (p *Postgres) CrashBackend(ctx context.Context) (release func(), err error) {
	conn, err := p.Connect(ctx, "postgres")
	if err != nil {
		return func() {}, err
	}
	defer conn.Close(ctx)
	release, err = p.Stall(ctx, "background writer")
	return release, errors.Join(err, syscall.Kill(int(conn.PgConn().PID()), syscall.SIGKILL))
}

// Read holds a lock on the table reports, as a long report does, until the server or the returned function ends it.
func (p *Postgres) Read(ctx context.Context, role string) (end func(), err error) {
	conn, err := p.Connect(ctx, role)
	if err != nil {
		return func() {}, err
	}
	_, err = conn.Exec(ctx, "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM reports")
	return func() { _ = conn.Close(context.WithoutCancel(ctx)) }, err
}

// BlockReplay starts a reader on the standby, with no limit to its patience, and has the primary write what conflicts with it.
func (l *Lab) BlockReplay(ctx context.Context, role string) (end func(), err error) {
	standby := l.Standby.Postgres
	if err := standby.Set(ctx, "max_standby_streaming_delay = -1", "max_standby_archive_delay = -1"); err != nil {
		return func() {}, err
	}
	if end, err = standby.Read(ctx, role); err == nil {
		err = l.Primary.Postgres.Exec(ctx, "postgres", "SET synchronous_commit = local", "TRUNCATE reports")
	}
	if err != nil {
		return end, err
	}
	return end, standby.AwaitTrue(ctx, "SELECT wait_event_type = 'Lock' FROM pg_stat_activity WHERE backend_type = 'startup'")
}
