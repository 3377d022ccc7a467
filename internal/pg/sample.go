package pg

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"failover-monitor/internal/decide"
	"failover-monitor/internal/remote"
)

// replayBlocked is true while replay waits for a query.
const replayBlocked = `EXISTS (SELECT FROM pg_stat_activity WHERE backend_type = 'startup'
  AND (wait_event_type IN ('Lock', 'BufferPin') OR wait_event LIKE 'RecoveryConflict%'))`

// sampleQuery reads all that the rule needs in one round trip. Without pg_monitor
// the receiver's row exists but holds only its pid.
const sampleQuery = `
WITH s AS MATERIALIZED (SELECT pg_is_in_recovery() AS replica),
     settings AS (SELECT * FROM pg_settings),
     clients AS (SELECT a.*, ` + endable + ` AS endable ` + others + `)
SELECT s.replica,
       (SELECT system_identifier::text FROM pg_control_system()),
       CASE WHEN s.replica
            THEN greatest((SELECT timeline_id FROM pg_control_checkpoint()), (SELECT min_recovery_end_timeline FROM pg_control_recovery()), w.received_tli)
            ELSE ('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::bit(32)::int END,
       coalesce(CASE WHEN s.replica THEN greatest(pg_last_wal_receive_lsn(), pg_last_wal_replay_lsn())
                     ELSE pg_current_wal_flush_lsn() END - '0/0', 0)::bigint,
       coalesce(pg_last_wal_replay_lsn() - '0/0', 0)::bigint,
       CASE WHEN s.replica THEN pg_is_wal_replay_paused() ELSE false END,
       w.pid IS NOT NULL,
       w.pid IS NOT NULL AND w.status IS NULL,
       coalesce(w.latest_end_lsn - '0/0', 0)::bigint,
       json_build_object(
         'silence', extract(epoch FROM clock_timestamp() - w.last_msg_receipt_time),
         'timeout', extract(epoch FROM current_setting('wal_receiver_timeout')::interval),
         'retry', extract(epoch FROM current_setting('wal_retrieve_retry_interval')::interval),
         'senderHost', w.sender_host, 'senderPort', w.sender_port,
         'member', (SELECT substring(setting FROM 'application_name=''?([^'' ]+)') FROM settings WHERE name = 'primary_conninfo'),
         'started', extract(epoch FROM pg_postmaster_start_time())::text,
         'mayPromote', has_function_privilege('pg_promote(boolean, integer)', 'EXECUTE'),
         'mayCheckpoint', pg_has_role('pg_checkpoint', 'USAGE'),
         'shutdown', (SELECT (checkpoint_lsn - '0/0')::bigint FROM pg_control_checkpoint() WHERE checkpoint_lsn = redo_lsn),
         'name', current_setting('cluster_name'), 'delayed', current_setting('recovery_min_apply_delay') <> '0',
         'mayReload', has_function_privilege('pg_reload_conf()', 'EXECUTE'),
         'mayAlter', coalesce(current_setting('allow_alter_system', true), 'on')::bool,
         'maySignal', pg_has_role('pg_signal_backend', 'USAGE') AND pg_has_role('pg_read_all_stats', 'USAGE')
                      AND pg_has_role('pg_read_all_settings', 'USAGE'),
         'blocked', ` + replayBlocked + `,
         'readersWait', (SELECT bool_or(setting::int NOT BETWEEN 0 AND 60000) FROM settings WHERE name LIKE 'max\_standby\_%\_delay'),
         'replicas', (SELECT json_agg(application_name) FROM pg_stat_replication),
         'stragglers', EXISTS (SELECT FROM clients WHERE endable AND backend_start < pg_conf_load_time()),
         'unendable', (SELECT json_agg(json_build_object('pid', pid, 'role', usename, 'database', datname,
                         'age', extract(epoch FROM now() - backend_start), 'inTransaction', extract(epoch FROM now() - xact_start)))
                       FROM clients WHERE NOT endable AND application_name NOT LIKE 'Patroni%'),
         'settings', (SELECT json_object_agg(name, json_build_object('value', setting, 'source', source,
                        'altered', sourcefile LIKE '%/postgresql.auto.conf', 'granted', has_parameter_privilege(name, 'ALTER SYSTEM')))
                      FROM settings WHERE name IN ` + settingNames + `),
         'overrides', (SELECT json_agg(json_build_object('database', d.datname, 'role', r.rolname,
                         'name', split_part(c, '=', 1), 'value', substring(c FROM '=(.*)')))
                       FROM pg_db_role_setting o CROSS JOIN unnest(o.setconfig) c
                       LEFT JOIN pg_database d ON d.oid = o.setdatabase LEFT JOIN pg_roles r ON r.oid = o.setrole
                       WHERE split_part(c, '=', 1) IN ` + settingNames + ` AND r.rolcanlogin IS NOT FALSE AND r.rolname IS DISTINCT FROM current_user))
FROM s LEFT JOIN pg_stat_wal_receiver w ON true`

