package pg

import (
	"context"
	"time"
)

// Outlook is what would go wrong in a promotion or a fence, and is too rare to ask in every sample.
type Outlook struct {
	// Barred lists the functions that everyone may execute by default, that we need, and may not.
	Barred []string
	// Target is the name of the recovery target that is set, if any.
	Target string
	// Delay is recovery_min_apply_delay, or "0".
	Delay string
	// Commands lists the settings with a command that a promotion waits for.
	Commands []string
	// Connections is the most that our role may have, or negative.
	Connections int
	// Expires is when our role's password does, or zero.
	Expires time.Time
}

// Outlook reads that. It needs no grant.
func (s *Session) Outlook(ctx context.Context) (Outlook, error) {
	return value[Outlook](ctx, s, `SELECT json_build_object(
  'barred', (SELECT json_agg(oid::regprocedure::text ORDER BY proname) FROM pg_proc
             WHERE proname IN ('pg_logical_emit_message', 'pg_terminate_backend') AND pronamespace = 'pg_catalog'::regnamespace
               AND NOT 'bytea'::regtype = ANY (proargtypes) AND NOT has_function_privilege(oid, 'EXECUTE')),
  'target', (SELECT min(name) FROM pg_settings WHERE name ~ '^recovery_target(_(lsn|name|time|xid))?$' AND setting <> ''),
  'delay', current_setting('recovery_min_apply_delay'),
  'commands', (SELECT json_agg(name ORDER BY name) FROM pg_settings WHERE name IN ('restore_command', 'recovery_end_command') AND setting <> ''),
  'connections', CASE WHEN rolsuper THEN -1 ELSE rolconnlimit END,
  'expires', CASE WHEN rolvaliduntil BETWEEN now() AND now() + interval '100 years' THEN rolvaliduntil END)
FROM pg_roles WHERE rolname = session_user`)
}
