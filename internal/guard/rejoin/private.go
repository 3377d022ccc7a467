package rejoin

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"failover-monitor/breaker"
	"failover-monitor/internal/guard/postmaster"
	"failover-monitor/internal/guard/rescue"
)

// privateConfig writes the configuration of a server that only the owner can reach, by a socket in a folder, and that does nothing by itself.
// Of the host's settings it has only those without which the data could not be read. So it has no fence.
func (r *run) privateConfig(dir, socket string, l *local) error {
	hba := filepath.Join(dir, "pg_hba.conf")
	settings := map[string]string{
		"listen_addresses": "", "port": "5432", "unix_socket_directories": `"` + socket + `"`, "unix_socket_permissions": "0700",
		"autovacuum": "off", "max_logical_replication_workers": "0", "wal_keep_size": "1000TB", "max_wal_size": "1000TB", "checkpoint_timeout": "1d",
		"allow_in_place_tablespaces": "on", "log_min_error_statement": "panic", "jit": "off",
		// pg_rewind goes by what the control file says of these, which a start overwrites.
		"wal_log_hints": strconv.FormatBool(l.rewindable), "wal_level": l.walLevel, "track_commit_timestamp": strconv.FormatBool(l.commitTimes),
	}
	for name, limit := range l.limits {
		settings[name] = strconv.Itoa(limit)
	}
	if major, _ := strconv.Atoi(l.major); major >= 17 {
		settings["event_triggers"] = "off"
	}
	if dir == r.tools.scratch { // A server that is kept starts as a replica, which needs the limit as it was and runs no worker that writes.
		settings["max_worker_processes"] = "0"
	}
	for _, name := range []string{"shared_preload_libraries", "dynamic_library_path", "max_replication_slots"} {
		value, err := r.tools.setting(name)
		if err == nil { // A copy may have come without its configuration.
			settings[name] = value
		}
	}
	var text strings.Builder
	for _, name := range slices.Sorted(maps.Keys(settings)) {
		text.WriteString(settingLine(name, settings[name]))
	}
	return errors.Join(os.WriteFile(hba, []byte("local all all trust\n"), 0o600), os.WriteFile(filepath.Join(dir, "pg_ident.conf"), nil, 0o600),
		os.WriteFile(filepath.Join(dir, "postgresql.conf"), []byte(text.String()), 0o600))
}

// withPrivateServer recovers the data that has been set aside, lets work read it, and shuts it down cleanly, as pg_rewind needs.
func (r *run) withPrivateServer(ctx context.Context, l *local, work func(socket string) error) (err error) {
	const longestSocketFolder = 90
	socket := r.tools.scratch
	if len(socket) > longestSocketFolder {
		if socket, err = os.MkdirTemp("/tmp", "failover-guard"); err != nil {
			return err
		}
		defer os.RemoveAll(socket)
	}
	log, err := os.Create(filepath.Join(r.tools.scratch, "server.log"))
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := r.tools.command("postgres", "-D", r.tools.scratch, "-c", "data_directory="+r.old())
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = log, log, postmaster.Tethered(syscall.SIGQUIT)
	if err := r.privateConfig(r.tools.scratch, socket, l); err != nil {
		return err
	}
	r.Progress("recovering the old server, out of every client's reach")
	if err := cmd.Start(); err != nil {
		return err
	}
	ended, server := make(chan error, 1), postmaster.At(r.old())
	go func() { ended <- cmd.Wait() }()
	err = await(ctx, func() (bool, error) {
		if len(ended) > 0 {
			return false, fmt.Errorf("the old server does not start: %s", tail(log.Name()))
		}
		view, _ := server.Look()
		return view.Ready, nil
	})
	if r.step(); err == nil {
		err = work(socket)
	}
	how := syscall.SIGINT
	if err != nil {
		how = syscall.SIGQUIT
	}
	_ = cmd.Process.Signal(how)
	if failed := <-ended; failed != nil && err == nil {
		err = fmt.Errorf("the old server does not shut down: %w: %s", failed, tail(log.Name()))
	}
	return errors.Join(err, end(context.WithoutCancel(ctx), server))
}