// details is the last column of the sample. Times are in seconds.
type details struct {
	Silence, Timeout, Retry                    float64
	SenderHost, Member, Started                string
	SenderPort                                 int
	MayPromote, MayReload, MayAlter, MaySignal bool
	Blocked, ReadersWait, Stragglers           bool
	MayCheckpoint, Delayed                     bool
	Shutdown                                   uint64
	Name                                       string
	Replicas                                   []string
	Unendable                                  []client
	Settings                                   map[string]setting
	Overrides                                  []override
}

// State is a sample, with the settings that decide whether a commit can finish.
type State struct {
	decide.Database
	// SyncNames is synchronous_standby_names.
	SyncNames string
	// ReadOnly is default_transaction_read_only.
	ReadOnly bool
	// ReadersWait is true if a query may hold replay up for more than a minute.
	ReadersWait bool
	// Started identifies this life of the server.
	Started string
	// SenderHost and SenderPort are where a replica streams from, and Member is the application_name that it gives there.
	SenderHost, Member string
	SenderPort         int
	// Replicas names those that stream from the server.
	Replicas []string
	// Name is cluster_name.
	Name string
	// Shutdown is where the checkpoint begins that a Final replica's WAL ends with.
	Shutdown uint64

	settings  map[string]setting
	overrides []override
	unendable []client
	// barred says why we may not use ALTER SYSTEM at all, and frozen that or why it fails.
	barred, frozen string
	// pooled is true if the session goes through a pooler.
	pooled  bool
	details details
}

// Unreached is the sample of a server that could not be read.
func Unreached(err error) decide.Database {
	db := decide.Database{Error: err.Error()}
	if refusal, ok := errors.AsType[*refusal](err); ok {
		db.Answered, db.Closed = true, refusal.closed
	}
	return db
}

// Sample connects and reads the server's state, all within the deadline of ctx.
func (s *Server) Sample(ctx context.Context) decide.Database {
	session, state, err := s.Read(ctx)
	if err != nil {
		return Unreached(err)
	}
	session.Close()
	return state.Database
}

// Read is Sample for a caller that goes on to use the session.
func (s *Server) Read(ctx context.Context) (*Session, State, error) {
	session, err := s.open(ctx)
	if err != nil {
		return nil, State{}, err
	}
	state, err := session.state(ctx)
	if err == nil && s.unalterable.Load() != nil {
		state, err = session.TryAlter(ctx)
	}
	if err != nil {
		session.end()
		return nil, State{}, &refusal{error: err} // It took the login.
	}
	return session, state, nil
}

// State reads the server's state.
func (s *Session) State(ctx context.Context) (State, error) {
	ctx, cancel := remote.Limit(ctx)
	defer cancel()
	return s.state(ctx)
}

