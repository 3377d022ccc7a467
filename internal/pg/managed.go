package pg

import "context"

const throughPooler = "the postgres URL reaches a pooler, and must reach the server itself"

// checkpointSize is the most WAL that one checkpoint record takes, with the header of a segment that it may cross into.
const checkpointSize = 168

// Manager returns the kind of step for whatever seems to run the server, or "". Each is known by a setting that it always
// makes, and Patroni by these three on the command line.
func (s *Session) Manager(ctx context.Context) (string, error) {
	return value[string](ctx, s, `SELECT CASE
  WHEN current_setting('cnpg.config_sha256', true) <> '' THEN 'cloudnativepg'
  WHEN (SELECT count(*) < 3 FROM pg_settings WHERE source = 'command line' AND name IN ('cluster_name', 'wal_level', 'max_wal_senders')) THEN ''
  WHEN (SELECT setting FROM pg_settings WHERE name = 'ssl_cert_file') = '/pgconf/tls/tls.crt' THEN 'crunchy'
  WHEN current_setting('bg_mon.listen_address', true) <> '' THEN 'zalando'
  ELSE 'patroni' END`)
}

// Delegated returns the state of a server that something else promotes and fences, so that our role needs no grant for either.
func (s State) Delegated() State {
	if s.Unpromotable, s.Unfenceable = s.unfit(), ""; s.pooled {
		s.Unfenceable = throughPooler // It would go on answering for a server that has stopped.
	}
	return s
}

// Unprovable says why a replica would not soon show as Final after its primary's shutdown, or returns "".
func (s State) Unprovable() string {
	switch {
	case !s.details.MayCheckpoint:
		return "the monitor's role lacks pg_checkpoint (see grants/postgres-operator.sql)"
	case s.details.Delayed:
		return "the standby delays its replay (recovery_min_apply_delay)"
	}
	return ""
}

// Restartpoint has a replica record the last checkpoint that it has replayed, which is how SQL comes to see that.
// It writes out every changed buffer, and so has all the time of ctx.
func (s *Session) Restartpoint(ctx context.Context) error {
	_, err := s.conn.Exec(ctx, "CHECKPOINT")
	return explain(err)
}