// end is an immediate shutdown, which unlike the others recycles no WAL.
func end(ctx context.Context, server *postmaster.Server) error {
	const patience = 5 * time.Second
	began, told := time.Now(), false
	return await(ctx, func() (bool, error) {
		view, _ := server.Look()
		switch {
		case !view.Running:
			return true, nil
		case time.Since(began) > 12*patience:
			return false, errors.New("the server's processes do not end, even when killed; see whether its disk answers")
		case view.PID == 0 || time.Since(began) > patience:
			return false, server.Signal(syscall.SIGKILL)
		case !told:
			told = true
			return false, server.Quit(view)
		}
		return false, nil
	})
}

func (r *run) rescueJob(p *plan, dir string) rescue.Job {
	return rescue.Job{DataDir: dir, Timeline: p.local.history.timeline(), Fork: uint64(p.fork), Source: r.source.open, Progress: r.Progress}
}

// rescue saves the loss from the data that has been set aside, and records that. pg_rewind needs the recovery even if there is no loss.
func (r *run) rescue(ctx context.Context, p *plan) error {
	saving := !p.loss.Empty() && !p.rescued && !p.tangled
	record := Rescued{At: time.Now().UTC()}
	if saving || (p.method == rewind && !p.local.clean) {
		// The roles are the source's too, and need not include one called postgres.
		roles, err := ask(ctx, r.source, pgx.RowTo[string], "SELECT rolname::text FROM pg_roles WHERE rolsuper AND rolcanlogin ORDER BY oid")
		if err != nil {
			return err
		}
		err = r.withPrivateServer(ctx, p.local, func(socket string) (err error) {
			if job := r.rescueJob(p, r.old()); saving {
				job.Folder = unused(filepath.Join(r.StateDir, "rescue-"+record.At.Format(stampLayout)))
				job.Connect = func(ctx context.Context, database string) (*pgconn.PgConn, error) {
					return login(ctx, socket, database, append(roles, "postgres"))
				}
				p.loss, err = rescue.Run(ctx, job)
			}
			return err
		})
		if err != nil {
			return fmt.Errorf("the rescue failed: %w", err)
		}
		if l, _ := readLocal(r.old()); l != nil {
			record.Of = p.snapshot(l)
		}
	}
	if r.tellRescue(p); p.rescued || (p.local.replica && !p.diverged) {
		return nil
	}
	defer r.step()
	record.Summary, p.rescued = p.loss, true
	return breaker.Save(r.documents(), RescueDocument, record)
}

func (r *run) tellRescue(p *plan) {
	if p.loss.Folder != "" {
		r.say("Saved in %s: %s.", p.loss.Folder, p.loss)
	}
	if p.loss.Incomplete {
		r.say("The rescue is INCOMPLETE: %s.", strings.Join(p.loss.Reasons[:min(3, len(p.loss.Reasons))], "; "))
	}
}

// unused adds to a path until nothing is there, and clears what a rescue that was killed has left beside it.
func unused(path string) string {
	for _, name := range names(filepath.Dir(path)) {
		if strings.HasPrefix(name, "rescue-") && strings.HasSuffix(name, ".partial") {
			_ = os.RemoveAll(filepath.Join(filepath.Dir(path), name))
		}
	}
	for exists(path) {
		path += "+"
	}
	return path
}

func login(ctx context.Context, socket, database string, roles []string) (conn *pgconn.PgConn, err error) {
	config, err := pgconn.ParseConfig("host=/ port=5432 sslmode=disable target_session_attrs=any channel_binding=disable")
	if err != nil {
		return nil, err
	}
	config.Host, config.Database = socket, database
	// A database or a role may have its own.
	config.RuntimeParams = map[string]string{"local_preload_libraries": "", "session_preload_libraries": ""}
	var errs []error
	for _, config.User = range roles {
		if conn, err = pgconn.ConnectConfig(ctx, config); err == nil {
			return conn, nil
		}
		errs = append(errs, err)
	}
	return nil, errs[0]
}
