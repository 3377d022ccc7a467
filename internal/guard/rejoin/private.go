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

	"github.com/jackc/pgx/v5/pgconn"

	"failover-monitor/internal/guard/postmaster"
)

// privateConfig writes the configuration of a server that only the owner can reach, by a socket in a folder, and that does nothing by itself.
// Of the host's settings it has only those without which the data could not be read. So it has no fence.
func (r *run) privateConfig(dir, socket string, l *local) error {
	hba := filepath.Join(dir, "pg_hba.conf")
	settings := map[string]string{
		"listen_addresses": "", "port": "5432", "unix_socket_directories": `"` + socket + `"`, "unix_socket_permissions": "0700",
		"autovacuum": "off", "max_logical_replication_workers": "0", "wal_keep_size": "1000TB", "max_wal_size": "1000TB", "checkpoint_timeout": "1d",
		"allow_in_place_tablespaces": "on", "log_min_error_statement": "panic", "jit": "off", "recovery_target_timeline": "current", "recovery_init_sync_method": "syncfs",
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
