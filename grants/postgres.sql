-- Run once on the primary, as a superuser, in the database that the monitor's URLs name.
-- It replicates to the standby. Then set the password with: \password failover
-- Needs PostgreSQL 15 or later. The role can read no table.

CREATE ROLE failover LOGIN;

-- See the standby's link to the primary, and what sessions wait for.
GRANT pg_monitor TO failover;

-- Promote.
GRANT EXECUTE ON FUNCTION pg_promote(boolean, integer) TO failover;

-- Fence an old primary that still answers, and let a promoted one commit.
GRANT pg_signal_backend TO failover;
GRANT EXECUTE ON FUNCTION pg_reload_conf() TO failover;
GRANT ALTER SYSTEM ON PARAMETER default_transaction_read_only, synchronous_standby_names TO failover;

-- Make a fenced server refuse new sessions. Without this, a fence leaks wherever synchronous_commit is off or local.
GRANT ALTER SYSTEM ON PARAMETER local_preload_libraries TO failover;
