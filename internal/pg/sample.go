package pg

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"failover-monitor/internal/decide"
	"failover-monitor/internal/remote"
)

// sampleQuery reads all that the rule needs in one round trip. Without pg_monitor
// the receiver's row exists but holds only its pid.
const sampleQuery = `
SELECT s.replica,
       (SELECT system_identifier::text FROM pg_control_system()),
       CASE WHEN s.replica
            THEN greatest((SELECT timeline_id FROM pg_control_checkpoint()), (SELECT min_recovery_end_timeline FROM pg_control_recovery()))
            ELSE ('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::bit(32)::int END,
       coalesce(CASE WHEN s.replica THEN greatest(pg_last_wal_receive_lsn(), pg_last_wal_replay_lsn())
                     ELSE pg_current_wal_flush_lsn() END - '0/0', 0)::bigint,
       CASE WHEN s.replica THEN pg_is_wal_replay_paused() ELSE false END,
       r.pid IS NOT NULL,
       r.pid IS NOT NULL AND r.status IS NULL,
       coalesce(extract(epoch FROM clock_timestamp() - r.last_msg_receipt_time) * 1000, 0)::bigint,
       (extract(epoch FROM current_setting('wal_receiver_timeout')::interval) * 1000)::bigint,
       coalesce(r.latest_end_lsn - '0/0', 0)::bigint,
       current_setting('synchronous_standby_names'),
       current_setting('default_transaction_read_only')::bool,
       has_function_privilege('pg_promote(boolean, integer)', 'EXECUTE'),
       has_function_privilege('pg_reload_conf()', 'EXECUTE')
         AND has_parameter_privilege('synchronous_standby_names', 'ALTER SYSTEM')
         AND has_parameter_privilege('default_transaction_read_only', 'ALTER SYSTEM')
         AND coalesce(current_setting('allow_alter_system', true), 'on')::bool,
       pg_has_role('pg_signal_backend', 'USAGE') AND pg_has_role('pg_read_all_stats', 'USAGE')
FROM (SELECT pg_is_in_recovery() AS replica) s LEFT JOIN pg_stat_wal_receiver r ON true`

// State is a sample, with the settings that decide whether a commit can finish.
type State struct {
	decide.Database
	// SyncNames is synchronous_standby_names.
	SyncNames string
	// ReadOnly is default_transaction_read_only.
	ReadOnly bool
}

// Marked reports whether any part of our fence is in place.
func (s State) Marked() bool { return strings.HasPrefix(s.SyncNames, fencePrefix) }

// Sample connects and reads the server's state, all within the deadline of ctx.
func (s *Server) Sample(ctx context.Context) decide.Database {
	session, err := s.open(ctx)
	if err != nil {
		return decide.Database{Error: err.Error()}
	}
	defer session.Close()
	state, err := session.state(ctx)
	if err != nil {
		return decide.Database{Error: err.Error()}
	}
	return state.Database
}

// State reads the server's state.
func (s *Session) State(ctx context.Context) (State, error) {
	ctx, cancel := remote.Limit(ctx)
	defer cancel()
	return s.state(ctx)
}

func (s *Session) state(ctx context.Context) (State, error) {
	var st State
	var silence, timeout int64
	var mayPromote, mayAlter, maySignal bool
	err := s.conn.QueryRow(ctx, sampleQuery).Scan(
		&st.Replica, &st.Cluster, &st.Timeline, &st.Position, &st.ReplayPaused,
		&st.Receiver.Running, &st.Receiver.Hidden, &silence, &timeout, &st.Receiver.SenderPosition,
		&st.SyncNames, &st.ReadOnly, &mayPromote, &mayAlter, &maySignal)
	if err != nil {
		return State{}, explain(err)
	}
	st.Reached, st.Fenced = true, st.Marked() && st.ReadOnly
	st.Receiver.Silence = max(0, time.Duration(silence)*time.Millisecond)
	st.Receiver.Timeout = time.Duration(timeout) * time.Millisecond

	const noAlter = "the monitor's role may not change settings by ALTER SYSTEM and reload them (see grants/postgres.sql)"
	switch {
	case !mayAlter:
		st.Unfenceable = noAlter
	case !maySignal:
		st.Unfenceable = "the monitor's role lacks pg_signal_backend or pg_monitor (see grants/postgres.sql)"
	}
	switch {
	case !mayPromote:
		st.Unpromotable = "the monitor's role may not execute pg_promote (see grants/postgres.sql)"
	case st.ReadOnly && !st.Marked():
		st.Unpromotable = "default_transaction_read_only is on, so clients could not write"
	case st.SyncNames != "" && !mayAlter:
		st.Unpromotable = "synchronous_standby_names would block every commit, and " + noAlter
	}
	return st, nil
}

// LooksManaged reports whether the server was started as Patroni starts one: with
// these three settings on its command line.
func (s *Session) LooksManaged(ctx context.Context) (bool, error) {
	return value[bool](ctx, s, `SELECT count(*) = 3 FROM pg_settings
WHERE source = 'command line' AND name IN ('cluster_name', 'wal_level', 'max_wal_senders')`)
}

// Writable fails unless a new session on the server could write. It needs no grant, and any version will do.
func (s *Server) Writable(ctx context.Context) error {
	ctx, cancel := remote.Limit(ctx)
	defer cancel()
	conn, err := pgx.ConnectConfig(ctx, s.config)
	if err != nil {
		return explain(err)
	}
	session := &Session{server: s, conn: conn}
	defer session.end()
	readOnly, err := value[bool](ctx, session, "SELECT current_setting('transaction_read_only')::bool")
	if readOnly {
		return errors.New("it is read-only")
	}
	return err
}