func (s *Session) state(ctx context.Context) (State, error) {
	var st State
	var d details
	// Planning it takes several times as long as running it. A pooler would lose the plan.
	mode := pgx.QueryExecModeSimpleProtocol
	if s.direct {
		mode = pgx.QueryExecModeCacheStatement
	}
	err := s.conn.QueryRow(ctx, sampleQuery, mode).Scan(
		&st.Replica, &st.Cluster, &st.Timeline, &st.Position, &st.Replayed, &st.ReplayPaused,
		&st.Receiver.Running, &st.Receiver.Hidden, &st.Receiver.SenderPosition, &d)
	if err != nil {
		return State{}, explain(err)
	}
	seconds := func(n float64) time.Duration { return max(0, time.Duration(n*float64(time.Second))) }
	st.Receiver.Silence, st.Receiver.Timeout, st.Receiver.Retry = seconds(d.Silence), seconds(d.Timeout), seconds(d.Retry)
	st.Reached, st.Started, st.ReadersWait, st.Replicas = true, d.Started, d.ReadersWait, d.Replicas
	st.SenderHost, st.SenderPort, st.Member = d.SenderHost, d.SenderPort, d.Member
	st.settings, st.overrides, st.unendable = d.Settings, d.Overrides, d.Unendable
	st.Name, st.pooled, st.details = d.Name, !s.direct, d
	if st.Final = st.Replica && d.Shutdown > 0 && st.Position-d.Shutdown <= checkpointSize; st.Final {
		st.Shutdown = d.Shutdown
	}
	if s.lock != "" { // Our way past the lock hides it from this session.
		st.settings[preload] = setting{Value: s.lock, Source: "configuration file", Altered: true, Granted: st.settings[preload].Granted}
	}
	st.SyncNames, st.ReadOnly = st.settings[syncNames].Value, st.settings[readOnly].Value == "on"

	switch {
	case !s.direct:
		st.barred = throughPooler
	case !d.MayAlter:
		st.barred = "allow_alter_system is off"
	case !d.MayReload:
		st.barred = "the monitor's role may not execute pg_reload_conf (see grants/postgres.sql)"
	case !d.MaySignal:
		st.barred = "the monitor's role lacks pg_signal_backend or pg_monitor (see grants/postgres.sql)"
	}
	if st.frozen = st.barred; st.barred == "" {
		st.frozen = *cmp.Or(s.server.unalterable.Load(), new(""))
	}
	st.Marked = st.has(syncNames) || st.has(preload)
	st.Stranded = waits(st.settings[syncCommit].Value) && !satisfied(st.SyncNames, st.Replicas)
	st.Fenced = st.Marked && st.leak(st.lacking, settledAge) == "" && (!d.Stragglers || !st.has(preload))
	st.Unfenceable, st.Unpromotable, st.Unwritable = st.leak(st.fixed, settledAge), st.unpromotable(), st.unwritable()
	return st, nil
}

// closedToWrites reports whether somebody else has made transactions read-only for every client.
func (s State) closedToWrites() bool {
	setting := s.settings[readOnly]
	return s.ReadOnly && !s.Marked && (setting.servers() || setting.Source == "database") && s.overridden(readOnly, isOff) == ""
}

func (s State) unpromotable() string {
	switch {
	case !s.details.MayPromote:
		return "the monitor's role may not execute pg_promote (see grants/postgres.sql)"
	case s.Stranded && s.fixed(syncNames) != "":
		return cmp.Or(s.unfit(), "every commit would wait for a standby, and "+s.fixed(syncNames))
	}
	return s.unfit()
}

// unfit is the part of unpromotable that holds whoever gives the order.
func (s State) unfit() string {
	switch d := s.details; {
	case s.closedToWrites():
		return "default_transaction_read_only is on, so clients could not write"
	case s.Marked && s.frozen != "":
		return "it has a fence that could not be lifted: " + s.frozen
	case !d.Blocked || !d.ReadersWait:
		return ""
	case !d.MaySignal:
		return "a query blocks replay, and the monitor's role lacks pg_signal_backend (see grants/postgres.sql)"
	}
	for _, c := range s.unendable {
		if c.InTransaction >= settledAge {
			return fmt.Sprintf("a query blocks replay, and %s has a transaction that the monitor may not end", c)
		}
	}
	return ""
}

func (s State) unwritable() string {
	switch {
	case s.Marked:
		return "it is fenced"
	case s.closedToWrites():
		return "default_transaction_read_only is on"
	case s.Stranded:
		return fmt.Sprintf("commits wait for a standby that is not connected (%s = '%s')", syncNames, s.SyncNames)
	}
	return ""
}

// LinkAges returns how long each replication link has lasted, at a replica its own and at a primary those to it.
func (s *Session) LinkAges(ctx context.Context) ([]float64, error) {
	return value[[]float64](ctx, s, `SELECT coalesce(array_agg(extract(epoch FROM now() - backend_start)::float8), '{}') FROM pg_stat_activity
WHERE backend_type = CASE WHEN pg_is_in_recovery() THEN 'walreceiver' ELSE 'walsender' END`)
}

// Writable fails unless a new session on the server could write. It needs no grant, and any version will do.
func (s *Server) Writable(ctx context.Context) error {
	ctx, cancel := remote.Limit(ctx)
	defer cancel()
	conn, err := pgx.ConnectConfig(ctx, s.config())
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
